"""The table that every model is fitted on: each kept quote with its claims, levels and fold."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.prepare.labels import find_labels
from insurance_assets.prepare.ledger import Ledger, build_ledger
from insurance_assets.prepare.levels import Coding, encode, encode_labels
from insurance_assets.prepare.split import Split, split
from insurance_assets.stages.data.factor_levels import SPLIT_SETTINGS
from insurance_assets.stages.data.sources import levels_column, load_sources, source_keys

_OUTCOMES = ("bound", "exposure", "claim_count", "claim_amount", "claim_excess")
_LARGEST_CUSTOMER = 0.05


def stages(book: Book) -> list[Stage]:
    sources = source_keys(book)
    return [
        Stage(
            key="experience",
            description="A kept quote, with its exposure, claims, levels, fold and hold-out flag.",
            inputs=(*sources, "rejected_rows", "factor_levels"),
            schema=_schema(book),
            compute=_compute,
            settings=(
                *sources,
                "factors",
                "selection.instruments",
                "selection.covariates",
                "models.large_loss_cap",
                *SPLIT_SETTINGS,
            ),
            lineage=_lineage(book),
        )
    ]


def _carried(book: Book) -> dict[str, str]:
    """The columns that come straight from the quotes: their names here, and there."""
    quotes, selection = book.quotes, book.selection
    roles = {"date": quotes.date, "price": quotes.price, "renewal": quotes.renewal}
    return {
        **{f"id.{name}": name for name in quotes.id},
        **{role: name for role, name in roles.items() if name},
        **{f"instrument.{name}": name for name in selection.instruments},
        **{f"covariate.{name}": name for name in selection.covariates},
    }


def _schema(book: Book) -> pa.DataFrameSchema:
    schema = {
        "bound": columns.flag("Whether the quote became a policy."),
        "exposure": columns.amount("Years on risk; 0 if the quote did not bind."),
        "claim_count": columns.amount("The number of claims."),
        "claim_amount": columns.amount("Their cost, up to the large-loss cap."),
        "claim_excess": columns.amount("Their cost above the cap."),
        "cluster": columns.count("The customer's number."),
        "fold": pa.Column(
            pl.Int8, pa.Check.in_range(0, book.models.folds - 1), description="The customer's fold."
        ),
        "holdout": columns.flag("Whether the customer is kept back for validation."),
    }
    carried = {
        "id": columns.text("The quote's id.", nullable=True),
        "date": pa.Column(pl.Date, nullable=True, description="The quote's date."),
        "price": columns.number("The price quoted.", nullable=True),
        "renewal": columns.flag("Whether it is a renewal offer."),
        "instrument": pa.Column(None, nullable=True, description="Moves the sale, not the risk."),
        "covariate": pa.Column(None, nullable=True, description="Known at quote, not rated on."),
    }
    schema |= {name: carried[name.partition(".")[0]] for name in _carried(book)}
    for name, factor in book.factors.items():
        schema[f"factor.{name}"] = levels_column("The level or band.")
        if factor.is_numeric:
            schema[f"bin.{name}"] = levels_column("The fine bin, for shapes.")
        if factor.kind == "linear":
            schema[f"value.{name}"] = columns.number("Units from the centre.", nullable=True)
    return pa.DataFrameSchema(schema)


def _lineage(book: Book) -> dict[str, list[tuple[str, str]]]:
    quotes = book.quotes

    def named(table: str, *names: str | None) -> list[tuple[str, str]]:
        return [(table, name) for name in names if name]

    count, amount = named("quotes", quotes.claim_count), named("quotes", quotes.claim_amount)
    if book.claims:
        count, amount = named("claims", *book.claims.id), named("claims", book.claims.amount)
    identity = named("quotes", quotes.customer) or named("quotes", *quotes.id)
    lineage = {
        "bound": named("quotes", quotes.bound, quotes.lapsed),
        "exposure": named("quotes", quotes.exposure),
        "claim_count": count,
        **dict.fromkeys(("claim_amount", "claim_excess"), amount),
        **dict.fromkeys(("cluster", "fold", "holdout"), identity),
        **{here: named("quotes", there) for here, there in _carried(book).items()},
    }
    for column in _schema(book).columns:
        prefix, _, name = column.partition(".")
        if prefix in ("factor", "bin", "value"):
            lineage[column] = [("quotes", name), ("factor_levels", "level")]
    return {column: origins for column, origins in lineage.items() if origins}


def _compute(inputs: Inputs) -> Output:
    book = inputs.book
    ledger = build_ledger(load_sources(inputs), inputs.table("rejected_rows"))
    placed = split(ledger.quotes, book)
    coding = Coding(
        *(inputs.table("factor_levels", detail) for detail in (None, "bins", "members"))
    )
    table = pl.DataFrame(
        [
            *(pl.Series(name, getattr(ledger, name)) for name in _OUTCOMES),
            *(pl.Series(name, getattr(placed, name)) for name in ("cluster", "fold", "holdout")),
            *(_carry(here, ledger.quotes[there]) for here, there in _carried(book).items()),
            *encode(ledger.quotes, coding),
        ]
    )
    return Output(
        table,
        headlines={
            "quotes": table.height,
            "policies": int(ledger.bound.sum()),
            "exposure": float(ledger.exposure.sum()),
            "claim_count": float(ledger.claim_count.sum()),
            "claim_amount": float(ledger.claim_amount.sum()),
            "holdout_share": float(placed.holdout.mean()),
        },
        notes=_notes(book, ledger, placed),
    )


def _carry(name: str, column: pl.Series) -> pl.Series:
    if name.startswith("id."):
        column = as_text(column)
    elif name.startswith(("instrument.", "covariate.")) and column.dtype != pl.Float64:
        labels = find_labels(column, np.ones(len(column)))
        column = encode_labels(column, labels.levels, labels.members)
    return column.alias(name)


def _notes(book: Book, ledger: Ledger, placed: Split) -> list[str]:
    notes = []
    if book.has_selection and ledger.bound.all():
        notes.append("Every quote binds, so there is no selection to correct for.")
    if book.responses and not book.quotes.exposure:
        notes.append("The book names no exposure column, so each policy counts as one year.")
    count = None if book.claims else book.quotes.claim_count
    if count and (blank := ledger.quotes[count].filter(ledger.bound).null_count()):
        notes.append(f"{blank:,} policies have no value in {count!r}, which is read as no claims.")
    sizes = np.bincount(placed.cluster)
    if book.quotes.customer and sizes.max() > max(100, _LARGEST_CUSTOMER * sizes.sum()):
        customer = ledger.quotes[book.quotes.customer][
            int((placed.cluster == sizes.argmax()).argmax())
        ]
        notes.append(
            f"The customer {customer!r} has {sizes.max():,} of the quotes. If that is a "
            "placeholder, list it in missing under [quotes]."
        )
    if book.has_holdout and not placed.holdout.any():
        notes.append("No quote falls in the hold-out, so there is nothing to validate on.")
    if book.has_holdout and (start := book.models.holdout_from) and book.quotes.date:
        later = (ledger.quotes[book.quotes.date] >= start).to_numpy()
        if stayed := int((later & ~placed.holdout).sum()):
            notes.append(
                f"{stayed:,} quotes dated from {start} are fitted on, because their customers "
                "were first quoted earlier and a customer stays on one side of the hold-out."
            )
    return notes
