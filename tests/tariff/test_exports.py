import polars as pl
import pytest

from insurance_assets.tariff.exports import InexpressibleError
from insurance_assets.tariff.exports.pmml import to_pmml
from insurance_assets.tariff.exports.sql import to_sql
from tests.tariff.engines import EXPRESSIONS, assert_same_prices, in_duckdb, operand_rows, rated_on
from tests.tariff.examples import ODD, awkward_risks, whole_tariff


def test_duckdb_gives_the_tariffs_prices_and_the_risks_own_columns():
    tariff, risks = whole_tariff(), awkward_risks(10_000)
    found = in_duckdb(to_sql(tariff, "run")[0], risks).sort("id")
    own = risks.rename({"Premium": "Premium_input"})
    assert found.columns == [*own.columns, *tariff.figures]
    assert found.select(own.columns).equals(own)
    assert_same_prices(found, tariff.score(risks))


@pytest.mark.parametrize("fault", [{ODD: "new"}, {ODD: None}, {"miles": None}, {"value": 0.0}])
def test_sql_gives_no_price_where_score_would_refuse(fault):
    tariff = whole_tariff(neighbours=False)
    risks = awkward_risks(20).with_columns(pl.lit(v).alias(name) for name, v in fault.items())
    found = in_duckdb(to_sql(tariff, "run")[0], risks).select(tariff.figures)
    assert set(found.null_count().row(0)) == {20}


def test_the_books_sql_means_in_duckdb_what_it_does_in_polars():
    tariff, rows = rated_on(*EXPRESSIONS), operand_rows()
    assert_same_prices(in_duckdb(to_sql(tariff, "run")[0], rows).sort("id"), tariff.score(rows))


@pytest.mark.parametrize("write", [to_sql, to_pmml])
@pytest.mark.parametrize("sql", ["sin(a)", "t > 'B'", "length(cast(a AS varchar))", "`a` + 1"])
def test_sql_with_no_exact_equivalent_is_not_exported(write, sql):
    with pytest.raises(InexpressibleError) as raised:
        write(rated_on(sql), "run")
    assert repr(sql) in str(raised.value)


def test_pmml_says_where_it_differs_from_score():
    assert to_pmml(whole_tariff(neighbours=False), "run")[1] == []
    assert "postcode takes the mean" in to_pmml(whole_tariff(), "run")[1][0]


@pytest.mark.parametrize("write", [to_sql, to_pmml])
def test_an_export_says_where_a_condition_may_meet_an_infinity(write):
    (note,) = write(rated_on("if(a / b > 1, 1, 2)", "a / b", "if(a / 2 > b, 1, 2)"), "run")[1]
    assert "'if(a / b > 1, 1, 2)' divides by zero" in note
