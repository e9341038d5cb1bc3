"""Which rows are left out, and that rows, exposure, claims and cost reconcile through it."""

import polars as pl
import pytest

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.pipeline.stage import Output
from tests.support import SMALL_BOOK, Blocked, finding, run_stages, small_market, write_book

MEASURES = ["rows", "exposure", "claim_count", "claim_amount"]
GOOD = "id,bound,years,region\n1,Y,1,A\n2,Y,0.5,B\n3,N,,A\n"


def with_claims(folder, quotes, claims, models=None, **settings):
    roles = {"id": "id", "bound": "bound", "exposure": "years", "max_rejected": 1}
    return run_stages(
        write_book(
            folder,
            quotes,
            "id,paid\n" + claims,
            quotes=roles | settings,
            claims={"id": "id", "amount": "paid", "max_rejected": 1},
            factors={"region": "categorical"},
            models={"holdout": 0, **(models or {})},
        )
    )


def on_the_row(folder, rows, models=None, **settings):
    return run_stages(
        write_book(
            folder,
            "years,n,paid,region\n" + rows,
            quotes={"exposure": "years", "claim_count": "n", "claim_amount": "paid", **settings},
            factors={"region": "categorical"},
            models={"holdout": 0, **(models or {})},
        )
    )


def steps(outputs):
    table = outputs["reconciliation"].table
    assert table.head(-1).select(MEASURES).sum().row(0) == pytest.approx(table[MEASURES].row(-1))
    return {step: tuple(rest) for step, *rest in table.select("step", *MEASURES).rows()}


def reasons(outputs):
    rejected = outputs["rejected_rows"].table
    return {(source, row): why for source, row, why in rejected["source", "row", "reason"].rows()}


def test_each_bad_exposure_has_its_own_reason_and_line(tmp_path):
    bad = "4,Y,0,A\n5,Y,0,A\n6,Y,-1,A\n7,Y,inf,A\n8,Y,,A\n9,Y,2.5,A\n10,N,1,A\n"
    outputs = with_claims(tmp_path, GOOD + bad, "1,100\n5,40\n")
    assert reasons(outputs) == {
        ("quotes", 5): "zero exposure without claims",
        ("quotes", 6): "zero exposure with claims",
        ("quotes", 7): "negative exposure",
        ("quotes", 8): "infinite years",
        ("quotes", 9): "missing exposure",
        ("claims", 3): "claim on a rejected quote",
    }
    lines = steps(outputs)
    assert lines["read"] == (10, 4, 2, 140)
    assert lines["rejected quotes: negative exposure"] == (-1, 1, 0, 0)
    assert lines["exposure on quotes that did not bind"] == (0, -1, 0, 0)
    assert lines["modelled"] == (5, 4, 1, 100)
    warning = finding(outputs["rejected_rows"], "no_rows_rejected")
    assert not warning.passed
    assert "62.5% of the quotes that bound" in warning.message


def test_a_join_never_multiplies_rows(tmp_path):
    repeats = "2,Y,0.5,B\n4,Y,1,A\n4,Y,1,B\n"
    outputs = with_claims(tmp_path, GOOD + repeats, "2,10\n2,20\n3,30\n4,40\n99,50\n,60\n")
    assert reasons(outputs) == {
        ("quotes", 5): "repeated quote id, a copy of an earlier row",
        ("quotes", 6): "repeated quote id, on rows that differ",
        ("quotes", 7): "repeated quote id, on rows that differ",
        ("claims", 4): "claim on a quote that did not bind",
        ("claims", 5): "claim on a rejected quote",
        ("claims", 6): "claim with no quote",
        ("claims", 7): "missing id",
    }
    assert outputs["experience"].table["claim_amount"].to_list() == [0, 30, 0]
    assert steps(outputs)["modelled"] == (3, 1.5, 2, 30)


def test_a_float_id_joins_its_text_and_leading_zeros_count(tmp_path):
    quotes = "id,bound,years,region\n1552.0,Y,1,A\n007,Y,1,A\n7,Y,1,B\n"
    outputs = with_claims(tmp_path, quotes, "1552,10\n007,20\n")
    found = outputs["experience"].table["id.id", "claim_amount"].rows()
    assert found == [("1552", 10), ("007", 20), ("7", 0)]


def test_an_id_may_take_two_columns(tmp_path):
    book = write_book(
        tmp_path,
        "policy,year,region\nP1,2023,A\nP1,2024,B\n",
        "pol,yr\nP1,2024\n",
        quotes={"id": ["policy", "year"]},
        claims={"id": ["pol", "yr"]},
        factors={"region": "categorical", "year": "ordered"},
        models={"holdout": 0},
    )
    assert run_stages(book)["experience"].table["claim_count"].to_list() == [0, 1]


