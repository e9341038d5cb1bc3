"""Recomputing a stored run, step by step, and comparing each table with the stored one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.pipeline.execute import compute
from insurance_assets.pipeline.stage import Stage
from insurance_assets.pipeline.stored import StoredInputs
from insurance_assets.store import Manifest, Run, Start, Store
from insurance_assets.store.records import plain
from insurance_assets.store.tables import from_parquet, to_parquet

RELATIVE, ABSOLUTE = 1e-6, 1e-9
Result = Literal["identical", "within tolerance", "different", "not replayed"]
_ORDER: list[Result] = ["identical", "within tolerance", "different"]


@dataclass(frozen=True)
class Outcome:
    asset: str
    result: Result
    remark: str = ""


def replay(run: Run, stages_of: Callable[[Book], Sequence[Stage]]) -> Iterator[Outcome]:
    """Each step starts from its stored inputs, so a difference shows only where it arises."""
    for asset, manifest in run.manifests.items():
        if manifest.table is None:
            yield Outcome(asset, "not replayed", "it failed, and stored no table")
        elif not manifest.inputs:
            yield Outcome(asset, "not replayed", "a stored input")
        else:
            try:
                yield Outcome(asset, *_replayed(run.store, manifest, stages_of))
            except InsuranceAssetsError as error:
                yield Outcome(asset, "different", f"it now fails: {error}")


def _replayed(
    store: Store, manifest: Manifest, stages_of: Callable[[Book], Sequence[Stage]]
) -> tuple[Result, str]:
    start = Start.read(store.files, manifest.start)
    book = Book.model_validate(start.settings)
    stage = next((s for s in stages_of(book) if s.key == manifest.asset), None)
    if stage is None or not set(stage.inputs) <= set(manifest.inputs):
        return "different", "this version has no such stage, or gives it other inputs"
    upstream = {key: store.manifest(path) for key, path in manifest.inputs.items()}
    output = compute(stage, StoredInputs(store, start, book, upstream))
    if set(output.details) != set(manifest.details):
        return "different", "it has other detail tables"

    results = [compare(store.table_of(manifest), output.table)]
    for name, table in output.details.items():
        result, remark = compare(store.table_of(manifest, name), table)
        results.append((result, remark and f"detail {name}: {remark}"))
    headlines = {name: plain(value) for name, value in output.headlines.items()}
    result, remark = compare(pl.DataFrame([manifest.headlines]), pl.DataFrame([headlines]))
    results.append((result, remark and f"headlines: {remark}"))
    return max(results, key=lambda found: _ORDER.index(found[0]))


def compare(stored: pl.DataFrame, made: pl.DataFrame) -> tuple[Result, str]:
    """Numbers may differ by ABSOLUTE + RELATIVE * |stored|; anything else must be the same."""
    if stored.width and made.width:
        made = from_parquet(to_parquet(made))
    if stored.schema != made.schema:
        return "different", "it has other columns or types"
    if stored.height != made.height:
        return "different", f"{made.height:,} rows, not {stored.height:,}"
    result: tuple[Result, str] = "identical", ""
    for old, new in zip(stored, made, strict=True):
        if old.equals(new):
            continue
        if not old.dtype.is_float() or not old.is_null().equals(new.is_null()):
            return "different", f"{old.name} differs in {old.ne_missing(new).sum():,} rows"
        before, after = old.to_numpy(), new.to_numpy()
        remark = f"{old.name} differs by up to {np.nanmax(np.abs(after - before)):.3g}"
        if not np.allclose(after, before, rtol=RELATIVE, atol=ABSOLUTE, equal_nan=True):
            return "different", remark
        result = "within tolerance", remark
    return result
