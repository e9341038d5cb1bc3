"""Episodes, review periods, θ by segment and the size of a price test, against plain reckoning."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from benchmarks.calibration.markets import Analysis, Keys
from benchmarks.calibration.quote_logs import SLOPE, Log
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.losses import mills
from insurance_assets.stats.sample_selection.control_function import theta_covariance
from insurance_assets.stats.sample_selection.episodes import Decisions, find_episodes
from insurance_assets.stats.sample_selection.periods import measure_shocks
from insurance_assets.stats.sample_selection.probit import fit_first_stage
from insurance_assets.stats.sample_selection.sizing import theta_error


def test_an_episode_is_a_chain_of_short_gaps():
    shopper, day = np.array([0, 0, 0, 0, 1, 0, 0]), np.array([0, 60, 30, 91, 0, np.nan, np.nan])
    episode = find_episodes(shopper, day, 30)
    assert episode[0] == episode[1] == episode[2]
    assert len(set(episode)) == 5


@pytest.mark.parametrize("seed", range(20))
def test_every_sale_is_one_decision_judged_by_the_best_offer(seed):
    rng = np.random.default_rng(seed)
    shopper, day = rng.integers(20, size=100), 1.0 * rng.integers(200, size=100)
    bound, appeal = rng.random(100) < 0.3, rng.normal(size=100)
    decisions = Decisions.of(find_episodes(shopper, day, 30), bound, day, appeal)
    assert decisions.sold(bound).sum() == bound.sum()
    assert decisions.share.sum() == pytest.approx(len(decisions.rows))
    assert (shopper[decisions.offer] == shopper).all()
    assert (appeal[decisions.offer] >= appeal).all()


def test_with_large_shocks_the_interval_is_that_of_a_regression_on_period_means():
    rng = np.random.default_rng(0)
    period = np.repeat(np.arange(12), 500)
    by_period = np.column_stack([np.arange(12.0), rng.normal(size=12)])
    y = rng.normal(size=12)[period] + rng.normal(size=len(period))
    design, weight = Design.of(len(y), list(by_period[period].T)), np.ones(len(y))
    bread = np.linalg.inv(design.gram(weight))
    residual = y - design.matvec(bread @ design.rmatvec(y))
    shocks = measure_shocks(design, residual, weight, bread, period, 12)
    variance = residual.var() * bread + shocks.influence.T @ shocks.influence
    means = sm.OLS(y.reshape(12, -1).mean(axis=1), sm.add_constant(by_period)).fit()
    assert shocks.df == pytest.approx(9)
    np.testing.assert_allclose(
        stats.norm.ppf(0.975) * np.sqrt(np.diagonal(variance)), stats.t.ppf(0.975, 9) * means.bse
    )


def test_an_instrument_is_the_term_found_aliased_wherever_it_stands():
    x = np.random.default_rng(0).normal(size=(2, 500))
    design = Design.of(500, [2 * x[0], x[0]])
    first = fit_first_stage(design, x[0] + x[1] > 0, np.array([False, True, False]))
    assert first.aliased.tolist() == [False, True, False]
    assert first.f_statistic == 0


def test_thetas_by_segment_solve_their_moments_and_find_the_truth():
    quotes = Log(shoppers=30_000, young_theta=0.9).draw(np.random.default_rng(0))
    analysis = Analysis(quotes, Keys(theta_by="age"))
    found = analysis.risk.estimate(analysis.outcome("frequency"))
    contrast, age = found.correction.segments.contrast, found.at.sample.columns["age"]
    theta = contrast @ found.correction.theta
    moments = np.bincount(age, found.at.score * mills(found.fitted.index + theta[age]))
    np.testing.assert_allclose(moments, 0, atol=1e-2)
    error = np.sqrt(np.diagonal(contrast @ theta_covariance(found.correction) @ contrast.T))
    assert (np.abs(theta - [0.9, 0.4, 0.4, 0.4]) < 3 * error).all()


def test_the_size_of_a_price_test_predicts_the_error_that_it_then_gives():
    rng = np.random.default_rng(0)
    quotes = Log(shoppers=30_000).draw(rng)
    index, arms = quotes["appeal"].to_numpy(), np.log(1.1) * rng.choice([-1, 1], quotes.height)
    bound = index + SLOPE * arms + rng.standard_normal(quotes.height) > 0
    count = bound * rng.poisson(0.3, quotes.height)
    tested = quotes.with_columns(loading=arms, bound=bound, exposure=1.0 * bound, count=count)
    analysis = Analysis(tested, Keys())
    chance = special.ndtr(index)
    elasticity = SLOPE * (chance @ mills(index)) / chance.sum()
    assert theta_error(index, 0.3 * chance.sum(), 0.1, elasticity) == pytest.approx(
        analysis.risk.estimate(analysis.outcome("frequency")).std_error, rel=0.1
    )
