"""Running a book's job from the command line."""

import json
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import dagster as dg

from insurance_assets import graph
from insurance_assets.book import Book
from insurance_assets.book.urls import public_name
from insurance_assets.defs.build import build_definitions, job_name
from insurance_assets.defs.executors import on_cluster
from insurance_assets.defs.home import BOOK_TAG, open_instance, quick_event_logs, reporting
from insurance_assets.defs.keys import asset_key
from insurance_assets.defs.options import AS_OF_TAG, options_key
from insurance_assets.defs.watching import LAUNCH_TAG, watching
from insurance_assets.errors import BookError, InsuranceAssetsError, StoreError, suggestion
from insurance_assets.pipeline.execute import graph_of
from insurance_assets.store import Manifest, Run, Store
from insurance_assets.store.journal import Journal, ancestors
from insurance_assets.store.settings import without_secrets

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def launch(
    path: Path,
    store: Store,
    *,
    as_of: date | None = None,
    until: str | None = None,
    fresh: bool = False,
    on_step: Callable[[Manifest], None] = lambda manifest: None,
) -> Run:
    """Materialise a book's graph, or one asset and its ancestors. Raises if the run fails."""
    book = Book.load(path)
    _require_runnable(book, as_of)
    selection = _selection(book, until)
    store.files.initialise()
    token = str(uuid.uuid4())
    tags = {BOOK_TAG: str(path.resolve()), LAUNCH_TAG: token}
    if as_of:
        tags[AS_OF_TAG] = as_of.isoformat()
    options: dict[str, Any] = {
        "run_config": _QUIET | {"resources": {options_key(book): {"config": {"fresh": fresh}}}},
        "tags": tags,
        "asset_selection": selection,
        "raise_on_error": False,
    }
    with (
        reporting(),
        open_instance(store) as instance,
        watching(instance, store, book.name, token, on_step),
    ):
        if on_cluster():
            # Workers get the book as it is now, whatever then happens to its file.
            settings = json.dumps(without_secrets(book.model_dump(mode="json")))
            arguments: Any = settings, str(book.folder), store.location, str(path.resolve())
            job = dg.build_reconstructable_job(__name__, "rebuild_job", arguments)
            with dg.execute_job(job, instance, **options) as result:
                run_id, events = result.run_id, result.all_events
        else:
            job_def = build_definitions(book, store).resolve_job_def(job_name(book))
            with quick_event_logs(store, token):
                outcome = job_def.execute_in_process(instance=instance, run_id=token, **options)
            run_id, events = outcome.run_id, outcome.all_events

    run = next(iter(store.runs_under(f"runs/{book.name}/{run_id}")), None)
    if run and run.status == "unfinished":  # interrupted, or a worker was lost
        with suppress(StoreError):
            run = Journal(store, run.start).close()
    if (
        run is None
        or run.status not in ("complete", "partial")
        or any(e.is_failure for e in events)
    ):
        raise _cause(book, events)
    return run


def rebuild_job(settings: str, folder: str, store: str, file: str = "") -> dg.JobDefinition:
    """The job again, on a worker. Dagster stores these arguments, so secrets come from the file."""
    given = json.loads(settings)
    for name in "quotes", "claims":
        if file and given[name] and "://" in (given[name]["path"] or ""):
            now = getattr(Book.load(file), name)
            if now and public_name(now.path or "") == given[name]["path"]:
                given[name]["path"] = now.path
    book = Book.model_validate(given | {"folder": Path(folder)})
    return build_definitions(book, store).resolve_job_def(job_name(book))


def _require_runnable(book: Book, as_of: date | None) -> None:
    for section, source in ("quotes", book.quotes), ("claims", book.claims):
        if source is not None and source.path is None:
            raise BookError(
                f"[{section}] has no path. Give it one, or feed the book from an asset in a "
                "Dagster project with build_definitions."
            )
    if as_of and not book.quotes.dated_by:
        raise BookError("--as-of needs the quotes' dates. Name their column as `date` in [quotes].")


def _selection(book: Book, until: str | None) -> list[dg.AssetKey] | None:
    if until is None:
        return None
    inputs = graph_of(graph.stages(book))
    if until not in inputs:
        raise BookError(f"The book {book.name} has no asset {until!r}.{suggestion(until, inputs)}")
    return [asset_key(book.name, key) for key in ancestors(inputs, [until])]


def _cause(book: Book, events: Sequence[dg.DagsterEvent]) -> InsuranceAssetsError:
    """The first failure of a run, as the error to show."""
    for event in events:
        if not (event.is_step_failure and event.step_key):
            continue
        asset = event.step_key.removeprefix(f"{book.name}__").replace("__", "/")
        failure = event.step_failure_data
        if ours := failure.user_failure_data:
            wrong_book = ours.metadata["error"].value == BookError.__name__
            return (BookError if wrong_book else InsuranceAssetsError)(
                f"{asset}: {ours.description}"
            )
        if failure.error and "Interrupt" not in (failure.error.cls_name or ""):
            detail = (failure.error.cause or failure.error).to_string()
            return InsuranceAssetsError(f"{asset} failed in a way that was not foreseen.\n{detail}")
    return InsuranceAssetsError(
        "The run stopped before its end: it was interrupted, or lost a worker. "
        "Earlier runs are unharmed; run it again."
    )
