"""Reading a store: its runs, their manifests and tables, and their approvals."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from insurance_assets.errors import BookError, StoreError, suggestion
from insurance_assets.store.decisions import not_withdrawn, read_decisions
from insurance_assets.store.files import Files
from insurance_assets.store.records import Approval, Erasure, Manifest, Record, Start, Status
from insurance_assets.store.tables import Tables

if TYPE_CHECKING:
    import polars as pl


class Run:
    """One run of one book."""

    def __init__(self, store: "Store", start: Start, record: Record | None) -> None:
        self.store, self.start, self.record = store, start, record
        self.id, self.book = start.run, start.book
        self.status: Status = record.status if record else "unfinished"
        self.digest = record.digest if record else None

    def __repr__(self) -> str:
        return f"<Run {self.id} of {self.book}, {self.status}>"

    @cached_property
    def paths(self) -> Mapping[str, str]:
        """Where each asset's manifest is, in the graph's order."""
        if self.record:
            return self.record.manifests
        steps = self.store.steps(self.book, self.id)
        return {asset: steps[asset].path for asset in self.start.graph if asset in steps}

    @property
    def manifests(self) -> dict[str, Manifest]:
        return {asset: self.manifest(asset) for asset in self.paths}

    @property
    def mixes_code(self) -> bool:
        """Whether some of its steps were made by other code or packages than the rest."""
        made = self.manifests.values()
        return any((m.code, m.packages) != (self.start.code, self.start.packages) for m in made)

    @property
    def decisions(self) -> list[Approval]:
        """Its own approvals and withdrawals, in order."""
        return [d for d in self.store.decisions(self.book) if d.run == self.id]

    def manifest(self, asset: str) -> Manifest:
        if asset in self.paths:
            return self.store.manifest(self.paths[asset])
        if asset in self.start.graph:
            raise BookError(
                f"Run {self.id[:8]} ({self.status}) did not make {asset}. "
                "Choose another from `insurance-assets runs`."
            )
        raise BookError(
            f"The book {self.book} has no asset {asset!r}.{suggestion(asset, self.start.graph)}"
        )

    def table(self, asset: str, detail: str | None = None) -> "pl.DataFrame":
        """An asset's table, or one of its detail tables."""
        return self.store.table_of(self.manifest(asset), detail)

    def headlines(self, asset: str) -> Mapping[str, Any]:
        return self.manifest(asset).headlines


