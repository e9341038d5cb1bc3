"""One step of a run: check the inputs, compute, check the table, and only then store it."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PurePosixPath

import polars as pl
from threadpoolctl import threadpool_limits

from insurance_assets.book import Book
from insurance_assets.book.urls import public_name
from insurance_assets.errors import InferenceWarning, InsuranceAssetsError, StoreError
from insurance_assets.ingest.locations import expand
from insurance_assets.pipeline.guards import check_one_version, check_schema
from insurance_assets.pipeline.reuse import recipe, reusable
from insurance_assets.pipeline.stage import Finding, Inputs, Output, Stage
from insurance_assets.pipeline.stored import StoredInputs
from insurance_assets.store import CheckResult, Manifest, Store, environment
from insurance_assets.store.journal import Journal
from insurance_assets.store.records import now, plain
from insurance_assets.store.settings import mask_urls, setting, without_secrets

SOURCES = ("quote_log", "claim_log")
# These are about the code, and say nothing of a book's figures.
_FOR_DEVELOPERS = DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning


def graph_of(stages: Sequence[Stage]) -> dict[str, list[str]]:
    """Each stage's inputs, without the sources outside the store."""
    return {s.key: [key for key in s.inputs if key not in SOURCES] for s in stages}


def compute(stage: Stage, inputs: Inputs) -> Output:
    """Run a stage's function. The warnings that it raises become notes."""
    # The matrices are small, so BLAS's threads would mostly spin, on cores that polars and the
    # folds need.
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1, "blas"):
        warnings.simplefilter("always", InferenceWarning)
        output = stage.compute(inputs)
    notes = list(output.notes)
    for warning in caught:
        if issubclass(warning.category, InferenceWarning):
            notes.append(str(warning.message))
        elif issubclass(warning.category, _FOR_DEVELOPERS):
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        else:
            said = str(warning.message).strip().partition("\n")[0].rstrip(".:")
            notes.append(f"A library warned while this was computed: {said}.")
    return replace(output, notes=list(dict.fromkeys(map(mask_urls, notes))))


def execute(
    stage: Stage,
    book: Book,
    journal: Journal,
    supplied: Mapping[str, pl.DataFrame] | None = None,
    definition: str | None = None,
) -> Manifest:
    """Materialise a stage, or reuse an earlier step that would give the same.

    `supplied` holds source tables that do not come from files, and `definition` is the version by
    which the orchestrator knows the stage.

    Every attempt leaves a manifest. If a blocking check failed, the manifest is returned with its
    `error` set; any other failure is raised.
    """
    start, store = journal.start, journal.store
    manifest = Manifest(
        book=start.book,
        asset=stage.key,
        run=start.run,
        start=start.path,
        started=now(),
        finished="",
        as_of=start.as_of,
        settings={name: setting(start.settings, name) for name in stage.settings},
        seed=book.models.seed,
        code=store.files.put(environment.code(), ".json"),
        packages=environment.packages(),
        inputs={},
        lineage={name: [list(pair) for pair in pairs] for name, pairs in stage.lineage.items()},
        recipe=recipe(stage),
        definition=definition,
    )
    try:
        upstream = journal.inputs(stage.key)
        manifest = replace(manifest, inputs={key: m.path for key, m in upstream.items()})
        if upstream:
            ancestry = store.ancestry(upstream.values())
            manifest = _checked(manifest, [check_one_version(store.files, start, ancestry)])
        if not manifest.error:
            if earlier := reusable(store, start, manifest):
                manifest = _reused(manifest, earlier)
            else:
                seen = _without_secrets(book) if upstream else book
                inputs = StoredInputs(store, start, seen, upstream, supplied)
                manifest = _computed(stage, inputs, manifest, journal)
                manifest = replace(
                    manifest, origin=_origin(book, stage) if manifest.sources else None
                )
    except Exception as error:
        reason = str(error) if isinstance(error, InsuranceAssetsError) else repr(error)
        with suppress(StoreError):  # the first failure is the one to report
            journal.add(replace(manifest, finished=now(), error=mask_urls(reason)))
        raise
    return journal.add(replace(manifest, finished=now()))


def _reused(step: Manifest, earlier: Manifest) -> Manifest:
    """The earlier step's results, as this run's, made from this run's inputs."""
    own = "run", "start", "started", "settings", "seed", "inputs", "definition"
    return replace(
        earlier,
        **{name: getattr(step, name) for name in own},
        reused=earlier.reused or earlier.path,
    )


def _computed(stage: Stage, inputs: StoredInputs, step: Manifest, journal: Journal) -> Manifest:
    output = compute(stage, inputs)
    reads = {name: setting(journal.start.settings, name) for name in sorted(inputs.setting_reads)}
    step = replace(step, reference=inputs.reference_reads, reads=reads)
    step = _checked(step, [check_schema(stage, output)])
    if not step.error:
        step = replace(step, unchecked=sorted(output.details.keys() - stage.details.keys()))
        step = _checked(_stored(step, output, journal.store), output.findings)
    # Only reading a source shows whether it has changed.
    is_source = any(key in SOURCES for key in stage.inputs)
    return replace(step, reusable=not (step.error or is_source or inputs.saw_run))


def _origin(book: Book, stage: Stage) -> str | None:
    """The part of a source's path before any wildcard. A URL's variables may be secrets."""
    path = getattr(book, stage.key).path
    is_url = "://" in expand(path)
    if is_url and "://" not in path:
        return None
    parts = (public_name(path) if is_url else expand(path)).split("/")
    fixed = "/".join(takewhile(lambda part: not set(part) & set("*?["), parts))
    return fixed if is_url else (book.folder / Path(fixed).expanduser()).resolve().as_posix()


def _without_secrets(book: Book) -> Book:
    masked = without_secrets(book.model_dump(include={"quotes", "claims"}))
    return book.model_copy(
        update={
            name: getattr(book, name).model_copy(update={"path": source["path"]})
            for name, source in masked.items()
            if source
        }
    )


def _checked(manifest: Manifest, findings: Iterable[Finding]) -> Manifest:
    results = [
        CheckResult(
            name=finding.check.name,
            description=finding.check.description,
            passed=bool(finding.passed),
            blocking=finding.check.blocking,
            value=plain(finding.value),
            threshold=plain(finding.threshold),
            message=finding.message,
            stake=plain(finding.stake),
        )
        for finding in findings
    ]
    failures = [
        f"The check {result.name} failed. {result.message or result.description}"
        for result in results
        if result.blocking and not result.passed
    ]
    return replace(manifest, checks=manifest.checks + results, error=" ".join(failures) or None)


def _stored(manifest: Manifest, output: Output, store: Store) -> Manifest:
    from insurance_assets.plots import png

    files, table = store.files, store.tables.put
    return replace(
        manifest,
        rows=output.table.height,
        columns={name: str(dtype.base_type()) for name, dtype in output.table.schema.items()},
        table=table(output.table),
        details={name: table(frame) for name, frame in output.details.items()},
        plots={name: files.put(png(figure), ".png") for name, figure in output.plots.items()},
        files={
            name: files.put(content, PurePosixPath(name).suffix)
            for name, content in output.files.items()
        },
        sources=output.details["sources"].to_dicts() if "sources" in output.details else [],
        headlines={name: plain(value) for name, value in output.headlines.items()},
        notes=list(output.notes),
    )
