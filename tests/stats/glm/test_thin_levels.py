from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from insurance_assets.stats.design.terms import Factor, Terms
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.debias import debias
from insurance_assets.stats.glm.sample import Sample

pytestmark = pytest.mark.filterwarnings("error")


def one_factor(levels, power):
    """A sample with a level for each array of totals."""
    y, codes = np.concatenate(levels), np.repeat(np.arange(len(levels)), list(map(len, levels)))
    terms = Terms((Factor("level", tuple(map(str, range(len(levels))))),))
    ones = np.ones(len(y))
    return Sample(
        terms, {"level": codes}, y * ones, ones, power, np.arange(len(y)), Correction(ones)
    )


def exponential(claims):
    return stats.expon(scale=1000).ppf((np.arange(claims) + 0.5) / claims)


def test_one_small_claim_proves_nothing():
    fit = debias(one_factor([exponential(1000), [50.0]], 2))
    found = fit.estimate.inference()
    assert_allclose(np.exp([found.lower[1], found.upper[1]]), [0.0136, 1.97], rtol=0.03)
    assert found.p_value[1] == pytest.approx(0.098, abs=0.003)
    assert fit.factor_tests()["p_value"].item() == found.p_value[1]
    assert found.claims.tolist() == [1001, 1]


@pytest.mark.parametrize(("own", "base"), [(2, 2000), (5, 2000), (2000, 3)])
def test_gamma_intervals_are_the_f_distributions_whichever_side_is_thin(own, base):
    sample = one_factor([exponential(base), exponential(own) / 3], 2)
    fit = debias(sample, errors="model")
    found, shape = fit.estimate.inference(), 1 / fit.at.pearson_dispersion()
    ends = np.exp(found.coef[1]) / stats.f(2 * own * shape, 2 * base * shape).ppf([0.975, 0.025])
    assert_allclose(np.exp([found.lower[1], found.upper[1]]), ends, rtol=0.01)


@pytest.mark.parametrize("claims", [1, 3, 8])
def test_poisson_intervals_are_near_the_exact_mid_p(claims):
    base, own = np.tile([1, 0, 0, 0], 5000), np.eye(1, 4)[0] * claims
    found = debias(one_factor([base, own], 1), errors="model").estimate.inference()
    lower, upper = stats.poisson(np.exp([[found.lower[1]], [found.upper[1]]])).cdf(
        [claims - 1, claims]
    )
    assert_allclose([1 - lower.mean(), upper.mean()], 0.025, atol=0.005)


def test_claims_that_happen_to_agree_do_not_shrink_the_error():
    found = debias(one_factor([exponential(1000), np.full(20, 500.0)], 2)).estimate.inference()
    assert found.std_error[1] == pytest.approx(np.sqrt(1 / 20 + 1 / 1000), rel=0.02)


def test_a_trifling_claim_does_not_make_a_factor_certain():
    levels = [exponential(1000), exponential(500), [0.1]]
    assert debias(one_factor(levels, 2)).factor_tests()["p_value"].item() > 1e-4


def test_stray_claims_among_many_empty_levels_do_not_make_a_factor_hold():
    rare = [np.array([k % 40 == 0]) for k in range(200)]  # five claims, where five are expected
    tests = debias(one_factor([np.arange(4000) % 40 == 0, *rare], 1)).factor_tests()
    assert tests["p_value"].item() > 0.5


def test_thin_levels_do_not_hide_a_real_effect():
    levels = [exponential(1000), 1.3 * exponential(600), [900.0], [400.0, 1500.0]]
    tests = debias(one_factor(levels, 2)).factor_tests()
    assert tests.select(pl.col("p_value") < 1e-3, "df").row(0) == (True, 3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([1, 1.5, 2]), st.lists(st.floats(1e-3, 1e6), min_size=1, max_size=6))
def test_an_interval_reaches_no_effect_at_the_confidence_of_its_p_value(power, own):
    estimate = debias(one_factor([exponential(200), own], power)).estimate
    p_value = estimate.inference().p_value[1]
    confidence = np.clip(1 - p_value, 1e-6, 1 - 1e-6)
    found = estimate.inference(confidence)
    nearest = min(abs(found.lower[1]), abs(found.upper[1]))
    assert nearest < 1e-5 if p_value > 1e-6 else found.lower[1] * found.upper[1] > 0


@pytest.mark.parametrize("errors", ["robust", "model"])
def test_doubt_in_an_offset_reaches_the_terms_that_it_moves(errors):
    sample = one_factor([exponential(300), exponential(300)], 2)
    doubted = replace(sample, offset_error=0.2 * sample.columns["level"][:, None])
    added = debias(doubted, errors=errors).estimate.covariance
    added = added - debias(sample, errors=errors).estimate.covariance
    assert_allclose(added, [[0, 0], [0, 0.04]], atol=1e-9)
