"""Inputs on which a tariff could be confidently wrong, each with its right answer."""

import numpy as np
import polars as pl
import pytest

from insurance_assets.stages.models import relativities, validation
from insurance_assets.stages.results import cost_bridge, large_losses, prices
from tests.support import finding, run_stages, write_book

WITH_NOISE = dict.fromkeys(("young", "zone"), "categorical")
ON_THE_ROW = {"id": "id", "exposure": "years", "claim_count": "n", "claim_amount": "paid"}


def run(folder, rows, factors, *modules, quotes=(), sections=(), **models):
    if "years" not in rows.columns:
        rows = rows.with_columns(years=1.0)
    book = write_book(
        folder,
        rows.with_row_index("id"),
        quotes=ON_THE_ROW | dict(quotes),
        factors=factors,
        models={"holdout": 0, "dispersion": []} | models,
        **dict(sections),
    )
    return run_stages(book, *modules)


def policies(rng, rate, size):
    """`size` draws one claim for each of the policies that it is given."""
    count = rng.poisson(rate)
    owner = np.repeat(np.arange(len(rate)), count)
    return pl.DataFrame({"n": count, "paid": np.bincount(owner, size(owner), len(rate)).round(2)})


def test_one_small_claim_does_not_price_its_level(tmp_path):
    paid = np.append(np.random.default_rng(0).exponential(1000, 1000).round(2) + 0.01, 50)
    rows = pl.DataFrame({"level": ["A"] * 1000 + ["B"], "n": 1, "paid": paid})
    found = run(tmp_path, rows, {"level": "categorical"}, relativities, responses=["severity"])
    output = found["severity/relativities"]
    b = output.table.row(1, named=True)
    assert 0.8 < b["tariff"] <= 1
    assert b["p_value"] == pytest.approx(0.10, abs=0.02)
    assert (b["lower"], b["upper"]) == pytest.approx((0.014, 1.97), rel=0.25)
    thin = finding(output, "thin_levels")
    assert not thin.passed
    assert "level = B" in thin.message


@pytest.fixture(scope="module")
def one_large_loss():
    rng, n = np.random.default_rng(1), 20_000
    young = rng.random(n) < 0.3
    rows = policies(rng, np.where(young, 0.2, 0.06), lambda owner: rng.gamma(2, 1000, len(owner)))
    rows = rows.with_columns(
        young=young, zone=rng.choice(list("abcd"), n, p=[0.5, 0.3, 0.18, 0.02])
    )
    loss = pl.DataFrame({"n": [1], "paid": [300_000.0], "young": [False], "zone": ["d"]})
    return pl.concat([rows, loss])


def test_a_large_loss_is_named_with_what_it_moves(tmp_path, one_large_loss):
    found = run(tmp_path, one_large_loss, WITH_NOISE, large_losses, prices)
    largest = found["large_losses"].table.row(0, named=True)
    assert (largest["amount"], largest["factor"], largest["level"]) == (300_000, "zone", "d")
    check = finding(found["large_losses"], "largest_claim")
    assert not check.passed
    assert all(text in check.message for text in ("300,000", "zone = d", '"auto"'))

    without = run(tmp_path / "without", one_large_loss[:-1], WITH_NOISE, large_losses)
    assert finding(without["large_losses"], "largest_claim").passed
    assert finding(without["large_losses"], "finite_variance").passed


def test_under_auto_a_large_loss_leaves_its_level_alone(tmp_path, one_large_loss):
    found = run(tmp_path, one_large_loss, WITH_NOISE, prices, large_loss_cap="auto")
    price = found["prices"].table["pure_premium"]
    older = price.filter(~one_large_loss["young"])
    assert older.max() / older.min() < 1.2
    assert price.sum() == pytest.approx(one_large_loss["paid"].sum())


def test_large_losses_are_charged_where_they_cluster(tmp_path):
    rng, n = np.random.default_rng(2), 60_000
    young = rng.random(n) < 0.2

    def size(owner):
        large = rng.random(len(owner)) < np.where(young[owner], 0.06, 0.02)
        return np.where(
            large, 10_000 + rng.gamma(4, 5000, len(owner)), rng.gamma(2, 1000, len(owner))
        )

    rows = policies(rng, np.full(n, 0.2), size)
    rows = rows.with_columns(young=young, noise=rng.choice(list("abcde"), n))
    factors = dict.fromkeys(("young", "noise"), "categorical")
    found = run(tmp_path, rows, factors, prices, large_loss_cap=10_000, responses=["pure_premium"])
    price = found["prices"].table["pure_premium"].to_numpy()
    true = (0.94 * 2000 + 0.06 * 30_000) / (0.98 * 2000 + 0.02 * 30_000)
    # A flat loading gives 1.15.
    assert price[young].mean() / price[~young].mean() == pytest.approx(true, rel=0.08)
    assert set(found["pure_premium/frame"].details["loadings"]["factor"]) == {"young"}


