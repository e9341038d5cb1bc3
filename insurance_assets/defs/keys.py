"""The names by which Dagster knows a book's assets and their versions."""

import dagster as dg

VERSION_TAG = "dagster/data_version"


def asset_key(book: str, asset: str) -> dg.AssetKey:
    """The key of an asset that the store calls, say, "frequency/relativities"."""
    return dg.AssetKey([book, *asset.split("/")])
