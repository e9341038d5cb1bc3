"""What changed since the approved run, or since the previous one if none is approved."""

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling.spec import specs
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.review.impact import MIX
from insurance_assets.review.movements import COLUMNS, KINDS, Movement, Movements, compare
from insurance_assets.review.results import Results
from insurance_assets.stages.data.sources import source_keys
from insurance_assets.store.changes import changes
from insurance_assets.tariff.stored import read_tariff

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
_PERIL = {"peril": columns.text("Its peril; none for the total.", nullable=True)}
MIX_STABLE = Check("mix_stable", "No factor's population stability index is above 0.1.")
PRICES_STABLE = Check("prices_stable", "Nine quotes in ten change in price by 10% or less.")


def stages(book: Book) -> list[Stage]:
    models = [spec.asset(name) for spec in specs(book) for name in ("relativities", "shapes")]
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
            schema=SCHEMA.add_columns(_PERIL) if book.perils else SCHEMA,
            compute=_compute,
            details={"mix": MIX},
            checks=(MIX_STABLE, PRICES_STABLE) if models else (MIX_STABLE,),
            lineage={"name": [("factor_levels", "factor")], "level": [("factor_levels", "level")]},
        )
    ]


def _compute(inputs: Inputs) -> Output:
    """A first run and an unchanged rerun give the same tables: no rows, and no details."""
    reference = inputs.reference_run
    shown = [*SCHEMA.columns, *(_PERIL if inputs.book.perils else ())]
    if reference is None:
        return Output(
            pl.DataFrame(schema=COLUMNS).select(shown),
            headlines={"changes": 0},
            notes=[
                "This is the book's first complete run, so there is nothing to compare it with."
            ],
        )
    causes = changes(
        reference.start, reference.manifests, inputs.run, inputs.manifests, inputs.read
    )
    moved = compare(
        Results(reference.start, inputs.reference, lambda: read_tariff(reference)),
        Results(inputs.run, inputs.table, lambda: read_tariff(inputs)),
    )
    rows = [Movement(c.kind, None, c.name, None, c.before, c.after) for c in causes]
    table = pl.concat(
        [pl.DataFrame(rows, COLUMNS, orient="row"), moved.table], how="diagonal"
    ).select(shown)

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
        change = dict(
            moved.prices.filter(figure=moved.prices["figure"][0])["statistic", "change"].rows()
        )
        low, high = change["5th percentile"], change["95th percentile"]
        message = f"Nine quotes in ten change in price by between {low:+.1%} and {high:+.1%}."
        findings.append(PRICES_STABLE.at_most(max(abs(low), abs(high)), 0.1, message))
    return findings
