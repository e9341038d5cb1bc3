"""Late reports, growing claims and inflation: estimated, supplied, or warned of."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

from insurance_assets.errors import BookError, DataError
from insurance_assets.simulate.history import AS_AT, PRICED_FOR
from tests.histories import DATES, LIABILITY, MOVEMENTS, history_book, liability
from tests.support import computed, finding, write_book

BUSY = replace(LIABILITY, frequency=0.5)
FRAME = "pure_premium/frame"


@pytest.fixture(scope="module")
def extract():
    return liability(3_000, truth=BUSY)


def run(folder, extract, /, *keys, as_of=None, **sections):
    book = history_book(folder, extract.terms, extract.movements, **sections)
    return computed(book, *keys, as_of=as_of)


def test_shares_reported_follow_the_true_delays(tmp_path, extract):
    found = run(tmp_path, extract, "development")["development"]
    months = found.table.filter(measure="count").head(12)
    days = (months["age"] * 365.25 / 12).floor().to_numpy() / BUSY.report_days
    assert ((months["share"] - (1 - np.exp(-days))).abs() < 3 * months["std_error"]).all()
    assert (months["share_by_cost"] < months["share"]).all()
    triangle = found.details["triangles"].filter(measure="amount").group_by("origin").last()
    assert triangle["total"].sum() == pytest.approx(extract.movements["paid"].sum())
    assert finding(found, "claims_mature").passed


def test_an_earlier_extract_develops_to_what_its_claims_came_to(tmp_path, extract):
    then = date(2023, 12, 31)
    rows = run(tmp_path, extract, FRAME, as_of=then, trend=None)[FRAME].table
    known = extract.movements.filter(pl.col("reported") <= then)
    assert known.filter(pl.col("paid_on") <= then)["paid"].sum() < 0.9 * known["paid"].sum()
    assert rows["claim_amount"].sum() == pytest.approx(known["paid"].sum(), rel=0.02)


@pytest.mark.parametrize(
    ("period", "as_of"), [("1mo", date(2025, 2, 28)), ("1q", date(2025, 8, 20))]
)
def test_books_that_close_by_period_give_the_cost_that_daily_ones_do(
    tmp_path, extract, period, as_of
):
    def cost(extract):
        rows = run(tmp_path, extract, FRAME, as_of=as_of, trend=None)[FRAME].table
        return rows["claim_amount"].sum() / rows["exposure"].sum(), rows["exposure"].sum()

    closed = pl.col("paid_on").dt.truncate(period).dt.offset_by(period).dt.offset_by("-1d")
    batched = replace(extract, movements=extract.movements.with_columns(closed))
    (daily, most), (periodic, known) = cost(extract), cost(batched)
    assert periodic == pytest.approx(daily, rel=0.015)
    assert known == pytest.approx(most, rel=0.002) if period == "1mo" else known < most


def test_reserves_that_will_close_at_nil_are_not_counted_as_claims(tmp_path, extract):
    """Beside each true claim is one that is reserved, and comes to nothing some months later."""
    opened = extract.movements.unique("claim_id", keep="first", maintain_order=True)
    opened = opened.with_columns(claim_id="N" + pl.col("claim_id"))
    wait = pl.Series(np.random.default_rng(0).integers(1, 400, opened.height))
    closed = opened.with_columns(pl.col("paid_on") + pl.duration(days=wait), paid=-pl.col("paid"))
    with_nils = replace(extract, movements=pl.concat([extract.movements, opened, closed]))
    true, found = (run(tmp_path, e, FRAME, "frequency/frame") for e in (extract, with_nils))
    recorded = [outputs["ledger"].table["claim_count"].sum() for outputs in (true, found)]
    assert recorded[1] > 1.15 * recorded[0]
    for key in FRAME, "frequency/frame":
        rates = [
            np.average(o[key].table["y"], weights=o[key].table["weight"]) for o in (true, found)
        ]
        assert rates[1] == pytest.approx(rates[0], rel=0.02)


def test_without_development_immature_claims_are_warned_of(tmp_path, extract):
    def warning(extract):
        outputs = run(tmp_path, extract, "reconciliation", development=None, trend=None)
        return finding(outputs["reconciliation"], "claims_mature")

    assert not (found := warning(extract)).passed
    assert "Add [development]" in found.message
    assert warning(liability(1_000, truth=replace(BUSY, report_days=1, settle_days=1))).passed


def test_a_pattern_that_has_not_levelled_off_asks_for_a_tail(tmp_path, extract):
    outputs = run(tmp_path, extract, "development", as_of=date(2021, 9, 30))
    warning = finding(outputs["development"], "claims_mature")
    assert not warning.passed
    assert "Give a tail" in warning.message


def test_supplied_patterns_and_rates_are_used_as_given(tmp_path):
    terms = "id,from,to,zone\n1,2025-12-31,2026-12-31,A\n2,2023-07-01,2023-07-02,B\n"
    terms += "".join(f"{n},2024-01-01,2025-01-01,{'AB'[n % 2]}\n" for n in range(3, 13))
    claims = "id,loss,paid\n1,2025-12-31,100\n2,2023-07-01,50\n"
    claims += "".join(f"{n},2024-{n:02}-01,{10 * n}\n" for n in range(3, 13))
    book = write_book(
        tmp_path,
        terms,
        claims,
        quotes={"id": "id", "start": "from", "end": "to"},
        claims={"id": "id", "occurred": "loss", "amount": "paid"},
        factors={"zone": "categorical"},
        development={"counts": [0.6, 1], "amounts": [2, 1.5], "tail": 1.1},
        trend={"to": date(2027, 7, 1), "frequency": -0.02, "severity": 0.06},
        models={"holdout": 0},
    )
    outputs = computed(book, FRAME)
    rows = outputs[FRAME].table.head(2)
    assert rows["claim_amount"].to_list() == pytest.approx([220, 55])
    assert (365 * rows["exposure"]).to_list() == pytest.approx([0.6 * 0.5 / (365.25 / 12), 1])
    assert rows["offset"][1] == pytest.approx(-4 * np.log(0.98 * 1.06))
    assert outputs["trend"].table["rate"].to_list() == pytest.approx([-0.02, 0.06, 0.0388])


def test_a_cap_does_not_hide_inflation(tmp_path, extract):
    """A third of the claims are at the cap, where they cannot grow."""
    whole, capped = (
        run(tmp_path, extract, "trend", models={"large_loss_cap": cap})["trend"].table.row(
            1, named=True
        )
        for cap in (None, 4_500)
    )
    assert whole["lower"] < capped["rate"] < whole["upper"]


def yearly(size=6_000):
    """Claims on the row. The dear zone grows, and frequency rises by 5% a year."""
    rng = np.random.default_rng(0)
    year = rng.integers(2020, 2025, size)
    dear = rng.random(size) < 0.1 + 0.2 * (year - 2020)
    count = rng.poisson(0.4 * 2.0**dear * 1.05 ** (year - 2025))
    rows = pl.DataFrame({"year": year, "zone": np.where(dear, "dear", "cheap"), "n": count})
    return rows.with_columns(
        start=pl.date("year", 1, 1), end=pl.date("year", 12, 31), paid=count * 9
    )


def on_the_row(folder, rows, /, *keys, claims=("claim_count", "n"), trend=None, **factors):
    book = write_book(
        folder,
        rows,
        quotes={"start": "start", "end": "end", "end_inclusive": True, claims[0]: claims[1]},
        factors={"zone": {"kind": "categorical", "base": "cheap"}, **factors},
        trend={"to": date(2025, 7, 2), **(trend or {})},
        models={"holdout": 0, "folds": 3},
    )
    return computed(book, "trend", *keys)


def test_trend_and_base_rate_are_those_of_one_fit_with_time_among_the_factors(tmp_path):
    outputs = on_the_row(tmp_path, rows := yearly(), "frequency/relativities")
    data = rows.with_columns(years=((pl.col("end") - pl.col("start")).dt.total_days() + 1) / 365)
    data = data.to_pandas()
    fit = smf.glm(
        "n ~ zone + I(year - 2025)", data, family=families.Poisson(), exposure=data["years"]
    )
    fit = fit.fit(cov_type="HC1")
    (base, _, slope), ends = np.exp(fit.params), np.exp(fit.conf_int().to_numpy())
    trend, found = (
        outputs["trend"].table.row(0, named=True),
        outputs["frequency/relativities"].headlines,
    )
    assert (1 + trend["rate"], found["base_estimate"]) == pytest.approx((slope, base), rel=1e-3)
    # Ours may be the wider, by what it allows for good and bad years.
    assert trend["lower"] + 1 < ends[2, 0] + 1e-3
    assert found["base_lower"] < ends[0, 0] * 1.002
    assert found["base_upper"] / found["base_lower"] < (ends[0, 1] / ends[0, 0]) ** 1.5


def test_a_control_for_the_year_does_not_take_the_trend(tmp_path):
    key, rows = "frequency/relativities", yearly()
    plain = on_the_row(tmp_path, rows, key)
    controlled = on_the_row(tmp_path, rows, key, year={"kind": "categorical", "control": True})
    assert controlled["trend"].table["rate"][0] == pytest.approx(plain["trend"].table["rate"][0])
    assert "'year' follows the date" in controlled["trend"].notes[0]
    for name in "base_estimate", "base_lower", "base_upper":
        assert controlled[key].headlines[name] == pytest.approx(
            plain[key].headlines[name], rel=0.01
        )


def test_a_trend_that_the_dates_cannot_show_is_refused_with_the_cause(tmp_path):
    with pytest.raises(DataError, match=r"'year'.*Give yearly rates"):
        on_the_row(tmp_path, yearly(), year="categorical")
    with pytest.raises(DataError, match="do not vary"):
        on_the_row(tmp_path, yearly().filter(year=2021))


def test_amounts_alone_have_one_trend(tmp_path):
    amounts = ("claim_amount", "paid")
    [row] = on_the_row(tmp_path, yearly(), claims=amounts)["trend"].table.rows(named=True)
    assert (row["response"], row["source"]) == ("pure_premium", "estimated")
    assert abs(row["rate"] - 0.05) < 0.75 * (row["upper"] - row["lower"])
    with pytest.raises(BookError, match="give both rates"):
        on_the_row(tmp_path, yearly(), claims=amounts, trend={"severity": 0.06})


def test_a_supplied_rate_that_the_history_contradicts_is_warned_of(tmp_path):
    outputs = on_the_row(tmp_path, yearly(), trend={"frequency": -0.1})
    assert not finding(outputs["trend"], "trend_steady").passed
    assert finding(on_the_row(tmp_path, yearly())["trend"], "trend_steady").passed


def test_a_short_history_is_too_little_to_project_from(tmp_path, extract):
    outputs = run(tmp_path, extract, "trend", as_of=date(2022, 3, 31), trend={"to": PRICED_FOR})
    assert not finding(outputs["trend"], "trend_precision").passed


def test_amounts_with_no_date_of_booking_are_said_to_be_final(tmp_path, extract):
    claims = MOVEMENTS | DATES | {"booked": None}
    found = run(tmp_path, extract, "development", claims=claims, development={"as_at": AS_AT})
    assert set(found["development"].table.filter(measure="amount")["share"]) == {1}
    assert "taken as final" in found["development"].notes[0]
