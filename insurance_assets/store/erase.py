"""Removing people's rows from runs, and recording that."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from insurance_assets.store.decisions import require_name
from insurance_assets.store.personal import personal_files
from insurance_assets.store.records import Erasure, Manifest, now
from insurance_assets.store.redaction import ids_of, redacted
from insurance_assets.store.runs import Run, Store


@dataclass(frozen=True)
class Plan:
    """What erasing some runs would do. Files are given by their paths."""

    runs: Sequence[Run]
    removed: dict[str, str]
    """What each file to remove is."""
    redacted: dict[str, bytes]
    """The copy without ids that is to replace each file whose text names someone."""
    kept: dict[str, tuple[str, list[str]]]
    """What each file that has to stay is, and the other runs that hold it."""


def plan(store: Store, runs: Sequence[Run]) -> Plan:
    """Work out an erasure, without changing anything. It also ends any that was cut short."""
    earlier = store.erasures()
    erased = {run.id for run in runs}.union(*(erasure.runs for erasure in earlier))
    everyone = store.runs()
    present = set(store.files.everything())
    holders: dict[str, list[str]] = defaultdict(list)
    theirs: dict[str, Manifest] = {}
    named = {path for run in everyone for path in run.start.names()}
    for run in everyone:
        for manifest in _manifests(run):
            named.update(manifest.names())
            if run.id in erased:
                theirs[manifest.path] = manifest
                continue
            for path in manifest.path, *manifest.objects:
                if run.id not in holders[path]:
                    holders[path].append(run.id)

    personal = {p: what for p, what in _personal(store, theirs.values()).items() if p in present}
    replaced = {old: new for erasure in earlier for old, new in erasure.redacted.items()}
    others = {
        p: m.asset for m in theirs.values() for p in (m.path, *m.objects) if p not in personal
    }
    copies = {path: store.files.read(replaced[path]) for path in replaced if path in present}
    copies |= redacted(store, others, ids_of(store, theirs.values()))
    found = personal | {path: f"Text of {others[path]} that gives an id" for path in copies}

    # A step that is killed leaves files that no manifest names. So does one that is still going.
    going = [run.id for run in everyone if run.status == "unfinished" and run.id not in erased]
    for path in sorted(present - named - set(replaced.values())):
        if path.startswith(("objects/", "tmp/")):
            found[path], holders[path] = "A file left by an unfinished step", going
    return Plan(
        runs,
        removed={p: what for p, what in found.items() if not holders[p] and p not in copies},
        redacted={path: content for path, content in copies.items() if not holders[path]},
        kept={path: (what, holders[path]) for path, what in found.items() if holders[path]},
    )


def erase(store: Store, planned: Plan, by: str, note: str = "") -> Erasure:
    """Record an erasure and then carry it out, so that the store verifies at every moment."""
    require_name(by, "An erasure")
    files = store.files
    copies = {p: files.put(c, PurePosixPath(p).suffix) for p, c in planned.redacted.items()}
    erasure = Erasure(
        runs=[run.id for run in planned.runs],
        by=by.strip(),
        time=now(),
        note=note,
        removed={p: what for p, what in planned.removed.items() if p not in copies.values()},
        redacted=copies,
        kept={path: holders for path, (_, holders) in planned.kept.items()},
    )
    path = files.seal("erasures", erasure.content())
    for gone in *erasure.redacted, *erasure.removed:
        files.remove(gone)
    return Erasure.read(files, path)


def _personal(store: Store, manifests: Iterable[Manifest]) -> dict[str, str]:
    """Equal tables are one file. One that any step knows as a summary is so for all of them."""
    suspects: dict[str, str] = {}
    summaries: set[str] = set()
    for manifest in manifests:
        own = personal_files(store, manifest)
        suspects |= own
        summaries |= set(manifest.objects) - own.keys()
    return {path: what for path, what in suspects.items() if path not in summaries}


def _manifests(run: Run) -> list[Manifest]:
    """Every attempt of a run's own, and all that it took from other runs."""
    attempts = map(run.store.manifest, run.store.files.list(f"runs/{run.book}/{run.id}/steps"))
    return run.store.ancestry([*attempts, *run.manifests.values()])
