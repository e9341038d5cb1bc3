import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from datetime import datetime
from unittest import mock

import dagster as dg
import pytest
import s3fs

from insurance_assets import Book, Store, build_definitions
from insurance_assets.ingest.source import read_source
from insurance_assets.simulate import history, simulate_market
from tests.histories import DATES, MOVEMENTS, history_book
from tests.support import ROOT
from tests.system.servers import (
    HOST,
    call,
    environment,
    eventually,
    free_port,
    kill,
    listening,
    postgres_server,
    program,
    serving,
    small_book,
    table_hashes,
)

pytestmark = pytest.mark.system
WORKER = "celery", "-A", "insurance_assets.defs.worker", "worker", "-I", "hurried", "-n"
HURRIED = "from insurance_assets import progress; progress._SHORTEST_WAIT = 0.1"
RE_EXECUTE = """
import sys, dagster as dg
from insurance_assets import Book
book, store, failed = Book.load(sys.argv[1]), *sys.argv[2:]
arguments = book.model_dump_json(), str(book.folder), store
job = dg.build_reconstructable_job("insurance_assets.defs.launch", "rebuild_job", arguments)
instance = dg.DagsterInstance.get()
options = dg.ReexecutionOptions.from_failure(failed, instance)
dg.execute_job(job, instance, reexecution_options=options, raise_on_error=True)
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Redis, PostgreSQL and S3. Yields the environment of a machine in the cluster."""
    home, (redis, database, s3) = tmp_path_factory.mktemp("home"), (free_port() for _ in range(3))
    shutil.copy(ROOT / "deploy" / "dagster.yaml", home)
    shared = {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{s3}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "PGHOST": HOST,
        "PGPORT": str(database),
        "PGUSER": "dagster",
        "PGPASSWORD": "test",
        "PGDATABASE": "postgres",
    }
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for name, value in shared.items():
            patch.setenv(name, value)
        broker = program("redis-server"), "--bind", HOST, "--port", redis, "--save", ""
        stack.enter_context(serving(*broker, cwd=home))
        stack.enter_context(serving("moto_server", "-H", HOST, "-p", s3, stderr=subprocess.DEVNULL))
        stack.enter_context(postgres_server(database, "dagster"))
        listening(redis)
        listening(s3)
        s3fs.S3FileSystem(skip_instance_cache=True).mkdir("pricing")
        yield environment(INSURANCE_ASSETS_BROKER=f"redis://{HOST}:{redis}/0", DAGSTER_HOME=home)


@pytest.fixture
def workers(cluster, tmp_path_factory):
    """Two of them, which report progress on steps as short as a test's."""
    folder = tmp_path_factory.mktemp("workers")
    (folder / "hurried.py").write_text(HURRIED)
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(
                serving(*WORKER, name, env=cluster, cwd=folder, stop=signal.SIGTERM)
            )
            for name in ("one@test", "two@test")
        }


def takings(cluster, run_id):
    """For each step, the worker that took it, and when."""
    with dg.DagsterInstance.from_config(cluster["DAGSTER_HOME"]) as instance:
        entries = instance.all_logs(run_id, dg.DagsterEventType.ENGINE_EVENT)
    return {
        entry.step_key: (worker.value, entry.timestamp)
        for entry in entries
        if (worker := entry.dagster_event.engine_event_data.metadata.get("Celery worker"))
    }


def placements(cluster, run_id):
    return {step: worker for step, (worker, _) in takings(cluster, run_id).items()}


def test_the_demo_gives_the_same_tables_on_a_cluster_as_locally(cluster, workers, tmp_path):
    book, url = simulate_market(20_000).write(tmp_path, "csv"), "s3://pricing/demo"
    call("insurance-assets", "run", book, "--store", tmp_path / "store")
    ran = call("insurance-assets", "run", book, "--store", url, env=cluster)
    remote = Store(url).run()
    assert remote.status == "complete"
    assert "severity/relativities" in ran.stderr
    assert set(placements(cluster, remote.id).values()) == set(workers)
    assert table_hashes(remote) == table_hashes(Store(tmp_path / "store").run())
    call("insurance-assets", "verify", "--store", url, "--expect", remote.digest)


