"""A book's source files as assets, and the events that give their versions."""

from collections.abc import Collection, Mapping
from typing import Literal

import dagster as dg

from insurance_assets.book import Book
from insurance_assets.defs.keys import VERSION_TAG, asset_key
from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.ingest.origins import source_hashes
from insurance_assets.store.files import sha256
from insurance_assets.store.settings import mask_urls

LOGS: dict[str, Literal["quotes", "claims"]] = {"quote_log": "quotes", "claim_log": "claims"}
_HOLDS = {"quote_log": "The quotes, or policies,", "claim_log": "The claims,"}


def source_asset(book: Book, log: str) -> dg.AssetSpec:
    return dg.AssetSpec(
        [book.name, log],
        description=f"{_HOLDS[log]} as the team keeps them. Versioned by content.",
        group_name=f"{book.name}/data",
    )


def observe_job(book: Book) -> dg.JobDefinition:
    @dg.op(name=f"{book.name}_hash_sources")
    def hash_sources(context: dg.OpExecutionContext) -> None:
        for log, source in LOGS.items():
            try:
                files = source_hashes(book, source)
            except InsuranceAssetsError as error:
                raise dg.Failure(mask_urls(str(error))) from None
            if files:
                report(context, asset_key(book.name, log), files)

    @dg.job(
        name=f"{book.name}_observe",
        description="Looks at the sources without retraining, to show what a change has outdated.",
        executor_def=dg.in_process_executor,
    )
    def observe() -> None:
        hash_sources()

    return observe


def content_version(digests: Collection[str]) -> str:
    """One version for a source's files, whatever their names and times."""
    joined = "".join(sorted(digests))
    return joined if len(digests) == 1 else sha256(joined.encode())


def delivery(key: dg.AssetKey, files: Mapping[str, str]) -> dg.AssetMaterialization:
    """The event that gives a source's version, from its files' digests by name.

    Dagster judges staleness against an external asset's materialisations, not its observations.
    """
    tags = {VERSION_TAG: content_version(files.values())}
    return dg.AssetMaterialization(key, metadata={"files": dg.MetadataValue.json(files)}, tags=tags)


def report(
    context: dg.OpExecutionContext | dg.AssetExecutionContext,
    key: dg.AssetKey,
    files: Mapping[str, str],
) -> None:
    """Record that a source was looked at, and its version if that is new."""
    seen = delivery(key, files)
    context.log_event(dg.AssetObservation(key, metadata=seen.metadata, tags=seen.tags))
    last = context.instance.get_latest_materialization_event(key)
    if not (last and last.asset_materialization and last.asset_materialization.tags == seen.tags):
        context.instance.report_runless_asset_event(seen)
