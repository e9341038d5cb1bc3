"""A stage's inputs, served from the store."""

from collections.abc import Mapping
from datetime import date
from functools import cached_property
from typing import Any

import polars as pl

from insurance_assets.book import Book
from insurance_assets.pipeline.watch import watched
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.store import ErasedError, Manifest, Run, Start, Store, tables


class StoredInputs:
    """The `Inputs` of one step. It remembers what was read of the book and the reference run."""

    def __init__(
        self,
        store: Store,
        run: Start,
        book: Book,
        manifests: Mapping[str, Manifest],
        supplied: Mapping[str, pl.DataFrame] | None = None,
    ) -> None:
        self.setting_reads: set[str] = set()
        self.reference_reads: dict[str, str] = {}
        self.saw_run = False
        """Whether the step looked at anything that belongs to this run alone."""
        self.missed_erased = False
        """Whether it asked for a table of the reference run that has been erased."""
        self.book = watched(book, self.setting_reads)
        self.as_of = date.fromisoformat(run.as_of) if run.as_of else None
        self._run, self._store = run, store
        self._manifests, self._supplied = manifests, supplied or {}
        stored = [path for m in manifests.values() for path in (m.table, *m.details.values())]
        store.tables.keep(filter(None, stored))

    @property
    def run(self) -> Start:
        self.saw_run = True
        return self._run

    def table(self, key: str, detail: str | None = None) -> pl.DataFrame:
        if key in self._supplied:
            return self._supplied[key]
        if detail in self._manifests[key].unchecked:
            raise LookupError(
                f"The detail {detail} of {key} has no schema, so no stage may read it. "
                "Declare one in `details`, where that asset's stage is made."
            )
        return self._store.table_of(self._manifests[key], detail)

    def scan(self, key: str) -> LazyTable:
        manifest = self._manifests[key]
        if manifest.table and (manifest.rows or 0) >= tables.LARGE_ROWS:
            return LazyTable(self._store.tables.scan(manifest.table))
        return LazyTable(self.table(key))

    def headlines(self, key: str) -> Mapping[str, Any]:
        return self._manifests[key].headlines

    @cached_property
    def manifests(self) -> Mapping[str, Manifest]:
        found = {m.asset: m for m in self._store.ancestry(self._manifests.values())}
        found |= self._manifests
        return {key: found[key] for key in self.run.graph if key in found}

    def read(self, path: str) -> bytes:
        return self._store.files.read(path)

    @cached_property
    def reference_run(self) -> Run | None:
        return self._store.recorded(self.run.reference) if self.run.reference else None

    def reference(self, key: str, detail: str | None = None) -> pl.DataFrame | None:
        if self.reference_run is None or key not in self.reference_run.paths:
            return None
        manifest = self.reference_run.manifest(key)
        if detail is not None and detail not in manifest.details:
            return None
        try:
            table = self._store.table_of(manifest, detail)
        except ErasedError:
            self.missed_erased = True
            return None
        self.reference_reads[key] = manifest.path
        return table
