"""Removing erased runs from Dagster's own database and logs."""

import shutil
import sqlite3
from collections.abc import Sequence
from contextlib import closing

from insurance_assets.defs.home import SQLITE_PATIENCE, open_instance, reporting
from insurance_assets.defs.keys import asset_key
from insurance_assets.store import Run, Store
from insurance_assets.store.home import home_of


def forget(store: Store, runs: Sequence[Run]) -> str:
    """Delete some runs' events, which may quote their rows. Returns a sentence on what was done."""
    home = home_of(store)
    if not home.exists():
        return f"Dagster has no database at {home}. If it has one, set DAGSTER_HOME and repeat."
    ids = {run.id for run in runs}
    keys = {asset_key(run.book, a) for run in runs for a in run.start.graph}
    with reporting(), open_instance(store) as instance:
        # Dagster keeps a second copy of each asset's last event, which outlives the event's run.
        last = {r.asset_entry.asset_key: r.asset_entry for r in instance.get_asset_records([*keys])}
        if shown := [
            key
            for key, entry in last.items()
            if entry.last_materialization and entry.last_materialization.run_id in ids
        ]:
            instance.wipe_assets(shown)
        for run_id in ids:
            instance.delete_run(run_id)
            shutil.rmtree(home / "storage" / run_id, ignore_errors=True)  # its steps' output
    history = home / "history"
    files = [history / "runs.db", *(history / "runs" / f"{name}.db" for name in ("index", *ids))]
    with reporting():
        for file in filter(lambda file: file.exists(), files):
            # SQLite leaves deleted rows in free pages and in its log until it is told otherwise.
            with closing(sqlite3.connect(file, timeout=SQLITE_PATIENCE)) as database:
                database.execute("VACUUM")
                if database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                    raise sqlite3.OperationalError(f"{file} is in use, so repeat the erasure")
    done = f"Deleted these runs from Dagster's database, in {home}."
    return done if files[0].exists() else f"{done} Its server frees the space when it is vacuumed."
