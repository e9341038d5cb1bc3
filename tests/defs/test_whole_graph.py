"""The real stages, through Dagster and the store."""

import shutil
import warnings
from datetime import date

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from insurance_assets import Store, build_definitions
from insurance_assets.defs.launch import launch
from tests.support import SMALL_BOOK, small_market, write_book
from tests.toy import command

AS_OF = date(2024, 9, 30)
ABOUT_THE_FILES = {
    "quotes",
    "claims",
    "ledger",
    "experience",  # its claims say where in the file they are
    "large_losses",
    "rejected_rows",
    "reconciliation",
    "model_change",
    "signoff_pack",
}


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Three runs as of one date: two on what was known then, and one with later data added."""
    folder = tmp_path_factory.mktemp("history")
    store, (quotes, claims) = Store(folder / "store"), small_market(4000)
    known = quotes.filter(pl.col("quote_date") <= AS_OF), claims.filter(pl.col("reported") <= AS_OF)
    runs = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for data in known, known, (quotes, claims):
            write_book(folder / "book", *data, **SMALL_BOOK)
            runs.append(launch(folder / "book", store, as_of=AS_OF, fresh=True))
    return folder, runs, caught


def differing(old, new):
    before, after = old.manifests, new.manifests
    return {
        key
        for key in before
        if (before[key].table, before[key].details) != (after[key].table, after[key].details)
    }


@pytest.mark.system
def test_running_twice_gives_the_same_table_hashes(history):
    _, (first, second, _), _ = history
    assert {first.status, second.status} == {"complete"}
    assert not differing(first, second)


@pytest.mark.system
def test_data_dated_after_the_as_of_date_changes_no_model_table(history):
    _, (_, second, third), _ = history
    assert {"quotes", "claims"} <= differing(second, third) <= ABOUT_THE_FILES
    assert second.manifest("experience").table == third.manifest("experience").table


@pytest.mark.system
def test_the_ways_of_a_large_book_give_the_same_tables(history, tmp_path, monkeypatch):
    monkeypatch.setattr("insurance_assets.stats.blocks.ROWS", 400)
    monkeypatch.setattr("insurance_assets.store.tables.LARGE_ROWS", 1)
    monkeypatch.setattr("insurance_assets.store.files._LARGE_BYTES", 1)
    folder, (*_, plain), _ = history
    large = launch(folder / "book", Store(tmp_path), as_of=AS_OF)
    assert large.manifests.keys() == plain.manifests.keys()
    for key in plain.manifests.keys() - {"model_change", "signoff_pack"}:  # of earlier runs too
        tables = (run.store.table_of(run.manifest(key)) for run in (large, plain))
        assert_frame_equal(*tables, rel_tol=1e-5, abs_tol=1e-7)


@pytest.mark.system
def test_a_run_raises_no_warning_from_this_package(history):
    assert not [str(w.message) for w in history[2] if "insurance_assets" in w.filename]
    notes = [note for manifest in history[1][0].manifests.values() for note in manifest.notes]
    assert not [note for note in notes if note.startswith("A library warned")]


@pytest.mark.system
def test_every_asset_names_the_columns_that_it_comes_from(history):
    manifests = history[1][0].manifests
    for key, manifest in manifests.items():
        assert set(manifest.lineage) <= set(manifest.columns), key
        for source, column in (pair for pairs in manifest.lineage.values() for pair in pairs):
            assert source.endswith("_log") or column in manifests[source].columns, key
    assert manifests["frequency/relativities"].lineage


@pytest.mark.system
def test_a_moved_store_replays_identically_without_its_sources(history, tmp_path):
    folder, runs, _ = history
    moved = shutil.copytree(folder / "store", tmp_path / "moved")
    shutil.rmtree(folder / "book")
    shutil.rmtree(folder / "store.dagster")
    replayed = command("replay", "latest", "--store", moved)
    assert replayed.stdout.endswith(f"\n{len(runs[2].paths) - 2} assets are identical.\n")
    compared = command("diff", runs[1].id, runs[2].id, "--store", moved)
    assert "quotes file quotes.csv" in compared.stdout
    assert (replayed.exit_code, compared.exit_code) == (0, 0)


def test_a_partitioned_upstream_asset_is_read_whole(tmp_path):
    quotes, claims = small_market(400)
    book = write_book(tmp_path, quotes, claims, **SMALL_BOOK)

    @dg.asset(partitions_def=dg.StaticPartitionsDefinition(["2023", "2024"]))
    def warehouse(context: dg.AssetExecutionContext):
        return quotes.filter(pl.col("quote_date").dt.year() == int(context.partition_key))

    files = {"io_manager": dg.FilesystemIOManager(base_dir=str(tmp_path / "io"))}
    ours = build_definitions(book, tmp_path / "store", quotes="warehouse")
    job = dg.Definitions.merge(ours, dg.Definitions([warehouse], resources=files)).resolve_job_def(
        "test_retrain"
    )
    for year in "2023", "2024":
        dg.materialize([warehouse], partition_key=year, resources=files)
    job.execute_in_process(asset_selection=[dg.AssetKey(["test", "quotes"])])
    assert sorted(Store(tmp_path / "store").table("quotes")["quote_id"]) == list(quotes["quote_id"])
