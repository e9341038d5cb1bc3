"""From a policy system's terms and movements to each term's exposure and claims."""

from datetime import date

import polars as pl
import pytest

from insurance_assets.errors import DataError
from tests.support import computed, finding, write_book

TERMS = "id,from,to,zone\n1,2023-01-01,2024-01-01,A\n1,2024-01-01,2024-07-01,B\n"
DATED = {"id": "id", "start": "from", "end": "to", "max_rejected": 1}
CLAIMS = {"id": "id", "amount": "paid", "max_rejected": 1}


def run(folder, terms, claims, /, *, as_of=None, **sections):
    usual = {"quotes": DATED, "factors": {"zone": "categorical"}, "models": {"holdout": 0}}
    book = write_book(folder, terms, claims, **usual | sections)
    outputs = computed(book, "reconciliation", as_of=as_of)
    assert finding(outputs["reconciliation"], "closes").passed
    return outputs


def modelled(outputs, *columns):
    return outputs["experience"].table.select(columns).rows()


def reasons(outputs):
    return outputs["rejected_rows"].table["source", "row", "reason"].rows()


@pytest.mark.parametrize(("claim", "expected"), [("claim_id", (40, 20_000)), (None, (80, 40_000))])
def test_movements_are_netted_to_claims_or_the_repeated_id_is_named(tmp_path, claim, expected):
    terms = pl.DataFrame({"id": range(100), "zone": ["A", "B"] * 50})
    rows = [(n, f"C{n}", paid) for n in range(40) for paid in (600, 400, -500)]
    movements = pl.DataFrame(rows, ["id", "claim_id", "paid"], orient="row")
    outputs = run(tmp_path, terms, movements, quotes={"id": "id"}, claims=CLAIMS | {"claim": claim})
    lines = outputs["reconciliation"]
    assert lines.table["claim_count", "claim_amount"].row(-1) == expected
    if not claim:
        warning = finding(lines, "one_row_a_claim")
        assert not warning.passed
        assert 'claim = "claim_id"' in warning.message


def test_a_claim_goes_to_the_term_that_covers_its_date(tmp_path):
    claims = "id,loss,paid\n1,2023-12-31,10\n1,2024-01-01,200\n1,2024-07-01,3000\n1,2022-12-31,5\n"
    outputs = run(tmp_path, TERMS, claims, claims=CLAIMS | {"occurred": "loss"})
    assert modelled(outputs, "exposure", "claim_amount") == [(1, 10), (182 / 365, 200)]
    outside = "claim outside every term of its policy"
    assert reasons(outputs) == [("claims", 4, outside), ("claims", 5, outside)]


def test_an_inclusive_end_covers_its_own_day(tmp_path):
    terms = "id,from,to,zone\n1,2023-01-01,2023-12-31,A\n1,2024-01-01,2024-01-01,B\n"
    sections = {"quotes": DATED | {"end_inclusive": True}, "claims": CLAIMS | {"occurred": "loss"}}
    outputs = run(tmp_path, terms, "id,loss,paid\n1,2023-12-31,10\n", **sections)
    assert modelled(outputs, "exposure", "claim_amount") == [(1, 10), (1 / 365, 0)]


def test_overlaps_and_ends_before_starts_are_rejected_with_the_reason(tmp_path):
    bad = "2,2023-01-01,2024-01-01,A\n2,2023-12-31,2024-06-01,A\n3,2023-05-01,2023-04-01,B\n"
    claims = "id,loss,paid\n1,2023-06-01,10\n2,2023-06-01,20\n"
    outputs = run(tmp_path, TERMS + bad, claims, claims=CLAIMS | {"occurred": "loss"})
    assert reasons(outputs) == [
        ("quotes", 4, "term overlaps another of the same policy"),
        ("quotes", 5, "term overlaps another of the same policy"),
        ("quotes", 6, "term ends before it starts"),
        ("claims", 3, "claim on a rejected quote"),
    ]


def test_an_as_of_run_sees_exposure_and_amounts_as_they_stood(tmp_path):
    claims = (
        "id,claim,loss,on,paid\n1,a,2023-02-01,2023-03-01,600\n1,a,2023-02-01,2023-04-10,400\n"
        "1,a,2023-02-01,2023-04-11,-500\n1,b,2023-04-01,2023-05-01,70\n"
    )
    roles = CLAIMS | {"claim": "claim", "occurred": "loss", "booked": "on"}
    outputs = run(tmp_path, TERMS, claims, claims=roles, as_of=date(2023, 4, 10))
    [row] = modelled(outputs, "exposure", "claim_count", "claim_amount")
    assert row == pytest.approx((100 / 365, 1, 1000))


