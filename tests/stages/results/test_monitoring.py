"""The model in force against later business, on books whose true frequency is known."""

import shutil
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import stats

from insurance_assets import Store
from insurance_assets.stats.actuarial.monitoring import (
    baseline,
    chart,
    cusum,
    past_noise,
    ratio_interval,
)
from insurance_assets.store.approve import approve
from tests.stored import run_into
from tests.support import write_book

FITTED, QUARTER, LAST = date(2023, 12, 31), date(2024, 3, 31), date(2025, 12, 31)
DELAY = 30
QUOTES = {"id": "policy", "start": "inception", "end": "expiry"}
DATED = {"id": "policy", "amount": "paid", "occurred": "loss", "date": "reported"}


def write(folder, policies, frequency, *, rise=1.0, claims=DATED, to=None, **sections):
    """So many policies in force from 2022. Frequency is `rise` times as high after FITTED.

    Each day has exactly its expected losses, so that no test depends on a book's luck.
    """
    rng, size = np.random.default_rng(0), 5 * policies
    start = np.datetime64("2021-01-01") + rng.integers(0, 5 * 365, size)
    north = rng.random(size) < 0.5
    row = np.repeat(np.arange(size), rng.poisson(4 * frequency * np.where(north, 1.2, 0.8)))
    loss = start[row] + rng.integers(0, 365, len(row))
    days = np.arange(start.min(), start.max() + 365)
    cover = np.convolve(np.bincount((start - days[0]).astype(int)), np.ones(365))
    due = np.cumsum(cover * frequency / 365 * np.where(days > np.datetime64(FITTED), rise, 1))
    quota = np.diff(due.round(), prepend=0)[(loss - days[0]).astype(int)]
    kept = pl.int_range(pl.len()).over("loss") < pl.Series(quota)
    terms = pl.DataFrame(
        {
            "policy": np.arange(size),
            "inception": start,
            "expiry": start + 365,
            "region": np.where(north, "North", "South"),
        }
    )
    losses = pl.DataFrame(
        {
            "policy": row,
            "loss": loss,
            "reported": loss + rng.exponential(DELAY, len(row)).astype(int),
            "paid": rng.gamma(2, 500, len(row)).round(2) + 1,
            "cover": rng.choice(["a", "b"], len(row)),
        }
    ).filter(kept)
    if to:
        terms = terms.filter(pl.col("inception") <= to)
        losses = losses.join(terms, "policy", "semi")
    settings = {"factors": {"region": "categorical"}, "models": {"responses": ["frequency"]}}
    return write_book(folder, terms, losses, quotes=QUOTES, claims=claims, **settings | sections)


def approved(folder, book, **options):
    store = Store(folder / "store")
    approve(run_into(store, book, "prices", "reconciliation", "monitoring", **options), "Committee")
    return store


def holds(run):
    return [c for c in run.manifest("monitoring").checks if c.name == "in_force_holds"]


def ratio(months):
    return months["actual"].sum() / months["expected"].sum()


@pytest.fixture(scope="module")
def in_force(tmp_path_factory):
    """As many claims as 100,000 policies make, on a twentieth of the rows."""
    folder = tmp_path_factory.mktemp("monitoring")
    book = write(folder, 5000, 2.0, development={"counts": "estimate"})
    return approved(folder, book, as_of=FITTED)


def later(store, folder, as_of, **world):
    book = write(folder, 5000, 2.0, development={"counts": "estimate"}, **world)
    copy = Store(shutil.copytree(store.location, folder / "store"))
    return run_into(copy, book, "monitoring", as_of=as_of)


def test_nothing_is_monitored_before_an_approval(in_force):
    first = in_force.run().manifest("monitoring")
    assert (first.rows, first.notes) == (0, ["Nothing is monitored: no tariff has been approved."])


def test_a_stable_book_holds_though_its_last_month_is_mostly_unreported(in_force, tmp_path):
    run = later(in_force, tmp_path, LAST)
    months = run.table("monitoring")
    assert months["month"].to_list() == [date(y, m, 1) for y in (2024, 2025) for m in range(1, 13)]
    assert [check.passed for check in holds(run)] == [True]
    assert ratio(months) == pytest.approx(1, abs=0.03)
    reported = np.mean(1 - np.exp(-np.arange(1, 32) / DELAY))
    assert months["expected"][-1] == pytest.approx(5000 * 2.0 * 31 / 365 * reported, rel=0.06)


