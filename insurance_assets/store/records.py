"""The store's JSON documents. They name other files by path, and a path holds its file's digest."""

import math
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, Self

from insurance_assets.store.files import Files, digest_of, sha256, to_json

Status = Literal["complete", "partial", "failed", "unfinished"]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def run_of(path: str) -> str:
    """The id of the run that a document under runs/<book>/<run>/ belongs to."""
    return path.split("/")[2]


@dataclass(frozen=True, kw_only=True)
class Document:
    path: str = field(default="", compare=False)
    """Where it is stored. Not part of its content."""

    @property
    def digest(self) -> str:
        return digest_of(self.path)

    def content(self) -> bytes:
        return to_json({name: value for name, value in asdict(self).items() if name != "path"})

    @classmethod
    def read(cls, files: Files, path: str) -> Self:
        return cls(**files.document(path), path=path)

    def names(self) -> list[str]:
        """The paths of the files that this document vouches for."""
        raise NotImplementedError

    def compared_with(self) -> list[str]:
        """The paths of the reference run's documents that this one vouches for."""
        return []


@dataclass(frozen=True, kw_only=True)
class Start(Document):
    """What a run set out to do. Written before its first step, and the same for all its steps."""

    run: str
    book: str
    started: str
    as_of: str | None
    settings: dict[str, Any]
    """The whole book, with its defaults filled in."""
    graph: dict[str, list[str]]
    """Each of the book's assets, in order, with its inputs."""
    planned: list[str]
    parents: list[str]
    """The runs that this one re-executes, nearest first."""
    reference: str | None
    """The record of the run to compare with: the approved one, else the previous one."""
    reference_approved: bool
    code: str
    """The listing of the package's files and their digests."""
    packages: dict[str, str]
    source: str | None = None
    """The package's files themselves, as a zip."""
    commit: str | None = None
    """The commit that they came from, if that is known."""
    reuses: list[str] = field(default_factory=list)
    """The runs whose steps may be reused, newest first. A fresh run has none."""

    def names(self) -> list[str]:
        return [self.code, *filter(None, [self.source])]

    def compared_with(self) -> list[str]:
        return [self.reference] if self.reference else []


@dataclass(frozen=True)
class CheckResult:
    name: str
    description: str
    passed: bool
    blocking: bool
    value: float | None
    """None if it was not a finite number."""
    threshold: float | None
    message: str
    stake: float | None = None
    """The share of the modelled cost that a failure puts in doubt, if that is known."""


@dataclass(frozen=True, kw_only=True)
class Manifest(Document):
    """One materialisation of an asset, or one failed attempt."""

    book: str
    asset: str
    run: str
    start: str
    started: str
    finished: str
    as_of: str | None
    settings: dict[str, Any]
    seed: int
    code: str
    packages: dict[str, str]
    inputs: dict[str, str]
    reference: dict[str, str] = field(default_factory=dict)
    """The manifests that were read from the reference run."""
    sources: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None
    checks: list[CheckResult] = field(default_factory=list)
    rows: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    lineage: dict[str, list[list[str]]] = field(default_factory=dict)
    """For a column, the inputs and columns that it is computed from."""
    table: str | None = None
    details: dict[str, str] = field(default_factory=dict)
    unchecked: list[str] = field(default_factory=list)
    """The details that have no schema. People may read them, and no later stage may."""
    plots: dict[str, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    headlines: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reads: dict[str, Any] | None = None
    """The settings that the step was seen to read. Format 1 has only the declared `settings`."""
    recipe: str | None = None
    """A digest of the stage's function and of the values bound to it, if they can be told."""
    reusable: bool = False
    """Whether it looked at nothing but its inputs, its settings and the as-of date."""
    reused: str | None = None
    """The manifest of the step that did the computing, if this one did not."""
    definition: str | None = None
    """The version of its code and settings by which an orchestrator knows it."""
    origin: str | None = None
    """For a source, the path or URL that its files are named from, without any secret."""

    @classmethod
    def read(cls, files: Files, path: str) -> Self:
        document = files.document(path)
        checks = [CheckResult(**check) for check in document["checks"]]
        return cls(**document | {"checks": checks}, path=path)

    @property
    def version(self) -> str:
        """A digest of all that a later stage computes from, and of nothing else."""
        details = {name: path for name, path in self.details.items() if name != "sources"}
        return sha256(to_json([self.table, details, self.headlines]))

    @property
    def objects(self) -> list[str]:
        """The paths of its tables, plots and files."""
        groups = self.details, self.plots, self.files
        return [*filter(None, [self.table]), *(path for g in groups for path in g.values())]

    def names(self) -> list[str]:
        return [self.start, self.code, *self.objects, *self.inputs.values()]

    def compared_with(self) -> list[str]:
        return [*self.reference.values(), *filter(None, [self.reused])]


@dataclass(frozen=True, kw_only=True)
class Record(Document):
    """How a run ended. Its digest covers everything that the run read and wrote."""

    start: str
    finished: str
    status: Status
    manifests: dict[str, str]

    def names(self) -> list[str]:
        return [self.start, *self.manifests.values()]


@dataclass(frozen=True, kw_only=True)
class Approval(Document):
    """A decision on a run: its approval, or the withdrawal of that."""

    book: str
    run: str
    record: str
    by: str
    time: str
    note: str
    previous: str | None
    """The book's decision before this one."""
    withdraws: bool = False

    @property
    def is_consistent(self) -> bool:
        """Whether it is filed under its book, and the record that it names is its run's."""
        return self.path.startswith(f"approvals/{self.book}/") and self.record.startswith(
            f"runs/{self.book}/{self.run}/record/"
        )

    def names(self) -> list[str]:
        return [self.record, *filter(None, [self.previous])]


@dataclass(frozen=True, kw_only=True)
class Erasure(Document):
    """The removal of people's rows from some runs. It is written before anything goes."""

    runs: list[str]
    by: str
    time: str
    note: str
    removed: dict[str, str]
    """What each removed file was, by its path."""
    redacted: dict[str, str]
    """For each file whose text named someone, the copy without the ids that takes its place."""
    kept: dict[str, list[str]]
    """The files that stay because other runs hold them, with those runs."""

    def names(self) -> list[str]:
        return list(self.redacted.values())


def plain(value: Any) -> Any:
    """A number or text as JSON can hold it."""
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