def dates_used(folder, header, first, second, **roles):
    terms = f"{header},n,zone\n{first},1,A\n{second},0,B\n"
    outputs = run(folder, terms, None, quotes={"claim_count": "n", **roles})
    return finding(outputs["reconciliation"], "cover_dates_used")


@pytest.mark.parametrize(
    ("start", "end", "is_the_date"),
    [("start_date", "end_date", False), ("EffDt", "ExpDt", True), ("validfrom", "validto", False)],
)
def test_dates_of_cover_that_go_unused_are_named(tmp_path, start, end, is_the_date):
    rows = "3,15/01/2023,01/03/2023", "5,15/01/2023,15/01/2024"
    roles = {"date": start} if is_the_date else {}
    warning = dates_used(tmp_path, f"start_bonus,{start},{end}", *rows, **roles)
    assert not warning.passed
    assert f"'{start}' and '{end}'" in warning.message


@pytest.mark.parametrize(
    "rows",
    [
        ("3,4", "5,6"),
        ("2023-01-01,2023-12-31", "2023-06-01,2024-06-01"),
        ("1998-01-01,2031-03-01", "2004-01-01,2029-01-01"),
        ("2023-06-01,2023-03-01", "2023-01-01,2023-02-01"),
    ],
    ids=["not dates", "whole years", "decades apart", "in either order"],
)
def test_names_alone_do_not_make_dates_of_cover(tmp_path, rows):
    assert dates_used(tmp_path, "start,end", *rows).passed


@pytest.mark.parametrize("code", [999, -1])
def test_a_code_for_unknown_is_named_and_missing_settles_it_for_one_factor(tmp_path, code):
    ages = [*range(18, 80)] * 5 + [code] * 20
    rows = pl.DataFrame({"age": ages, "n": [0, 1] * 165, "zone": [code, 1, 2] * 110})

    def levels(**age):
        factors = {"age": {"kind": "ordered", **age}, "zone": "categorical"}
        outputs = run(tmp_path, rows, None, quotes={"claim_count": "n"}, factors=factors)
        failed = [f.message for o in outputs.values() for f in o.findings if not f.passed]
        return outputs["factor_levels"].table, [m for m in failed if "missing" in m]

    [warning] = levels()[1]
    assert str(code) in warning
    for settled in {"missing": [code]}, {"range": [16, 110]}:
        table, warnings = levels(**settled)
        assert table.filter(factor="age", level="(missing)")["quotes"].item() == 20
        assert table.filter(factor="zone", level=str(code))["quotes"].item() == 110
        assert not [message for message in warnings if str(code) in message]


def test_where_is_a_line_and_a_derived_column_is_a_factor(tmp_path):
    rows = "year,built,n,channel\n2024,2020,1,web\n2024,2023,0,web\n2024,2020,5,staff\n"
    outputs = run(
        tmp_path,
        rows,
        None,
        quotes={"claim_count": "n", "where": "channel <> 'staff'"},
        derived={"car_age": "year - built"},
        factors={"car_age": "categorical"},
    )
    assert modelled(outputs, "factor.car_age") == [("4",), ("1",)]
    line = outputs["reconciliation"].table.filter(step="quotes that do not meet where")
    assert line["rows", "claim_count"].row(0) == (-1, -5)


def test_a_claim_of_no_listed_peril_or_without_the_cover_is_rejected_by_name(tmp_path):
    claims = (
        "id,loss,cover,paid\n1,2023-02-01,TPL,1\n1,2023-02-01,Fire,20\n1,2024-02-01,Fire,300\n"
        "1,2023-02-01,Hail,4000\n"
    )
    outputs = run(
        tmp_path,
        TERMS,
        claims,
        claims=CLAIMS | {"occurred": "loss", "peril": "cover"},
        perils={"liability": ["TPL"], "theft": {"values": ["Fire"], "covered": "zone = 'A'"}},
    )
    assert [reason for *_, reason in reasons(outputs)] == [
        "claim for theft on a policy without that cover",
        "the peril 'Hail' is not listed",
    ]
    ends = outputs["reconciliation"].details["by_peril"].filter(step="modelled")
    assert ends["peril", "rows", "claim_amount"].rows() == [("liability", 2, 1), ("theft", 1, 20)]


def test_cells_of_many_policies_need_an_end_to_be_trended(tmp_path):
    cells = "from,years,n,zone\n2022-01-01,500,40,A\n2023-01-01,700,50,B\n"
    quotes = {"start": "from", "exposure": "years", "claim_count": "n"}
    with pytest.raises(DataError, match="Name start and end"):
        run(tmp_path, cells, None, quotes=quotes, trend={"to": date(2025, 1, 1)})
