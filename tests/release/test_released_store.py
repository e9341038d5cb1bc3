"""An approved run of the release keeps its prices. Never remake approved.zip.

The release made it, from the simulated book inside: a control function, an interaction, a linear
factor with missing values, a cap and a risk loading. prices.csv is what it gave for risks.csv.
"""

import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from insurance_assets import Book, Store, Tariff
from tests.report.books import run_into
from tests.toy import command

DIGEST = "b20e3e588276224cbf40c2e571ea6ac373f7da7364bfc57902490ccc45d80461"


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("approved.zip"), tmp_path)
    return tmp_path


def succeeds(folder, *arguments):
    result = command(*arguments, "--store", folder / "store")
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_prices_are_the_releases(folder, found=None):
    released = pl.read_csv(folder / "prices.csv")
    if found is None:
        succeeds(folder, "score", folder / "risks.csv", "--out", folder / "today.csv")
        found = pl.read_csv(folder / "today.csv")
        assert found.columns == released.columns
    assert {"premium", "percentile_99_5"} <= set(found.columns)
    assert_frame_equal(found, released.select(found.columns), rel_tol=1e-12, abs_tol=0)


def test_it_verifies_shows_and_audits(folder):
    succeeds(folder, "verify", "--expect", DIGEST)
    run = Store(folder / "store").approved()
    assert all(run.table(asset).height == run.manifest(asset).rows for asset in run.paths)
    assert "petrol × East" in succeeds(folder, "show", "pure_premium/relativities")
    assert "claims.csv" in succeeds(folder, "audit", "prices")


def test_it_scores_and_exports_the_same_prices(folder):
    assert_prices_are_the_releases(folder)
    succeeds(folder, "export", folder / "out")
    assert (folder / "out" / "pack.html").exists()
    tariff = Tariff.load(folder / "out" / "tariff.json")
    assert_prices_are_the_releases(folder, tariff.score(pl.read_csv(folder / "risks.csv")))


def test_it_takes_a_retraining_and_keeps_its_prices(folder):
    run = run_into(Store(folder / "store").location, Book.load(folder / "book.toml"))
    assert run.status == "complete"
    changes = run.table("model_change")
    assert changes.filter(pl.col("kind").is_in(["data", "setting", "settings"])).is_empty()
    succeeds(folder, "verify", "--expect", DIGEST)
    assert_prices_are_the_releases(folder)
