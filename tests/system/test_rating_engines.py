"""The exported tariff in PostgreSQL and in pypmml."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import polars as pl
import psycopg2
import pytest
from psycopg2.extras import execute_values

from insurance_assets.tariff.exports.pmml import to_pmml
from insurance_assets.tariff.exports.sql import to_sql
from tests.system.servers import HOST, call, eventually, free_port, program, serving
from tests.tariff.engines import EXPRESSIONS, assert_same_prices, operand_rows, rated_on
from tests.tariff.examples import ODD, awkward_risks, whole_tariff

pytestmark = pytest.mark.system

TYPES = {pl.String: "text", pl.Float64: "float8", pl.Date: "date", pl.Boolean: "boolean"}


@pytest.fixture(scope="module")
def in_postgres():
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    initdb, server, ready = (program(p, *folders) for p in ("initdb", "postgres", "pg_isready"))
    user, port = "postgres" if os.geteuid() == 0 else None, free_port()

    def run(sql, risks):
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
        return pl.DataFrame(rows, header, orient="row", infer_schema_length=None).sort("id")

    with tempfile.TemporaryDirectory() as data:
        if user:
            shutil.chown(data, user)
        options = "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync"
        call(initdb, "-D", data, *options, user=user, cwd=data)
        with serving(server, "-D", data, "-h", HOST, "-p", port, "-k", data, user=user, cwd=data):
            eventually(
                lambda: (
                    subprocess.call([ready, "-q", "-U", "test", "-h", HOST, "-p", str(port)]) == 0
                )
            )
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
