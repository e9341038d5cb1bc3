"""The two blocking checks that stages get without declaring them."""

from collections import defaultdict
from collections.abc import Sequence

import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline.stage import Check, Finding, Output, Stage
from insurance_assets.store import Manifest, Start
from insurance_assets.store.files import Files
from insurance_assets.store.settings import outdated

SCHEMA = Check("schema", "The table has the columns, types and ranges of its schema.", True)
ONE_VERSION = Check(
    "one_version",
    "Every input comes from the same data, as-of date and settings as the others.",
    True,
)


def check_schema(stage: Stage, output: Output) -> Finding:
    """Hold a stage's table, and each detail table that it declares, to its schema."""
    faults = _faults(stage.schema, output.table)
    for name, schema in stage.details.items():
        if name in output.details:
            faults += [f"in {name}, {fault}" for fault in _faults(schema, output.details[name])]
    message = f"The table breaks its schema and was not stored: {'; '.join(faults)}."
    return SCHEMA.at_most(len(faults), 0, message if faults else "")


def _faults(schema: pa.DataFrameSchema, table: pl.DataFrame) -> list[str]:
    columns = schema.columns.items()
    required = [name for name, column in columns if column.required and not column.regex]
    if missing := [f"{name} is missing" for name in required if name not in table.columns]:
        return missing
    try:
        schema.validate(table, lazy=True)
    except pa.errors.SchemaErrors as errors:
        return [f"{e.schema.name or 'the table'} fails {_name(e)}" for e in errors.schema_errors]
    return []


def _name(error: pa.errors.SchemaError) -> str:
    return str(getattr(error.check, "error", None) or getattr(error.check, "name", error.check))


def check_one_version(files: Files, run: Start, ancestry: Sequence[Manifest]) -> Finding:
    versions: dict[str, dict[str, str]] = defaultdict(dict)
    for manifest in ancestry:
        versions[manifest.asset][manifest.version] = manifest.run[:8]
    faults = [
        f"{asset} differs between runs {' and '.join(runs.values())}"
        for asset, runs in versions.items()
        if len(runs) > 1
    ]
    for manifest in ancestry:
        if manifest.as_of != run.as_of:
            faults.append(f"{manifest.asset} has another as-of date ({manifest.as_of or 'none'})")
        if names := list(outdated(files, manifest, run.settings))[:3]:
            faults.append(f"{manifest.asset} was made with other settings ({', '.join(names)})")
    message = (
        f"The inputs mix versions: {'; '.join(faults[:3])}. "
        "Materialise this asset together with everything upstream of it."
    )
    return ONE_VERSION.at_most(len(faults), 0, message if faults else "")