def test_nil_claims_recoveries_and_the_cap_have_their_own_lines(tmp_path):
    claims = "1,100\n1,0\n1,(30)\n1,\n2,900\n2,700\n"
    outputs = with_claims(tmp_path, GOOD, claims, {"large_loss_cap": 500})
    assert reasons(outputs) == {}
    assert steps(outputs) == {
        "read": (3, 1.5, 6, 1670),
        "recoveries (negative amounts)": (0, 0, -1, 30),
        "nil claims": (0, 0, -1, 0),
        "claims counted without an amount": (0, 0, -1, 0),
        "cost above the large-loss cap": (0, 0, 0, -600),
        "modelled": (3, 1.5, 3, 1100),
    }
    assert outputs["experience"].table["claim_excess"].to_list() == [0, 600, 0]


def test_counts_and_amounts_are_made_to_agree_and_reported(tmp_path):
    rows = "1,2,900,A\n1,3,,A\n1,0,70,B\n1,,,B\n"
    outputs = on_the_row(tmp_path, rows, {"large_loss_cap": 400})
    found = outputs["experience"].table["claim_count", "claim_amount"].rows()
    assert found == [(2, 800), (0, 0), (1, 70), (0, 0)]
    assert steps(outputs)["read"] == (4, 4, 5, 970)
    check = finding(outputs["reconciliation"], "counts_match_amounts")
    assert (check.passed, check.value) == (False, 4)
    assert "totalling 70.00" in check.message
    assert "1 policies have no value in 'n'" in outputs["experience"].notes[0]


@pytest.mark.parametrize(
    ("unit", "lengths"),
    [("days", (365, 365, 73)), ("days", (20, 30, 365)), ("months", (12, 12, 3, 3, 3))],
)
def test_exposure_in_another_unit_draws_a_warning_until_it_is_named(tmp_path, unit, lengths):
    rows = "".join(f"{length},1,5,A\n" for length in lengths)
    check = finding(on_the_row(tmp_path, rows)["reconciliation"], "exposure_in_years")
    assert not check.passed
    assert "exposure_unit" in check.message
    assert on_the_row(tmp_path, rows, exposure_unit=unit)["experience"].table["exposure"].max() == 1


def test_exposure_above_one_is_legal(tmp_path):
    outputs = on_the_row(tmp_path, "2.5,1,5,A\n40,1,5,A\n9000,1,5,B\n")
    assert finding(outputs["reconciliation"], "exposure_in_years").passed
    assert steps(outputs)["modelled"][1] == 9042.5


def test_too_many_rejected_rows_stop_the_run_unless_the_book_allows_them(tmp_path):
    rows = "1,1,5,A\n" * 9 + "soon,0,0,A\n"
    with pytest.raises(Blocked, match=r"10.0% of quotes.*quotes.csv row 11, 'soon'.*max_rejected"):
        on_the_row(tmp_path, rows)
    assert steps(on_the_row(tmp_path, rows, max_rejected=0.1))["modelled"][0] == 9


@pytest.mark.parametrize(("yes", "no"), [("Sold", "Quoted"), ("X", "")])
def test_a_status_is_read_once_the_book_says_what_means_yes(tmp_path, yes, no):
    quotes = GOOD.replace("Y", yes).replace("N", no)
    with pytest.raises(Blocked, match="values of 'bound' that mean yes in yes ="):
        with_claims(tmp_path, quotes, "1,5\n", max_rejected=0.05)
    outputs = with_claims(tmp_path, quotes, "1,5\n", yes=yes.lower())
    assert outputs["experience"].table["bound"].to_list() == [True, True, False]


def test_a_book_in_which_every_quote_binds_has_a_note(tmp_path):
    outputs = with_claims(tmp_path, GOOD.replace("N,", "Y,1"), "1,5\n")
    assert "Every quote binds" in outputs["experience"].notes[0]


@pytest.mark.parametrize(
    ("quotes", "claims", "message"),
    [
        (GOOD.replace("Y", "N"), "1,5\n", "No quote binds.*'bound'"),
        (GOOD, "1,0\n", "no claims to model"),
        (GOOD, "", "claims.csv is empty"),
        ("", "1,5\n", "quotes.csv is empty"),
    ],
    ids=["none binds", "no claims", "no rows", "empty"],
)
def test_a_book_with_nothing_to_model_says_why(tmp_path, quotes, claims, message):
    with pytest.raises(DataError, match=message):
        with_claims(tmp_path, quotes, claims)


def test_an_experience_that_does_not_reconcile_stops_the_run(tmp_path):
    short = with_claims(tmp_path, GOOD, "1,5\n")["experience"].table.head(2)
    with pytest.raises(Blocked, match="rows in experience"):
        run_stages(Book.load(tmp_path), supplied={"experience": Output(short)})


@pytest.mark.parametrize(
    "convert", [pl.DataFrame.lazy, pl.DataFrame.to_pandas, pl.DataFrame.to_arrow]
)
def test_upstream_frames_give_what_files_give(tmp_path, convert):
    quotes, claims = small_market(300)
    from_files = run_stages(write_book(tmp_path, quotes, claims, **SMALL_BOOK))
    supplied = {"quote_log": convert(quotes), "claim_log": convert(claims)}
    from_frames = run_stages(Book.model_validate({"name": "fed", **SMALL_BOOK}), supplied=supplied)
    for key in ("experience", "factor_levels", "reconciliation"):
        assert from_frames[key].table.equals(from_files[key].table)
