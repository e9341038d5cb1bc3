"""Writing a run: its start, a manifest for each step, and its record.

No process watches over a run. Whichever step comes first opens it and whichever comes last closes
it, so a run leaves the same record under any launcher and executor.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Self

from insurance_assets.errors import BookError, DataError
from insurance_assets.store import environment
from insurance_assets.store.files import to_json
from insurance_assets.store.records import Manifest, Record, Start, Status, now
from insurance_assets.store.runs import Run, Store
from insurance_assets.store.settings import outdated, without_secrets

Graph = Mapping[str, Sequence[str]]

# Each step looks through this many earlier runs for work to reuse, so that the search stays short.
_RUNS_TO_REUSE = 10


def ancestors(graph: Graph, assets: Iterable[str]) -> list[str]:
    """Some assets and all that they depend on, in the graph's order."""
    wanted = set(assets)
    for asset in reversed(list(graph)):
        if asset in wanted:
            wanted.update(graph[asset])
    return [asset for asset in graph if asset in wanted]


def find(
    store: Store, book: str, assets: Collection[str], runs: Sequence[str]
) -> dict[str, Manifest]:
    """Each asset's manifest from the first of some runs that has one, else the newest of all."""
    found: dict[str, Manifest] = {}
    for run in runs:
        found = store.steps(book, run) | found
    if wanted := set(assets) - set(found):
        paths = store.files.list(f"runs/{book}")
        attempts = [
            store.manifest(path)
            for path in paths
            if path.partition("/steps/")[2].rpartition("/")[0] in wanted
        ]
        found |= {m.asset: m for m in sorted(attempts, key=lambda m: m.finished)}
    return {asset: found[asset] for asset in assets if asset in found}


def newest(store: Store, book: str, assets: Collection[str]) -> dict[str, Manifest]:
    """Each asset's last sound step, from as few of the newest runs as hold them."""
    found: dict[str, Manifest] = {}
    for run in store.runs_under(f"runs/{book}")[: -_RUNS_TO_REUSE - 1 : -1]:
        found = {a: m for a, m in store.steps(book, run.id).items() if not m.error} | found
        if found.keys() >= set(assets):
            break
    return found


def require_usable(asset: str, manifest: Manifest | None) -> Manifest:
    if manifest is None:
        raise DataError(f"{asset} has not been made yet. Materialise it first.")
    if manifest.error:
        raise DataError(
            f"{asset} failed when it was last tried, in run {manifest.run[:8]}, and must be made "
            f"again before anything that depends on it. {manifest.error}"
        )
    return manifest


