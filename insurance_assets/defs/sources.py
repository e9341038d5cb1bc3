"""A book's source files as assets that Dagster can observe."""

from collections.abc import Collection, Mapping
from typing import Literal

import dagster as dg

from insurance_assets.book import Book
from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.ingest.files import source_hashes
from insurance_assets.store.files import sha256
from insurance_assets.store.settings import mask_urls

LOGS: dict[str, Literal["quotes", "claims"]] = {"quote_log": "quotes", "claim_log": "claims"}
_HOLDS = {"quote_log": "The quotes, or policies,", "claim_log": "The claims,"}


def source_asset(book: Book, log: str) -> dg.AssetsDefinition:
    key = dg.AssetKey([book.name, log])
    description = f"{_HOLDS[log]} as the team keeps them. Versioned by content."

    @dg.multi_observable_source_asset(
        name=key.to_python_identifier(),
        specs=[dg.AssetSpec(key, description=description, group_name=f"{book.name}/data")],
    )
    def observe() -> dg.ObserveResult:
        try:
            files = source_hashes(book, LOGS[log])
        except InsuranceAssetsError as error:
            raise dg.Failure(mask_urls(str(error))) from None
        version = dg.DataVersion(content_version(files.values()))
        return dg.ObserveResult(asset_key=key, metadata={"files": files}, data_version=version)

    return observe


def content_version(digests: Collection[str]) -> str:
    """One version for a source's files, whatever their names and times."""
    joined = "".join(sorted(digests))
    return joined if len(digests) == 1 else sha256(joined.encode())


def observation(key: dg.AssetKey, files: Mapping[str, str]) -> dg.AssetObservation:
    """The event that says which files, by name and digest, a source holds."""
    tags = {"dagster/data_version": content_version(files.values())}
    return dg.AssetObservation(key, metadata={"files": dg.MetadataValue.json(files)}, tags=tags)
