"""The market's mean when hidden risk is not normal, on claims that equal their expectation."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Factor, Terms
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.sample_selection.control_function import (
    FirstStage,
    at_theta,
    estimate_theta,
    roles,
)
from insurance_assets.stats.sample_selection.risk_shape import fit_other_shapes

ROWS = np.arange(2_000)
INDEX = -0.2 + 0.5 * ndtri((ROWS + 0.5) / len(ROWS))


def market_means(buyers_cost):
    """If hidden risk is normal, if its curve carries on, and if that levels off."""
    ones, terms = np.ones(len(ROWS)), Terms((Factor("half", ("A", "B")),))
    sample = Sample(terms, {"half": ROWS % 2}, buyers_cost, ones, 1.0, ROWS, Correction(ones))
    known = FirstStage(np.array([0.0, 1.0]), np.zeros((2, 2)), np.inf)
    start = at_theta(0.0, roles("frequency", 1.0), known, Design.of(len(ROWS), [INDEX]), len(ROWS))
    correction = estimate_theta(sample, start, ROWS).correction
    others = (np.exp(model.coef[0]) for model in fit_other_shapes(sample, correction))
    return buyers_cost.sum() / np.exp(correction.offset()).sum(), *others


@pytest.mark.parametrize("theta", [-0.3, 0.4])
def test_levelling_off_charges_all_who_do_not_buy_as_the_last_buyer_in(theta):
    normal, onward, levelled = market_means(ndtr(INDEX + theta) / ndtr(INDEX))
    assert (normal, onward) == pytest.approx((1, 1), abs=1e-3)
    v = np.maximum(ndtri((np.arange(100_000) + 0.5) / 100_000), -np.median(INDEX))
    assert levelled == pytest.approx(np.exp(theta * v - theta**2 / 2).mean(), rel=1e-3)


def test_where_the_keenest_few_hold_all_the_risk_levelling_off_finds_the_market():
    risky = np.minimum(0.1 / ndtr(INDEX), 1)
    normal, _, levelled = market_means((1 + 2 * risky) / 1.2)
    assert normal < 0.9
    assert levelled == pytest.approx(1, abs=0.02)
