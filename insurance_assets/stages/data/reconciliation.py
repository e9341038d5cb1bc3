"""Rows, exposure, claims and cost, from what was read to what is modelled."""

import math
from dataclasses import asdict

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.ledger import (
    LONGEST_MEDIAN,
    MEASURES,
    NO_AMOUNT,
    NO_COUNT,
    Step,
)

CLOSES = Check("closes", "What was read, with every change, is what is modelled.", blocking=True)
COUNTS_MATCH = Check("counts_match_amounts", "Each claim counted has an amount, and the reverse.")
IN_YEARS = Check("exposure_in_years", "Exposure does not look like days or months.")
CLAIMS_DATED = Check("claims_known_at_as_of", "No undated claim can be from after the as-of date.")

_TOLERANCE = 1e-9

SCHEMA = pa.DataFrameSchema(
    {
        "step": columns.text("What was done, from read to modelled."),
        "kind": columns.text("A total, or a signed change to the one above.", "total", "change"),
        "rows": pa.Column(pl.Int64, description="Quotes."),
        "exposure": columns.number("Years on risk."),
        "claim_count": columns.number("Claims."),
        "claim_amount": columns.number("Their cost."),
    },
    unique=["step"],
)


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            key="reconciliation",
            description="A step from the rows read to the rows modelled, hold-out included.",
            inputs=("ledger", "experience"),
            schema=SCHEMA,
            compute=_compute,
            checks=_checks(book),
            settings=("quotes", "claims"),
            lineage={name: [("experience", name)] for name in MEASURES[1:]},
        )
    ]


def _checks(book: Book) -> tuple[Check, ...]:
    applies = {
        CLOSES: True,
        COUNTS_MATCH: book.has_counts and book.has_amounts,
        IN_YEARS: book.quotes.exposure and not book.quotes.exposure_unit,
        CLAIMS_DATED: book.quotes.date
        and book.responses
        and not (book.claims and book.claims.date),
    }
    return tuple(check for check, needed in applies.items() if needed)


def _compute(inputs: Inputs) -> Output:
    experience, facts = inputs.table("experience"), inputs.headlines("ledger")
    steps = [Step(**line) for line in inputs.table("ledger", "steps").to_dicts()]
    # The last line is summed from the stored table, not carried down from the lines above it.
    totals = [float(experience[name].to_numpy().sum()) for name in MEASURES[1:]]
    modelled = Step("modelled", experience.height, *totals)
    table = pl.DataFrame(
        [
            {"step": step.step, "kind": "total" if step.step in ("read", "modelled") else "change"}
            | {"rows": step.rows}
            | {name: float(getattr(step, name)) + 0.0 for name in MEASURES[1:]}
            for step in (*steps, modelled)
        ]
    )
    checks = _checks(inputs.book)
    findings = [_closes(steps, modelled)]
    if COUNTS_MATCH in checks:
        findings.append(_counts_match(steps, facts["uncounted_cost"]))
    if IN_YEARS in checks:
        findings.append(_in_years(facts["median_exposure"], bool(facts["exposure_in_years"])))
    if CLAIMS_DATED in checks:
        findings.append(_claims_dated(facts["policies_running"]))
    headlines = {name: value for name, value in asdict(modelled).items() if name != "step"}
    return Output(table, headlines={"rows_read": steps[0].rows, **headlines}, findings=findings)


def _closes(steps: list[Step], modelled: Step) -> Finding:
    gaps = {}
    for name in MEASURES:
        lines = [getattr(step, name) for step in steps]
        gap = math.fsum(lines) - getattr(modelled, name)
        gaps[name] = abs(gap) / max(1, *map(abs, lines))
    worst = max(gaps, key=lambda name: gaps[name])
    message = "Rows, exposure, claims and cost all reconcile."
    if gaps[worst] > _TOLERANCE:
        message = (
            f"{worst} in experience is not what the sources and the changes come to. "
            "Run the book again from its sources."
        )
    return CLOSES.at_most(gaps[worst], _TOLERANCE, message)


def _counts_match(steps: list[Step], cost: float) -> Finding:
    left_out, added = (
        abs(sum(step.claim_count for step in steps if step.step.startswith(line)))
        for line in (NO_AMOUNT, NO_COUNT)
    )
    sentences = []
    if left_out:
        sentences.append(f"{left_out:,.0f} claims have no amount, and are left out of the counts.")
    if added:
        sentences.append(f"{added:,.0f} amounts, totalling {cost:,.2f}, have no count and get one.")
    message = " ".join(sentences) or "Counts and amounts agree."
    return COUNTS_MATCH.at_most(left_out + added, 0, message)


def _in_years(median: float, believable: bool) -> Finding:
    message = f"The median exposure is {median:,.4g}."
    if not believable:
        unit = "days" if median > 25 else "months"
        message += (
            f' That looks like {unit}, but is read as years. Set exposure_unit = "{unit}" under '
            '[quotes], or "years" if it is right.'
        )
    return Finding(IN_YEARS, believable, median, LONGEST_MEDIAN, message)


def _claims_dated(running: int) -> Finding:
    message = "No policy runs past the as-of date."
    if running:
        message = (
            f"{running:,} policies run past the as-of date, and their claims have no dates. "
            "They keep their whole exposure and all their claims, so that frequency is not "
            "distorted. To cut both at the date, give a claims file with date under [claims]."
        )
    return CLAIMS_DATED.at_most(running, 0, message)
