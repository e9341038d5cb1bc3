"""Following a run from the process that launched it, wherever its steps run."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import dagster as dg
from sqlalchemy.exc import SQLAlchemyError

from insurance_assets import progress
from insurance_assets.defs.executors import on_cluster
from insurance_assets.errors import StoreError
from insurance_assets.store import Manifest, Store

# On a cluster Dagster chooses the run's id, and gives it only at the end: a tag finds the run.
LAUNCH_TAG = "insurance_assets/launch"
_LOOK_EVERY = 0.5  # seconds: it seems prompt, and each look lists a folder of the store


@contextmanager
def watching(
    instance: dg.DagsterInstance,
    store: Store,
    book: str,
    token: str,
    on_step: Callable[[Manifest], None],
) -> Iterator[None]:
    """Report each manifest as it reaches the store, and relay the progress that workers log."""
    ended = threading.Event()

    def watch() -> None:
        runs: list[dg.DagsterRun] = []
        seen: set[str] = set()
        cursor, last_look = None, False
        while not last_look:
            last_look = ended.wait(_LOOK_EVERY)
            with suppress(StoreError, SQLAlchemyError):  # the run itself reports these
                runs = runs or list(instance.get_runs(dg.RunsFilter(tags={LAUNCH_TAG: token})))
                if not runs:
                    continue
                if on_cluster():
                    cursor = _relay_progress(instance, runs[0].run_id, cursor)
                for manifest in store.steps(book, runs[0].run_id).values():
                    if manifest.path not in seen:
                        seen.add(manifest.path)
                        on_step(manifest)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _relay_progress(instance: dg.DagsterInstance, run: str, cursor: str | None) -> str:
    """Pass on what steps have logged since a cursor, and give the next one."""
    logged = instance.get_records_for_run(run, cursor)
    for entry in (record.event_log_entry for record in logged.records):
        if not entry.is_dagster_event and entry.level == logging.INFO:
            progress.relay(entry.user_message)
    return logged.cursor