class Journal:
    """A run that is under way."""

    def __init__(self, store: Store, start: Start) -> None:
        self.store, self.start = store, start
        self._folder = f"runs/{start.book}/{start.run}"

    @classmethod
    def open(
        cls,
        store: Store,
        run: str,
        settings: dict[str, Any],
        graph: Graph,
        *,
        planned: Collection[str] | None = None,
        as_of: date | None = None,
        parents: Sequence[str] = (),
        fresh: bool = False,
    ) -> Self:
        """Join a run, or start it if no other step has. A fresh run reuses no earlier step."""
        book, files, settings = settings["name"], store.files, without_secrets(settings)
        folder = f"runs/{book}/{run}/start"
        if not files.list(folder):
            files.initialise()
            plan = [asset for asset in graph if planned is None or asset in planned]
            proposed = _propose(store, run, settings, graph, plan, as_of, parents, fresh).content()
            # Steps may race to start the run. The one that makes the marker decides for all.
            files.put_document(folder, files.claim(f"pending/{book}/{run}", proposed) or proposed)
        start = Start.read(files, files.list(folder)[0])
        if to_json(start.settings) != to_json(settings):
            raise BookError(f"The book {book} changed while it was being run. Start a new run.")
        return cls(store, start)

    def inputs(self, asset: str) -> dict[str, Manifest]:
        """What a step is to read: this run's output, else a parent run's, else the newest.

        An ancestor whose last attempt failed stops the step, though an older version be sound.
        """
        start = self.start
        needed = ancestors(start.graph, start.graph[asset])
        found = find(self.store, start.book, needed, [start.run, *start.parents])
        usable = {key: require_usable(key, found.get(key)) for key in needed}
        return {key: usable[key] for key in start.graph[asset]}

    def add(self, manifest: Manifest) -> Manifest:
        """Store a step's manifest, and the run's record if no step is left to run."""
        folder = f"{self._folder}/steps/{manifest.asset}"
        path = self.store.files.put_document(folder, manifest.content())
        steps = self.store.steps(self.start.book, self.start.run)
        stopped = {asset for asset, step in steps.items() if step.error}
        waiting = set(self.start.planned) - set(steps)
        if all(stopped.intersection(ancestors(self.start.graph, [asset])) for asset in waiting):
            self.close()
        return replace(manifest, path=path)

    def close(self) -> Run:
        """Write the run's record. It reads no clock, so writing it twice changes nothing."""
        start, store = self.start, self.store
        steps = store.steps(start.book, start.run)
        made = dict(steps)
        for parent in start.parents:
            inherited = store.steps(start.book, parent).items()
            made = {a: m for a, m in inherited if a not in start.planned and not m.error} | made
        borrowed = store.ancestry(m for m in steps.values() if not m.error)
        covered = {m.asset: m for m in borrowed} | made

        status: Status = "complete" if self._is_whole(made) else "partial"
        if any(asset not in steps or steps[asset].error for asset in start.planned):
            status = "failed"
        record = Record(
            start=start.path,
            finished=max((m.finished for m in steps.values()), default=start.started),
            status=status,
            manifests={asset: covered[asset].path for asset in start.graph if asset in covered},
        )
        path = store.files.seal(f"{self._folder}/record", record.content())
        store.files.release(f"pending/{start.book}/{start.run}")
        store.tables.keep([])
        return store.recorded(path)

    def _is_whole(self, made: Mapping[str, Manifest]) -> bool:
        """Whether every asset is there, made from the others under this run's settings."""
        return all(asset in made for asset in self.start.graph) and all(
            not outdated(self.store.files, manifest, self.start.settings)
            and all(
                asset in made and self.store.manifest(path).version == made[asset].version
                for asset, path in manifest.inputs.items()
            )
            for manifest in made.values()
        )


def _propose(
    store: Store,
    run: str,
    settings: dict[str, Any],
    graph: Graph,
    planned: list[str],
    as_of: date | None,
    parents: Sequence[str],
    fresh: bool,
) -> Start:
    book = settings["name"]
    earlier = store.runs_under(f"runs/{book}")
    approvals = store.approvals(book)
    complete = [r.record.path for r in earlier if r.record and r.status == "complete"]
    reference = approvals[-1].record if approvals else next(reversed(complete), None)
    approved = bool(approvals)
    day = as_of.isoformat() if as_of else None

    if borrowed := [asset for asset in ancestors(graph, planned) if asset not in planned]:
        # A run that carries on from earlier work keeps that work's view of the world.
        if day is None and (found := find(store, book, borrowed, parents)):
            day = list(found.values())[-1].as_of
        if resumed := [r.start for r in earlier if r.id in parents]:
            reference, approved = resumed[-1].reference, resumed[-1].reference_approved

    return Start(
        run=run,
        book=book,
        started=now(),
        as_of=day,
        settings=settings,
        graph={asset: list(inputs) for asset, inputs in graph.items()},
        planned=planned,
        parents=list(parents),
        reference=reference,
        reference_approved=approved,
        code=store.files.put(environment.code(), ".json"),
        packages=environment.packages(),
        source=store.files.put(environment.source(), ".zip"),
        commit=environment.commit(),
        reuses=[] if fresh else [r.id for r in reversed(earlier)][:_RUNS_TO_REUSE],
    )
