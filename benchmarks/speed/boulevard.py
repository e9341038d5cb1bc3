"""Boulevard with its intervals on freMTPL2's frequency, against interpret's main-effects EBM.

interpret runs with its defaults, on every core. A fifth of the policies is held out.
"""

import numpy as np
from scipy import special

from benchmarks.speed import french
from benchmarks.speed.timing import contend, require


def halves():
    X, claims, exposure = french.policies()
    held = np.random.default_rng(0).random(len(claims)) < 0.2
    return [(X.filter(rows), claims[rows], exposure[rows]) for rows in (~held, held)]


def ours():
    from insurance_assets.stats import BoulevardEBM

    (X, claims, exposure), (held, *_) = halves()

    def work():
        model = BoulevardEBM("poisson").fit(X, claims, exposure)
        for name in X.columns:
            model.shape_ci(name)
        return model.predict(held)

    return work


def interpret():
    from interpret.glassbox import ExplainableBoostingRegressor

    (X, claims, exposure), (held, *_) = halves()
    X, held = X.to_pandas(), held.to_pandas()
    model = ExplainableBoostingRegressor(objective="poisson_deviance", interactions=0, n_jobs=-1)
    return lambda: model.fit(X, claims / exposure, sample_weight=exposure).predict(held)


def main():
    _, claims, exposure = halves()[1]
    own, theirs = contend(ours, warm_calls=3), contend(interpret)
    deviance = [2 * special.kl_div(claims, t.answer * exposure).mean() for t in (own, theirs)]
    excess = deviance[0] / deviance[1] - 1
    print(f"BoulevardEBM  {own}; hold-out deviance {deviance[0]:.5f}, {excess:+.2%} on theirs")
    print(f"interpret     {theirs}: {theirs.seconds / own.seconds:.0f} times ours")
    require(excess < 0.005, "Our hold-out deviance is more than 0.5% above interpret's.")
