"""`[perils]`, `[development]` and `[trend]`: from recorded claims to the cost to price."""

from datetime import date as Date
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, model_validator

from insurance_assets.book.section import Labels, Names, Section, require
from insurance_assets.errors import suggestion

if TYPE_CHECKING:
    from insurance_assets.book import Book


class Development(Section):
    as_at: Date | None = Field(None, description="The day of the extract.")
    counts: Literal["estimate"] | tuple[float, ...] = Field(
        "estimate", description="The share of claims reported by the end of each month."
    )
    amounts: Literal["estimate"] | tuple[float, ...] = Field(
        "estimate", description="Factors to ultimate, by month since report."
    )
    tail: float = Field(1.0, gt=0, description="The factor beyond the oldest age seen.")


class Trend(Section):
    to: Date = Field(description="The accident date for which rates are stated.")
    frequency: Literal["estimate"] | float = Field("estimate", description="A yearly rate.")
    severity: Literal["estimate"] | float = Field("estimate", description="A yearly rate.")


class Peril(Section):
    values: Labels = Field((), description="The values of [claims] peril that belong to it.")
    claim_count: str | None = Field(None, description="The quotes' column of its claims.")
    claim_amount: str | None = Field(None, description="The quotes' column of its cost.")
    covered: str | None = Field(None, description="A SQL condition for having this cover.")
    factors: Names | None = Field(None, description="Its rating factors; by default, all.")
    large_loss_cap: Annotated[float, Field(gt=0)] | Literal["auto"] | None = Field(
        None, description="Its cap on each claim; by default, that of [models]."
    )
    development: Development | None = None
    trend: Trend | None = None

    @model_validator(mode="before")
    @classmethod
    def _values_alone(cls, given: Any) -> Any:
        return given if isinstance(given, dict | cls) else {"values": given}


def check_history(book: "Book") -> None:
    for name, peril in book.perils.items():
        for factor in peril.factors or ():
            require(
                factor in book.factors,
                f"the peril {name} names {factor!r}, which is not a factor."
                + suggestion(factor, book.factors),
            )
