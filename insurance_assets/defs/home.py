"""Dagster's own database, which serves the UI. Nothing in the store depends on it."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import dagster as dg
from filelock import FileLock
from sqlalchemy import Pool, event
from sqlalchemy.exc import SQLAlchemyError

from insurance_assets.errors import StoreError
from insurance_assets.store import Store
from insurance_assets.store.home import home_of

BOOK_TAG = "insurance_assets/book"
SQLITE_PATIENCE = 60  # seconds to wait for a lock, which the UI or another run may hold
_SETTINGS = "telemetry:\n  enabled: false\nnux:\n  enabled: false\n"


def dagster_home(store: Store) -> Path:
    """Dagster's folder for a store, made if it is new."""
    home = home_of(store)
    home.mkdir(parents=True, exist_ok=True)
    settings = home / "dagster.yaml"
    if not settings.exists() or not settings.stat().st_size:
        settings.write_text(_SETTINGS)
    return home


def open_instance(store: Store) -> dg.DagsterInstance:
    # Dagster would otherwise copy the terminal's output through helper processes.
    logs = {
        "module": "dagster.core.storage.noop_compute_log_manager",
        "class": "NoOpComputeLogManager",
    }
    home = dagster_home(store)
    with FileLock(home / "opening.lock"):  # two first runs would both create its tables
        return dg.DagsterInstance.local_temp(str(home), {"compute_logs": logs})


@contextmanager
def reporting() -> Iterator[None]:
    """Turn a failure of Dagster's database into a sentence."""
    try:
        yield
    except (OSError, sqlite3.Error, SQLAlchemyError) as error:
        raise StoreError(
            f"Dagster's database cannot be used: {str(error).splitlines()[0]}. Check the free "
            "space and permissions of DAGSTER_HOME, or of the folder beside the store."
        ) from error


@contextmanager
def quick_event_logs(store: Store, run_id: str) -> Iterator[None]:
    """Spare a run's event logs, if they are in SQLite, a wait for the disk at every event.

    Dagster reconnects for each event, and SQLite rewrites its log whenever its last connection
    closes: so idle ones are held. It also flushes each commit. Without that, a power cut may lose
    the last events, but cannot corrupt the log.
    """
    index = dagster_home(store) / "history" / "runs" / "index.db"
    with ExitStack() as stack:
        for path in [index, index.with_stem(run_id)] if index.exists() else []:
            connection = stack.enter_context(
                closing(sqlite3.connect(path, timeout=SQLITE_PATIENCE))
            )
            connection.execute("PRAGMA journal_mode=WAL").fetchall()
            connection.execute("PRAGMA schema_version").fetchall()
        event.listen(Pool, "connect", _flush_seldom)
        stack.callback(event.remove, Pool, "connect", _flush_seldom)
        yield


def _flush_seldom(connection: object, _: object) -> None:
    if isinstance(connection, sqlite3.Connection):
        connection.execute("PRAGMA synchronous=NORMAL")
