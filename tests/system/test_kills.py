"""Real runs that are killed, starved of disk, or started together."""

import multiprocessing
import random
import resource
import signal
import subprocess

import pytest

from insurance_assets import Store
from insurance_assets.cli import main
from tests.system.servers import call, eventually, serving, small_book, table_hashes
from tests.toy import command

pytestmark = pytest.mark.system
# Imported once, so that each run begins at once and a kill lands in its work.
PRELOADED = [
    "insurance_assets.defs.launch",
    "insurance_assets.stats.design.kernels",
    "matplotlib.figure",
]


def run_book(book, store):
    main(["run", str(book), "--store", str(store)])


def test_twenty_kills_and_a_disk_that_fills_leave_the_last_good_run_intact(tmp_path):
    store = Store(tmp_path / "store")
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(PRELOADED)
    call("insurance-assets", "run", small_book(tmp_path), "--store", store.location)
    good = store.run()
    hashes, writes = table_hashes(good), len(store.files.list("runs"))

    def assert_sound():
        assert command("verify", "--expect", good.digest, "--store", store.location).exit_code == 0
        assert table_hashes(Store(store.location).run(good.id)) == hashes
        assert store.run().status == "complete"

    def kill(book, after_writes, delay):
        """Moments are set by progress, so they span the run on a machine of any speed."""
        target = len(store.files.list("runs")) + after_writes
        process = processes.Process(target=run_book, args=(book, store.location))
        process.start()
        eventually(
            lambda: len(store.files.list("runs")) >= target or not process.is_alive(), every=0.05
        )
        process.join(delay)
        process.kill()
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)

    moments = random.Random(0)
    for seed in range(1, 21):
        kill(small_book(tmp_path, seed), moments.randrange(writes - 1), moments.uniform(0, 0.3))
        assert_sound()
    assert [run.status for run in store.runs()].count("unfinished") >= 10

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    run = "insurance-assets", "run", small_book(tmp_path, 21), "--store", store.location
    refused = call(*run, expect=1, preexec_fn=little_room)
    assert "free space" in refused.stderr
    assert "Traceback" not in refused.stderr
    assert_sound()

    call(*run)
    assert store.runs()[-1].status == "complete"


def test_two_runs_started_together_in_a_new_store_each_read_only_their_own(tmp_path):
    store = Store(tmp_path / "store")

    def started(seed):
        book = small_book(tmp_path / str(seed), models={"responses": ["frequency"], "seed": seed})
        run = "insurance-assets", "run", book, "--store", store.location
        return serving(*run, stderr=subprocess.PIPE, text=True)

    with started(1) as one, started(2) as two:
        for process in one, two:
            told = process.communicate(timeout=1800)[1]
            assert process.returncode == 0, told
    first, second = store.runs()
    assert second.start.started < first.record.finished
    assert first.manifest("experience").table != second.manifest("experience").table
    for run in first, second:
        assert {m.run for m in store.ancestry(run.manifests.values())} == {run.id}
