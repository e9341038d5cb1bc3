"""What a stage is: a function from stored tables to one checked table and what goes with it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Any, Protocol

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.prepare.lazy import LazyTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from insurance_assets.store import Manifest, Run, Start


@dataclass(frozen=True)
class Check:
    """A statistical check that a stage declares. A blocking one that fails stops the run."""

    name: str
    description: str
    blocking: bool = False

    def at_most(self, value: float, threshold: float, message: str = "") -> "Finding":
        return Finding(self, bool(value <= threshold), float(value), float(threshold), message)

    def at_least(self, value: float, threshold: float, message: str = "") -> "Finding":
        return Finding(self, bool(value >= threshold), float(value), float(threshold), message)


@dataclass(frozen=True)
class Finding:
    """A check's result. The message says what was found and, if it failed, what to do.

    `stake` is the share of the modelled cost that the fault could move, where that is known.
    """

    check: Check
    passed: bool
    value: float
    threshold: float
    message: str
    stake: float | None = None

    def staking(self, share: float) -> "Finding":
        return replace(self, stake=float(share))


@dataclass(frozen=True)
class Output:
    """All that a stage makes. Every part is stored and named in the manifest."""

    table: pl.DataFrame
    details: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    plots: Mapping[str, "Figure"] = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)
    headlines: Mapping[str, float | int | str | None] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    notes: Sequence[str] = ()


class Inputs(Protocol):
    """A stage's whole view of the world. What it reads here is recorded in its manifest."""

    @property
    def book(self) -> Book: ...

    @property
    def as_of(self) -> date | None: ...

    def table(self, key: str, detail: str | None = None) -> pl.DataFrame:
        """The table of a declared input, or one of the detail tables that it has a schema for."""

    def scan(self, key: str) -> LazyTable:
        """The same table a column at a time, for one that has a row for every quote."""

    def headlines(self, key: str) -> Mapping[str, Any]:
        """The headline figures of a declared input."""

    def reference(self, key: str, detail: str | None = None) -> pl.DataFrame | None:
        """A table of the approved run, else of the previous one; None if there is none."""

    @property
    def run(self) -> "Start":
        """This run's identity, settings and code. Never put any of it in a table."""

    @property
    def reference_run(self) -> "Run | None":
        """The run that `reference` reads, fixed when this one started."""

    @property
    def manifests(self) -> Mapping[str, "Manifest"]:
        """The manifests of the declared inputs and of all their ancestors, in the graph's order."""

    def read(self, path: str) -> bytes:
        """A plot or file that one of those manifests names."""


@dataclass(frozen=True)
class Stage:
    """One asset of a book's graph.

    `key` and `inputs` leave out the book's name. The description says what one row is.
    `settings` names the book's keys that the result depends on, such as "models.seed" or
    "factors". `lineage` maps a column to the (input, column) pairs that it is computed from.
    `details` has the schema of each detail table that a later stage reads. `group` is where the
    asset stands in the graph: "data", "selection", a model's key or "results".
    """

    key: str
    description: str
    inputs: tuple[str, ...]
    schema: pa.DataFrameSchema
    compute: Callable[[Inputs], Output]
    checks: tuple[Check, ...] = ()
    settings: tuple[str, ...] = ()
    lineage: Mapping[str, Sequence[tuple[str, str]]] = field(default_factory=dict)
    details: Mapping[str, pa.DataFrameSchema] = field(default_factory=dict)
    group: str = "results"
