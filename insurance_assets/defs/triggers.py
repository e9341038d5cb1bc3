"""When to retrain: on the book's schedule, and when its source files change."""

import json
from collections.abc import Collection, Iterable
from typing import Any

import dagster as dg

from insurance_assets.book import Book, Schedule
from insurance_assets.defs.keys import asset_key
from insurance_assets.defs.options import AS_OF_TAG
from insurance_assets.defs.sources import LOGS, content_version, delivery
from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.ingest.origins import source_hashes
from insurance_assets.store import Store
from insurance_assets.store.journal import find
from insurance_assets.store.settings import mask_urls


def schedule(book: Book, timing: Schedule, job: Any) -> dg.ScheduleDefinition:
    @dg.schedule(
        name=f"{book.name}_schedule",
        description="Retrains on what was known on the day.",
        job=job,
        cron_schedule=timing.cron,
        execution_timezone=timing.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def on_time(context: dg.ScheduleEvaluationContext) -> dg.RunRequest:
        if not book.quotes.dated_by:
            return dg.RunRequest()
        return dg.RunRequest(tags={AS_OF_TAG: context.scheduled_execution_time.date().isoformat()})

    return on_time


def sensor(book: Book, store: Store, job: Any) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{book.name}_sources",
        description="Retrains once for each change in the content of the source files.",
        job=job,
    )
    def on_change(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        cursor = _parsed(context.cursor)
        stamps = {name: cursor.get("stamps", {}).get(name, {}) for name in LOGS.values()}
        try:
            found = {log: source_hashes(book, name, stamps[name]) for log, name in LOGS.items()}
        except InsuranceAssetsError as error:
            return dg.SensorResult(skip_reason=mask_urls(str(error)))
        version = _version(files.values() for files in found.values())
        updated = json.dumps({"version": version, "stamps": stamps})
        if version == (cursor.get("version") or _last_read(book, store)):
            return dg.SensorResult(skip_reason="The sources have not changed.", cursor=updated)
        seen = [delivery(asset_key(book.name, log), f) for log, f in found.items() if f]
        # No run key: content that changes back is a change too.
        return dg.SensorResult([dg.RunRequest()], cursor=updated, asset_events=[*seen])

    return on_change


def _parsed(cursor: str | None) -> dict[str, Any]:
    """An earlier version's cursor is the sources' version alone."""
    return json.loads(cursor) if cursor and cursor.startswith("{") else {"version": cursor}


def _version(sources: Iterable[Collection[str]]) -> str:
    return " ".join(content_version(digests) for digests in sources if digests)


def _last_read(book: Book, store: Store) -> str:
    read = find(store, book.name, list(LOGS.values()), []).values()
    return _version([file["sha256"] for file in manifest.sources] for manifest in read)
