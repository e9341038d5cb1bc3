"""`[premium]`: from the cost of claims to the premium that is charged."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from insurance_assets.book.section import Section, require

if TYPE_CHECKING:
    from insurance_assets.book import Book


class Premium(Section):
    basis: Literal["market", "buyers"] = Field("market", description="Whose cost is charged.")
    fixed_expense: float = Field(0.0, ge=0, description="The expense for a year of cover.")
    variable_expense: float = Field(0.0, ge=0, lt=1, description="The share spent on expenses.")
    margin: float = Field(0.0, gt=-1, lt=1, description="The share kept as profit.")
    minimum: float = Field(0.0, ge=0, description="The least annual premium.")
    max_change: float | None = Field(
        None, ge=0, description="The greatest change from the premium in force."
    )

    @model_validator(mode="after")
    def _leaves_room_for_claims(self) -> Self:
        require(
            self.variable_expense + self.margin < 1,
            "variable_expense and margin take the whole premium; they are shares, such as 0.15",
        )
        return self


def current_premium(book: "Book") -> str | None:
    """The column of the annual premium in force, if there is one."""
    return book.tariff.current or book.quotes.price


def check_premium(book: "Book") -> None:
    responses = set(book.responses)
    require(
        book.premium == Premium()
        or "pure_premium" in responses
        or {"frequency", "severity"} <= responses,
        "[premium] needs a cost to start from: model pure_premium, or frequency and severity",
    )
    require(
        book.premium.max_change is None or current_premium(book),
        "[premium] max_change needs the premium in force: name its column as [tariff] current",
    )
