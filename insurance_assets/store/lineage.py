"""Where a table came from, as plain data and as lines for a reader."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from insurance_assets.store.changes import flatten
from insurance_assets.store.files import digest_of
from insurance_assets.store.records import Manifest, run_of
from insurance_assets.store.runs import Run
from insurance_assets.store.settings import outdated


def trail(run: Run, asset: str) -> dict[str, Any]:
    """An asset's manifest and all its ancestors', with the run's settings and approvals."""
    store, manifest = run.store, run.manifest(asset)
    return {
        "book": run.book,
        "asset": asset,
        "run": run.id,
        "status": run.status,
        "digest": run.digest,
        "settings": run.start.settings,
        "approvals": [asdict(decision) for decision in run.decisions],
        "erasures": [asdict(e) for e in store.erasures() if run.id in e.runs],
        "source": run.start.source,
        "commit": run.start.commit,
        "manifest": manifest.path,
        "manifests": {m.path: asdict(m) for m in reversed(store.ancestry([manifest]))},
    }


def tree(run: Run, asset: str) -> Iterator[str]:
    """The same as an indented tree. What an ancestor shares with the asset is said once."""
    top = run.manifest(asset)
    yield f"Run {run.id} of {run.book}, {run.status}"
    yield f"Digest {run.digest or 'none'}"
    for decision in run.decisions:
        action = "Withdrawn" if decision.withdraws else "Approved"
        yield f"{action} by {decision.by} at {decision.time[:19]}Z. {decision.note}".rstrip()
    for erasure in run.store.erasures():
        if run.id in erasure.runs:
            yield f"Rows erased by {erasure.by} at {erasure.time[:19]}Z. {erasure.note}".rstrip()
    yield from _environment(top)
    if run.start.source:
        commit = f", from commit {run.start.commit}" if run.start.commit else ""
        yield f"Source {run.store.location}/{run.start.source}{commit}"
    yield "Settings"
    yield from (f"  {name} = {value}" for name, value in flatten(run.start.settings).items())
    yield ""
    shown: set[str] = set()

    def branch(manifest: Manifest, stem: str, indent: str) -> Iterator[str]:
        if manifest.path in shown:
            yield f"{stem}{manifest.asset} (above)"
            return
        shown.add(manifest.path)
        yield stem + manifest.asset
        inputs = [run.store.manifest(path) for path in manifest.inputs.values()]
        facts = list(_facts(manifest, run))
        facts += [line for line in _environment(manifest) if line not in _environment(top)]
        yield from (f"{indent}{'│' if inputs else ' '}  {fact}" for fact in facts)
        for position, upstream in enumerate(inputs, 1):
            stems = ("└─ ", "   ") if position == len(inputs) else ("├─ ", "│  ")
            yield from branch(upstream, indent + stems[0], indent + stems[1])

    yield from branch(top, "", "")


def _environment(manifest: Manifest) -> list[str]:
    packages = ", ".join(f"{name} {version}" for name, version in manifest.packages.items())
    return [
        f"As of {manifest.as_of or 'no date: all the data'}; seed {manifest.seed}",
        f"Code {digest_of(manifest.code)}",
        f"Packages {packages}",
    ]


def _facts(manifest: Manifest, run: Run) -> Iterator[str]:
    elsewhere = "" if manifest.run == run.id else f" in run {manifest.run}"
    yield f"made      {manifest.finished[:19]}Z{elsewhere}"
    if manifest.reused:
        yield f"reused    from run {run_of(manifest.reused)}"
    yield f"manifest  {manifest.digest}"
    if manifest.table:
        yield f"table     {digest_of(manifest.table)} ({manifest.rows:,} rows)"
    if manifest.error:
        yield f"FAILED    {manifest.error}"
    for source in manifest.sources:
        version = "" if source.get("version") is None else f", version {source['version']}"
        size = "" if source["bytes"] is None else f", {source['bytes']:,} bytes"
        yield f"source    {source['sha256']} ({source['file']}{version}{size})"
    for key, path in manifest.reference.items():
        yield f"reference {key} of run {run_of(path)}"
    if manifest.settings:
        yield f"settings  {', '.join(manifest.settings)}"
    other = outdated(run.store.files, manifest, run.start.settings)
    yield from (f"but with  {name} = {value}" for name, value in flatten(other).items())
    for check in manifest.checks:
        verdict = "passed" if check.passed else "FAILED" if check.blocking else "WARNING"
        value, threshold = (
            "not finite" if x is None else f"{x:.4g}" for x in (check.value, check.threshold)
        )
        yield f"check     {check.name} {verdict} ({value}; threshold {threshold})"
