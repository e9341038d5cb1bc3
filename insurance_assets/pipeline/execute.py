"""One step of a run: check the inputs, compute, check the table, and only then store it."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath

import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import InferenceWarning, InsuranceAssetsError, StoreError
from insurance_assets.pipeline.guards import check_one_version, check_schema
from insurance_assets.pipeline.stage import Finding, Inputs, Output, Stage
from insurance_assets.pipeline.stored import StoredInputs
from insurance_assets.store import CheckResult, Manifest, environment
from insurance_assets.store.files import Files
from insurance_assets.store.journal import Journal
from insurance_assets.store.records import now, plain, setting
from insurance_assets.store.tables import to_parquet

SOURCES = ("quote_log", "claim_log")


def graph_of(stages: Sequence[Stage]) -> dict[str, list[str]]:
    """Each stage's inputs, without the sources outside the store."""
    return {s.key: [key for key in s.inputs if key not in SOURCES] for s in stages}


def compute(stage: Stage, inputs: Inputs) -> Output:
    """Run a stage's function. Doubts that its estimators raise become notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        output = stage.compute(inputs)
    notes = list(output.notes)
    for warning in caught:
        if issubclass(warning.category, InferenceWarning):
            notes.append(str(warning.message))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    return replace(output, notes=list(dict.fromkeys(notes)))


def execute(
    stage: Stage, book: Book, journal: Journal, supplied: Mapping[str, pl.DataFrame] | None = None
) -> Manifest:
    """Materialise a stage. `supplied` holds source tables that do not come from files.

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
    )
    try:
        upstream = journal.inputs(stage.key)
        manifest = replace(manifest, inputs={key: m.path for key, m in upstream.items()})
        if upstream:
            ancestry = store.ancestry(upstream.values())
            manifest = _checked(manifest, [check_one_version(start, ancestry)])
        if not manifest.error:
            inputs = StoredInputs(store, start, book, upstream, supplied)
            output = compute(stage, inputs)
            manifest = replace(manifest, reference=inputs.reference_reads)
            manifest = _checked(manifest, [check_schema(stage.schema, output.table)])
            if not manifest.error:
                manifest = _checked(_stored(manifest, output, store.files), output.findings)
    except Exception as error:
        reason = str(error) if isinstance(error, InsuranceAssetsError) else repr(error)
        with suppress(StoreError):  # the first failure is the one to report
            journal.add(replace(manifest, finished=now(), error=reason))
        raise
    return journal.add(replace(manifest, finished=now()))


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
        )
        for finding in findings
    ]
    failures = [
        f"The check {result.name} failed. {result.message or result.description}"
        for result in results
        if result.blocking and not result.passed
    ]
    return replace(manifest, checks=manifest.checks + results, error=" ".join(failures) or None)


def _stored(manifest: Manifest, output: Output, files: Files) -> Manifest:
    from insurance_assets.plots import png

    def table(frame: pl.DataFrame) -> str:
        return files.put(to_parquet(frame), ".parquet")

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
