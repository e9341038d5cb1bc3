"""Folders, Delta tables, databases and URLs: what is read, what is recorded and what is not."""

import functools
import http.server
import os
import threading
import traceback

import polars as pl
import pytest
from deltalake import write_deltalake

from insurance_assets.book import Book
from insurance_assets.book.urls import public_name
from insurance_assets.errors import BookError
from insurance_assets.ingest.files import SourceFile
from insurance_assets.ingest.origins import source_hashes
from insurance_assets.ingest.risks import read_risk_tables
from insurance_assets.ingest.source import read_source
from tests.ingest.reading import accounted, write_sqlite

FRAME = pl.DataFrame({"year": [2023, 2023, 2024, 2024], "area": list("NSNS"), "n": [0, 1, 0, 1]})
SECRET = "s3cr3t-t0ken"


def book(folder, path, factors=None, **quotes):
    return Book(
        name="b",
        folder=folder,
        quotes={"path": path, "claim_count": "n", **quotes},
        factors=factors or {"year": "ordered", "area": "categorical"},
    )


def read(book):
    reading = accounted(read_source(book, "quotes"))
    assert source_hashes(book, "quotes") == dict(reading.files.select("file", "sha256").rows())
    return reading


def rows(book):
    return read(book).table.select(FRAME.columns).rows()


def put(path, frame):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.write_parquet(path) if path.suffix == ".parquet" else frame.write_csv(path)


@pytest.mark.parametrize("path", ["lake", "lake/year=*", "lake/**/*.parquet"])
def test_a_partition_s_folder_is_a_column(tmp_path, path):
    for (year,), part in FRAME.partition_by("year", as_dict=True, include_key=False).items():
        put(tmp_path / f"lake/year={year}/part-0.parquet", part)  # the same bytes in each
    assert rows(book(tmp_path, path)) == FRAME.rows()


def test_subfolders_are_read_and_what_is_passed_over_is_named(tmp_path):
    put(tmp_path / "in/a.csv", FRAME[:1])
    put(tmp_path / "in/later/b.parquet", FRAME[1:])
    put(tmp_path / "in/_temporary/0/part-0.parquet", FRAME)
    for name in ("_SUCCESS", "README.md", ".a.csv.crc", "Thumbs.db"):
        (tmp_path / "in" / name).write_text("x")
    assert rows(book(tmp_path, "in")) == FRAME.rows()
    assert read(book(tmp_path, "in")).notes == [
        "Passed over 2 file(s) that are not data: README.md, _temporary/0/part-0.parquet."
    ]


def test_a_delta_table_gives_its_current_version_alone(tmp_path):
    table = book(tmp_path, "lake/quotes")
    write_deltalake(tmp_path / "lake/quotes", FRAME.to_arrow(), partition_by=["year"])
    known = {}
    before = source_hashes(table, "quotes", known)
    write_deltalake(tmp_path / "lake/quotes", FRAME[1:].to_arrow(), mode="overwrite")
    assert sorted(rows(table)) == FRAME[1:].rows()
    assert read(table).files.select("file", "version").rows() == [("quotes", 1)]
    assert source_hashes(table, "quotes", known) != before
    for around in ("lake", "lake/quotes/*/*.parquet", "lake/*/*/*.parquet"):
        with pytest.raises(BookError, match=r"old and current files.*Delta table"):
            read(book(tmp_path, around))


@pytest.mark.parametrize(
    ("path", "query"),
    [
        ("sqlite:///q.db", "SELECT * FROM quotes WHERE area LIKE '%' -- all of them"),
        ("q.db", "SELECT n, area, year FROM quotes;"),
        ("q.db", None),
    ],
)
def test_a_sqlite_database_is_beside_the_book(tmp_path, path, query):
    write_sqlite(tmp_path / "q.db", claims=FRAME.select("n"), quotes=FRAME)
    assert rows(book(tmp_path, path, query=query)) == FRAME.rows()


