"""The demo's data gives the same tables wherever it is kept, and no password is stored."""

import subprocess
import tomllib
import traceback

import polars as pl
import pyreadstat
import pytest
import s3fs
from adbc_driver_postgresql import dbapi
from deltalake import write_deltalake
from polars.testing import assert_frame_equal

from insurance_assets.book import Book
from insurance_assets.errors import BookError
from insurance_assets.ingest.files import SourceFile
from insurance_assets.ingest.origins import source_hashes
from insurance_assets.ingest.source import read_source
from tests.ingest.reading import write_sqlite
from tests.support import ROOT, run_stages
from tests.system.servers import (
    HOST,
    call,
    environment,
    free_port,
    listening,
    postgres_server,
    serving,
)

pytestmark = pytest.mark.system

DEMO = ROOT / "data" / "motor"
TABLES = {n: pl.read_csv(DEMO / f"{n}.csv", try_parse_dates=True) for n in ("quotes", "claims")}
PASSWORD = "hunter2-s3cr3t"


@pytest.fixture(scope="module")
def postgres():
    """The URL of a server that asks for a password, and has the demo's tables."""
    port = free_port()
    url = f"postgresql://pricing:{PASSWORD}@{HOST}:{port}/postgres"
    with postgres_server(port, "pricing", PASSWORD):
        with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
            for name, frame in TABLES.items():
                cursor.adbc_ingest(name, frame.to_arrow())
            cursor.execute("ALTER TABLE quotes ALTER exposure TYPE numeric")
            cursor.execute("ALTER TABLE claims ALTER paid TYPE numeric(12, 2)")
        yield url


def demo(folder, place):
    settings = tomllib.loads((DEMO / "book.toml").read_text("utf-8"))
    for name, frame in TABLES.items():
        settings[name] |= place(folder, name, frame)
    return Book.model_validate(settings | {"folder": folder})


def delta(folder, name, frame):
    write_deltalake(folder / name, frame.head(9).to_arrow())
    write_deltalake(folder / name, frame.rechunk().to_arrow(), mode="overwrite")
    return {"path": name}


def partitioned(folder, name, frame):
    frame.write_parquet(folder / name, **{"partition_by": "year"} if name == "quotes" else {})
    return {"path": name}


def stata(folder, name, frame):
    pyreadstat.write_dta(frame, folder / f"{name}.dta")
    return {"path": f"{name}.dta"}


def sqlite(folder, name, frame):
    write_sqlite(folder / "demo.db", **{name: frame})
    return {"path": "sqlite:///demo.db", "query": f"SELECT * FROM {name}"}


def server(url):
    return lambda _, name, frame: {"path": url, "query": f"SELECT * FROM {name} ORDER BY 1"}


@pytest.fixture(scope="module")
def from_csv():
    return run_stages(Book.load(DEMO))


def assert_same_tables(book, from_csv):
    found = run_stages(book)
    assert found.keys() == from_csv.keys()
    for key, output in from_csv.items():
        tables = (
            t.drop("source_file", "source_row", strict=False)
            for t in (found[key].table, output.table)
        )
        assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize("place", [delta, partitioned, stata, sqlite])
def test_files_give_the_tables_that_csv_does(place, from_csv, tmp_path):
    assert_same_tables(demo(tmp_path, place), from_csv)


def test_postgres_gives_the_tables_that_csv_does(postgres, from_csv, tmp_path):
    assert_same_tables(demo(tmp_path, server(postgres)), from_csv)


def test_another_database_is_read_through_sqlalchemy(postgres, from_csv, tmp_path, monkeypatch):
    monkeypatch.setattr("insurance_assets.ingest.queries.Server.is_postgres", False)
    url = postgres.replace("postgresql", "postgresql+psycopg2")
    assert_same_tables(demo(tmp_path, server(url)), from_csv)


def test_a_change_on_the_server_changes_the_hash(postgres, tmp_path):
    book, known = demo(tmp_path, server(postgres)), {}
    book = book.model_copy(
        update={"claims": book.claims.model_copy(update={"query": "TABLE copy"})}
    )
    with dbapi.connect(postgres, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute("CREATE TABLE copy AS TABLE claims")
        before = source_hashes(book, "claims", known)
        assert before == dict(read_source(book, "claims").files.select("file", "sha256").rows())
        cursor.execute("UPDATE copy SET paid = paid + 1 WHERE claim_id = 5")
        assert source_hashes(book, "claims", known) != before


@pytest.mark.parametrize("wrong", ["not-the-pass", "not@the-pass", "not/the-pass?x"])
def test_a_wrong_password_is_not_repeated(postgres, wrong, tmp_path):
    with pytest.raises(BookError, match="authentication failed") as raised:
        read_source(demo(tmp_path, server(postgres.replace(PASSWORD, wrong))), "quotes")
    assert "the-pass" not in "".join(traceback.format_exception(raised.value))


def test_a_password_is_in_neither_a_draft_nor_a_store(postgres, tmp_path):
    queries = "--query", "SELECT * FROM quotes", "--claims-query", "SELECT * FROM claims"
    said = call("insurance-assets", "init", postgres, *queries, cwd=tmp_path)
    draft = (tmp_path / "book.toml").read_text()
    assert PASSWORD not in draft + said.stdout + said.stderr
    (tmp_path / "book.toml").write_text(draft.replace("${QUOTES_PASSWORD}", PASSWORD))
    command = (
        "insurance-assets",
        "run",
        "book.toml",
        "--until",
        "reconciliation",
        "--store",
        "store",
    )
    said = call(*command, cwd=tmp_path, env=environment())
    stored = [path.read_bytes() for path in (tmp_path / "store").rglob("*") if path.is_file()]
    assert any(HOST.encode() in content for content in stored)
    assert PASSWORD.encode() not in b"".join(stored) + (said.stdout + said.stderr).encode()


def test_a_bucket_s_new_file_is_seen_and_only_it_is_fetched(tmp_path, monkeypatch):
    port = free_port()
    keys = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "DEFAULT_REGION": "us-east-1"}
    keys |= {"ENDPOINT_URL": f"http://{HOST}:{port}", "EC2_METADATA_DISABLED": "true"}
    for name, value in (keys | {"ALLOW_HTTP": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    fetched, sha256, claims = [], SourceFile.sha256, TABLES["claims"]
    monkeypatch.setattr(SourceFile, "sha256", lambda f: fetched.append(f.name) or sha256(f))
    with serving("moto_server", "-H", HOST, "-p", port, stderr=subprocess.DEVNULL):
        listening(port)
        other = s3fs.S3FileSystem(skip_instance_cache=True)
        other.mkdir("lake")
        book, known = demo(tmp_path, lambda _, name, frame: {"path": f"s3://lake/{name}"}), {}
        for name, rows in [
            ("a.csv", claims[:5]),
            ("m=2/b.csv", claims[5:9]),
            ("a.csv", claims[9:]),
        ]:
            other.pipe(f"lake/claims/{name}", rows.write_csv().encode())
            assert source_hashes(book, "claims", known) == source_hashes(book, "claims", known)
        assert fetched == ["a.csv", "m=2/b.csv", "a.csv"]
        assert read_source(book, "claims").table.height == claims.height - 5

        write_deltalake(tmp_path / "table", TABLES["quotes"].head(50).to_arrow())
        other.put(str(tmp_path / "table"), "lake/quotes", recursive=True)
        assert read_source(book, "quotes").files.select("rows", "version").row(0) == (50, 0)
    s3fs.S3FileSystem.clear_instance_cache()
