"""The table that every model is fitted on: each kept quote with its claims, levels and fold."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.derive import holds
from insurance_assets.prepare.labels import find_labels
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.ledger import Ledger
from insurance_assets.prepare.levels import Coding, encode, encode_labels
from insurance_assets.prepare.warning_signs import unknown_codes
from insurance_assets.stages.data.ledger import CLAIMS, from_quotes, load_ledger, outcome_columns
from insurance_assets.stages.data.sources import levels_column

NO_CODES = Check("no_unknown_codes", "No numeric factor holds what looks like a code for unknown.")

# Where a claim is in its file stays in the ledger, so that appending rows leaves this unchanged.
_PLACES = ["file", "source_row", "number"]
# One customer with more than this share of the quotes is likelier a placeholder than a fleet.
_LARGEST_CUSTOMER = 0.05


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            key="experience",
            description="A kept quote, with its exposure, claims, levels, fold and hold-out flag.",
            inputs=("quotes", "ledger", "factor_levels"),
            schema=_schema(book),
            compute=_compute,
            checks=(NO_CODES,),
            details={"claims": CLAIMS.remove_columns(_PLACES)},
            settings=(
                "quotes",
                "derived",
                "scenarios",
                "selection.risk",
                "selection.review",
                "factors",
                "selection.instruments",
                "selection.covariates",
                "tariff.current",
            ),
            lineage=_lineage(book),
        )
    ]


def _carried(book: Book) -> dict[str, str]:
    """The columns that come straight from the quotes: their names here, and there."""
    quotes, selection = book.quotes, book.selection
    roles = {"date": quotes.dated_by, "price": quotes.price, "renewal": quotes.renewal}
    roles |= {"current": book.tariff.current, "risk": selection.risk, "review": selection.review}
    return {
        **{f"id.{name}": name for name in quotes.id},
        **{role: name for role, name in roles.items() if name},
        **{f"instrument.{name}": name for name in selection.instruments},
        **{f"covariate.{name}": name for name in selection.covariates},
    }


def _conditions(book: Book) -> dict[str, str]:
    return {f"scenario.{name}": s.where for name, s in book.scenarios.items() if s.where}


def _schema(book: Book) -> pa.DataFrameSchema:
    schema = outcome_columns(book)
    carried = {
        "id": columns.text("The quote's id.", nullable=True),
        "date": pa.Column(pl.Date, nullable=True, description="The quote's date."),
        "price": columns.number("The price quoted.", nullable=True),
        "current": columns.number("The annual premium in force.", nullable=True),
        "risk": columns.text("Which of the customer's risks it is for.", nullable=True),
        "review": columns.text("The period whose loading it has.", nullable=True),
        "renewal": columns.flag("Whether it is a renewal offer."),
        "instrument": pa.Column(None, nullable=True, description="Moves the sale, not the risk."),
        "covariate": pa.Column(None, nullable=True, description="Known at quote, not rated on."),
    }
    schema |= {name: carried[name.partition(".")[0]] for name in _carried(book)}
    schema |= dict.fromkeys(_conditions(book), columns.flag("Whether the scenario reprices it."))
    for name, factor in book.factors.items():
        schema[f"factor.{name}"] = levels_column("The level or band.")
        if factor.is_numeric:
            schema[f"bin.{name}"] = levels_column("The fine bin, for shapes.")
        if factor.kind == "linear":
            schema[f"value.{name}"] = columns.number("Units from the centre.", nullable=True)
    return pa.DataFrameSchema(schema)


def _lineage(book: Book) -> dict[str, list[tuple[str, str]]]:
    lineage = {name: [("ledger", name)] for name in outcome_columns(book)}
    lineage |= {here: from_quotes(book, there) for here, there in _carried(book).items()}
    for column in _schema(book).columns:
        prefix, _, name = column.partition(".")
        if prefix in ("factor", "bin", "value"):
            lineage[column] = [*from_quotes(book, name), ("factor_levels", "level")]
    return lineage


def _compute(inputs: Inputs) -> Output:
    book = inputs.book
    ledger = load_ledger(inputs)
    coding = Coding(
        *(inputs.table("factor_levels", detail) for detail in (None, "bins", "members"))
    )
    # The order keeps the peak of memory low: the steps that need the most room come first.
    finding, notes = _no_codes(book, ledger.quotes), _notes(book, ledger)
    coded, carried = encode(ledger.quotes, coding), _carried(book)
    read = ledger.quotes.select(*carried.values())
    table = pl.DataFrame(
        [
            *ledger.table.select(*outcome_columns(book)),
            *(_carry(here, read[there]) for here, there in carried.items()),
            *(pl.Series(n, holds(ledger.quotes, sql)) for n, sql in _conditions(book).items()),
            *coded,
        ]
    )
    exposure, count, amount = (
        float(table[name].to_numpy().sum()) for name in ("exposure", "claim_count", "claim_amount")
    )
    return Output(
        table,
        details={"claims": inputs.table("ledger", "claims").drop(_PLACES)},
        headlines={
            "quotes": table.height,
            "policies": int(table["bound"].sum()),
            "exposure": exposure,
            "claim_count": count if book.has_counts or not book.has_amounts else None,
            "claim_amount": amount,
            "holdout_share": int(table["holdout"].sum()) / table.height,
        },
        findings=[finding],
        notes=notes,
    )


def _no_codes(book: Book, quotes: LazyTable) -> Finding:
    """A range says which values are real, so a factor that has one is not questioned."""
    sentences = [
        f"{name} is {value:.15g} on {count:,} quotes, which looks like a code for unknown and is "
        f"priced as a real value. Give that factor missing = [{value:.15g}], or a range if it is "
        "real."
        for name, factor in book.factors.items()
        if factor.is_numeric and not factor.range
        for value, count in unknown_codes(quotes[name]).items()
    ]
    message = " ".join(sentences) or "No value looks like a code for unknown."
    return NO_CODES.at_most(len(sentences), 0, message)


def _carry(name: str, column: pl.Series) -> pl.Series:
    if name.startswith("id.") or name in ("risk", "review"):
        column = as_text(column)
    elif name.startswith(("instrument.", "covariate.")) and column.dtype != pl.Float64:
        labels = find_labels(column)
        column = encode_labels(column, labels.levels, labels.members)
    return column.alias(name)


def _notes(book: Book, ledger: Ledger) -> list[str]:
    notes, bound = [], ledger.table["bound"]
    cluster, holdout = (ledger.table[name].to_numpy() for name in ("cluster", "holdout"))
    if book.has_selection and bound.all():
        notes.append("Every quote binds, so there is no selection to correct for.")
    if book.responses and not (book.quotes.exposure or book.quotes.end):
        notes.append("The book names no exposure column, so each policy counts as one year.")
    count = None if book.claims else book.quotes.claim_count
    if count and (blank := ledger.quotes[count].filter(bound).null_count()):
        notes.append(f"{blank:,} policies have no value in {count!r}, which is read as no claims.")
    sizes = np.bincount(cluster)
    if book.quotes.customer and sizes.max() > max(100, _LARGEST_CUSTOMER * sizes.sum()):
        first = int((cluster == sizes.argmax()).argmax())
        customer = ledger.quotes[book.quotes.customer][first]
        notes.append(
            f"The customer {customer!r} has {sizes.max():,} of the quotes. If that is "
            "a placeholder, list it in missing under [quotes]."
        )
    if book.has_holdout and not holdout.any():
        notes.append("No quote falls in the hold-out, so there is nothing to validate on.")
    if book.has_holdout and (start := book.models.holdout_from) and book.quotes.dated_by:
        later = (ledger.quotes[book.quotes.dated_by] >= start).to_numpy()
        if stayed := int((later & ~holdout).sum()):
            notes.append(
                f"{stayed:,} quotes dated from {start} are fitted on, because their customers "
                "were first quoted earlier and a customer stays on one side of the hold-out."
            )
    return notes
