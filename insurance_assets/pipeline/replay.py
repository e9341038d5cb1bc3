"""Recomputing a stored run, step by step, and comparing each table with the stored one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.pipeline.execute import compute
from insurance_assets.pipeline.guards import ONE_VERSION, SCHEMA
from insurance_assets.pipeline.stage import Output, Stage
from insurance_assets.pipeline.stored import StoredInputs
from insurance_assets.store import ErasedError, Manifest, Run, Start, Store
from insurance_assets.store.changes import changes_since
from insurance_assets.store.records import plain
from insurance_assets.store.settings import stored_book
from insurance_assets.store.tables import from_parquet, to_parquet

RELATIVE, ABSOLUTE = 1e-6, 1e-9
Result = Literal["identical", "within tolerance", "different", "not replayed"]
_ORDER: list[Result] = ["identical", "within tolerance", "different"]
ERASED = "it needs rows that were erased"
RESHAPED = "this version makes it from other inputs, or not at all"
_CHECKS = {"name": pl.String, "passed": pl.Boolean, "value": pl.Float64, "threshold": pl.Float64}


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
            except ErasedError:
                yield Outcome(asset, "not replayed", ERASED)
            except InsuranceAssetsError as error:
                yield Outcome(asset, "different", f"it now fails: {error}")
            except (LookupError, pl.exceptions.PolarsError):
                if not changes_since(manifest, run.store.files.read):
                    raise
                yield Outcome(asset, "not replayed", RESHAPED)


def _replayed(
    store: Store, manifest: Manifest, stages_of: Callable[[Book], Sequence[Stage]]
) -> tuple[Result, str]:
    start = Start.read(store.files, manifest.start)
    book = stored_book(start.settings)
    stage = next((s for s in stages_of(book) if s.key == manifest.asset), None)
    # A later version may take an input that was then only an ancestor.
    upstream = {key: store.manifest(path) for key, path in manifest.inputs.items()}
    upstream = {m.asset: m for m in store.ancestry(upstream.values())} | upstream
    if stage is None or not set(stage.inputs) <= set(upstream):
        return "not replayed", RESHAPED
    inputs = StoredInputs(store, start, book, {key: upstream[key] for key in stage.inputs})
    output = compute(stage, inputs)

    headlines = {name: plain(value) for name, value in output.headlines.items()}
    results = {"": compare(store.table_of(manifest), output.table)}
    for name, table in output.details.items():
        if name in manifest.details:
            results[f"detail {name}: "] = compare(store.table_of(manifest, name), table)
    results["headlines: "] = compare(pl.DataFrame([manifest.headlines]), pl.DataFrame([headlines]))
    results["checks: "] = _compare_checks(manifest, output)
    if odd := set(output.details) ^ set(manifest.details):
        results["details: "] = "different", f"only one side has {', '.join(sorted(odd))}"
    part, (result, remark) = max(results.items(), key=lambda item: _ORDER.index(item[1][0]))
    if result == "different" and inputs.missed_erased:
        return "not replayed", ERASED
    return result, remark and part + remark


def _compare_checks(manifest: Manifest, output: Output) -> tuple[Result, str]:
    guards = SCHEMA.name, ONE_VERSION.name
    stored = [(c.name, c.passed, c.value, c.threshold) for c in manifest.checks]
    stored = [row for row in stored if row[0] not in guards]
    made = [
        (f.check.name, bool(f.passed), plain(f.value), plain(f.threshold)) for f in output.findings
    ]
    if odd := {row[:2] for row in stored} ^ {row[:2] for row in made}:
        return "different", f"another result for {', '.join(sorted({name for name, _ in odd}))}"
    return compare(*(pl.DataFrame(rows, _CHECKS, orient="row") for rows in (stored, made)))


def compare(stored: pl.DataFrame, made: pl.DataFrame) -> tuple[Result, str]:
    """Numbers may differ by ABSOLUTE + RELATIVE * |stored|; anything else must be the same."""
    if stored.width and made.width:
        made = from_parquet(to_parquet(made))
    if stored.height != made.height:
        return "different", f"{made.height:,} rows, not {stored.height:,}"
    results = [_compare_columns(old, made[old.name]) for old in stored if old.name in made]
    if odd := set(stored.columns) ^ set(made.columns):
        results.append(("different", f"only one side has {', '.join(sorted(odd))}"))
    return _worst(results)


def _compare_columns(old: pl.Series, new: pl.Series) -> tuple[Result, str]:
    if old.dtype != new.dtype:
        return "different", f"{old.name} has another type"
    if old.equals(new):
        return "identical", ""
    if old.is_null().equals(new.is_null()):
        if isinstance(old.dtype, pl.Struct):
            return compare(old.struct.unnest(), new.struct.unnest())
        if isinstance(old.dtype, pl.Array):
            return _compare_columns(old.arr.to_list(), new.arr.to_list())
        if isinstance(old.dtype, pl.List) and old.list.len().equals(new.list.len()):
            return _compare_columns(old.explode(), new.explode())
        if old.dtype.is_float():
            before, after = old.to_numpy(), new.to_numpy()
            close = np.allclose(after, before, rtol=RELATIVE, atol=ABSOLUTE, equal_nan=True)
            remark = f"{old.name} differs by up to {np.nanmax(np.abs(after - before)):.3g}"
            return "within tolerance" if close else "different", remark
    return "different", f"{old.name} differs in {old.ne_missing(new).sum():,} rows"


def _worst(results: Sequence[tuple[Result, str]]) -> tuple[Result, str]:
    return max(results, key=lambda found: _ORDER.index(found[0]), default=("identical", ""))