def test_a_pareto_tail_with_no_cap_is_called_out(tmp_path):
    rng, n = np.random.default_rng(3), 5000
    rows = policies(rng, np.full(n, 0.5), lambda owner: 500 * (1 + rng.pareto(1.3, len(owner))))
    rows = rows.with_columns(zone=rng.choice(list("ab"), n))
    found = run(tmp_path, rows, {"zone": "categorical"}, large_losses, responses=["severity"])
    assert not finding(found["large_losses"], "finite_variance").passed


def test_a_tariff_that_is_worse_than_flat_says_so(tmp_path):
    rng, n = np.random.default_rng(4), 6000
    late, risky = np.arange(n) >= n / 2, rng.random(n) < 0.5
    rate = np.where(risky != late, 0.4, 0.2)  # the factor's effect reverses
    rows = policies(rng, rate, lambda owner: rng.lognormal(7, 1.2, len(owner)))
    rows = rows.with_columns(risky=risky, day=np.where(late, "2025-03-01", "2024-03-01"))
    found = run(
        tmp_path,
        rows,
        {"risky": "categorical"},
        validation,
        quotes={"date": "day"},
        holdout=None,
        holdout_from="2025-01-01",
        responses=["pure_premium"],
    )["pure_premium/validation"]
    check = finding(found, "beats_flat")
    assert not check.passed
    assert "worse than a flat rate" in check.message
    assert found.details["comparisons"].filter(model="flat")["lower"].item() > 0


@pytest.mark.parametrize("cap", [None, "auto"])
def test_every_response_balances_and_the_bridge_closes(tmp_path, cap):
    rng, n = np.random.default_rng(5), 4000
    value, years = rng.lognormal(0, 0.7, n), rng.uniform(0.2, 1, n).round(2)
    rows = policies(rng, 0.4 * years, lambda o: rng.lognormal(7, 1.3, len(o)) * value[o])
    rows = rows.with_columns(value=value, years=years, zone=rng.choice(list("abc"), n))
    factors = {"value": "ordered", "zone": "categorical"}
    found = run(tmp_path, rows, factors, cost_bridge, holdout=0.2, large_loss_cap=cap)
    both = rows.hstack(found["prices"].table["frequency", "severity", "pure_premium"])
    training = both.filter(~found["experience"].table["holdout"])
    for price, size, total in (
        ("frequency", "years", "n"),
        ("severity", "n", "paid"),
        ("pure_premium", "years", "paid"),
    ):
        assert (training[price] * training[size]).sum() == pytest.approx(training[total].sum())
    assert finding(found["prices"], "balances").passed
    bridge = found["cost_bridge"].table["amount"]
    assert bridge[0] == pytest.approx(found["reconciliation"].table["claim_amount"][-1])
    assert bridge[:-1].sum() == pytest.approx((both["pure_premium"] * both["years"]).sum())


def test_a_control_is_averaged_over_the_market_and_not_the_buyers(tmp_path):
    rng, n = np.random.default_rng(6), 40_000
    later = rng.random(n) < 0.5
    bound = rng.random(n) < np.where(later, 0.15, 0.6)
    rows = policies(rng, np.where(later, 0.6, 0.3) * bound, lambda o: rng.gamma(2, 500, len(o)))
    rows = rows.with_columns(
        bound=bound, years=1.0 * bound, year=2024 + later, zone=rng.choice(list("ab"), n)
    )
    factors = {"zone": "categorical", "year": {"kind": "categorical", "control": True}}
    found = run(
        tmp_path,
        rows.with_columns(loading=rng.normal(size=n)),
        factors,
        prices,
        quotes={"bound": "bound"},
        sections={"selection": {"method": "none"}},
        responses=["frequency"],
    )
    # Over buyers it is 0.36.
    assert found["prices"].table["frequency"].mean() == pytest.approx(0.45, rel=0.04)


def test_without_counts_the_count_is_empty(tmp_path):
    rng, n = np.random.default_rng(7), 1500
    rows = policies(rng, np.full(n, 0.3), lambda owner: rng.gamma(2, 500, len(owner)))
    rows = rows.drop("n").with_columns(zone=rng.choice(list("ab"), n))
    found = run(tmp_path, rows, {"zone": "categorical"}, relativities, quotes={"claim_count": None})
    assert found["pure_premium/relativities"].table["claim_count"].is_null().all()
