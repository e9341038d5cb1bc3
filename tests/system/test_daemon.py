import os
from datetime import UTC, datetime

import dagster as dg
import pytest

from insurance_assets import Store
from tests.support import ROOT
from tests.system.servers import (
    call,
    environment,
    eventually,
    free_port,
    graphql,
    served_assets,
    serving,
    small_book,
)

pytestmark = pytest.mark.system
SENSOR = '{repositoryLocationName: "%s", repositoryName: "%s", sensorName: "test_sources"}'
REPOSITORY = "{ assetNodes { repository { name location { name } } } }"


def finished(store):
    return [run for run in store.runs_under("runs") if run.status != "unfinished"]


def test_the_schedule_launches_a_retraining(tmp_path):
    book = small_book(tmp_path, schedule={"cron": "* * * * *", "timezone": "UTC"})
    store, home = Store(tmp_path / "store"), tmp_path / "home"
    home.mkdir()
    (home / "dagster.yaml").write_text("concurrency: {runs: {max_concurrent_runs: 1}}")
    env = environment(
        INSURANCE_ASSETS_BOOK=book, INSURANCE_ASSETS_STORE=store.location, DAGSTER_HOME=home
    )
    today = datetime.now(UTC).date().isoformat()
    with serving("dagster-daemon", "run", "-w", "workspace.yaml", env=env, cwd=ROOT):
        run = eventually(lambda: finished(store))[0]
        with dg.DagsterInstance.from_config(str(home)) as instance:
            assert instance.get_run_by_id(run.id).tags["dagster/schedule_name"] == "test_schedule"
    assert run.status == "complete"
    assert today <= run.start.as_of <= datetime.now(UTC).date().isoformat()


def test_the_sensor_launches_one_run_for_new_content_and_none_for_a_touch(tmp_path):
    book, port = small_book(tmp_path), free_port()
    store, source = Store(tmp_path / "store"), tmp_path / "claims.csv"
    call("insurance-assets", "run", book, "--until", "experience", "--store", store.location)
    env = environment(
        INSURANCE_ASSETS_BOOK=book,
        INSURANCE_ASSETS_STORE=store.location,
        DAGSTER_HOME=tmp_path / "store.dagster",
    )

    def ticks():
        query = "{ sensorOrError(sensorSelector: %s) { ... on Sensor { sensorState { %s } } } }"
        found = graphql(port, query % (sensor, "ticks { status runIds }"))
        every = found["sensorOrError"]["sensorState"]["ticks"]
        return [tick["runIds"] for tick in every if tick["status"] in ("SKIPPED", "SUCCESS")]

    def launched_after_another_tick():
        seen = len(ticks())
        return sum(map(len, eventually(lambda: len(ticks()) > seen and ticks())))

    with serving("dagster", "dev", "-p", port, env=env, cwd=ROOT):
        assert "test/frequency/relativities" in served_assets(port)
        repository = graphql(port, REPOSITORY)["assetNodes"][0]["repository"]
        sensor = SENSOR % (repository["location"]["name"], repository["name"])
        graphql(port, f"mutation {{ startSensor(sensorSelector: {sensor}) {{ __typename }} }}")
        eventually(ticks)
        os.utime(source)
        assert launched_after_another_tick() == 0
        draft = tmp_path / "draft"
        draft.write_text("".join(source.read_text().splitlines(keepends=True)[:-1]))
        draft.replace(source)
        eventually(lambda: len(finished(store)) == 2)
        assert launched_after_another_tick() == 1
    assert [run.status for run in store.runs()] == ["partial", "complete"]