def test_perils_run_side_by_side_and_their_progress_is_shown(cluster, workers, tmp_path):
    perils = {name: history.PERILS[name] for name in ("liability", "damage")}
    drawn, url = history.simulate_history(2_000, 0, perils), "s3://pricing/perils"
    history_book(
        tmp_path,
        drawn.terms,
        drawn.movements,
        claims=MOVEMENTS | DATES | {"peril": "cover"},
        perils={"liability": ["TPL"], "damage": ["Collision", "Glass"]},
        models={"responses": ["frequency"]},
        development=None,
        trend=None,
    )
    launch = "insurance-assets", "run", tmp_path, "--until", "prices", "--store", url
    told = call(*launch, env=cluster).stderr
    run = Store(url).run()
    taken = takings(cluster, run.id)

    def steps(peril):
        return [
            (*taken["__".join(["test", *key.split("/")])], datetime.fromisoformat(m.finished))
            for key, m in run.manifests.items()
            if key.startswith(f"{peril}/")
        ]

    assert any(
        worker != other and max(start, other_start) < min(end, other_end).timestamp()
        for worker, start, end in steps("liability")
        for other, other_start, other_end in steps("damage")
    )
    assert re.search(r"\.\.\. liability/frequency/\w+, \d+ s so far", told)


def test_a_source_in_a_bucket_reads_as_it_does_on_disk(cluster, tmp_path):
    book = Book.load(small_book(tmp_path))
    s3fs.S3FileSystem(skip_instance_cache=True).put(f"{tmp_path}/quotes.csv", "pricing/extracts/")
    quotes = book.quotes.model_copy(update={"path": "s3://pricing/extracts/*.csv"})
    local, remote = (
        read_source(b, "quotes") for b in (book, book.model_copy(update={"quotes": quotes}))
    )
    assert remote.table.equals(local.table)
    assert remote.files.equals(local.files)


def test_the_sensor_sees_a_new_file_in_a_bucket_and_fetches_no_other(cluster, tmp_path):
    book, bucket = Book.load(small_book(tmp_path)), s3fs.S3FileSystem(skip_instance_cache=True)
    quotes = book.quotes.model_copy(update={"path": "s3://pricing/arrivals/"})
    (sensor,) = build_definitions(
        book.model_copy(update={"quotes": quotes}), tmp_path / "s"
    ).sensors
    cursor, fetched, call_s3 = None, [], s3fs.S3FileSystem._call_s3

    async def noting(self, method, *arguments, **options):
        fetched.extend([options["Key"]] if method == "get_object" else [])
        return await call_s3(self, method, *arguments, **options)

    def tick():
        nonlocal cursor
        fetched.clear()
        with mock.patch.object(s3fs.S3FileSystem, "_call_s3", noting):
            result = sensor(dg.build_sensor_context(cursor=cursor))
        cursor = result.cursor
        return len(result.run_requests or []), set(fetched)

    for name in "arrivals/1.csv", "arrivals/2.csv":
        bucket.pipe(f"pricing/{name}", f"quote_id\n{name}\n".encode())
        assert [tick(), tick()] == [(1, {name}), (0, set())]


def test_a_store_in_a_bucket_is_erased_with_its_runs_in_postgres(cluster, toy, monkeypatch):
    monkeypatch.setenv("DAGSTER_HOME", cluster["DAGSTER_HOME"])
    toy.location = "s3://pricing/erased"
    assert toy.cli("run", toy.path).exit_code == 0
    run = toy.store.run()
    for arguments in ["approve", run.id], ["withdraw", run.id], ["erase", run.id]:
        assert toy.cli(*arguments, "--by", "Board").exit_code == 0
    assert toy.cli("verify").exit_code == 0
    assert not toy.store.files.holds(run.manifest("quotes").table)
    with dg.DagsterInstance.from_config(cluster["DAGSTER_HOME"]) as instance:
        assert not instance.all_logs(run.id)


def test_a_killed_worker_fails_the_run_and_re_execution_completes_it(cluster, workers, tmp_path):
    book, store = small_book(tmp_path), Store("s3://pricing/killed")
    launch = "insurance-assets", "run", book, "--store", store.location
    with serving(*launch, env=cluster, stderr=subprocess.PIPE, text=True) as launcher:
        run = eventually(lambda: store.runs_under("runs"))[0]
        step = "test__frequency__elastic_net"
        kill(workers[eventually(lambda: placements(cluster, run.id).get(step), every=0.05)])
        told = launcher.communicate(timeout=300)[1]
    assert launcher.returncode == 1
    assert "lost a worker" in told
    assert "Traceback" not in told
    assert store.run().status == "failed"
    call("insurance-assets", "verify", "--store", store.location)

    call(sys.executable, "-c", RE_EXECUTE, book, store.location, run.id, env=cluster)
    resumed = store.run()
    assert (resumed.status, resumed.start.parents) == ("complete", [run.id])
    assert resumed.manifest("experience").run == run.id
    assert resumed.manifest("frequency/elastic_net").run == resumed.id
    call("insurance-assets", "verify", "--store", store.location)
