"""`[models]` and `[tariff]`: how the models are fitted, and the tariff built from them."""

from datetime import date as Date
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from insurance_assets.book.section import (
    Names,
    Section,
    as_list,
)

Response = Literal["frequency", "severity", "pure_premium"]


class Models(Section):
    responses: Annotated[tuple[Response, ...], BeforeValidator(as_list)] | None = Field(
        None, min_length=1, description="What to model; by default, all that the data allows."
    )
    dispersion: Names | None = Field(None, description="The dispersion model's factors.")
    interactions: tuple[tuple[str, str], ...] = Field((), description="Pairs of factors to cross.")
    large_loss_cap: Annotated[float, Field(gt=0)] | Literal["auto"] | None = Field(
        None, description="The cap on each claim."
    )
    holdout: float = Field(0.2, ge=0, lt=1, description="The share kept back for validation.")
    holdout_from: Date | None = Field(
        None, description="Keep back business from this date on, in place of a share."
    )
    folds: int = Field(5, ge=2, le=20, description="The number of cross-validation folds.")
    l1_ratio: float = Field(0.9, gt=0, le=1, description="The lasso's share of the penalty.")
    penalty_rule: Literal["min", "1se"] = Field("min", description="How the penalty is chosen.")
    tweedie_power: float | None = Field(
        None, gt=1, lt=2, description="Pure premium's variance power; by default, estimated."
    )
    bootstrap: Literal["pairs", "multiplier"] | None = Field(
        None, description="Take the relativities' intervals from this bootstrap."
    )
    risk_loading: float = Field(0.0, ge=0, description="Standard deviations added to a premium.")
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds folds, hold-out and bootstrap.")


class TariffSettings(Section):
    steps: Literal["bands", "fine"] = Field(
        "bands", description="Where an ordered factor with no edges may step."
    )
    tables: int = Field(0, ge=0, le=50, description="The most two-way tables to search for.")
    current: str | None = Field(None, description="The column of the annual premium in force.")
    challenger: bool = Field(False, description="Whether to fit a boosted model as a yardstick.")
