"""The columns that a book names, in its keys and in its SQL."""

from datetime import date

import polars as pl
import pytest

from insurance_assets.book import Book
from insurance_assets.errors import BookError
from insurance_assets.ingest.operands import as_kind, sql_operands
from insurance_assets.ingest.roles import column_kinds, kinds_behind
from insurance_assets.ingest.source import read_source

QUOTES = """n,zone,year,built,product,sold,fleet
0,1,2024,2019,12,31/01/2024,true
1,2,2025,2015,14,01/02/2024,false
"""


@pytest.fixture
def book(tmp_path):
    (tmp_path / "q.csv").write_text(QUOTES)
    where = "product <> '14' and sold > '2024-01-01' and not fleet"
    return Book(
        name="b",
        folder=tmp_path,
        quotes={"path": "q.csv", "claim_count": "n", "where": where},
        derived={"age": "year - built", "old": "age > 8"},
        factors={"zone": "categorical", "old": "categorical"},
    )


def test_a_derived_column_is_not_looked_for_but_what_it_uses_is(book):
    assert set(column_kinds(book, "quotes")) == set(QUOTES.split()[0].split(","))
    assert list(kinds_behind(book, ["zone", "old"])) == ["zone", "year", "built"]


def test_columns_that_only_sql_uses_are_typed_by_what_they_hold(book):
    row = read_source(book, "quotes").table.select("built", "product", "sold", "fleet").row(1)
    assert row == (2015.0, "14", date(2024, 2, 1), False)


@pytest.mark.parametrize("sql", ["zone = 1", "zone = '1'", "zone in ('1', 'x')", "zone + 1 < 3"])
def test_a_label_can_be_used_as_a_number_or_as_text(book, sql):
    table = sql_operands(read_source(book, "quotes").table, sql)
    assert table.select(pl.sql_expr(sql)).to_series().to_list() == [True, False]


def test_a_derived_column_takes_the_type_of_its_role():
    assert as_kind(pl.Series("x", [1.0, 2.0]), "text").to_list() == ["1", "2"]
    with pytest.raises(BookError, match="must give a number"):
        as_kind(pl.Series("x", ["a"]), "number")
