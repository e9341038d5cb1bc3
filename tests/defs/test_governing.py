"""What a user sets, decides and sees in Dagster."""

import json
import shutil
from pathlib import Path

import dagster as dg
import polars as pl
import pytest
from dagster._core.definitions.data_version import CachingStaleStatusResolver, StaleStatus
from dagster._core.loader import LoadingContextForTest

from insurance_assets import Book, Store, build_definitions
from insurance_assets.defs.home import open_instance
from insurance_assets.errors import DataError
from insurance_assets.tariff import Tariff
from tests.toy import QUOTES

IN_FORCE = dg.AssetKey(["toy", "model_in_force"])


@pytest.fixture
def instance():
    with dg.DagsterInstance.ephemeral() as opened:
        yield opened


def launch(toy, instance, name, **config):
    job = build_definitions(toy.book, toy.store).resolve_job_def(f"toy_{name}")
    where = {"resources": "toy_options"} if name == "retrain" else {"ops": f"toy_{name}_run"}
    given = {kind: {key: {"config": config}} for kind, key in where.items() if config}
    return job.execute_in_process(given, instance, raise_on_error=False)


def stale(toy, instance):
    """As the UI works it out, for which Dagster has no public call."""
    assets = build_definitions(toy.book, toy.store).resolve_asset_graph()
    resolver = CachingStaleStatusResolver(instance, assets, LoadingContextForTest(instance))
    keys = [
        key for key in assets.get_all_asset_keys() if resolver.get_status(key) == StaleStatus.STALE
    ]
    return {"/".join(key.path[1:]) for key in keys}


def test_exactly_what_a_setting_or_a_source_touches_goes_stale(toy, instance):
    launch(toy, instance, "retrain")
    assert stale(toy, instance) == set()
    toy.write_book(more="folds = 3\n")
    assert stale(toy, instance) == set()
    toy.write_book(seed=1)
    assert stale(toy, instance) == {"experience"}
    launch(toy, instance, "retrain")
    assert stale(toy, instance) == set()
    toy.write_quotes(QUOTES.replace("0.5", "0.7"))
    launch(toy, instance, "observe")
    assert stale(toy, instance) == {"quotes"}
    launch(toy, instance, "retrain")
    assert stale(toy, instance) == set()
    toy.write_quotes(QUOTES)
    launch(toy, instance, "retrain")
    assert stale(toy, instance) == set()


def test_the_launchpad_sets_the_date_and_a_fresh_run(toy, instance):
    def start(**config):
        return toy.store.run(launch(toy, instance, "retrain", **config).run_id).start

    first = start(as_of="2025-01-15")
    assert first.as_of == "2025-01-15"
    assert (start().reuses, start(fresh=True).reuses) == ([first.run], [])
    (failure,) = launch(toy, instance, "retrain", as_of="soon").get_step_failure_events()
    assert "Give a date" in failure.step_failure_data.user_failure_data.description


def test_jobs_approve_and_withdraw_and_the_model_in_force_follows(toy, instance):
    def shown():
        event = instance.get_latest_materialization_event(IN_FORCE)
        return event.asset_materialization.metadata["approval"].value

    run = toy.run()
    assert not launch(toy, instance, "withdraw", run="latest", by="Board").success
    assert launch(toy, instance, "approve", run="latest", by="Committee").success
    assert toy.store.approved().id == run.id
    assert shown().startswith(f"Run {run.id[:8]} is in force, approved by Committee")
    assert launch(toy, instance, "withdraw", run=run.id[:8], by="Board").success
    assert (toy.store.approved(), shown()) == (None, "No run of toy is in force.")


def test_a_decision_on_the_command_line_reaches_the_ui(toy):
    toy.cli("run", toy.path)
    toy.cli("approve", "latest", "--by", "Committee")
    with open_instance(toy.store) as instance:
        event = instance.get_latest_materialization_event(IN_FORCE)
    assert event.asset_materialization.metadata["run"].value == toy.store.run().id


@pytest.mark.parametrize(
    "url",
    [
        "https://127.0.0.1/q.parquet?sig=${TOKEN}",
        "https://127.0.0.1/q.parquet?v=1&sig=hunter2hunter2",
        "postgresql://pricing:hunter2hunter2@127.0.0.1/quotes",
    ],
)
def test_a_secret_reaches_neither_the_store_nor_dagster(toy, monkeypatch, url):
    """The toy's source stage stands in for the reading, so nothing is fetched."""
    monkeypatch.setenv("TOKEN", "hunter2hunter2")
    query = '\nquery = "select 1"' * url.startswith("postgresql")
    toy.path.write_text(toy.path.read_text().replace('"quotes.csv"', json.dumps(url) + query))
    assert toy.cli("run", toy.path).exit_code == 0

    def fail(output):
        raise DataError(f"Cannot read {url.replace('${TOKEN}', 'hunter2hunter2')}")

    toy.hooks["quotes"] = fail
    assert "hunter2" not in toy.cli("run", toy.path).output
    kept = [file for file in toy.folder.glob("store*/**/*") if file.is_file()]
    assert not [file for file in kept if b"hunter2" in file.read_bytes()]
    assert "127.0.0.1" in toy.store.run().start.settings["quotes"]["path"]


def test_a_teams_asset_takes_the_tariff_in_force(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "release" / "approved.zip", tmp_path)
    book, store = Book.load(tmp_path), Store(tmp_path / "store")
    in_force = dg.AssetIn([book.name, "model_in_force"])

    @dg.asset(ins={"tariff": in_force})
    def priced(tariff: Tariff):
        return tariff.score(pl.read_csv(tmp_path / "risks.csv"))["premium"].to_list()

    @dg.asset(ins={"tables": in_force})
    def listed(tables: pl.DataFrame):
        return set(tables["run"])

    ours = build_definitions(book, store)
    result = dg.materialize(
        [*ours.assets, priced, listed], selection=[priced, listed], resources=ours.resources
    )
    released = pl.read_csv(tmp_path / "prices.csv")["premium"].to_list()
    assert result.output_for_node("priced") == pytest.approx(released)
    assert result.output_for_node("listed") == {store.approved().id}
