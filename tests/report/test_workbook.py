from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest

from insurance_assets.report import sheets
from insurance_assets.report.workbook.approval import stamped
from insurance_assets.report.workbook.calculator import Calculator
from insurance_assets.report.workbook.rates import Rates
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.stored import read_tariff
from tests.report.books import HOSTILE
from tests.report.spreadsheets import assert_priced_alike, figures, opened, recalculated

CREATED = datetime(2026, 1, 1, tzinfo=UTC)
LABELS = [*HOSTILE, 'say "a"', "O'Brien", "a*", "ab", "007", "(missing)"]


def records(sheet):
    header, *rows = sheet.values
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.fixture(scope="module")
def stored(run):
    return run.store.files.read(run.manifest("signoff_pack").files["tariff.xlsx"])


def test_the_tariff_sheet_alone_reproduces_the_price(run, stored, market):
    workbook = opened(stored)
    assert workbook.active.title == "tariff"
    rows = records(workbook["tariff"])
    members = {(m["factor"], m["value"]): m["level"] for m in records(workbook["members"])}

    def within(risk, row, side):
        name, low, high = (row[f"{key}{side}"] for key in ("factor", "lower_edge", "upper_edge"))
        if name is None or risk[name] is None:
            return name is None or row[f"level{side}"] == "(missing)"
        if low is None and high is None:
            return row[f"level{side}"] == members.get((name, risk[name]), risk[name])
        return (low is None or low <= risk[name]) and (high is None or risk[name] < high)

    def power(risk, row):
        if row["kind"] != "slope":
            return within(risk, row, "") and within(risk, row, "_2")
        x, centre = risk[row["factor"]], row["centre"]
        return (
            x is not None and (np.log(x / centre) if row["transform"] else x - centre) / row["unit"]
        )

    risks = market[0].head(300).to_dicts()
    by_hand = [np.prod([row["relativity"] ** power(risk, row) for row in rows]) for risk in risks]
    np.testing.assert_allclose(run.table("prices")["pure_premium"][:300], by_hand, rtol=1e-12)
    assert {row["response"] for row in rows} == {"pure_premium"}


def test_the_workbook_has_the_stored_list_and_real_dates(run, stored):
    workbook, points = opened(stored), run.table("signoff_pack", "attention")
    assert [row["detail"] for row in records(workbook["attention"])] == points["detail"].to_list()
    started = dict(workbook["run"].values)["Started"].replace(tzinfo=UTC)
    assert abs(started - datetime.fromisoformat(run.start.started)).total_seconds() < 1


def test_an_approval_is_stamped_in_and_changes_no_other_sheet(stored):
    assert records(opened(stored)["approval"])[0]["status"] == "Not approved"
    assert stamped("tariff.xlsx", stored, []) == stored
    approvals = [
        {"by": "=1+1", "time": "2026-03-04T05:06:07+00:00", "note": "<r>&\\1 \x07"},
        {"by": "Zoë", "time": "2026-03-05T00:00:00+00:00", "note": ""},
    ]
    before, after = (opened(c) for c in (stored, stamped("tariff.xlsx", stored, approvals)))
    first, second = list(after["approval"].values)[1:]
    assert first == ("Approved", "=1+1", datetime(2026, 3, 4, 5, 6, 7), "<r>&\\1 \ufffd")
    assert (after["approval"]["B2"].data_type, second[1]) == ("s", "Zoë")
    for name in set(before.sheetnames) - {"approval"}:
        assert list(after[name].values) == list(before[name].values)


