"""Each kept quote's exposure, claims and fold, worked out once for the stages that follow."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.history import Peril
from insurance_assets.book.sources import Quotes
from insurance_assets.ingest.roles import kinds_behind
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.prepare.derive import prepared
from insurance_assets.prepare.ledger import Ledger, build_ledger, has_cover_dates, looks_like_years
from insurance_assets.stages.data.sources import load_sources, source_keys

SPLIT_SETTINGS = ("models.holdout", "models.holdout_from", "models.folds", "models.seed")
HISTORY_SETTINGS = ("derived", "perils", "development", "trend")

CLAIMS = pa.DataFrameSchema(
    {
        "row": columns.count("The row of experience that it is on."),
        "peril": columns.text("Its peril, in a book with perils.", nullable=True),
        "count": columns.amount("1, or the number of claims in a policy's total."),
        "amount": columns.amount("Its cost, before the cap."),
        "excess": columns.amount("The part of that above the cap."),
        "file": columns.text("The file that it is in."),
        "source_row": columns.count("Its first row there."),
        "claim": columns.text("Its id, if the book names one.", nullable=True),
        "number": columns.count("The key that it shares with its movements."),
    }
)
MOVEMENTS = pa.DataFrameSchema(
    {
        "number": columns.count("The key of its claim, which may have come to nothing."),
        "row": columns.count("The row of experience that it is on."),
        "peril": columns.text("Its peril, in a book with perils.", nullable=True),
        "occurred": pa.Column(pl.Date, nullable=True, description="The day of loss."),
        "reported": pa.Column(pl.Date, nullable=True, description="When the claim was first seen."),
        "booked": pa.Column(pl.Date, nullable=True, description="The day of the movement."),
        "amount": columns.number("The change in the claim's cost."),
    }
)
STEPS = pa.DataFrameSchema(
    {
        "peril": columns.text("The peril, or none for the whole book.", nullable=True),
        "step": columns.text("What was read, or a signed change to it."),
        "rows": pa.Column(pl.Int64, description="Quotes."),
        "exposure": columns.number("Years on risk."),
        "claim_count": columns.number("Claims."),
        "claim_amount": columns.number("Their cost."),
    }
)


def stages(book: Book) -> list[Stage]:
    sources = source_keys(book)
    position = columns.count("Its position among all the quotes that were read.")
    return [
        Stage(
            key="ledger",
            description="A kept quote, with its exposure, claims, fold and hold-out flag.",
            inputs=(*sources, "rejected_rows"),
            schema=pa.DataFrameSchema({**outcome_columns(book), "position": position}),
            compute=_compute,
            settings=(
                *sources,
                *HISTORY_SETTINGS,
                "factors",
                "models.large_loss_cap",
                *SPLIT_SETTINGS,
            ),
            lineage=_lineage(book),
            details={"steps": STEPS, "claims": CLAIMS, "movements": MOVEMENTS},
        )
    ]


def load_ledger(inputs: Inputs) -> Ledger:
    """The stored ledger with its quotes, for a stage whose inputs are `quotes` and `ledger`."""
    quotes, table = prepared(inputs.book, inputs.scan("quotes")), inputs.scan("ledger")
    if quotes.height == table.height:
        return Ledger(quotes, table)
    kept = np.zeros(quotes.height, bool)
    kept[table["position"].to_numpy()] = True
    return Ledger(quotes.filter(kept), table)


def from_quotes(book: Book, *names: str | None) -> list[tuple[str, str]]:
    """The lineage of some columns of the quotes: for a derived one, those that it is made from."""
    return [("quotes", name) for name in kinds_behind(book, filter(None, names))]


def outcome_columns(book: Book) -> dict[str, pa.Column]:
    """The columns that `experience` takes from the ledger."""
    schema = {
        "row": columns.count("The key of every table with a row for each kept quote."),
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
    for name in book.perils:
        schema |= {
            f"claim_count.{name}": columns.amount("The number of this peril's claims."),
            f"claim_amount.{name}": columns.amount("Their cost, up to its cap."),
            f"claim_excess.{name}": columns.amount("Their cost above it."),
            f"covered.{name}": columns.flag("Whether the quote has this peril's cover."),
        }
    if has_cover_dates(book):
        schema |= {
            "start": pa.Column(pl.Date, nullable=True, description="The first day of cover."),
            "end": pa.Column(pl.Date, nullable=True, description="The first day not earned."),
        }
    return schema


def _lineage(book: Book) -> dict[str, list[tuple[str, str]]]:
    quotes, claims = book.quotes, book.claims
    identity = from_quotes(book, quotes.customer) or from_quotes(book, *quotes.id)
    lineage = {
        "bound": from_quotes(book, quotes.bound, quotes.lapsed),
        "exposure": from_quotes(book, quotes.exposure, quotes.start, quotes.end),
        **dict.fromkeys(("cluster", "fold", "holdout"), identity),
    }
    groups: dict[str, list[Peril | Quotes]] = {"": [*book.perils.values()] or [quotes]}
    groups |= {f".{name}": [peril] for name, peril in book.perils.items()}
    for suffix, holders in groups.items():
        count = from_quotes(book, *(holder.claim_count for holder in holders))
        amount = from_quotes(book, *(holder.claim_amount for holder in holders))
        if claims:
            count = [("claims", name) for name in (*claims.id, claims.claim, claims.peril) if name]
            amount = [("claims", name) for name in (claims.amount, claims.reserve) if name]
        lineage[f"claim_count{suffix}"] = count
        lineage[f"claim_amount{suffix}"] = lineage[f"claim_excess{suffix}"] = amount
    return {column: origins for column, origins in lineage.items() if origins}


def _compute(inputs: Inputs) -> Output:
    sources = load_sources(inputs)
    accounts = build_ledger(sources, inputs.table("rejected_rows"))
    headlines: dict[str, float | str | None] = {
        "uncounted_cost": accounts.uncounted_cost,
        "policies_running": accounts.running,
        "earned_to": accounts.earned_to.isoformat() if accounts.earned_to else None,
        **{cap_headline(peril): cap for peril, cap in accounts.caps.items()},
    }
    if inputs.book.quotes.exposure:
        median, believable = looks_like_years(sources)
        headlines |= {"median_exposure": median, "exposure_in_years": believable}
    details = {"steps": accounts.steps, "claims": accounts.claims}
    if accounts.movements is not None:
        details["movements"] = accounts.movements
    return Output(accounts.table, details=details, headlines=headlines)


def cap_headline(peril: str | None) -> str:
    """The headline that gives a peril's cap, if it has one."""
    return f"large_loss_cap.{peril}" if peril else "large_loss_cap"
