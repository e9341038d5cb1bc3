"""A tariff's models and its premium formula, as they are written in `tariff.json`."""

from collections.abc import Collection, Iterator
from typing import Literal

from pydantic import Field

from insurance_assets.tariff.tables import Curve, Data, Factor, Rating

ColumnType = Literal["number", "text", "date", "flag"]


class Model(Data):
    """One response. Its variance is `dispersion` times `mean` to the `power`.

    Both already hold `large_loss_loading`, which is stated only for the record.
    """

    mean: Rating
    dispersion: Rating
    power: float
    large_loss_loading: float = 1.0


class Peril(Data):
    """A set of models, for the risks that meet the SQL condition `covered`.

    A book without perils has one, with no name. `buyers` is θ, in points: a risk that buys costs
    what the market's does, times its chance of a sale with these points over its chance without.
    """

    name: str | None = None
    covered: str | None = None
    models: dict[str, Model]
    buyers: Rating | None = None

    @property
    def cost_from(self) -> tuple[str, ...]:
        """The models whose product is a year's cost; none if there is no such cost."""
        return cost_from(self.models)

    @property
    def priced(self) -> tuple[str, ...]:
        """The models whose product is the price: those of a year's cost, else the only one."""
        return self.cost_from or tuple(self.models)


class Conversion(Data):
    """The chance that a quote binds at today's prices, by its sum of points."""

    points: Rating
    log_chances: Curve


class Percentile(Data):
    """The log of a Tweedie's percentile over its mean.

    The curve is by the log of the expected claims beyond `fewest_claims`, below which the
    percentile is a year without a claim.
    """

    power: float
    fewest_claims: float
    curve: Curve


class Formula(Data):
    """From cost to premium, by the keys of `[premium]`. `current` names the premium in force."""

    basis: Literal["market", "buyers"] = "market"
    risk_loading: float = 0.0
    fixed_expense: float = 0.0
    variable_expense: float = 0.0
    margin: float = 0.0
    minimum: float = 0.0
    max_change: float | None = None
    current: str | None = None


class Contents(Data):
    """All that a tariff holds. `Tariff` adds what can be done with it."""

    format: Literal[1] = 1
    book: str
    header: tuple[str, ...] = ()
    derived: dict[str, str] = Field({})
    operands: dict[str, dict[str, ColumnType]] = Field({})
    blanks: tuple[str, ...] = ("",)
    factors: dict[str, Factor]
    perils: tuple[Peril, ...]
    conversion: Conversion | None = None
    premium: Formula = Formula()
    percentile: Percentile | None = None

    @property
    def columns(self) -> dict[str, ColumnType]:
        """The type of each of a risk's own columns that a price depends on."""
        types: dict[str, ColumnType] = {}
        for operands in self.operands.values():
            types |= operands
        for name, factor in self.factors.items():
            types[name] = "number" if factor.kind == "number" else "text"
        return {name: kind for name, kind in types.items() if name not in self.derived}

    @property
    def conditions(self) -> dict[str, str]:
        """The SQL that says who has a peril's cover, for each peril that not all have."""
        return {peril.name: peril.covered for peril in self.perils if peril.name and peril.covered}

    @property
    def ratings(self) -> Iterator[Rating]:
        for peril in self.perils:
            for model in peril.models.values():
                yield from (model.mean, model.dispersion)
            if peril.buyers:
                yield peril.buyers
        if self.conversion:
            yield self.conversion.points


def cost_from(responses: Collection[str]) -> tuple[str, ...]:
    """Which of these responses give a year's cost; none if they cannot."""
    if "pure_premium" in responses:
        return ("pure_premium",)
    return ("frequency", "severity") if {"frequency", "severity"} <= set(responses) else ()
