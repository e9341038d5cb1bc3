"""What a committee should look at before it signs, ranked by the money at stake.

The list is stored once, as a detail of the pack's asset, and everything that shows it reads that.
"""

import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline import columns
from insurance_assets.report.attention.doubts import doubts
from insurance_assets.report.attention.failed_checks import failed_checks
from insurance_assets.report.results import Results, Row
from insurance_assets.report.wording import percent, roughly

SCHEMA = pa.DataFrameSchema(
    {
        "rank": columns.count("1 is the most pressing."),
        "heading": columns.text("The point, in one sentence."),
        "detail": columns.text("What was found."),
        "remedy": columns.text("What to do."),
        "stake": columns.amount("The share of the modelled cost at stake.", nullable=True),
        "amount": columns.amount("That share, in money.", nullable=True),
        "check": columns.text("The check, or the pack's own test, that raised it."),
        "assets": columns.text("Where the evidence is."),
    },
    strict=True,
)

_TRIFLE = 0.001  # of the cost: a smaller share would be written as 0.0%


def attention(results: Results, verdicts: pl.DataFrame) -> pl.DataFrame:
    """List every failed check, and the doubts that only the whole run shows.

    Parameters
    ----------
    results
        The run.
    verdicts
        Each factor's verdict in each model.

    Returns
    -------
    polars.DataFrame
        A row for each point, the most pressing first, as `SCHEMA` describes.
    """
    points = [*failed_checks(results), *doubts(results, verdicts)]
    cost = results.costs[None] if results.book.has_amounts else None
    rows = [
        vars(point)
        | {
            "rank": rank,
            "assets": ", ".join(point.assets),
            "amount": None if point.stake is None or cost is None else point.stake * cost,
        }
        for rank, point in enumerate(sorted(points, key=lambda point: point.order), start=1)
    ]
    return pl.DataFrame(rows, {name: column.dtype.type for name, column in SCHEMA.columns.items()})


def at_stake(point: Row) -> str:
    """A point's stake as a sentence, which is empty if it was not measured."""
    if not point["stake"]:
        return ""
    share = percent(point["stake"]) if point["stake"] >= _TRIFLE else f"under {percent(_TRIFLE)}"
    if point["amount"] is None:
        return f"At stake: {share} of the claims."
    return f"At stake: {roughly(point['amount'])}, or {share} of the cost."


def in_words(point: Row) -> str:
    """A row of the list as one paragraph, as the pack has it."""
    parts = point["heading"], point["detail"], point["remedy"], at_stake(point)
    return " ".join(filter(None, parts))
