"""Rows, exposure, claims and cost, from what was read to what is modelled."""

import math
from datetime import date

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.history import development_of, peril_names
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.ledger import LONGEST_MEDIAN
from insurance_assets.prepare.runoff import Runoff
from insurance_assets.prepare.steps import MEASURES, NO_AMOUNT, NO_COUNT
from insurance_assets.prepare.warning_signs import MATERIAL, immaturity
from insurance_assets.stages.data.sources import source_keys

CLOSES = Check("closes", "What was read, with every change, is what is modelled.", blocking=True)
COUNTS_MATCH = Check("counts_match_amounts", "Each claim counted has an amount, and the reverse.")
IN_YEARS = Check("exposure_in_years", "Exposure does not look like days or months.")
CLAIMS_DATED = Check("claims_known_at_as_of", "No undated claim can be from after the as-of date.")
DATES_USED = Check("cover_dates_used", "No policy counts as a year while its dates go unused.")
ONE_ROW_EACH = Check("one_row_a_claim", "No claim is counted once for each of its movements.")
MATURE = Check("claims_mature", "The claims of recent periods are complete, or are developed.")

# Sums of millions of floats agree to about this share of the largest line.
_TOLERANCE = 1e-9

SCHEMA = pa.DataFrameSchema(
    {
        "step": columns.text("What was done, from read to modelled."),
        "kind": columns.text("A total, or a signed change to the one above.", "total", "change"),
        "rows": pa.Column(pl.Int64, description="Quotes."),
        "exposure": columns.number("Years on risk."),
        "claim_count": columns.number("Claims; empty if the book has only amounts.", nullable=True),
        "claim_amount": columns.number("Their cost."),
    },
    unique=["step"],
)
BY_PERIL = pa.DataFrameSchema(
    {"peril": columns.text("The peril."), **SCHEMA.columns}, unique=["peril", "step"]
)


def stages(book: Book) -> list[Stage]:
    sources = source_keys(book)
    return [
        Stage(
            key="reconciliation",
            description="A step from the rows read to the rows modelled, hold-out included.",
            inputs=(*sources, "ledger", "experience"),
            schema=SCHEMA,
            compute=_compute,
            checks=_checks(book),
            details={"by_peril": BY_PERIL},
            settings=(*sources, "perils", "development"),
            lineage={name: [("experience", name)] for name in MEASURES[1:]},
        )
    ]


def _checks(book: Book) -> tuple[Check, ...]:
    quotes, claims = book.quotes, book.claims
    dated = claims and claims.dates
    applies = {
        CLOSES: True,
        COUNTS_MATCH: book.has_counts and book.has_amounts,
        IN_YEARS: quotes.exposure and not quotes.exposure_unit,
        CLAIMS_DATED: quotes.dated_by and book.responses and not dated,
        DATES_USED: book.responses and not (quotes.exposure or quotes.end),
        ONE_ROW_EACH: claims and not claims.claim,
        MATURE: dated and quotes.dated_by and _undeveloped(book),
    }
    return tuple(check for check, needed in applies.items() if needed)


def _undeveloped(book: Book) -> list[str | None]:
    return [peril for peril in peril_names(book) if not development_of(book, peril)]


def _compute(inputs: Inputs) -> Output:
    book, facts = inputs.book, inputs.headlines("ledger")
    tables = {peril: _lines(inputs, peril) for peril in (None, *book.perils)}
    findings = {
        CLOSES: lambda: max((_closes(*pair) for pair in tables.items()), key=lambda f: f.value),
        COUNTS_MATCH: lambda: _counts_match(tables[None], facts["uncounted_cost"]),
        IN_YEARS: lambda: _in_years(facts["median_exposure"], bool(facts["exposure_in_years"])),
        CLAIMS_DATED: lambda: _claims_dated(facts["policies_running"]),
        DATES_USED: lambda: _dates_used(inputs.table("quotes", "header")),
        ONE_ROW_EACH: lambda: _one_row_each(inputs.table("claims", "header")),
        MATURE: lambda: _mature(inputs),
    }
    found = [findings[check]() for check in _checks(book)]
    if book.has_amounts and not book.has_counts:
        empty = pl.lit(None, pl.Float64)
        tables = {peril: t.with_columns(claim_count=empty) for peril, t in tables.items()}
    table = tables.pop(None)
    parts = [
        lines.select(pl.lit(peril).alias("peril"), pl.all()) for peril, lines in tables.items()
    ]
    notes = []
    if facts["earned_to"] and not inputs.as_of:
        notes.append(f"Exposure is earned to {facts['earned_to']}, the day of the extract.")
    return Output(
        table,
        details={"by_peril": pl.concat(parts)} if parts else {},
        headlines={"rows_read": table["rows"][0], **table[MEASURES].row(-1, named=True)},
        findings=found,
        notes=notes,
    )


