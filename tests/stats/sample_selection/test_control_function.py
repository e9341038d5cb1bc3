import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

from insurance_assets.errors import DataError, InferenceWarning
from insurance_assets.stats import ControlFunctionGLM, DebiasedGLM


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    x, loading, hidden = rng.standard_normal((3, 40_000))
    bound = 0.7 * x - loading + hidden > 0.3
    count = rng.poisson(0.3 * np.exp(0.2 * x + 0.5 * hidden - 0.5**2 / 2))
    claim = 2000 * np.exp(-0.1 * x + 0.3 * hidden - 0.3**2 / 2 - 0.5 * 0.3)
    cost = rng.gamma(2 * count, claim / 2)
    seen = {"count": np.where(bound, count, np.nan), "cost": np.where(bound, cost, np.nan)}
    return pl.DataFrame({"x": x, "loading": loading, "bound": bound, **seen})


def test_is_the_maximum_of_terzas_quasi_likelihood(market):
    model = ControlFunctionGLM().fit(
        market.select("x"), market["count"], instruments=market["loading"]
    )
    bound = market["bound"].to_numpy()
    first = sm.add_constant(market.select("x", "loading").to_numpy())
    probit = sm.Probit(bound, first).fit(disp=False, cov_type="HC0")
    index, x, y = (
        v[bound] for v in (first @ probit.params, first[:, 1], market["count"].to_numpy())
    )

    def loss(b):
        eta = b[0] + b[1] * x + special.log_ndtr(index + b[2]) - special.log_ndtr(index)
        return np.mean(np.exp(eta) - y * eta)

    best = optimize.minimize(loss, np.zeros(3), tol=1e-12).x
    assert_allclose([model.intercept_, *model.coef_, model.theta_], best, atol=1e-4)
    assert model.first_stage_f_ == pytest.approx(probit.tvalues[-1] ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "slope", "theta", "mean"),
    [
        ("poisson", 0.2, 0.5, 0.3 * np.exp(0.02)),
        ("gamma", -0.1, 0.3, 2000 * np.exp(0.005 - 0.02)),
        ("tweedie", 0.1, 0.8, 600 * np.exp(0.005)),
    ],
)
def test_recovers_the_market_where_the_plain_fit_does_not(market, family, slope, theta, mean):
    model = ControlFunctionGLM(family).fit(
        market.select("x"),
        market["count" if family == "poisson" else "cost"],
        instruments=market["loading"],
        claim_count=market["count"] if family == "gamma" else None,
    )
    fitted = model.summary().row(1, named=True)
    assert (
        abs(fitted["coef"] - slope) < 3 * fitted["std_error"] < abs(fitted["uncorrected"] - slope)
    )
    assert abs(model.theta_ - theta) < 3 * model.theta_std_error_
    assert abs(model.market_mean()["estimate"][0] - mean) < 3 * model.market_mean()["std_error"][0]
    assert model.selection_pvalue_ < 0.001


def test_theta_fixed_at_zero_is_the_plain_fit(market):
    model = ControlFunctionGLM(theta=0).fit(market.select("x"), market["count"])
    buyers = market.filter("bound")
    plain = DebiasedGLM(alpha=0).fit(buyers.select("x"), buyers["count"])
    assert_allclose(model.summary()["ci_upper"], plain.summary()["ci_upper"], rtol=1e-6)


def test_an_absent_or_weak_instrument_is_said_plainly(market):
    X, y = market.select("x"), market["count"]
    with pytest.raises(DataError, match="needs an instrument"):
        ControlFunctionGLM().fit(X, y)
    with pytest.warns(InferenceWarning, match="instruments are weak"):
        ControlFunctionGLM().fit(X, y, instruments=market["loading"].reverse())


def test_moves_belgium_back_towards_the_full_book(belgium):
    """Each policy's hidden risk is drawn given its claims, under Terza's model with θ = 0.6."""
    X, exposure, count, _ = belgium
    full, rng = DebiasedGLM(alpha=0).fit(X, count, exposure), np.random.default_rng(0)
    grid = np.linspace(-4, 5, 46)
    tilt = 0.6 * grid - 0.6**2 / 2
    fit = np.outer(count, tilt) - np.outer(full.predict(X, exposure), np.exp(tilt)) - grid**2 / 2
    hidden = grid[(fit + rng.gumbel(size=fit.shape)).argmax(axis=1)] + rng.uniform(
        -0.1, 0.1, len(fit)
    )
    loading = rng.standard_normal(len(fit))
    appeal = 1.2 * (X["fuel"] == "diesel") - 0.15 * X["bm"] + 0.8 * (X["sex"] == "female")
    bound = appeal.to_numpy() - loading + hidden > 0
    model = ControlFunctionGLM().fit(X, count, instruments=loading, bound=bound, exposure=exposure)
    buyers = DebiasedGLM(alpha=0).fit(X.filter(bound), count[bound], exposure[bound])
    corrected, naive = (
        np.abs(np.log(m.predict(X) / full.predict(X))).mean() for m in (model, buyers)
    )
    assert corrected < naive / 4