def test_nothing_is_cut_off_in_silence(monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ROWS", 2)
    days = [date(2024, 2, 29), date(1899, 1, 1), None]
    table = pl.DataFrame({"text": ["x" * 40_000, "b", "c"], "day": days})
    workbook = opened(sheets.to_xlsx({"t": table}, CREATED))
    first, second, third = (*records(workbook["t"]), *records(workbook["t (2)"]))
    assert first["text"].endswith("cannot hold all 40,000 characters]")
    assert (first["day"], second["day"], third["text"]) == (
        datetime(2024, 2, 29),
        "1899-01-01",
        "c",
    )


def every_feature():
    """Perils, cover, groups, a two-way table, credibility, buyers and the whole formula."""
    rng = np.random.default_rng(0)
    age = {"factor": "age", "labels": ["a", "b", "c", "(missing)"], "edges": [25, 40.5]}
    name = {"factor": "name", "labels": LABELS}
    groups = {"factor": "name", "labels": ["x", "y"], "places": [n % 2 for n in range(len(LABELS))]}
    town = {"factor": "town", "labels": ["A", "B"]}
    slope = {"factor": "value", "centre": 9000, "unit": 1, "log": True, "missing": 1.1}

    def table(*axes, **more):
        values = rng.uniform(0.6, 1.6, np.prod([len(axis["labels"]) for axis in axes])).tolist()
        return {
            "name": " × ".join(a["factor"] for a in axes),
            "axes": axes,
            "values": values,
        } | more

    def model(base, power):
        new = {"mean": 1.05, "parent": table(groups)}
        tables = [table(age), table(name), table(age, groups), table(town, new_levels=new)]
        mean = {"base": base, "tables": tables, "slopes": [slope | {"per_unit": 1.3}]}
        return {"mean": mean, "dispersion": {"base": 2, "tables": [table(age)]}, "power": power}

    def peril(**named):
        return {"models": {"frequency": model(0.1, 1), "severity": model(900, 2)}} | named

    number = {"kind": "number", "allows_missing": True}
    return Tariff(
        book="test",
        factors={
            "age": number | {"base": 30.0, "missing": ["999"], "range": [16, 1000]},
            "value": number | {"base": 9000.0, "positive": True},
            "name": {"kind": "label", "levels": LABELS, "spellings": {"other": "ab"}},
            "town": {"kind": "label", "levels": ["A", "B"], "open": True},
            "current": number | {"optional": True},
        },
        operands={"has_theft = 1": {"has_theft": "number"}},
        perils=[
            peril(name="own"),
            peril(name="theft", covered="has_theft = 1", buyers={"base": 0.3}),
        ],
        conversion={
            "points": {"base": -1, "tables": [table(age)], "slopes": [slope | {"per_unit": -0.9}]},
            "log_chances": {"start": -1, "step": 0.5, "values": [-2, -1.3, -0.7, -0.4, -0.2]},
        },
        premium={
            **{"basis": "buyers", "risk_loading": 0.02, "fixed_expense": 40, "margin": -0.05},
            **{"variable_expense": 0.15, "minimum": 220, "max_change": 0.2, "current": "current"},
        },
    )


@pytest.mark.system
def test_the_calculator_of_a_run_matches_its_prices(run, stored, market, tmp_path):
    quotes = market[0]
    awkward = pl.col("age").is_in([30, 45, 60]) | pl.col("age").is_null()
    risks = pl.concat([quotes.head(15), quotes.filter(awkward).head(15)])
    found = recalculated(stored, risks.drop("premium").to_dicts(), tmp_path)
    assert_priced_alike(found, read_tariff(run).score(risks))


@pytest.mark.system
def test_the_calculator_follows_every_part_of_a_tariff(tmp_path):
    tariff, rng, book = every_feature(), np.random.default_rng(1), sheets.Spreadsheet(CREATED)
    book.add_table("tariff", (rates := Rates(tariff)).table)
    Calculator(book, tariff, rates).add_lookups()
    choices = {
        "age": [15.0, 18.0, 24.999, 25.0, 40.5, 80.0, 999.0, None],
        "value": [500.0, 9000.0, 12345.6, 2e5, None],
        "name": [*LABELS[:-1], "other", None],
        "town": ["A", "B", "New"],
        "current": [None, 0.0, 250.0, 900.0],
        "has_theft": [0, 1],
    }
    risks = [{k: v[rng.integers(len(v))] for k, v in choices.items()} for _ in range(60)]
    typed = [risk | {"theft cover": "yes" if risk["has_theft"] else "no"} for risk in risks]
    refused = [{"name": "a?"}, {"age": "old"}, {"value": -1}, {"current": "n/a"}]
    content = book.close()
    untouched, *found = recalculated(content, [{}, *typed, *refused], tmp_path)

    assert_priced_alike(found[: len(risks)], tariff.score(pl.DataFrame(risks)))
    assert [own["premium"] for own in found[len(risks) :]] == ["#N/A"] * len(refused)
    assert figures(opened(content, data_only=True)["calculator"]) == pytest.approx(untouched)


def test_only_the_calculator_has_formulas_and_none_holds_text_from_the_data(stored):
    cells = [cell for sheet in opened(stored) for row in sheet.iter_rows() for cell in row]
    formulas = [cell for cell in cells if cell.data_type == "f"]
    assert {cell.parent.title for cell in formulas} == {"calculator"}
    assert not [name for name in HOSTILE for cell in formulas if name in cell.value]
