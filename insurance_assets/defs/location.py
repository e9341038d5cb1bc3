"""A code location of nothing but books: what `definitions.py` and the `ui` command serve."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import dagster as dg

from insurance_assets.book import Book
from insurance_assets.defs.build import build_definitions
from insurance_assets.defs.executors import executor
from insurance_assets.defs.home import BOOK_TAG, open_instance
from insurance_assets.errors import BookError
from insurance_assets.store import Store

BOOKS = "INSURANCE_ASSETS_BOOK"
_RECENT_RUNS = 1000  # years of daily runs, and still quick to read


def named_books() -> list[Path]:
    """The book files in INSURANCE_ASSETS_BOOK, separated as in PATH."""
    return [Path(path) for path in os.environ.get(BOOKS, "").split(os.pathsep) if path]


def known_books(store: Store) -> list[Path]:
    """The books that the command line has run, else a book file near at hand."""
    by_name: dict[str, Path] = {}
    if store.files.list("runs"):
        with open_instance(store) as instance:
            tags = [run.tags for run in instance.get_runs(limit=_RECENT_RUNS)]
        for path in dict.fromkeys(Path(found[BOOK_TAG]) for found in tags if BOOK_TAG in found):
            if path.exists():
                by_name.setdefault(Book.load(path).name, path)
    nearby = [path for path in (Path("book.toml"), Path("data/motor/book.toml")) if path.exists()]
    if not by_name and not nearby:
        raise BookError("There is no book to serve. Name one: `insurance-assets ui book.toml`.")
    return list(by_name.values()) or nearby[:1]


def load_books(paths: Sequence[Path]) -> list[Book]:
    books = [Book.load(path) for path in paths]
    for name, count in Counter(book.name for book in books).items():
        if count > 1:
            raise BookError(f"{count} books are called {name!r}. Give each a name of its own.")
    return books


def serve(paths: Sequence[Path]) -> dg.Definitions:
    books = [build_definitions(book) for book in load_books(paths)]
    return dg.Definitions.merge(*books, dg.Definitions(executor=executor()))


@dg.definitions
def definitions() -> dg.Definitions:
    return serve(named_books())