@pytest.mark.parametrize(
    ("path", "query", "message"),
    [
        ("sqlite:///q.db", "DELETE FROM quotes", "Check the file and the query"),
        ("sqlite:///q.db", "SELECT * FROM quote", "no such table: quote"),
        ("sqlite:///absent.db", "SELECT 1", "There is no database at"),
        ("postgresql://127.0.0.1/motor", None, "needs a query"),
        ("q.csv", "SELECT 1", "query needs a database"),
    ],
)
def test_a_wrong_query_is_explained_and_changes_nothing(tmp_path, path, query, message):
    write_sqlite(tmp_path / "q.db", quotes=FRAME)
    put(tmp_path / "q.csv", FRAME)
    with pytest.raises(BookError, match=message):
        read(book(tmp_path, path, query=query))
    assert rows(book(tmp_path, "q.db")) == FRAME.rows()
    assert sorted(os.listdir(tmp_path)) == ["q.csv", "q.db"]


def test_only_a_new_or_changed_file_is_fetched_for_its_hash(tmp_path, monkeypatch):
    put(tmp_path / "in/a.csv", FRAME[:2])
    folder, known, fetched, sha256 = book(tmp_path, "in"), {}, [], SourceFile.sha256
    monkeypatch.setattr(SourceFile, "sha256", lambda f: fetched.append(f.name) or sha256(f))
    assert source_hashes(folder, "quotes", known) == source_hashes(folder, "quotes", known)
    put(tmp_path / "in/b.csv", FRAME[2:])
    assert list(source_hashes(folder, "quotes", known)) == fetched == ["a.csv", "b.csv"]


@pytest.mark.parametrize(
    ("path", "public"),
    [
        ("postgresql://me:p@/s:s@db:5432/motor?sslkey=k", "postgresql://me@db:5432/motor"),
        ("https://token@host/q.csv?sig=a", "https://host/q.csv"),
        ("${DB:-mysql://me:pass@db/motor}", "${DB:-mysql://me@db/motor}"),
        ("abfs://data@account/q.csv?sv=1&sig=2", "abfs://data@account/q.csv"),
        ("s3://bucket/month?.csv", "s3://bucket/month?.csv"),
        ("a:b@c?d=e.csv", "a:b@c?d=e.csv"),
    ],
)
def test_a_public_name_has_no_password_or_query(path, public):
    assert public_name(path) == public


def test_a_signed_url_leaves_only_its_name(tmp_path, monkeypatch):
    put(tmp_path / "q.parquet", FRAME)
    monkeypatch.setenv("TOKEN", SECRET)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        signed = book(tmp_path, url + "/q.parquet?sig=${TOKEN}&path=/a/*")
        assert rows(signed) == FRAME.rows()
        assert read(signed).files["file"].to_list() == ["q.parquet"]
        assert source_hashes(signed, "quotes", {}) == source_hashes(signed, "quotes")
        for absent in ("/x.csv?sig=${TOKEN}", f"/x.csv?sig={SECRET}", "/${TOKEN}/x.csv"):
            with pytest.raises(BookError, match=r"x\.csv") as raised:
                read(book(tmp_path, url + absent))
            assert SECRET not in "".join(traceback.format_exception(raised.value))
        server.shutdown()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("value;rate\n1,234;7\n", 1.234),
        ("value;rate\n1.234;7\n", 1234),
        ('value,rate\n"1,234",7\n', 1.234),
        ("value,rate\n1.234,0.5\n", 1.234),
        ('value,rate\n"1,234","1,000.5"\n', 1234),
        ('{"value": 1.234}\n', 1.234),
    ],
)
def test_risks_are_read_with_the_book_s_settings_unless_they_contradict_them(tmp_path, text, value):
    (tmp_path / "risks").write_text(text)
    settings = {"decimal": ",", "separator": ";", "sheet": "Quotes", "encoding": "cp1250"}
    german = book(tmp_path, "q.csv", {"value": "linear", "area": "categorical"}, **settings)
    (risks,) = read_risk_tables(str(tmp_path / "risks"), german, ["value"], ["area"])
    assert risks.table["value"].to_list() == [value]
    assert "area" not in risks.table.columns
