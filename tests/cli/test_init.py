"""Drafting a book from files, and the books kept for the public data sets."""

import tomllib
from pathlib import Path

import polars as pl
import pytest
from click.testing import CliRunner

from insurance_assets.book import Book
from insurance_assets.cli import main
from tests.support import run_stages, small_market

QUOTES, CLAIMS = small_market(600)
# The files, the columns that must not be factors, and rows, exposure, claims and cost as read.
PUBLIC = {
    "bemtpl97": (
        ["beMTPL97"],
        {"id", "claim", "nclaims", "amount", "average"},
        (163_212, 145_216.82, 20_215, 26_464_969.92),
    ),
    "fremtpl2": (
        ["freMTPL2freq", "freMTPL2sev"],
        {"IDpol", "ClaimNb"},
        (678_013, 358_499.45, 36_102, 59_909_216.50),
    ),
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*arguments):
    return CliRunner().invoke(main, ["init", *map(str, arguments)])


def drafted(*arguments):
    result = init(*arguments)
    assert result.exit_code == 0, result.output
    return tomllib.loads(Path("book.toml").read_text("utf-8"))


def test_a_draft_of_quotes_and_claims_marks_its_guesses_and_runs():
    QUOTES.write_csv("quotes.csv")
    CLAIMS.write_excel("claims.xlsx")
    book = drafted("quotes.csv", "claims.xlsx")
    assert book["quotes"] == {
        **{"path": "quotes.csv", "id": "quote_id", "customer": "customer_id"},
        **{"exposure": "exposure", "bound": "bound", "date": "quote_date", "price": "premium"},
    }
    assert book["claims"] == {
        **{"path": "claims.xlsx", "id": "quote_id", "amount": "paid", "date": "reported"}
    }
    assert list(book["factors"]) == ["region", "age", "value"]
    assert (book["models"], book["tariff"]) == (
        {"large_loss_cap": "auto"},
        {"steps": "fine", "tables": 6},
    )
    lines = [line for line in Path("book.toml").read_text().splitlines() if " = " in line]
    assert all("  # " in line or line.startswith(("#", "name", "path")) for line in lines)
    assert run_stages(Book.load("."))["experience"].table["claim_count"].sum() == CLAIMS.height


def test_ids_and_outcomes_are_never_offered_whatever_they_are_called():
    cost = CLAIMS.group_by("quote_id").agg(pl.len(), pl.col("paid").sum())
    rows = QUOTES.join(cost, on="quote_id", how="left", maintain_order="left").select(
        pl.int_range(pl.len()).alias("Seq"),
        pl.col("quote_id").alias("Vertrag"),
        pl.col("region").alias("Région du risque"),
        (pl.col("exposure") * 365).round().alias("Days On Cover"),
        pl.col("len").fill_null(0).alias("No of Claims"),
        pl.col("paid").round(2).alias("Total Incurred"),
        (pl.col("paid") * 0.1).round().alias("Fees"),
        pl.when(pl.col("len") > 0).then("region").alias("Garage used"),
        (pl.col("age") % 3).alias("Prior claims"),
    )
    rows = rows.filter(pl.col("Days On Cover") > 0)
    text = rows.write_csv(separator=";", decimal_comma=True)
    Path("2025 motor.csv").write_bytes(f"Motor extract\n\n{text}".encode("cp1252"))
    book = drafted("2025 motor.csv")
    assert list(book["factors"]) == ["Région du risque", "Prior claims"]
    assert (book["name"], book["quotes"]["exposure_unit"]) == ("motor", "days")
    table = run_stages(Book.load("."))["experience"].table
    total = (table["claim_amount"] + table["claim_excess"]).sum()
    assert total == pytest.approx(CLAIMS["paid"].sum())


def test_a_policy_with_a_row_for_each_year_is_joined_on_both():
    rows = QUOTES.select(
        "region", policy_no=pl.int_range(600) // 3, year=2022 + pl.int_range(600) % 3
    )
    rows.write_csv("policies.csv")
    rows.gather_every(7).select("policy_no", "year", paid=100.5).write_csv("claims.csv")
    book = drafted("policies.csv", "claims.csv")
    assert book["quotes"]["id"] == book["claims"]["id"] == ["policy_no", "year"]
    assert run_stages(Book.load("."))["rejected_rows"].table.is_empty()


@pytest.mark.parametrize(("name", "yes", "no"), [("stage", "Sold", "Quoted"), ("sold", "Y", None)])
def test_a_status_or_a_tick_is_drafted_as_the_sale(name, yes, no):
    status = pl.when("bound").then(pl.lit(yes)).otherwise(pl.lit(no)).alias(name)
    QUOTES.select("region", "exposure", status).write_csv("quotes.csv")
    quotes = drafted("quotes.csv")["quotes"]
    assert (quotes["bound"], quotes["yes"]) == (name, [yes])


def test_a_draft_that_cannot_run_says_so():
    QUOTES.select("region", "age").write_csv("risks.csv")
    assert "needs an edit before it can run" in init("risks.csv").output


def test_a_wrong_call_changes_nothing():
    for month in ("jan.csv", "feb.csv"):
        QUOTES.write_csv(month)
    Path("mine.toml").write_text("mine")
    for arguments, message in [
        (["jan.csv", "--out", "mine.toml"], "already exists"),
        (["jan.csv", "feb.csv"], "a glob in quotation marks"),
        (["jam.csv"], "nearest match is 'jan.csv'"),
    ]:
        result = init(*arguments)
        assert (result.exit_code, message in result.output) == (2, True)
    assert Path("mine.toml").read_text() == "mine"
    assert not Path("book.toml").exists()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_book_is_drafted_as_it_is_kept_and_reconciles(name, public_data):
    files, barred, totals = PUBLIC[name]
    draft = drafted(*(public_data / f"{file}.parquet" for file in files))
    kept = Book.load(Path(__file__).parents[2] / "data" / f"{name}.toml")
    assert set(draft["factors"]) - {"postcode"} == set(kept.factors) - {"postcode"}
    assert not barred & set(draft["factors"])
    assert Book.load(".").quotes.model_dump(exclude={"path"}) == kept.quotes.model_dump(
        exclude={"path"}
    )
    table = run_stages(kept)["reconciliation"].table.drop("step", "kind")
    assert table.row(0) == pytest.approx(totals, abs=0.005)
    assert table.row(-1)[:2] == pytest.approx(totals[:2], abs=0.005)


def test_aggregated_cells_are_drafted_and_ingested_unedited(public_data):
    assert list(drafted(public_data / "swautoins.parquet")["factors"]) == [
        *("Kilometres", "Zone", "Bonus", "Make")
    ]
    output = run_stages(Book.load("."))["reconciliation"]
    assert output.headlines["rows"] == 2182
    assert all(finding.passed for finding in output.findings)
