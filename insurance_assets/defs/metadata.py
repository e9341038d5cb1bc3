"""What the Dagster UI shows of a stage and of each materialisation.

A user's text goes only into text and table entries, which the UI never reads as Markdown.
Dagster's database is given no person's row.
"""

import base64
import io
import re
from collections.abc import Mapping
from typing import Any

import dagster as dg
import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline.stage import Check, Stage
from insurance_assets.report.attention import in_words
from insurance_assets.store import Manifest, Store
from insurance_assets.store.approve import in_force
from insurance_assets.store.personal import draws_summaries, is_summary
from insurance_assets.store.records import plain

PACK = "signoff_pack"
_PREVIEW_ROWS = 10
_PLOT_SIZE = (800, 2400)  # pixels; the run history keeps these, the store keeps the originals


def column_schema(schema: pa.DataFrameSchema) -> dg.TableSchema:
    return dg.TableSchema(
        [
            dg.TableColumn(
                name,
                type=str(column.dtype or "any"),
                description=column.description and _escaped(column.description),
                constraints=dg.TableColumnConstraints(
                    nullable=column.nullable,
                    unique=column.unique,
                    other=[str(check.error or check.name) for check in column.checks],
                ),
            )
            for name, column in schema.columns.items()
        ]
    )


def column_lineage(stage: Stage, keys: Mapping[str, dg.AssetKey]) -> dg.TableColumnLineage:
    return dg.TableColumnLineage(
        {
            column: [dg.TableColumnDep(keys[key], name) for key, name in dict.fromkeys(origins)]
            for column, origins in stage.lineage.items()
        }
    )


def materialisation(store: Store, manifest: Manifest) -> dict[str, Any]:
    assert manifest.table is not None
    entries: dict[str, Any] = {
        name: dg.MetadataValue.text(value) if isinstance(value, str) else value
        for name, value in manifest.headlines.items()
    }
    if manifest.notes:
        entries["notes"] = dg.MetadataValue.text(" ".join(manifest.notes))
    if manifest.reused:
        entries["reused from"] = dg.MetadataValue.dagster_run(manifest.reused.split("/")[2])
    if manifest.asset == PACK:
        state = f"Run {manifest.run[:8]} awaits approval. {in_force(store, manifest.book)}"
        entries["approval"] = dg.MetadataValue.text(state)
        if points := attention(store, manifest):
            entries["needs attention"] = _preview(pl.DataFrame({"most pressing first": points}))
    for name, path in manifest.plots.items():
        entries[f"plot: {name}"] = (
            dg.MetadataValue.md(_image(store.files.read(path)))
            if draws_summaries(manifest.asset)
            else dg.MetadataValue.path(f"{store.location}/{path}")
        )
    for name, path in manifest.files.items():
        entries[name] = dg.MetadataValue.path(f"{store.location}/{path}")
    if is_summary(manifest.asset, manifest.columns):
        preview = store.tables.head(manifest.table, _PREVIEW_ROWS)
    else:
        preview = store.tables.profile(manifest.table)
    return entries | {
        "dagster/row_count": manifest.rows,
        "preview": _preview(preview),
        "table": dg.MetadataValue.path(f"{store.location}/{manifest.table}"),
        "manifest": dg.MetadataValue.path(f"{store.location}/{manifest.path}"),
    }


def attention(store: Store, pack: Manifest) -> list[str]:
    """The pack's list of what needs attention, as it is worded and ranked there."""
    if "attention" not in pack.details:
        return []
    return [in_words(point) for point in store.table_of(pack, "attention").to_dicts()]


def check_result(check: Check, manifest: Manifest) -> dg.AssetCheckResult:
    results = [result for result in manifest.checks if result.name == check.name]
    severity = dg.AssetCheckSeverity.ERROR if check.blocking else dg.AssetCheckSeverity.WARN
    if not results:
        return dg.AssetCheckResult(
            check_name=check.name, passed=True, description="Does not apply to this data."
        )
    worst = min(results, key=lambda result: result.passed)
    entries: dict[str, Any] = {"value": worst.value, "threshold": worst.threshold}
    if worst.message:
        entries["finding"] = dg.MetadataValue.text(worst.message)
    return dg.AssetCheckResult(
        check_name=check.name, passed=worst.passed, severity=severity, metadata=entries
    )


def _preview(table: pl.DataFrame) -> dg.MetadataValue:
    def cell(value: Any) -> Any:
        value = plain(value)
        if isinstance(value, float):
            return float(f"{value:.6g}")
        return value if isinstance(value, str | int | None) else str(value)

    rows = table.iter_rows(named=True)
    return dg.MetadataValue.table(
        [dg.TableRecord({name: cell(value) for name, value in row.items()}) for row in rows],
        schema=dg.TableSchema(
            [dg.TableColumn(name, str(dtype.base_type())) for name, dtype in table.schema.items()]
        ),
    )


def _image(png: bytes) -> str:
    from PIL import Image

    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail(_PLOT_SIZE, Image.Resampling.BOX)
    small = io.BytesIO()
    image.quantize(64, Image.Quantize.FASTOCTREE).save(small, "png")
    return f"![plot](data:image/png;base64,{base64.b64encode(small.getvalue()).decode()})"


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>!|~#$&])", r"\\\1", text)
