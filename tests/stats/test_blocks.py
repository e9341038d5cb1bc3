"""Work a block at a time gives what numpy gives on the whole."""

import numpy as np
import polars as pl
import pytest

from insurance_assets.stats import blocks
from insurance_assets.stats.arrays import sum_by
from insurance_assets.stats.tally import Tally, binned, quantiles


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "ROWS", 16)


@pytest.mark.parametrize("rows", [0, 1, 15, 32, 1001])
def test_blocks_hold_every_row_once_and_in_order(rows):
    values = np.arange(rows)
    assert np.array_equal(np.concatenate([values[b] for b in blocks.blocks(rows)]), values)
    assert np.array_equal(blocks.elementwise(np.hypot, values, values), np.hypot(values, values))


def test_the_number_of_cores_changes_no_digit(monkeypatch):
    values, totals = np.random.default_rng(0).lognormal(0, 8, 5000), set()
    for cores in 1, 2, 5:
        monkeypatch.setattr(pl, "thread_pool_size", lambda cores=cores: cores)
        totals.add(blocks.summed(lambda rows: values[rows].sum(), blocks.blocks(len(values))))
    (total,) = totals
    assert total == pytest.approx(values.sum())


def test_an_error_in_any_block_is_raised():
    with pytest.raises(FloatingPointError), np.errstate(divide="raise"):
        blocks.elementwise(np.log, np.arange(500.0)[::-1])


@pytest.mark.parametrize("levels", [3, 400])
def test_sums_by_code_are_those_of_bincount(levels):
    rng = np.random.default_rng(levels)
    codes, values = np.sort(rng.integers(0, levels, 2000)), rng.normal(size=2000)
    assert sum_by(codes, values) == pytest.approx(np.bincount(codes, values))
    assert np.array_equal(sum_by(codes, None, 500), np.bincount(codes, minlength=500))


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float64])
def test_a_tally_has_the_quantiles_and_moments_of_its_column(dtype):
    column = np.random.default_rng(0).gamma(2, 9, 999).astype(dtype)
    if dtype is np.float64:
        column[::7] = np.nan
    shares, tally = np.linspace(0, 1, 23), Tally.of(column)
    for lower, method in (False, "linear"), (True, "lower"):
        expected = np.nanquantile(column.astype(float), shares, method=method)
        assert tally.quantiles(shares, lower=lower) == pytest.approx(expected)
        assert quantiles(column, shares, lower=lower) == pytest.approx(expected)
    assert tally.mean() == pytest.approx(np.nanmean(column))
    assert tally.moment(2) == pytest.approx(np.nanvar(column))


def test_a_bin_holds_its_upper_end_and_missing_values_come_last():
    cuts = np.array([1.0, 5.0])
    assert binned(np.array([0, 1, 2, 5, 6, np.nan]), cuts).tolist() == [0, 0, 1, 1, 2, 3]
    assert binned(np.array([0, 1, 2, 5, 6], np.uint8), cuts).tolist() == [0, 0, 1, 1, 2]
