import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from insurance_assets.errors import InferenceWarning
from insurance_assets.stats import DebiasedGLM
from tests.stats.oracles import dummies, glm

pytestmark = pytest.mark.filterwarnings("error", "ignore:cov_type not fully supported")


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_agrees_with_statsmodels_on_belgium(belgium, family):
    X, exposure, count, cost = belgium
    total, weight = (count, exposure) if family == "poisson" else (cost, count)
    X, total, weight = X.filter(weight > 0), total[weight > 0], weight[weight > 0]
    model = DebiasedGLM(family, n_alphas=10).fit(X, total, weight)
    theirs = glm(family, dummies(X, model.term_names_), total, weight, cov_type="HC0")
    ours = model.summary()
    assert np.abs((ours["coef"].to_numpy() - theirs.params) / theirs.bse).max() < 0.25
    # statsmodels' sandwich uses the observed curvature, which for Gamma follows the large claims.
    assert_allclose(ours["std_error"], theirs.bse, rtol=0.01 if family == "poisson" else 0.1)


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
def test_model_based_errors_are_statsmodels(book, family):
    b = book(family, 4000)
    power = 1.5 if family == "tweedie" else None
    model = DebiasedGLM(family, power=power, alpha=0.01, errors="model")
    ours = model.fit(b.X, b.claims.total, b.exposure).summary()
    theirs = glm(family, dummies(b.X, model.term_names_), b.claims.total, b.exposure)
    assert_allclose(ours["coef"], theirs.params, atol=1e-5)
    assert_allclose(ours["std_error"], theirs.bse, rtol=1e-5)


def test_clustered_errors_and_joint_tests_are_statsmodels(book):
    b = book("frailty", 40_000, rows_per_customer=4)
    model = DebiasedGLM(alpha=0.01).fit(b.X, b.claims.total, b.exposure, groups=b.groups)
    matrix, clustered = dummies(b.X, model.term_names_), {"cov_kwds": {"groups": b.groups}}
    theirs = glm("poisson", matrix, b.claims.total, b.exposure, cov_type="cluster", **clustered)
    assert_allclose(model.summary()["std_error"], theirs.bse, rtol=0.02)
    colour = np.eye(matrix.shape[1])[model.summary()["feature"].str.starts_with("colour")]
    tested = model.factor_tests().filter(feature="colour").row(0, named=True)
    assert tested["df"] == 5
    assert tested["statistic"] == pytest.approx(
        theirs.wald_test(colour, scalar=True).statistic, rel=0.03
    )


def test_interactions_are_products_of_their_terms(book):
    b = book("gamma", 3000)
    X, pairs = b.X.select("cover", "channel", "value"), [("cover", "channel"), ("value", "channel")]
    model = DebiasedGLM("gamma", alpha=0.01, interactions=pairs).fit(X, b.claims.total)
    main = dummies(X, model.term_names_[:6])
    cells = [main[:, i] * main[:, j] for i in (1, 2, 3, 6) for j in (4, 5)]
    theirs = glm("gamma", np.column_stack([main, *cells]), b.claims.total, b.exposure)
    assert_allclose(model.summary()["coef"], theirs.params, atol=1e-5)


@pytest.mark.parametrize("scheme", ["pairs", "multiplier", "residual"])
def test_bootstraps_match_the_sandwich_at_low_frequency(book, scheme):
    b = book("poisson", 8000)
    data = b.X.select("channel", "value"), b.claims.total, b.exposure
    normal = DebiasedGLM(alpha=1e-3).fit(*data).summary()
    drawn = DebiasedGLM(alpha=1e-3, bootstrap=scheme, n_bootstrap=400).fit(*data).summary()
    assert_allclose(drawn["std_error"], normal["std_error"], rtol=0.15)
    for end in ("ci_lower", "ci_upper"):
        assert ((drawn[end] - normal[end]) / normal["std_error"]).abs().max() < 0.6


def test_a_level_without_claims_has_the_exact_one_sided_bound():
    X = pl.DataFrame({"level": list("AAABBB")})
    with pytest.warns(InferenceWarning, match=r"not estimable.*level\[B\]"):
        model = DebiasedGLM(alpha=0.05).fit(X, [1, 2, 1, 0, 0, 0])
    base, empty = model.summary().rows(named=True)
    assert (empty["status"], empty["coef"], empty["pvalue"]) == ("not_estimable", None, None)
    # Given four claims in all, the chance that none falls in B is 5% at the bound.
    assert stats.binom.pmf(0, 4, 1 / (1 + np.exp(-empty["ci_upper"]))) == pytest.approx(0.05)
    assert base["coef"] == pytest.approx(np.log(4 / 3))
    assert np.all((model.predict(X) > 0) & np.isfinite(model.predict(X)))


def test_redundant_terms_are_aliased_with_their_factors_named(book):
    b = book("gamma", 1000)
    X = b.X.select("cover", "value")
    padded = X.with_columns(
        basic=(pl.col("cover") < "C").cast(pl.Int8), again=pl.col("value") * 3, constant=2.0
    )
    with pytest.warns(InferenceWarning) as caught:
        model = DebiasedGLM("gamma").fit(padded, b.claims.total)
    said = " ".join(str(w.message) for w in caught)
    assert "'basic' has aliased terms: they repeat 'cover'" in said
    assert "'again' has aliased terms: they repeat 'value'" in said
    assert "'constant' has aliased terms: it does not vary" in said
    aliased = model.summary().filter(status="aliased")
    assert aliased["feature"].to_list() == ["basic", "again", "constant"]
    assert aliased["std_error"].null_count() == 3
    plain = DebiasedGLM("gamma").fit(X, b.claims.total).summary()
    assert_allclose(model.summary()["std_error"].drop_nulls(), plain["std_error"], rtol=1e-6)


@pytest.mark.parametrize("errors", ["robust", "model"])
def test_sample_weights_are_not_counts(book, errors):
    b = book("overdispersed", 3000)
    weight = np.random.default_rng(1).uniform(0.5, 3, 3000)
    once, tenfold = (
        DebiasedGLM(alpha=1e-3, errors=errors).fit(b.X, b.claims.total, b.exposure, k * weight)
        for k in (1, 10)
    )
    assert_allclose(tenfold.summary()["ci_upper"], once.summary()["ci_upper"])


def test_warns_when_terms_crowd_the_rows(book):
    b = book("gamma", 1000)
    with pytest.warns(InferenceWarning, match="p²/n is 0.40"):
        DebiasedGLM("gamma", alpha=0.01).fit(b.X, b.claims.total)


def test_the_forest_plot_draws_the_relativities(book):
    b = book("gamma", 500)
    model = DebiasedGLM("gamma").fit(b.X.select("cover"), b.claims.total)
    drawn = [x for line in model.plot_forest().axes[0].lines for x in line.get_xdata()]
    assert all(np.isclose(drawn, coef).any() for coef in model.coef_)  # the axis is logarithmic
