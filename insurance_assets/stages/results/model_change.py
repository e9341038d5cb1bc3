"""What changed since the approved run, or since the previous one if none is approved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.review.movements import COLUMNS, KINDS, Movement, Movements, compare
from insurance_assets.stages.data.sources import source_keys
from insurance_assets.store import Start
from insurance_assets.store.changes import changes

CAUSES = ("data", "settings", "code", "packages")

SCHEMA = pa.DataFrameSchema(
    {
        "kind": columns.text("What sort of thing changed.", *CAUSES, *KINDS),
        "response": columns.text("The model or price that it is part of.", nullable=True),
        "name": columns.text("The file, setting, factor or statistic."),
        "level": columns.text("The factor's level or bin.", nullable=True),
        "before": columns.text("In the reference run.", nullable=True),
        "after": columns.text("In this run.", nullable=True),
    }
)
MIX_STABLE = Check("mix_stable", "No factor's population stability index is above 0.1.")
PRICES_STABLE = Check("prices_stable", "Nine quotes in ten change in price by 10% or less.")


def stages(book: Book) -> list[Stage]:
    models = [
        f"{r}/{table}" for r in book.responses for table in ("relativities", "dispersion", "shapes")
    ]
    return [
        Stage(
            key="model_change",
            description="A change since the approved run, else since the previous one.",
            inputs=(
                *source_keys(book),
                "rejected_rows",
                "factor_levels",
                *models,
                *(["prices"] if models else []),
            ),
            schema=SCHEMA,
            compute=_compute,
            checks=(MIX_STABLE, PRICES_STABLE) if models else (MIX_STABLE,),
            lineage={"name": [("factor_levels", "factor")], "level": [("factor_levels", "level")]},
        )
    ]


@dataclass(frozen=True)
class _Side:
    start: Start
    _table: Callable[[str, str | None], Any]
    _headlines: Callable[[str], Mapping[str, Any]]

    def table(self, key: str, detail: str | None = None) -> pl.DataFrame:
        return self._table(key, detail)

    def headlines(self, key: str) -> Mapping[str, Any]:
        return self._headlines(key)


def _compute(inputs: Inputs) -> Output:
    """A first run and an unchanged rerun give the same tables: no rows, and no details."""
    reference = inputs.reference_run
    if reference is None:
        return Output(
            pl.DataFrame(schema=COLUMNS),
            headlines={"changes": 0},
            notes=[
                "This is the book's first complete run, so there is nothing to compare it with."
            ],
        )
    causes = changes(
        reference.start, reference.manifests, inputs.run, inputs.manifests, inputs.read
    )
    moved = compare(
        _Side(reference.start, inputs.reference, reference.headlines),
        _Side(inputs.run, inputs.table, inputs.headlines),
    )
    rows = [Movement(c.kind, None, c.name, None, c.before, c.after) for c in causes]
    table = pl.concat([pl.DataFrame(rows, COLUMNS, orient="row"), moved.table])

    which = "approved" if inputs.run.reference_approved else "previous"
    differing = [cause for cause in CAUSES if cause in table["kind"]]
    since = f"Since the {which} run, {reference.id[:8]},"
    notes = [
        f"{since} there are changes in: {', '.join(differing)}."
        if differing
        else f"{since} the data, settings and code are unchanged.",
        *(
            moved.sentences
            or [
                "The model has not moved."
                if inputs.book.responses
                else "The mix of business has not shifted."
            ]
        ),
    ]
    details = {"mix": moved.mix} | ({} if moved.prices is None else {"prices": moved.prices})
    return Output(
        table,
        details=details if table.height else {},
        headlines={"changes": table.height},
        findings=_findings(moved),
        notes=notes,
    )


def _findings(moved: Movements) -> list[Finding]:
    findings = []
    if moved.mix.height:
        factor, index, level, before, after = moved.mix.sort(
            "stability_index", maintain_order=True
        ).row(-1)
        message = (
            f"The mix of business has moved most in {factor}: "
            f"{level} went from {before:.1%} to {after:.1%} of it."
        )
        findings.append(
            MIX_STABLE.at_most(index, 0.1, message if index else "The mix is the same.")
        )
    if moved.prices is not None:
        change = dict(moved.prices.select("statistic", "change").rows())
        low, high = change["5th percentile"], change["95th percentile"]
        message = f"Nine quotes in ten change in price by between {low:+.1%} and {high:+.1%}."
        findings.append(PRICES_STABLE.at_most(max(abs(low), abs(high)), 0.1, message))
    return findings
