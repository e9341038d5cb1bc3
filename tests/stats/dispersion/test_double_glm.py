import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from insurance_assets.errors import DataError, FitError, InferenceWarning
from insurance_assets.stats import DoubleGLM
from tests.stats.oracles import dummies

NOISE = {
    "gaussian": "gaussian",
    "gamma": "gamma",
    "inverse_gaussian": "inverse_gaussian",
    "tweedie": "tweedie",
    "poisson": "overdispersed",
    "negative_binomial": "frailty",
}
CLOTTING = pl.DataFrame({"u": [5.0, 10, 15, 20, 30, 40, 60, 80, 100]})
TIMES = [118, 58, 42, 35, 27, 25, 21, 19, 18]


def clotting(dispersion):
    settings = {"link": "inverse", "method": "ml", "errors": "model"}
    return DoubleGLM("gamma", mean="log(u)", dispersion=dispersion, **settings).fit(CLOTTING, TIMES)


def test_reproduces_dglm_with_constant_dispersion():
    model = clotting("1")
    assert_allclose(model.summary()["coef"], [-0.01655438, 0.01534311], rtol=1e-5)
    spread = model.summary("dispersion").select("coef", "std_error").row(0)
    assert_allclose(spread, [-6.288103, 0.4712586], rtol=1e-5)
    assert -2 * model.log_likelihood_ == pytest.approx(31.98992, rel=1e-5)


def test_reproduces_dglm_with_dispersion_by_concentration():
    model = clotting("u")
    assert_allclose(model.summary()["coef"], [-0.01784797, 0.01596262], rtol=1e-5)
    spread = model.summary("dispersion")
    assert_allclose(spread["coef"], [-4.5925696, -0.0696658], rtol=1e-5)
    assert_allclose(spread["std_error"], [0.7635717, 0.0150282], rtol=1e-5)
    assert -2 * model.log_likelihood_ == pytest.approx(22.17126, rel=1e-5)
    assert model.aic_ == pytest.approx(22.17126 + 8, rel=1e-5)
    assert model.test_constant_dispersion()["statistic"][0] == pytest.approx(9.819, abs=5e-4)


def log_density(family, total, count, mean, dispersion, exposure, power):
    """From scipy's distributions alone. Where a Tweedie's count is unknown it is summed out."""
    if family == "gaussian":
        return stats.norm.logpdf(total, mean * exposure, np.sqrt(dispersion * exposure))
    if family == "gamma":
        return stats.gamma.logpdf(total, exposure / dispersion, scale=mean * dispersion)
    if family == "inverse_gaussian":
        shape = exposure**2 / dispersion
        return stats.invgauss.logpdf(total, mean * exposure / shape, scale=shape)
    if family == "negative_binomial":
        return stats.nbinom.logpmf(total, 1 / dispersion, 1 / (1 + dispersion * mean * exposure))
    expected = exposure * mean ** (2 - power) / (dispersion * (2 - power))
    scale, claimed = dispersion * (power - 1) * mean ** (power - 1), total > 0
    n = np.arange(1, 12)[:, None] if count is None else count[None, claimed]
    joint = stats.poisson.logpmf(n, expected[claimed]) + stats.gamma.logpdf(
        total[claimed], n * (2 - power) / (power - 1), scale=scale[claimed]
    )
    return np.append(special.logsumexp(joint, axis=0), -expected[~claimed])


@pytest.mark.parametrize(
    ("family", "counts"), [*((f, False) for f in NOISE if f != "poisson"), ("tweedie", True)]
)
def test_log_link_fits_are_the_maximum_of_the_likelihood(book, family, counts):
    b = book(NOISE[family], 20_000 if family == "negative_binomial" else 2500, strength=0.5)
    X, count = b.X.select("channel", "value"), b.claims.count if counts else None
    model = DoubleGLM(family, dispersion=["value"], link="log", method="ml")
    model.fit(X, b.claims.total, b.exposure, claim_count=count)
    matrix = dummies(X, ["channel[B]", "channel[C]", "value"])

    def loss(x):
        mean, dispersion = np.exp(matrix @ x[:4]), np.exp(matrix[:, [0, 3]] @ x[4:6])
        power = x[6] if family == "tweedie" else None
        return -log_density(
            family, b.claims.total, count, mean, dispersion, b.exposure, power
        ).sum()

    ours = np.array([*model.summary()["coef"], *model.summary("dispersion")["coef"], model.power_])
    ours = ours[: 6 + (family == "tweedie")]
    best = optimize.minimize(
        loss, ours + 0.02, method="SLSQP", tol=1e-9, bounds=[(x - 0.3, x + 0.3) for x in ours]
    )
    assert model.log_likelihood_ == pytest.approx(-loss(ours), rel=1e-9)
    assert loss(ours) <= best.fun + 1e-5
    assert_allclose(ours, best.x, atol=5e-3)


