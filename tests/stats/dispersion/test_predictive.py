import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from insurance_assets.stats.dispersion import predictive
from insurance_assets.stats.glm import series


@pytest.mark.parametrize(("power", "dispersion"), [(1.2, 900), (1.5, 200), (1.8, 20), (1.5, 0.05)])
def test_tweedie_quantiles_are_those_of_simulated_claims(power, dispersion):
    rng, chances = np.random.default_rng(0), np.array([0.5, 0.95, 0.995])
    count = rng.poisson(300 ** (2 - power) / (dispersion * (2 - power)), 400_000)
    scale = dispersion * (power - 1) * 300 ** (power - 1)
    totals = np.sort(rng.gamma(count * (2 - power) / (power - 1), scale))
    ours = predictive.quantile("tweedie", chances, 300, dispersion, power=power)
    reached = np.searchsorted(totals, ours, "right") / len(totals)
    assert_allclose(
        predictive.cdf("tweedie", ours, 300, dispersion, power=power), reached, atol=2e-3
    )
    assert_allclose(1 - reached[1:], 1 - chances[1:], rtol=0.08)


def test_a_rows_quantile_does_not_depend_on_the_batch():
    mean = np.geomspace(1, 1e6, 30)
    alone = [predictive.quantile("tweedie", 0.995, m, 150.0)[0] for m in mean]
    assert predictive.quantile("tweedie", 0.995, mean, 150.0).tolist() == alone


def test_gamma_series_are_scipys_functions():
    nu = np.geomspace(0.01, 500, 40)
    expected = [
        nu * np.log(nu) - nu - special.gammaln(nu),
        nu * (np.log(nu) - special.digamma(nu)),
        nu**2 * special.polygamma(1, nu) - nu,
    ]
    assert_allclose(series.gamma_shape_terms(nu), expected, rtol=1e-8)
