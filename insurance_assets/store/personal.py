"""Which of a step's files may hold people's rows. All may, but those known to be summaries."""

import re
from collections.abc import Iterable

from insurance_assets.store.records import Manifest
from insurance_assets.store.runs import Store

# Assets are listed by the last part of their key. These are about levels, models or the whole book.
_SUMMARIES = frozenset(
    {
        "factor_levels",
        "reconciliation",
        "hindsight",
        "development",
        "trend",
        "selection_test",
        "market_means",
        "sensitivity",
        "price_effects",
        "penalty_path",
        "elastic_net",
        "relativities",
        "tariff",
        "factor_tests",
        "dispersion",
        "shapes",
        "validation",
        "cost_bridge",
        "scenarios",
        "dislocation",
        "monitoring",
        "model_change",
        "signoff_pack",
    }
)
# These have a row for each quote, and beside it the summaries named. Their plots and files are
# summaries too.
_ROWS_WITH_SUMMARIES = {
    "quotes": {"sources", "header"},
    "claims": {"sources", "header"},
    "rejected_rows": {"summary"},
    "ledger": {"steps"},
    "experience": set(),
    "frame": set(),
    "propensity": {"calibration", "overlap", "balance"},
    "prices": {"base_rates", "spread", "build_up", "ranges", "curve"},
}
# A column of one of these names marks a table of people's rows, whichever asset it belongs to.
_KEY = re.compile(r"row|source_row|customer|claim|id\..*")


def is_summary(asset: str, columns: Iterable[str], detail: str | None = None) -> bool:
    """Whether an asset's table, or a detail table, is known to hold no person's row."""
    name = asset.rpartition("/")[2]
    known = name in _SUMMARIES or detail in _ROWS_WITH_SUMMARIES.get(name, ())
    return known and not any(_KEY.fullmatch(column) for column in columns)


def draws_summaries(asset: str) -> bool:
    """Whether an asset's plots and files are known to show no person's row."""
    name = asset.rpartition("/")[2]
    return name in _SUMMARIES or name in _ROWS_WITH_SUMMARIES


def personal_files(store: Store, manifest: Manifest) -> dict[str, str]:
    """What each of a step's files that may hold people's rows is, by its path."""
    asset, found = manifest.asset, {}
    if manifest.table and not is_summary(asset, manifest.columns):
        found[manifest.table] = f"The table of {asset}"
    for name, path in manifest.details.items():
        columns = store.tables.columns(path) if store.files.holds(path) else ["row"]
        if not is_summary(asset, columns, name):
            found[path] = f"The detail {name} of {asset}"
    if not draws_summaries(asset):
        others = manifest.plots | manifest.files
        found |= {path: f"The file {name} of {asset}" for name, path in others.items()}
    return found
