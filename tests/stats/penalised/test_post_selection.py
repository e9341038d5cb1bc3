import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.calibration.worlds import World
from insurance_assets.stats import PostSelectionGLM
from insurance_assets.stats.glm.quadratic import solve_lasso
from insurance_assets.stats.penalised.conditional import truncated_normal_test
from insurance_assets.stats.penalised.homotopy import Homotopy
from tests.stats.oracles import dummies, glm


@pytest.mark.parametrize("seed", range(6))
def test_the_followed_path_agrees_with_solving_the_lasso_along_a_grid(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(12, 7)) + rng.normal(size=(12, 1))
    matrix, (statistic, direction) = root.T @ root, rng.normal(size=(2, 7)) * [[5], [1]]
    l1 = np.append(0.0, np.full(6, 2.0))

    def selected(at):
        return solve_lasso(matrix, statistic + at * direction, l1, np.zeros(7))[0]

    coef = selected(0.0)
    active = coef != 0
    homotopy = Homotopy.of(matrix, statistic, l1, coef)
    (rate,), distances = homotopy.rates(direction[None]), rng.uniform(-30, 30, 20)
    expected = [selected(at) for at in distances]
    assert_allclose(homotopy.coefficients(rate, distances), expected, atol=1e-9)
    for watched in (l1 > 0, np.arange(7) == np.flatnonzero(active)[-1]):
        stretches = homotopy.stretches(rate, watched, 30.0)
        for at in np.linspace(0.01, 29, 150):
            inside = np.any((stretches[:, 0] <= at) & (at <= stretches[:, 1]))
            assert inside == np.array_equal((selected(at) != 0)[watched], active[watched])


def test_the_truncated_normal_is_scipys():
    lower, upper, p_value = truncated_normal_test(2.5, np.array([[1.5, 4.0]]), 0.95)

    def above(mean):
        return stats.truncnorm.sf(2.5, 1.5 - mean, 4 - mean, loc=mean)

    assert_allclose([above(lower), above(upper), 2 * above(0)], [0.025, 0.975, p_value], rtol=1e-5)


def test_far_tails_keep_their_digits():
    region = np.array([[-np.inf, -50], [50, np.inf]])
    p_value = truncated_normal_test(50.1, region, 0.95)[2]
    assert p_value == pytest.approx(np.exp(stats.norm.logsf(50.1) - stats.norm.logsf(50)))


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("condition", ["selected", "active_set"])
def test_the_target_is_the_full_models_coefficient_or_the_selected_models(book, family, condition):
    b = book(family, 3000 if family == "gamma" else 20_000)
    power = 1.5 if family == "tweedie" else None
    model = PostSelectionGLM(family, power=power, n_alphas=15, condition=condition)
    tested = model.fit(b.X, b.claims.total, b.exposure).summary().filter("selected")
    names = model.term_names_ if condition == "selected" else tested["feature"].to_list()
    refit = glm(family, dummies(b.X, names), b.claims.total, b.exposure)
    expected = [refit.params[1 + names.index(name)] for name in tested["feature"]]
    assert ((tested["coef"] - pl.Series(expected)) / tested["std_error"]).abs().max() < 0.25
    assert model.summary().filter(~pl.col("selected"))["pvalue"].is_null().all()


def test_a_strong_effect_loses_nothing_and_a_marginal_one_does(book):
    b = book("gamma", 4000)
    tests = PostSelectionGLM("gamma", alpha=0.005).fit(b.X, b.claims.total).summary().drop_nulls()
    z = (tests["coef"] / tests["std_error"]).abs()
    strong, weak = tests.row(z.arg_max(), named=True), tests.row(z.arg_min(), named=True)
    width = strong["ci_upper"] - strong["ci_lower"]
    assert width == pytest.approx(2 * 1.96 * strong["std_error"], rel=0.01)
    assert weak["pvalue"] > weak["naive_pvalue"]


def test_splitting_tests_on_half_of_the_customers(book):
    b = book("gamma", 6000)
    whole, half = (
        PostSelectionGLM("gamma", alpha=0.005, condition=condition)
        .fit(b.X, b.claims.total)
        .summary()
        .filter(feature="value")
        for condition in ("selected", "split")
    )
    assert half["std_error"][0] / whole["std_error"][0] == pytest.approx(np.sqrt(2), rel=0.1)
    assert half["pvalue"][0] == half["naive_pvalue"][0]


def test_a_term_that_lowered_its_own_penalty_is_held_to_more():
    """On pure noise, whatever cross-validation lets in got there by chance."""
    world, given_cv, as_if_fixed = World("gamma", 1000, strength=0.0), [], []
    for seed in range(60):
        b = world.draw(np.random.default_rng(seed))
        chosen = PostSelectionGLM("gamma", n_alphas=15).fit(b.X, b.claims.total)
        fixed = PostSelectionGLM("gamma", alpha=chosen.alpha_).fit(b.X, b.claims.total)
        given_cv += chosen.summary()["pvalue"].drop_nulls().to_list()
        as_if_fixed += fixed.summary()["pvalue"].drop_nulls().to_list()
    assert (np.array(given_cv) >= np.array(as_if_fixed) - 0.01).mean() > 0.9
    assert (
        stats.kstest(given_cv, "uniform").statistic < stats.kstest(as_if_fixed, "uniform").statistic
    )
    assert np.mean(given_cv) == pytest.approx(0.5, abs=0.12)