@pytest.mark.parametrize("rise", [1.1, 0.8])
def test_a_change_is_flagged_within_three_months(in_force, tmp_path, rise):
    run = later(in_force, tmp_path, QUARTER, rise=rise)
    (check,), months = holds(run), run.table("monitoring")
    assert not check.passed
    assert "more than chance explains" in check.message
    assert ratio(months) == pytest.approx(rise, abs=0.06)
    assert (months["signal"][-1] > 0) == (rise > 1)


def test_claims_that_were_late_for_the_fit_show_in_the_ratio_and_are_no_drift(tmp_path):
    book = write(tmp_path, 5000, 2.0)
    run = run_into(approved(tmp_path, book, as_of=FITTED), book, "monitoring", as_of=LAST)
    assert ratio(run.table("monitoring")) > 1.02
    assert [check.passed for check in holds(run)] == [True]


def test_a_large_standing_error_is_not_forgiven_nor_is_a_scrap_of_the_past_trusted():
    assert baseline(1300, 1000, fitted_on=900)[0] < 1.05
    assert baseline(26, 25, fitted_on=900) == (1, pytest.approx(1 / 30))


def test_each_peril_is_judged_in_number_and_in_cost(tmp_path):
    sections = {
        "claims": DATED | {"peril": "cover"},
        "perils": {"one": ["a"], "two": ["b"]},
        "development": {"counts": "estimate"},
        "models": {"responses": ["frequency", "severity"]},
    }
    store = approved(tmp_path, write(tmp_path, 2000, 2.0, **sections), as_of=FITTED)
    run = run_into(
        store, write(tmp_path, 2000, 2.0, rise=1.5, **sections), "monitoring", as_of=LAST
    )
    parts = run.table("monitoring").partition_by("peril", "response")
    assert [ratio(part) for part in parts] == pytest.approx([1.5] * 4, rel=0.08)
    assert [check.passed for check in holds(run)] == [False, False]


def test_undated_claims_are_put_in_the_month_that_their_policy_began(tmp_path):
    undated = {"claims": {"id": "policy", "amount": "paid"}}
    store = approved(tmp_path, write(tmp_path, 2000, 2.0, to=FITTED, **undated))
    book = write(tmp_path, 2000, 2.0, to=QUARTER, **undated)
    run = run_into(store, book, "monitoring")
    terms, claims = (pl.read_csv(tmp_path / f"{name}.csv") for name in ("quotes", "claims"))
    began = claims.join(terms, "policy")["inception"].str.slice(0, 7)
    counts = [(began == f"2024-0{month}").sum() for month in (1, 2, 3)]
    assert run.table("monitoring")["actual"].to_list() == counts
    assert [check.passed for check in holds(run)] == [True]


@pytest.mark.parametrize("limit", [0.5, 1, 2, 4])
def test_the_cusum_is_pages_recursion_from_a_head_start_of_half_the_limit(limit):
    rng = np.random.default_rng(0)
    expected = rng.uniform(20, 80, 30)
    actual = rng.poisson(expected * 1.05, (20, 30))
    steps = stats.poisson.logpmf(actual, 1.1 * expected) - stats.poisson.logpmf(actual, expected)
    running = limit / 2
    for step, found in zip(steps.T, cusum(actual, expected, 1.1).T, strict=True):
        running = np.maximum(running + step, 0)
        assert ((running > limit) == (found > limit)).all()


def test_few_stable_books_alarm_in_two_years_of_monthly_looks():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(200):
        level = rng.poisson(24 * 833) / 24
        actual, expected = rng.poisson(833, 24), np.full(24, level)
        found = chart(actual, expected, typical=level, level_error=(24 * level) ** -0.5)
        alarms.append(max(found.rise.max(), found.fall.max()) > 1)
    assert 0.02 < np.mean(alarms) <= 0.1


def test_a_months_interval_is_the_exact_poisson_one():
    lower, upper = ratio_interval(np.array([0.0, 10.0]), np.array([2.0, 2.0]))
    assert lower[0] == 0
    assert stats.poisson.sf(9, 2 * lower[1]) == pytest.approx(0.025)
    assert stats.poisson.cdf([0, 10], 2 * upper) == pytest.approx(0.025)


def test_seasons_are_learned_from_the_months_fitted_on():
    month = np.arange(36)
    season = 1 + 0.2 * np.cos(month * np.pi / 6)
    actual = np.random.default_rng(0).poisson(2000 * season)
    found = past_noise(actual, np.full(36, 2000.0), month)
    assert found.season == pytest.approx(season[:12], abs=0.05)