def _lines(inputs: Inputs, peril: str | None) -> pl.DataFrame:
    """The last line is summed from the stored table, not carried down from the lines above it."""
    rows, suffix = inputs.scan("experience"), f".{peril}" if peril else ""
    rows = rows.filter(rows[f"covered{suffix}"]) if peril else rows
    names = {name: name if name == "exposure" else name + suffix for name in MEASURES[1:]}
    totals = {name: float(rows[column].to_numpy().sum()) for name, column in names.items()}
    steps = inputs.table("ledger", "steps").filter(pl.col("peril").eq_missing(peril)).drop("peril")
    lines = pl.concat(
        [
            steps,
            pl.DataFrame({"step": "modelled", "rows": rows.height, **totals}).cast(steps.schema),
        ]
    )
    is_total = pl.col("step").is_in(["read", "modelled"])
    kind = pl.when(is_total).then(pl.lit("total")).otherwise(pl.lit("change")).alias("kind")
    # A change of nothing can be a negative zero, which would be printed with its sign.
    plain = [pl.col(name).replace(-0.0, 0.0) for name in MEASURES[1:]]
    return lines.select("step", kind, "rows", *plain)


def _closes(peril: str | None, lines: pl.DataFrame) -> Finding:
    gaps = {}
    for name in MEASURES:
        *steps, modelled = lines[name]
        gaps[name] = abs(math.fsum(steps) - modelled) / max(1, *map(abs, steps))
    worst = max(gaps, key=lambda name: gaps[name])
    message = "Rows, exposure, claims and cost all reconcile."
    if gaps[worst] > _TOLERANCE:
        message = (
            f"{worst} in experience{f' for {peril}' if peril else ''} is not what the sources and "
            "the changes come to. Run the book again from its sources."
        )
    return CLOSES.at_most(gaps[worst], _TOLERANCE, message)


def _counts_match(lines: pl.DataFrame, cost: float) -> Finding:
    left_out, added = (
        abs(lines.filter(pl.col("step").str.starts_with(line))["claim_count"].to_numpy().sum())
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


def _dates_used(header: pl.DataFrame) -> Finding:
    message = "No unused dates show cover of other than a year."
    if pair := next(header["start", "column"].drop_nulls().iter_rows(), None):
        message = (
            f"Each policy counts as one year, yet {pair[0]!r} and {pair[1]!r} look like the dates "
            "of its cover. Name them as start and end under [quotes]."
        )
    return DATES_USED.at_most(bool(pair), 0, message)


def _one_row_each(header: pl.DataFrame) -> Finding:
    repeated = header.filter(pl.col("repeats") > 0)
    if repeated.is_empty():
        return ONE_ROW_EACH.at_most(0, 0, "No column shows several rows for one claim.")
    name, repeats = repeated["column", "repeats"].row(0)
    message = (
        f"{repeats:,} rows of the claims repeat an earlier {name!r}. Each row counts as a claim, "
        f'and recoveries are left out. If they are movements, set claim = "{name}" under [claims].'
    )
    return ONE_ROW_EACH.at_most(repeats, 0, message)


def _mature(inputs: Inputs) -> Finding:
    section, earned_to = inputs.book.claims, inputs.headlines("ledger")["earned_to"]
    assert section is not None
    claims, movements = (inputs.table("ledger", detail) for detail in ("claims", "movements"))
    last = date.fromisoformat(earned_to) if earned_to else movements["booked"].max()
    has_delays = bool(section.occurred and len(section.dates) > 1)
    worst, sentences = 0.0, []
    for peril in _undeveloped(inputs.book) if isinstance(last, date) else ():
        assert isinstance(last, date)
        runoff = Runoff.of(peril, last, inputs.scan("ledger"), claims, movements)
        missing, signs = immaturity(runoff, has_delays=has_delays)
        worst = max(worst, abs(missing))
        if abs(missing) > MATERIAL:
            sentences.append(
                f"{f'For {peril}, cost' if peril else 'Cost'} is about {abs(missing):.0%} too "
                f"{'low' if missing > 0 else 'high'}: of the ultimate, {signs}."
            )
    remedy = " Business that has grown lately looks better than it is. Add [development]."
    message = " ".join(sentences) + remedy if sentences else "The dates show no immature period."
    return MATURE.at_most(worst, MATERIAL, message).staking(worst)
