"""Rehashing a store, and naming whatever is altered or missing."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from insurance_assets.errors import StoreError
from insurance_assets.progress import progress
from insurance_assets.store.files import (
    FORMAT_CONTENTS,
    FORMAT_FILE,
    Files,
    digest_of,
    is_ours,
    sha256,
)
from insurance_assets.store.records import (
    Approval,
    Document,
    Erasure,
    Manifest,
    Record,
    Start,
    run_of,
)
from insurance_assets.store.runs import Run

_FOLDERS = "runs", "approvals", "erasures", "copies", "objects"


@dataclass(frozen=True)
class Verdict:
    files: int
    faults: dict[str, str]
    """What is wrong, by path."""
    digests: dict[str, str]
    """The id of each run whose record is intact, by its digest."""
    notes: list[str] = field(default_factory=list)
    """What is worth knowing, and is not damage."""


def verify_store(files: Files) -> Verdict:
    """Check every file in a store, and that every file which another names is there."""
    if not files.list("runs") and not files.list("copies"):
        files.require_format()
    inspection = _Inspection(files)
    if (content := files.peek(FORMAT_FILE)) not in FORMAT_CONTENTS:
        inspection.faults[FORMAT_FILE] = "missing" if content is None else "altered, or newer"
    present = files.everything()
    inspection.visit(
        [p for folder in _FOLDERS for p in present if p.startswith(f"{folder}/") and is_ours(p)]
    )
    inspection.notes += [
        f"{path} is not a file that the store writes, and is ignored."
        for path in present
        if not is_ours(path) and path != FORMAT_FILE and not path.startswith(("pending/", "tmp/"))
    ]
    if left := inspection.unerased.intersection(present):
        inspection.notes.append(
            f"An erasure was cut short, and {len(left):,} of its files remain. Repeat `erase`."
        )
    return inspection.verdict()


def verify_run(run: Run) -> Verdict:
    """Check all that one run read and wrote, its reference run included."""
    inspection = _Inspection(run.store.files)
    inspection.visit([run.record.path] if run.record else [run.start.path, *run.paths.values()])
    return inspection.verdict()


class _Inspection:
    def __init__(self, files: Files) -> None:
        self.faults: dict[str, str] = {}
        self._references: list[str] = []
        self._files = files
        self._seen: set[str] = set()
        self._digests: dict[str, str] = {}
        self._owners: dict[str, str] = {}
        self.notes: list[str] = []
        self._erased_runs: set[str] = set()
        self._erased: set[str] = set()
        self._redacted: dict[str, str] = {}
        self._needed: set[str] = set()
        self._absent: set[str] = set()
        for path in files.sealed("erasures"):
            with suppress(StoreError, TypeError, ValueError):  # named when it is visited
                erasure = Erasure.read(files, path)
                self._erased_runs.update(erasure.runs)
                self._erased.update(erasure.removed, erasure.redacted)
                self._redacted |= erasure.redacted

    @property
    def unerased(self) -> set[str]:
        """What an erasure names, and no run that was kept has stored since."""
        return self._erased - self._needed

    def verdict(self) -> Verdict:
        self.faults |= dict.fromkeys(self._absent & self._needed, "missing")
        if gone := self._absent - self._needed:
            self.notes.append(f"{len(gone):,} files were erased, as the store's erasures record.")
        faults = {path: fault + self._owners.get(path, "") for path, fault in self.faults.items()}
        return Verdict(
            len(self._seen - gone), dict(sorted(faults.items())), self._digests, self.notes
        )

    def visit(self, paths: Sequence[str]) -> None:
        """Check some files, all that they name, and the runs that they were compared with.

        The runs that those were compared with in their turn are left alone.
        """
        self._follow(paths)
        self._follow(self._references.copy())

    def _follow(self, paths: Sequence[str]) -> None:
        waiting = list(reversed(paths))

        def unseen() -> Iterator[str]:
            while waiting:
                if (path := waiting.pop()) not in self._seen:
                    self._seen.add(path)
                    yield path

        for path in progress(unseen(), "checking file"):
            waiting.extend(self._check(path))

    def _check(self, path: str) -> list[str]:
        """Rehash one file. Returns the paths that it vouches for."""
        content = self._files.peek(path)
        instead = []
        if content is None and path in self._erased:
            self._absent.add(path)
            instead = [self._redacted[path]] if path in self._redacted else []
        elif content is None or sha256(content) != digest_of(path):
            self.faults[path] = "missing" if content is None else "altered"
            return []
        if path.startswith("objects/"):
            return instead
        if path.startswith("copies/"):
            return [path.removeprefix("copies/")]
        document = self._parse(path)
        if document is None:
            if content is not None:
                self.faults[path] = "not a file that the store writes"
            return instead
        self._references += document.compared_with()
        named = document.names() + instead
        if isinstance(document, Manifest):
            owner = f" ({document.asset}, run {document.run[:8]})"
            self._owners |= {name: owner for name in named if name.startswith("objects/")}
            if document.run not in self._erased_runs:
                self._needed.update(document.objects)
        if isinstance(document, Approval) and not document.is_consistent:
            self.faults[path] = "not consistent: its run and its record disagree"
        if isinstance(document, Start):
            self._check_ending(document)
        if isinstance(document, Record):
            self._digests[document.digest] = run_of(path)
            if not document.start.startswith(path.partition("/record/")[0] + "/start/"):
                self.faults[path] = "not consistent: it is the record of another run"
        # The copy is written second, while a marker stands.
        if isinstance(document, Record | Approval | Erasure) and (
            self._files.peek(f"pending/{document.digest}") is None
            or self._files.peek(f"copies/{path}") is not None
        ):
            named.append(f"copies/{path}")
        return named

    def _check_ending(self, start: Start) -> None:
        """A run has a record, or else the marker that says it never ended."""
        marker = f"pending/{start.book}/{start.run}"
        folder = f"runs/{start.book}/{start.run}/record"
        content = self._files.peek(marker)
        if content is not None and sha256(content) != start.digest:
            self.faults[marker] = "altered"
        if content is None and not (
            self._files.list(folder) or self._files.list(f"copies/{folder}")
        ):
            self.faults[f"{folder}/"] = f"missing, or else {marker} is"

    def _parse(self, path: str) -> Document | None:
        kinds: dict[str, type[Document]] = {"start": Start, "steps": Manifest, "record": Record}
        kinds |= {"approvals": Approval, "erasures": Erasure}
        try:
            parts = path.split("/")
            return kinds[parts[3] if parts[0] == "runs" else parts[0]].read(self._files, path)
        except (LookupError, TypeError, json.JSONDecodeError, StoreError):
            return None
