"""The chain ladder against Mack's published figures, and against the chainladder package."""

import numpy as np
import pytest

from insurance_assets.stats.actuarial.chain_ladder import chain_ladder, triangle
from insurance_assets.stats.actuarial.development import Increments

cl = pytest.importorskip("chainladder")

MACK = {
    "raa": ([2.999359, 1.623523, 1.270888], 52_135.23, 26_909.01),
    "genins": ([3.490607, 1.747333, 1.457413], 18_680_855.61, 2_447_094.86),
}


@pytest.mark.parametrize("name", MACK)
def test_macks_triangles(name):
    factors, reserve, error = MACK[name]
    found = chain_ladder(cl.load_sample(name).values[0, 0])
    assert found.factors[:3] == pytest.approx(factors, abs=1e-6)
    assert (found.reserve, found.std_error) == pytest.approx((reserve, error), abs=0.01)


@pytest.mark.parametrize("name", ["raa", "ukmotor", "abc"])
def test_the_package_agrees_for_every_origin(name):
    sample = cl.load_sample(name)
    theirs = cl.MackChainladder().fit(
        cl.Development(sigma_interpolation="mack").fit_transform(sample)
    )
    ours = chain_ladder(sample.values[0, 0])
    assert ours.ultimate == pytest.approx(theirs.ultimate_.values.ravel())
    assert ours.std_errors == pytest.approx(np.nan_to_num(theirs.mack_std_err_.values[0, 0, :, -1]))
    assert ours.std_error == pytest.approx(theirs.total_mack_std_err_.to_numpy().item())


@pytest.mark.parametrize("name", MACK)
def test_the_daily_estimate_that_prices_use_is_the_packages_chain_ladder(name):
    sample = cl.load_sample(name)
    cumulative = sample.values[0, 0]
    size, paid = len(cumulative), np.diff(cumulative, prepend=0)
    origin, age = np.nonzero(~np.isnan(paid))
    movements = Increments(origin, age, paid[origin, age], size - 1 - np.arange(size))
    to_ultimate = cl.Development().fit(sample).cdf_.values.ravel()
    assert 1 / movements.share(size)[:-1] == pytest.approx(to_ultimate)
    np.testing.assert_allclose(triangle(origin, origin + age, paid[origin, age], size), cumulative)