class Store:
    """The runs of one or more books, with their tables and approvals.

    Parameters
    ----------
    location : str or path, optional
        A folder or an object store's URL. Default: INSURANCE_ASSETS_STORE, else ./store.
    """

    def __init__(self, location: str | os.PathLike[str] | None = None) -> None:
        self.files = Files(str(location or os.environ.get("INSURANCE_ASSETS_STORE") or "store"))
        self.location = self.files.location
        self.tables = Tables(self.files)
        self._manifests: dict[str, Manifest] = {}

    def __repr__(self) -> str:
        return f"Store({self.location!r})"

    def runs(self, book: str | None = None) -> list[Run]:
        """Every run, oldest first.

        Parameters
        ----------
        book : str, optional
            Only this book's runs.

        Returns
        -------
        list of Run
        """
        self.files.require_format()
        runs = self.runs_under("runs" if book is None else f"runs/{book}")
        if book is not None and not runs:
            known = suggestion(book, {run.book for run in self.runs()})
            raise BookError(f"The store {self.location} has no run of a book {book!r}.{known}")
        return runs

    def run(self, run: str = "latest", book: str | None = None) -> Run:
        """The run with an id or a unique prefix of one.

        Parameters
        ----------
        run : str, default "latest"
            "latest" is the newest complete run, or the newest of any kind if none is complete.
        book : str, optional
            The book's name, if the store holds several.

        Returns
        -------
        Run
        """
        runs = self.runs(book)
        if run != "latest":
            runs = [found for found in runs if run and found.id.startswith(run)]
            if not runs:
                raise BookError(
                    f"The store {self.location} has no run {run!r}. "
                    "`insurance-assets runs` lists them."
                )
            if len(ids := {found.id for found in runs}) > 1:
                raise BookError(f"{len(ids)} runs start with {run!r}. Give more of the id.")
        if not runs:
            raise BookError(
                f"The store {self.location} has no run yet. "
                "Make one with `insurance-assets run BOOK`."
            )
        if len(books := sorted({found.book for found in runs})) > 1:
            raise BookError(
                f"The store holds several books ({', '.join(books)}). Choose one with --book."
            )
        return ([found for found in runs if found.status == "complete"] or runs)[-1]

    def approved(self, book: str | None = None) -> Run | None:
        """The model in force: the run with the last approval that has not been withdrawn.

        Parameters
        ----------
        book : str, optional
            The book's name, if the store holds several.

        Returns
        -------
        Run or None
            None if no approval stands.

        Raises
        ------
        StoreError
            If the approvals cannot be read, or some are known to be lost.
        """
        name = self.run(book=book).book
        if approvals := self.approvals(name):
            return self.recorded(approvals[-1].record)
        if not self.decisions(name) and any(r.start.reference_approved for r in self.runs(name)):
            raise StoreError(
                f"The runs of {name} show that one was approved, but the store {self.location} "
                "has lost its approvals. Restore them from a backup, or approve a run again."
            )
        return None

    def table(self, asset: str, run: str | None = None, book: str | None = None) -> "pl.DataFrame":
        """An asset's table from a given run, else from the newest good run that holds it.

        Parameters
        ----------
        asset : str
            A key without the book's name, such as "frequency/relativities".
        run : str, optional
            A run's id, a unique prefix of it, or "latest".
        book : str, optional
            The book's name, if the store holds several.

        Returns
        -------
        polars.DataFrame
        """
        return self.holder(asset, run, book).table(asset)

    # The rest serves this package, and is not public.

    def holder(self, asset: str, run: str | None = None, book: str | None = None) -> Run:
        """A given run, else the newest that holds an asset, failed and unfinished runs last."""
        named = self.run(run or "latest", book)
        if run:
            return named
        holders = [found for found in self.runs(named.book) if asset in found.paths]
        good = [found for found in holders if found.status in ("complete", "partial")]
        return (good or holders or [named])[-1]

    def approvals(self, book: str) -> list[Approval]:
        """A book's approvals that have not been withdrawn, oldest first."""
        return not_withdrawn(self.decisions(book))

    def decisions(self, book: str) -> list[Approval]:
        """A book's approvals and withdrawals, in the order in which they were appended."""
        return read_decisions(self.files, book)

    def erasures(self) -> list[Erasure]:
        """Every erasure, oldest first."""
        found = [Erasure.read(self.files, path) for path in self.files.sealed("erasures")]
        return sorted(found, key=lambda erasure: erasure.time)

    def runs_under(self, folder: str) -> list[Run]:
        starts, records = [], defaultdict(list)
        for path in self.files.sealed(folder):
            match path.split("/"):
                case ["runs", _, _, "start", _]:
                    starts.append(Start.read(self.files, path))
                case ["runs", _, _, "record", _]:
                    record = Record.read(self.files, path)
                    records[record.start].append(record)
        # A run has a second record if a failed step was retried after the first was written.
        return [
            Run(self, start, max(records[start.path], key=lambda r: r.finished, default=None))
            for start in sorted(starts, key=lambda start: start.started)
        ]

    def recorded(self, path: str) -> Run:
        record = Record.read(self.files, path)
        return Run(self, Start.read(self.files, record.start), record)

    def manifest(self, path: str) -> Manifest:
        if path not in self._manifests:
            self._manifests[path] = Manifest.read(self.files, path)
        return self._manifests[path]

    def steps(self, book: str, run: str) -> dict[str, Manifest]:
        """The manifests that a run has itself written: the last attempt at each asset."""
        written = map(self.manifest, self.files.list(f"runs/{book}/{run}/steps"))
        return {m.asset: m for m in sorted(written, key=lambda m: m.finished)}

    def ancestry(self, manifests: Iterable[Manifest]) -> list[Manifest]:
        """Some manifests and all that they were computed from, inputs first."""
        found: dict[str, Manifest] = {}

        def visit(manifest: Manifest) -> None:
            for path in manifest.inputs.values():
                if path not in found:
                    visit(self.manifest(path))
            found[manifest.path] = manifest

        for manifest in manifests:
            visit(manifest)
        return list(found.values())

    def table_of(self, manifest: Manifest, detail: str | None = None) -> "pl.DataFrame":
        if manifest.table is None:
            raise StoreError(
                f"{manifest.asset} was not stored in run {manifest.run[:8]}. {manifest.error}"
            )
        if detail is not None and detail not in manifest.details:
            raise BookError(
                f"{manifest.asset} has no detail table {detail!r}."
                + suggestion(detail, manifest.details)
            )
        return self.tables.read(manifest.table if detail is None else manifest.details[detail])
