"""The formats that insurers keep data in, and those that are refused by name."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import uuid
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from insurance_assets.errors import DataError
from insurance_assets.ingest.sheet import Request
from insurance_assets.ingest.source import read_frame
from tests.ingest.reading import accounted, problems, read, saved, write_sqlite

KINDS = {"id": "id", "area": "text", "start": "date", "paid": "number"}
ROWS = [("007", "Côte", date(2024, 1, 31), 1234.567), ("8", None, date(2025, 2, 1), None)]
FRAME = pl.DataFrame(ROWS, list(KINDS), orient="row").with_columns(other=1.5)
TEXT = FRAME.write_csv().encode()


def parquet(options=None, **columns):
    return saved(lambda stream: pq.write_table(pa.table(columns), stream, **(options or {})))


WRITERS = {
    "stata": lambda path: pyreadstat.write_dta(FRAME, path),
    "old stata": lambda path: pyreadstat.write_dta(FRAME, path, version=10),
    "spss": lambda path: pyreadstat.write_sav(FRAME, path),
    "compressed spss": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "sas transport": lambda path: pyreadstat.write_xport(FRAME, path),
    "feather": lambda path: FRAME.write_ipc(path, compression="zstd"),
    "arrow stream": FRAME.write_ipc_stream,
    "sqlite": lambda path: write_sqlite(path, quotes=FRAME),
    "zstd": lambda path: path.write_bytes(pa.compress(TEXT, "zstd", asbytes=True)),
    "zstd in frames": lambda path: path.write_bytes(
        b"".join(pa.compress(part, "zstd", asbytes=True) for part in (TEXT[:30], TEXT[30:]))
    ),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "json lines, old Mac": lambda path: path.write_bytes(
        saved(FRAME.write_ndjson).replace(b"\n", b"\r")
    ),
    "trailing NULs": lambda path: path.write_bytes(TEXT + bytes(4001)),
    "utf-16 with NULs": lambda path: path.write_bytes(TEXT.decode().encode("utf-16") + bytes(7)),
    "gzip with NULs": lambda path: path.write_bytes(gzip.compress(TEXT) + bytes(512)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_same_rows(form, tmp_path):
    WRITERS[form](tmp_path / "file")
    dialect = {"encoding": "utf-8"} if form == "old stata" else {}  # it does not record its own
    reading = read((tmp_path / "file").read_bytes(), KINDS, **dialect)
    assert problems(reading) == {}
    assert reading.table.select(*KINDS).rows() == ROWS
    assert reading.header == FRAME.columns


@pytest.mark.parametrize("form", ["stata", "spss", "feather", "sqlite", "zstd", "bzip2", "xz"])
def test_a_file_that_is_cut_short_is_refused(form, tmp_path):
    WRITERS[form](tmp_path / "file")
    data = (tmp_path / "file").read_bytes()
    with pytest.raises(DataError, match="file1"):
        read(data[: len(data) * 2 // 3], KINDS)


def test_value_labels_are_used_where_the_book_wants_labels(tmp_path):
    labels = {"area": {1: "North", 2: "South"}, "sold": {1: "Yes", 2: "No"}, "age": {99: "Oldest"}}
    frame = pl.DataFrame({"area": [1, 2], "sold": [1, 2], "age": [30, 99]})
    pyreadstat.write_sav(frame, tmp_path / "file", variable_value_labels=labels)
    kinds = {"area": "text", "sold": "flag", "age": "number"}
    table = read((tmp_path / "file").read_bytes(), kinds).table
    assert table.select(*kinds).rows() == [("North", True, 30), ("South", False, 99)]


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"a SAS file.*insurance-assets\[statistical\]"):
        read(bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), KINDS)


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("quotes.csv"), io.BytesIO())


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b"%PDF-1.7\n", "a PDF document"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04"), "an R data file"),
        (pickle.dumps({"id": 1}), "a Python pickle"),
        (saved(FRAME.write_avro), "an Avro file"),
        (saved(tar), "a tar archive"),
        (b"<!DOCTYPE html><title>Sign in</title>", "a web page"),
    ],
    ids=range(6),
)
def test_a_format_that_is_not_read_is_named(data, name):
    with pytest.raises(DataError, match=f"file1 is {name}.*Save it as CSV or Parquet"):
        read(data, KINDS)


def test_parquet_s_rarer_types():
    india = timezone(timedelta(hours=5, minutes=30))
    far = pa.array([datetime(9999, 12, 31)], pa.timestamp("us"))
    old = parquet({"use_deprecated_int96_timestamps": True, "store_schema": False}, end=far)
    assert read(old, {"end": "date"}).table["end"][0] == date(9999, 12, 31)
    kinds = {"paid": "number", "policy": "id", "at": "date", "key": "id"}
    data = parquet(
        paid=pa.array([Decimal("12.345")], pa.decimal256(50, 3)),
        policy=pa.array([Decimal(10**40 + 1)], pa.decimal256(50, 0)),
        at=pa.array([datetime(2025, 1, 1, 2, tzinfo=india)], pa.timestamp("us", "+05:30")),
        key=pa.array([uuid.UUID(int=5).bytes], pa.uuid()),
    )
    row = read(data, kinds).table.select(*kinds).row(0)
    assert row == (12.345, str(10**40 + 1), date(2025, 1, 1), str(uuid.UUID(int=5)))


def test_an_upstream_asset_s_partitions_are_one_table():
    partitions = {"2024": FRAME[:1].lazy(), "2025": pd.DataFrame(FRAME[1:].to_dicts())}
    table = accounted(read_frame(partitions, "log", Request(KINDS))).table
    assert table.select(*KINDS).rows() == ROWS
    assert table["source_file"].to_list() == ["log[2024]", "log[2025]"]
