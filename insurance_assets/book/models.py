"""`[models]` and `[tariff]`: how the models are fitted, and the tariff built from them."""

from datetime import date as Date
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BeforeValidator, Field

from insurance_assets.book.section import (
    Cap,
    Names,
    Section,
    as_list,
    require,
    require_among,
    require_distinct,
)

if TYPE_CHECKING:
    from insurance_assets.book import Book

Response = Literal["frequency", "severity", "pure_premium"]


class Models(Section):
    responses: Annotated[tuple[Response, ...], BeforeValidator(as_list)] | None = Field(
        None, min_length=1, description="What to model; by default, all that the data allows."
    )
    dispersion: Names | None = Field(None, description="The dispersion model's factors.")
    dispersion_only: Names = Field((), description="Factors that move the variance, not the mean.")
    interactions: tuple[tuple[str, str], ...] = Field((), description="Pairs of factors to cross.")
    large_loss_cap: Cap | None = Field(None, description="The cap on each claim.")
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
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds every random step of a run.")


class TariffSettings(Section):
    steps: Literal["bands", "fine"] = Field(
        "bands", description="Where an ordered factor with no edges may step."
    )
    tables: int = Field(0, ge=0, le=50, description="The most two-way tables to search for.")
    current: str | None = Field(None, description="The column of the annual premium in force.")
    challenger: bool = Field(False, description="Whether to fit a boosted model as a yardstick.")


def check_models(book: "Book") -> None:
    _check_named_factors(book)
    _check_dispersion_only(book)


def _check_named_factors(book: "Book") -> None:
    models = book.models
    crossed = [name for pair in models.interactions for name in pair]
    for key, names in (("dispersion", models.dispersion or ()), ("interactions", crossed)):
        for name in names:
            require_among(name, book.factors, f"[models] {key}")
            require(
                book.factors[name].kind != "credibility",
                f"[models] {key} names {name!r}, which has too many levels as a credibility factor",
            )
    require_distinct(models.dispersion or (), "[models] dispersion")
    require_distinct((tuple(sorted(p)) for p in models.interactions), "[models] interactions")
    for pair in models.interactions:
        require_distinct(pair, "an interaction")
    for name in crossed:
        require(
            book.factors[name].kind != "linear",
            f'the linear factor {name!r} cannot be in an interaction; make it "ordered"',
        )
        require(
            not (book.factors[name].fixed or book.factors[name].override),
            f"{name!r} has imposed relativities, which an interaction would undo; remove one",
        )


def _check_dispersion_only(book: "Book") -> None:
    alone = book.models.dispersion_only
    crossed = {name for pair in book.models.interactions for name in pair}
    for name in alone:
        said = f"[models] dispersion_only names {name!r}"
        require_among(name, book.factors, "[models] dispersion_only")
        factor = book.factors[name]
        require(factor.kind != "credibility", f"{said}, which has too many levels for that")
        require(
            not (factor.control or factor.monotone or factor.fixed or factor.override),
            f"{said}, so it cannot be a control, or be monotone, fixed or overridden",
        )
        require(name not in crossed, f"{said}, so it cannot be in an interaction")
    rated = [book.factors, *(peril.factors for peril in book.perils.values() if peril.factors)]
    require(
        all(set(names) - set(alone) for names in rated),
        "[models] dispersion_only leaves no factor for the mean",
    )
