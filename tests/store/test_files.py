import io
import json

import polars as pl
import pytest

from insurance_assets import Store
from insurance_assets.errors import BookError, StoreError
from insurance_assets.store import tables
from insurance_assets.store.files import Files, digest_of, sha256


@pytest.fixture(params=["folder", "url"])
def files(request, tmp_path):
    return Files(str(tmp_path) if request.param == "folder" else f"memory://{tmp_path.name}")


def test_a_file_is_named_by_its_content_and_stored_once(files):
    path = files.put(b"abc", ".txt")
    assert digest_of(path) == sha256(b"abc")
    assert files.put(b"abc", ".txt") == path
    assert files.list("objects") == [path]
    assert files.read(path) == b"abc"


def test_a_large_table_has_the_bytes_of_a_small_one(files, monkeypatch):
    table = pl.DataFrame({"row": range(100)})
    expected = sha256(tables.to_parquet(table))
    monkeypatch.setattr(tables, "LARGE_ROWS", 1)
    path = tables.Tables(files).put(table)
    assert digest_of(path) == expected
    assert list(files.everything()) == [path]


def test_a_file_that_is_read_in_place_is_checked_again_once_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr("insurance_assets.store.files._LARGE_BYTES", 1)
    files = Files(str(tmp_path))
    path = files.put(b"abc", ".txt")
    assert files.source(path) == tmp_path / path
    (tmp_path / path).chmod(0o600)
    (tmp_path / path).write_bytes(b"abd")
    assert not files.holds(path)
    with pytest.raises(StoreError, match="verify"):
        files.source(path)


def test_the_first_writer_of_a_name_wins(files):
    assert files.claim("pending/a", b"first") == b"first"
    assert files.claim("pending/a", b"second") == b"first"


def test_a_hostile_suffix_never_reaches_a_path(files):
    assert files.put(b"abc", "./../../x").endswith(".bin")


def test_an_altered_file_is_neither_read_nor_built_on(tmp_path):
    files = Files(str(tmp_path))
    path = files.put(b"abc", ".txt")
    (tmp_path / path).write_bytes(b"abd")
    with pytest.raises(StoreError, match=path):
        files.read(path)
    with pytest.raises(StoreError, match="altered"):
        files.put(b"abc", ".txt")


def test_a_newer_format_is_refused(toy):
    toy.run()
    (toy.location / "format.json").write_text(json.dumps({"format": 2}))
    for action in toy.store.runs, toy.run:
        with pytest.raises(StoreError, match="Upgrade"):
            action()


def test_reading_a_store_that_is_not_there_makes_nothing(tmp_path):
    with pytest.raises(BookError, match="no store"):
        Store(tmp_path / "absent").runs()
    assert not list(tmp_path.iterdir())


def test_the_location_comes_from_the_argument_then_the_environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Store().location == str(tmp_path / "store")
    monkeypatch.setenv("INSURANCE_ASSETS_STORE", "named")
    assert Store().location == str(tmp_path / "named")
    assert Store("given").location == str(tmp_path / "given")


def test_parquet_bytes_do_not_depend_on_chunks():
    whole = pl.DataFrame({"x": range(1000)}).with_columns(
        text=pl.col("x").cast(pl.String), level=pl.lit("b", pl.Enum(["b", "a"]))
    )
    pieces = pl.concat([whole[:1], whole[1:400], whole[400:]], rechunk=False)
    assert pieces.n_chunks() == 3
    assert tables.to_parquet(pieces) == tables.to_parquet(whole)
    assert tables.from_parquet(tables.to_parquet(whole)).schema == whole.schema


def test_a_table_is_read_once_while_it_is_wanted(tmp_path):
    files, frame = Files(str(tmp_path)), pl.DataFrame({"x": [1.0, 2.0]})
    path, cache = files.put(tables.to_parquet(frame), ".parquet"), tables.Tables(files)
    cache.keep([path])
    cache.read(path).drop_in_place("x")
    (tmp_path / path).unlink()
    cache.keep([path, "another"])
    assert cache.read(path).equals(frame)
    cache.keep(["another"])
    with pytest.raises(StoreError, match="missing"):
        cache.read(path)


def test_csv_holds_a_list_as_json():
    assert tables.to_csv(pl.DataFrame({"x": [[1.5, 2.0]]})) == 'x\n"[1.5, 2.0]"\n'


def test_csv_text_is_never_a_formula_and_numbers_are_left_alone():
    levels = ["=1+1", "+A1", "-A1", "@x", " =x", "\tx", "-5", "north", None]
    table = pl.DataFrame({"=name": levels, "x": -1.5}).with_columns(
        level=pl.col("=name").cast(pl.Enum(levels[:-1]))
    )
    written = pl.read_csv(io.StringIO(tables.to_csv(table)))
    defused = [f"'{level}" for level in levels[:6]] + levels[6:]
    assert written.columns == ["'=name", "x", "level"]
    assert written["'=name"].to_list() == written["level"].to_list() == defused
    assert written["x"].to_list() == [-1.5] * len(levels)
