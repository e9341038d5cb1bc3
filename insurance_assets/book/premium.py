"""`[premium]`: from the cost of claims to the premium that is charged."""

from typing import Literal

from pydantic import Field

from insurance_assets.book.section import Section


class Premium(Section):
    basis: Literal["market", "buyers"] = Field("market", description="Whose cost is charged.")
    fixed_expense: float = Field(0.0, ge=0, description="The expense for a year of cover.")
    variable_expense: float = Field(0.0, ge=0, lt=1, description="The share spent on expenses.")
    margin: float = Field(0.0, gt=-1, lt=1, description="The share kept as profit.")
    minimum: float = Field(0.0, ge=0, description="The least annual premium.")
    max_change: float | None = Field(
        None, ge=0, description="The greatest change from the premium in force."
    )
