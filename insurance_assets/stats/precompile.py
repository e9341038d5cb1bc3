"""Fit a few tiny models, so that numba compiles and caches the loops that a run uses."""

import numpy as np
import polars as pl

from insurance_assets import stats

_ROWS = 600  # enough for the elastic net to select terms, without which they are not tested


def precompile() -> None:
    """The fits are in the order in which a run first needs their loops."""
    rng = np.random.default_rng(0)
    value, zone = rng.standard_normal(_ROWS), rng.integers(0, 4, _ROWS)
    risks = pl.DataFrame({"value": value, "zone": zone.astype(str)})
    mean = np.exp(0.3 * value + 0.3 * zone)
    claims, customers = rng.poisson(mean), np.arange(_ROWS) // 2
    stats.DebiasedGLM(alpha=0.01).fit(risks, claims, groups=customers)
    stats.PostSelectionGLM(n_alphas=5).fit(risks, claims)
    stats.BoulevardEBM(max_bins=4).fit(risks, claims)
    stats.DoubleGLM().fit(risks, rng.gamma(2, mean))


if __name__ == "__main__":
    precompile()
