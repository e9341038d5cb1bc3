"""The exported tariff in other people's engines."""

import polars as pl
import psycopg2
import pytest
from psycopg2.extras import execute_values

from insurance_assets import Tariff
from insurance_assets.tariff.exports.pmml import to_pmml
from insurance_assets.tariff.exports.sql import to_sql
from tests.report.books import perils_book, run_into
from tests.report.spreadsheets import assert_priced_alike, recalculated
from tests.system.servers import HOST, free_port, postgres_server, program
from tests.tariff.engines import EXPRESSIONS, assert_same_prices, in_duckdb, operand_rows, rated_on
from tests.tariff.examples import ODD, awkward_risks, whole_tariff
from tests.toy import command

pytestmark = pytest.mark.system

TYPES = {pl.String: "text", pl.Float64: "float8", pl.Date: "date", pl.Boolean: "boolean"}


@pytest.fixture(scope="module")
def in_postgres():
    port = free_port()

    def run(sql, risks, key="id"):
        connection = psycopg2.connect(host=HOST, port=port, user="test", dbname="postgres")
        names = (name.replace('"', '""') for name in risks.columns)
        types = (TYPES.get(dtype, "bigint") for dtype in risks.dtypes)
        columns = ", ".join(f'"{name}" {kind}' for name, kind in zip(names, types, strict=True))
        with connection.cursor() as cursor:
            cursor.execute(f"CREATE TEMPORARY TABLE risks ({columns})")
            execute_values(cursor, "INSERT INTO risks VALUES %s", risks.rows())
            cursor.execute(sql.decode())
            header, rows = [column.name for column in cursor.description], cursor.fetchall()
        connection.close()
        return pl.DataFrame(rows, header, orient="row", infer_schema_length=None).sort(key)

    with postgres_server(port, "test"):
        yield run


@pytest.fixture(scope="module")
def in_pypmml():
    program("java")
    from pypmml import Model

    def run(document, risks):
        scored = Model.fromString(document.decode()).predict(risks.write_json())
        return pl.read_json(scored.encode(), infer_schema_length=None)

    yield run
    Model.close()


def with_an_unseen_level_first(risks):
    return pl.concat(
        [risks.head(1).with_columns(pl.lit("new").alias(ODD), id=pl.lit(-1, int)), risks]
    )


def test_postgres_gives_the_tariffs_prices(in_postgres):
    tariff, risks = whole_tariff(), awkward_risks(10_000)
    found = in_postgres(to_sql(tariff, "run")[0], with_an_unseen_level_first(risks))
    assert set(found.select(tariff.figures).row(0)) == {None}
    assert found[ODD][1:].equals(risks[ODD])
    assert_same_prices(found[1:], tariff.score(risks))


def test_the_books_sql_means_in_postgres_what_it_does_in_polars(in_postgres):
    tariff, rows = rated_on(*EXPRESSIONS), operand_rows()
    assert_same_prices(in_postgres(to_sql(tariff, "run")[0], rows), tariff.score(rows))


def test_pypmml_gives_the_tariffs_prices(in_pypmml):
    tariff, risks = whole_tariff(neighbours=False), awkward_risks(10_000)
    found = in_pypmml(to_pmml(tariff, "run")[0], with_an_unseen_level_first(risks))
    assert set(found.select(tariff.figures).fill_nan(None).row(0)) == {None}
    assert_same_prices(found[1:], tariff.score(risks))


def test_the_books_sql_means_in_pypmml_what_it_does_in_polars(in_pypmml):
    tariff, rows = rated_on(*EXPRESSIONS), operand_rows()
    assert_same_prices(in_pypmml(to_pmml(tariff, "run")[0], rows), tariff.score(rows))


@pytest.fixture(scope="module")
def handed_over(tmp_path_factory):
    """A run's export, 10,000 of its quotes, and what `score` makes of them."""
    folder = tmp_path_factory.mktemp("handed_over")
    store = "--store", run_into(folder / "store", perils_book(folder, 20_000)).store.location
    risks = pl.read_csv(folder / "quotes.csv", try_parse_dates=True).head(10_000)
    risks = risks.with_columns(risks["premium"].scatter(range(0, 10_000, 7), None))
    risks.write_parquet(folder / "risks.parquet")
    scoring = "score", folder / "risks.parquet", "--out", folder / "scored.parquet"
    for arguments in scoring, ("export", folder / "export"):
        assert command(*arguments, *store).exit_code == 0
    tariff = Tariff.load(folder / "export")
    tables = tariff.perils[0].models["pure_premium"].mean.tables
    assert {"age × region", "region × age"} & {table.name for table in tables}
    assert {"town", "vehicle_age", "trim"} <= {table.name for table in tables}
    return (
        folder / "export",
        risks,
        pl.read_parquet(folder / "scored.parquet", columns=tariff.figures),
    )


def test_a_runs_sql_matches_score(handed_over, in_postgres):
    folder, risks, scored = handed_over
    sql = (folder / "tariff.sql").read_bytes()
    assert_same_prices(in_duckdb(sql, risks).sort("quote_id"), scored)
    assert_same_prices(in_postgres(sql, risks, "quote_id"), scored)


def test_a_runs_pmml_matches_score(handed_over, in_pypmml):
    folder, risks, scored = handed_over
    renamed = risks.rename({"premium": "premium_input"})
    assert_same_prices(in_pypmml((folder / "tariff.pmml").read_bytes(), renamed), scored)


def test_a_runs_calculator_matches_score(handed_over, tmp_path):
    folder, risks, scored = handed_over
    typed = risks.head(30).with_columns(
        pl.col("has_theft").replace_strict({0: "no", 1: "yes"}).alias("theft cover"),
        pl.col("town").cast(pl.String),
        vehicle_age=pl.col("quote_date").dt.year() - pl.col("built"),
    )
    typed = typed.rename({"premium": "premium_input"}).to_dicts()
    found = recalculated((folder / "tariff.xlsx").read_bytes(), typed, tmp_path)
    assert_priced_alike(found, scored.head(30))
