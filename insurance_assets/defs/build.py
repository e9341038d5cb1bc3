"""A book's Dagster definitions."""

import os
from collections.abc import Sequence

import dagster as dg

from insurance_assets import graph
from insurance_assets.book import Book
from insurance_assets.defs import approval, sources, triggers
from insurance_assets.defs.assets import BookAssets
from insurance_assets.defs.executors import executor
from insurance_assets.defs.options import RunOptions, options_key
from insurance_assets.defs.tables import StoreIOManager
from insurance_assets.errors import BookError
from insurance_assets.store import Store

Key = str | Sequence[str] | dg.AssetKey


def job_name(book: Book) -> str:
    return f"{book.name}_retrain"


def build_definitions(
    book: Book | str | os.PathLike[str],
    store: Store | str | os.PathLike[str] | None = None,
    *,
    quotes: Key | None = None,
    claims: Key | None = None,
) -> dg.Definitions:
    """A book's assets, checks, jobs, schedule and sensor, to serve or to merge into a project.

    Parameters
    ----------
    book : Book or path
        The book, its file, or the folder of its `book.toml`.
    store : Store, path or URL, optional
        Default: INSURANCE_ASSETS_STORE, else ./store.
    quotes, claims : str, sequence of str or AssetKey, optional
        The keys of a team's own assets, partitioned or not, to read in place of files. A source
        with neither a key nor a path is read from `<book>/quote_log` or `<book>/claim_log`.

    Returns
    -------
    dagster.Definitions
        Every name starts with the book's, and nothing is set for the project as a whole.
    """
    book = book if isinstance(book, Book) else Book.load(os.fspath(book))
    store = store if isinstance(store, Store) else Store(store)
    book, upstream = _fed_by(book, quotes, claims)
    assets = BookAssets(book, store, graph.stages(book), upstream)
    steps = [assets.asset(stage) for stage in assets.stages]
    job = dg.define_asset_job(
        job_name(book),
        selection=steps,
        description="Retrains the book. The result is a challenger until someone approves it.",
        executor_def=executor(),
    )
    reads_files = book.quotes.path or (book.claims and book.claims.path)
    return dg.Definitions(
        assets=[
            *assets.sources(),
            *steps,
            approval.model_in_force(book.name, store, assets.io_manager_key),
        ],
        resources={
            assets.io_manager_key: StoreIOManager(store),
            options_key(book): RunOptions.configure_at_launch(),
        },
        jobs=[
            job,
            *approval.jobs(book.name, store),
            *([sources.observe_job(book)] if reads_files else []),
        ],
        schedules=[triggers.schedule(book, book.schedule, job)] if book.schedule else [],
        sensors=[triggers.sensor(book, store, job)] if reads_files else [],
    )


def _fed_by(
    book: Book, quotes: Key | None, claims: Key | None
) -> tuple[Book, dict[str, dg.AssetKey]]:
    """The book without the paths that assets replace, and those assets' keys."""
    if claims is not None and book.claims is None:
        raise BookError(f"An asset is given for claims, but {book.name} has no [claims] section.")
    upstream = {}
    for section, log, key in ("quotes", "quote_log", quotes), ("claims", "claim_log", claims):
        source = getattr(book, section)
        if source is not None and (key is not None or source.path is None):
            upstream[log] = _asset_key([book.name, log] if key is None else key)
            book = book.model_copy(update={section: source.model_copy(update={"path": None})})
    return book, upstream


def _asset_key(key: Key) -> dg.AssetKey:
    if isinstance(key, dg.AssetKey):
        return key
    return dg.AssetKey(key.split("/") if isinstance(key, str) else list(key))
