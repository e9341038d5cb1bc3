import numpy as np
import pytest

from insurance_assets.stats.actuarial.large_losses import automatic_cap, excess_loading, tail_index
from insurance_assets.stats.design.terms import Factor, Number, Terms


@pytest.mark.parametrize("shape", [1.2, 2.0, 3.5])
def test_the_tail_index_is_the_pareto_shape(shape):
    amounts = 100 * (1 + np.random.default_rng(0).pareto(shape, 250_000))
    assert tail_index(amounts) == pytest.approx(shape, rel=3 / np.sqrt(500))


def test_the_cap_ignores_the_size_of_the_largest_claims_and_follows_the_unit():
    amounts = np.sort(np.random.default_rng(1).lognormal(7, 1.3, 2500))
    cap = automatic_cap(amounts)
    assert (amounts > cap).sum() == pytest.approx(100, abs=10)
    assert automatic_cap(np.append(amounts[:-1], 1e9)) == cap
    assert automatic_cap(amounts * 100) == cap * 100


@pytest.mark.parametrize("amounts", [np.arange(1.0, 15), np.append(np.full(500, 250.0), 9000)])
def test_few_or_fixed_claims_get_no_cap(amounts):
    assert automatic_cap(amounts) is None


def test_noise_seldom_earns_a_loading_and_a_real_slope_does():
    terms = Terms((Factor("noise", tuple("abcdefgh")), Number("value")))
    kept = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        columns = {"noise": rng.integers(0, 8, 3000), "value": rng.normal(size=3000)}
        amounts = rng.lognormal(7 + 0.4 * columns["value"], 1.2)
        capped = np.minimum(amounts, automatic_cap(amounts))
        found, coef = excess_loading(terms, columns, capped, amounts - capped)
        kept.append([f.name for f in found.features])
        loaded = capped @ np.exp(found.design(columns, 3000).matvec(coef))
        assert loaded == pytest.approx(amounts.sum(), rel=1e-4)
    assert sum("noise" in names for names in kept) <= 4
    assert sum("value" in names for names in kept) >= 36
