import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import mean_tweedie_deviance

from insurance_assets.stats.actuarial.holdout import Ranking, Totals, covered, mean_deviance


@pytest.fixture
def rows():
    """Rates, tied predictions and whole-number weights."""
    rng = np.random.default_rng(0)
    mean = rng.choice([0.5, 0.8, 1.0, 1.7, 3.0], 400)
    weight = rng.integers(1, 5, 400) * 10
    return rng.gamma(2, mean / 2), mean, weight


@pytest.mark.parametrize("power", [1, 1.6, 2])
def test_deviance_matches_scikit_learn(rows, power):
    y, mean, weight = rows
    y = y if power == 2 else np.where(y < 1, 0, y)
    expected = mean_tweedie_deviance(y, mean, sample_weight=weight, power=power)
    assert mean_deviance(y, mean, weight, power) == pytest.approx(expected, rel=1e-12)


def test_gini_matches_the_sum_over_pairs(rows):
    y, mean, weight = rows
    concordance = np.sign(mean[:, None] - mean) * (y[:, None] - y) * np.outer(weight, weight)
    expected = concordance.sum() / (2 * weight.sum() * (weight @ y))
    assert Ranking.by(mean, weight).gini(y) == pytest.approx(expected, rel=1e-12)


def test_lift_matches_tenths_of_the_rows_repeated_by_weight(rows):
    y, mean, weight = rows
    pooled = np.array([np.average(y[mean == m], weights=weight[mean == m]) for m in mean])
    expected = np.repeat(pooled, weight)[np.argsort(np.repeat(mean, weight))].reshape(10, -1)
    assert Ranking.by(mean, weight).band_means(y, 10) == pytest.approx(expected.mean(axis=1))


def test_a_flat_prediction_has_no_gini_even_on_sorted_outcomes():
    ranking = Ranking.by(np.ones(100), np.ones(100))
    assert ranking.gini(np.arange(100.0)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("mean", [0.02, 0.1, 3.0])
def test_a_right_model_of_counts_covers_exactly_the_level(mean):
    counts, law = np.arange(40), stats.poisson(mean)
    inside = covered(law.cdf(counts - 1), law.cdf(counts), 0.9)
    assert inside @ law.pmf(counts) == pytest.approx(0.9)


def test_a_continuous_outcome_is_in_or_out():
    at = np.array([0.04, 0.06, 0.94, 0.96])
    assert covered(at, at, 0.9).tolist() == [0, 1, 1, 0]


def test_for_counts_the_ratios_interval_is_the_exact_poisson_one():
    counts = np.array([0.0, 1, 7, 250])
    lower, upper = Totals(counts, np.full(4, 5.0), np.ones(4)).interval(0.95)
    assert lower[0] == 0
    np.testing.assert_allclose(stats.poisson.sf(counts[1:] - 1, 5 * lower[1:]), 0.025)
    np.testing.assert_allclose(stats.poisson.cdf(counts, 5 * upper), 0.025)


def test_a_skewed_total_is_not_called_too_low_more_often_than_it_should_be():
    rng = np.random.default_rng(0)
    claims, shape, groups = 8, 0.5, 20_000
    actual = rng.gamma(shape * rng.poisson(claims, groups), 1 / shape)
    totals = Totals(actual, np.full(groups, claims), np.full(groups, 1 + 1 / shape))
    lower, upper = totals.interval(0.95)
    assert np.mean(upper < 1) <= 0.025
    assert 0.01 <= np.mean(lower > 1) <= 0.03
    outside = (lower > 1) | (upper < 1)
    np.testing.assert_array_equal(totals.surprise() > stats.norm.ppf(0.975), outside)
