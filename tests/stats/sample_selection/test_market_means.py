"""Weighted means and their bounds, against simulated truth and a linear program."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

from benchmarks.calibration import selection_means as world
from insurance_assets.stats.sample_selection import overlap
from insurance_assets.stats.sample_selection.bounds import Unseen
from insurance_assets.stats.sample_selection.market_means import Segments
from insurance_assets.stats.sample_selection.propensity import fit_propensity, weights_for_fits


@pytest.fixture(scope="module")
def market():
    quotes = world.draw(np.random.default_rng(0), "observed", 0.3, 200_000)
    return world.fit(quotes), Segments.whole(quotes["customer"].to_numpy())


def errors(buyers, everyone, estimator):
    """How far each response is from the truth, in standard errors."""
    means = buyers.means(everyone)
    return [
        abs(means[response, estimator].value[0] - truth) / means[response, estimator].std_error[0]
        for response, truth in world.TRUTH.items()
    ]


def test_weighting_finds_the_market_where_buyers_alone_do_not(market):
    assert max(errors(*market, "naive")) > 6
    assert max(errors(*market, "ipw") + errors(*market, "aipw")) < 3


def test_aipw_needs_only_one_of_its_two_models(market):
    buyers, everyone = market
    worst = {
        name: max(errors(wrong, everyone, "aipw"))
        for name, wrong in world.with_wrong_models(buyers).items()
    }
    assert worst["propensity wrong"] < 3
    assert worst["outcome model wrong"] < 3
    assert worst["both wrong"] > 6


@pytest.mark.parametrize("response", world.TRUTH)
def test_bounds_meet_at_one_and_widen_with_gamma(market, response):
    buyers, everyone = market
    centre = buyers.means(everyone)[response, "aipw"]
    lower, upper = np.transpose(
        [[end.value[0] for end in ends] for ends in buyers.bounds(response, centre, everyone)]
    )
    assert lower[0] == upper[0] == centre.value[0]
    assert (np.diff(lower) < 0).all()
    assert (np.diff(upper) > 0).all()


@pytest.mark.parametrize("gamma", [1.5, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_are_the_linear_programs(gamma, seed):
    rng = np.random.default_rng(seed)
    y = rng.gamma(rng.poisson(0.6, 60), 1000)  # many ties at zero, as claims have
    share, strata = rng.uniform(0.2, 3, 60), rng.integers(3, size=60)
    keeps_totals = share * (strata == np.arange(3)[:, None])
    for sign, reach in zip((1, -1), Unseen.of(y, share, strata).reach(gamma), strict=True):
        best = linprog(
            sign * share * y, A_eq=keeps_totals, b_eq=keeps_totals.sum(1), bounds=(1 / gamma, gamma)
        )
        assert share @ y + reach.sum() == pytest.approx(sign * best.fun, rel=1e-9)


@pytest.mark.parametrize("model", ["logit", "probit", "boosted"])
def test_a_propensity_is_near_the_truth_and_never_sees_its_own_fold(model):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.normal(size=6000), "web": rng.choice(["y", "n"], 6000)})
    truth = frame.select(1 / (1 + (1 + pl.col("x") - pl.col("web").eq("y")).exp()))[:, 0].to_numpy()
    bound, folds = rng.random(6000) < truth, np.arange(6000) % 3
    fitted = fit_propensity(frame, bound, folds, model)
    assert np.abs(fitted - truth).mean() < 0.025
    flipped = fit_propensity(frame, bound ^ (folds == 0), folds, model)
    np.testing.assert_allclose(flipped[folds == 0], fitted[folds == 0], atol=0.01)
    assert np.abs(flipped - fitted)[folds != 0].mean() > 0.1


def test_a_boosted_propensity_finds_an_interaction():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(rng.normal(size=(8000, 2)))
    truth = np.where(frame[:, 0] * frame[:, 1] > 0, 0.5, 0.1)
    bound, folds = rng.random(8000) < truth, np.arange(8000) % 3
    additive, boosted = (
        np.abs(fit_propensity(frame, bound, folds, model) - truth).mean()
        for model in ("logit", "boosted")
    )
    assert boosted < additive / 2


def test_calibration_error_is_the_real_gap_and_not_chance():
    rng = np.random.default_rng(0)
    propensity = rng.uniform(0.02, 0.3, 100_000)
    right, wrong = (
        overlap.calibration_error(overlap.calibration(propensity, rng.random(100_000) < truth))
        for truth in (propensity, 1.3 * propensity)
    )
    assert right < 0.03
    assert wrong == pytest.approx(0.3, abs=0.03)


def test_heavy_weights_are_evened_out_and_still_match_the_market_within_each_level():
    rng = np.random.default_rng(0)
    rare, score = rng.random(400_000) < 0.5, rng.normal(size=400_000)
    chance = np.where(rare, 0.005, 0.2) * np.exp(0.4 * score)
    bound, factors = rng.random(400_000) < chance, pl.DataFrame({"rare": rare})
    weight = bound.mean() / chance
    evened = weights_for_fits(weight, factors, bound)
    assert overlap.effective_size(evened[bound]) > 5 * overlap.effective_size(weight[bound])
    for level in (bound & rare, bound & ~rare):
        assert np.average(score[level], weights=evened[level]) == pytest.approx(0, abs=0.1)
    common = ~rare
    assert np.array_equal(
        weights_for_fits(weight[common], factors.filter(common), bound[common]), weight[common]
    )