def test_gaussian_reml_gives_the_unbiased_variance(book):
    b = book("gaussian", 40)
    X = b.X.select("value", "mileage")
    model = DoubleGLM("gaussian", dispersion=[]).fit(X, b.claims.total)
    squares = np.linalg.lstsq(dummies(X, X.columns), b.claims.total)[1][0]
    assert np.exp(model.dispersion_intercept_) == pytest.approx(squares / (40 - 3))


@pytest.mark.parametrize("family", NOISE)
def test_recovers_the_dispersion_and_its_residuals_are_normal(book, family):
    b = book(
        NOISE[family], 10_000 if NOISE[family] == family != "tweedie" else 60_000, strength=0.3
    )
    model = DoubleGLM(family, dispersion=["channel"], link="log")
    model.fit(b.X, b.claims.total, b.exposure, claim_count=b.claims.count)
    spread = model.summary("dispersion")
    errors = (spread["coef"] - pl.Series(b.dispersion_truth.values())) / spread["std_error"]
    assert errors.abs().max() < 3.5
    assert stats.kstest(model.residuals(), "norm").pvalue > 0.001
    assert np.mean(model.residuals("pearson") ** 2) == pytest.approx(1, abs=0.1)
    pearson = (b.claims.total - model.predict(b.X, b.exposure)) / np.sqrt(
        model.predict_variance(b.X, b.exposure)
    )
    assert_allclose(model.residuals("pearson"), pearson, atol=1e-9)
    assert np.array_equal(np.sign(model.residuals("deviance")), np.sign(pearson))


def test_prediction_intervals_hold_in_every_segment_and_both_tests_see_the_difference(book):
    b = book("gamma", 20_000)
    model = DoubleGLM(dispersion=["channel"]).fit(b.X, b.claims.total)
    ends = model.predict_interval(b.X).with_columns(b.X["channel"], y=b.claims.total)
    held = ends.group_by("channel").agg(pl.col("y").is_between("lower", "upper").mean())
    assert_allclose(held["y"], 0.9, atol=0.015)
    assert model.test_constant_dispersion()["pvalue"].max() < 1e-10
    assert_allclose(model.relativities("dispersion")["relativity"], [1.5, 2], rtol=0.06)
    assert model.plot_qq().axes[0].has_data()
    assert model.plot_dispersion().axes[0].has_data()


def test_swedish_cells_fit_as_a_tweedie_with_counts(public_data):
    cells = pl.read_parquet(public_data / "swautoins.parquet")
    X = cells.select("Kilometres", "Zone", "Bonus", "Make")
    model = DoubleGLM("tweedie", categorical=X.columns, method="ml")
    model.fit(X, cells["Payment"], cells["Insured"], claim_count=cells["Claims"])
    total, count, exposure = (cells[c].to_numpy() for c in ("Payment", "Claims", "Insured"))
    mean, dispersion = model.predict(X), model.predict_dispersion(X)
    density = log_density("tweedie", total, count, mean, dispersion, exposure, model.power_)
    assert model.log_likelihood_ == pytest.approx(density.sum())
    assert 1.6 < model.power_ < 1.8
    claims = exposure * mean ** (2 - model.power_) / (dispersion * (2 - model.power_))
    assert claims.sum() == pytest.approx(count.sum(), rel=0.01)


def test_a_formula_fits_as_its_columns_do_and_refuses_an_unseen_level(book):
    b = book("gamma", 1000)
    X = b.X.with_columns(pl.col("channel").cast(pl.String), squared=pl.col("value") ** 2)
    named = DoubleGLM(mean=["channel", "value", "squared"], dispersion=["channel"])
    written = DoubleGLM(mean="y ~ channel + value + I(value**2)", dispersion="~ C(channel)")
    variances = [m.fit(X, b.claims.total).predict_variance(X[:5]) for m in (named, written)]
    assert_allclose(*variances, rtol=1e-5)
    with pytest.raises(DataError, match="formula"):
        written.predict(X.with_columns(channel=pl.lit("new")))


def test_a_level_with_few_claims_gets_no_dispersion_of_its_own(book):
    b = book("gamma", 300)
    X = pl.DataFrame({"make": ["rare"] * 2 + ["common"] * 298})
    with pytest.warns(InferenceWarning, match="too few claims for a dispersion"):
        model = DoubleGLM().fit(X, b.claims.total)
    assert model.summary("dispersion")["status"].to_list() == ["estimated", "not_estimable"]


def test_an_exact_fit_is_an_error():
    with pytest.raises(FitError, match="no dispersion to model"):
        DoubleGLM("gaussian").fit(np.arange(20.0), 2 * np.arange(20.0))
