import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from insurance_assets.prepare.derive import add_derived
from insurance_assets.prepare.lazy import LazyTable

FRAME = pl.DataFrame({"a": np.arange(50.0), "^a$": np.arange(50) % 7, "*": ["x", None] * 25})


@pytest.fixture(params=["in memory", "in a file"])
def table(request, tmp_path):
    FRAME.write_parquet(tmp_path / "rows.parquet")
    stored = pl.scan_parquet(tmp_path / "rows.parquet")
    return LazyTable(FRAME if request.param == "in memory" else stored)


def test_filters_and_added_columns_give_what_a_frame_gives(table):
    rng, frame = np.random.default_rng(0), FRAME
    for name in "b", "a", "c":
        column = pl.Series(name, rng.random(frame.height))
        kept = rng.random(frame.height) < 0.7
        table, frame = table.with_columns([column]).filter(kept), frame.with_columns(column)
        frame = frame.filter(kept)
        assert (table.height, table.columns) == (frame.height, frame.columns)
        assert_frame_equal(table.select(*frame.columns), frame)
    assert_frame_equal(table.take(np.array([3, 0, 3])), frame[[3, 0, 3]])
    assert table.take(np.array([], int)).schema == frame.schema


def test_a_derived_column_is_its_expression_and_a_constant_fills_every_row(table):
    derived = add_derived(table, {"twice": "a * 2", "one": "1"})
    assert derived["twice"].to_list() == list(range(0, 100, 2))
    assert derived["one"].to_list() == [1] * 50
