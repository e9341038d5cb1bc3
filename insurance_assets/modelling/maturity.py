"""Experience as a model must see it for its rates to be at ultimate, and at the trend's date."""

from dataclasses import dataclass

import polars as pl

from insurance_assets.book import Book
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.arrays import Matrix, Vector


@dataclass(frozen=True)
class Adjusted:
    """Effective exposure, developed cost, and a log offset with columns of its standard error."""

    exposure: Vector
    amount: Vector
    excess: Vector
    offset: Vector | None = None
    offset_error: Matrix | None = None


def adjustment_inputs(book: Book, *, trended: bool = True) -> tuple[str, ...]:
    """The assets that `adjust` reads."""
    return ()


def adjust(
    inputs: Inputs, peril: str | None, response: str, rows: pl.DataFrame, *, trended: bool = True
) -> Adjusted:
    """Adjust some rows of `experience`, for one peril's model of one response."""
    suffix = f".{peril}" if peril else ""
    names = "exposure", f"claim_amount{suffix}", f"claim_excess{suffix}"
    exposure, amount, excess = (rows[name].to_numpy() for name in names)
    return Adjusted(exposure, amount, excess)
