"""Each kept quote's exposure, claims and fold, worked out once for the stages that follow."""

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.prepare.ledger import MEASURES, Ledger, build_ledger, looks_like_years
from insurance_assets.stages.data.sources import load_sources, source_keys

SPLIT_SETTINGS = ("models.holdout", "models.holdout_from", "models.folds", "models.seed")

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
            settings=(*sources, "factors", "models.large_loss_cap", *SPLIT_SETTINGS),
            lineage=_lineage(book),
        )
    ]


def load_ledger(inputs: Inputs) -> Ledger:
    """The stored ledger with its quotes, for a stage whose inputs are `quotes` and `ledger`."""
    quotes, table = inputs.table("quotes"), inputs.table("ledger")
    return Ledger(quotes if quotes.height == table.height else quotes[table["position"]], table)


def outcome_columns(book: Book) -> dict[str, pa.Column]:
    """The columns that `experience` takes from the ledger."""
    return {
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
    }
    return {column: origins for column, origins in lineage.items() if origins}


def _compute(inputs: Inputs) -> Output:
    sources = load_sources(inputs)
    accounts = build_ledger(sources, inputs.table("rejected_rows"))
    headlines = {"uncounted_cost": accounts.uncounted_cost, "policies_running": accounts.running}
    if inputs.book.quotes.exposure:
        median, believable = looks_like_years(sources)
        headlines |= {"median_exposure": median, "exposure_in_years": believable}
    steps = [
        {"step": step.step, "rows": step.rows}
        | {name: float(getattr(step, name)) for name in MEASURES[1:]}
        for step in accounts.steps
    ]
    return Output(
        accounts.table,
        details={"steps": pl.DataFrame(steps), "claims": accounts.claims},
        headlines=headlines,
    )
