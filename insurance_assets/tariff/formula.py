"""The calculation of a price, stated once, as named steps.

`prices`, `score`, `Tariff.price` and the exports all evaluate or print these steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from insurance_assets.tariff.expression import (
    Covered,
    Expression,
    Interpolation,
    Lookup,
    Name,
    Number,
    call,
)
from insurance_assets.tariff.parts import Contents, Formula, Percentile, Peril
from insurance_assets.tariff.tables import Rating, Slope

PERCENTILE = "percentile_99_5"
# The steps from cost to premium, in order. A tariff has those that its formula uses.
BUILD_UP = {
    "pure_premium": "claims cost",
    "with_buyers_loading": "buyers' loading",
    "with_risk_loading": "risk loading",
    "with_fixed_expense": "fixed expense",
    "with_variable_expense": "variable expense",
    "with_margin": "margin",
    "within_max_change": "cap on change",
    "with_minimum": "minimum premium",
}


@dataclass(frozen=True)
class Calculation:
    """Steps in the order in which they are worked out, and those of them that are results."""

    steps: dict[str, Expression] = field(default_factory=dict)
    figures: list[str] = field(default_factory=list)

    def let(self, name: str, expression: Expression) -> Name:
        self.steps[name] = expression
        return Name(name)


def calculation(tariff: Contents, *, percentile: bool = True) -> Calculation:
    """The steps that price a risk.

    Parameters
    ----------
    tariff
        The tariff.
    percentile
        Whether to go on to the 99.5th percentile, which a rating engine has no use for.
    """
    work = Calculation()
    by_peril = [_peril(work, peril) for peril in tariff.perils]
    work.figures.extend(_totals(work, by_peril) if tariff.perils[0].name else by_peril[0])
    buyers = _buyers(work, tariff, by_peril)
    if "variance" in work.steps:
        work.figures.append(work.let("premium", _premium(work, tariff.premium)).name)
    if percentile and tariff.percentile:
        work.figures.append(work.let(PERCENTILE, _percentile(work, tariff.percentile)).name)
    work.figures.extend(buyers)
    if tariff.perils[0].name:
        work.figures.extend(step.name for own in by_peril for step in own.values())
    return work


def of_peril(figure: str, peril: str | None) -> str:
    """The name of a peril's own figure."""
    return f"{figure}.{peril}" if peril else figure


def make_room(own: Sequence[str], added: Sequence[str]) -> dict[str, str]:
    """New names for a risk's own columns that the prices would overwrite, in any letter case."""
    clashing = {name.casefold() for name in added}
    taken = {name.casefold() for name in own}
    renamed = {}
    for name in own:
        if name.casefold() in clashing:
            free = f"{name}_input"
            while free.casefold() in taken:
                free += "_input"
            taken.add(free.casefold())
            renamed[name] = free
    return renamed


def units(slope: Slope) -> Expression:
    """How many of a slope's units a risk is from its centre."""
    value: Expression = Number(slope.factor)
    centre = math.log(slope.centre) if slope.log else slope.centre
    distance = call("-", call("ln", value) if slope.log else value, centre)
    return distance if slope.unit == 1 else call("/", distance, slope.unit)


def relativity(slope: Slope) -> Expression:
    along = call("exp", call("*", math.log(slope.per_unit), units(slope)))
    return call("if", call("missing", Number(slope.factor)), slope.missing, along)


def _product(rating: Rating) -> Expression:
    return call("*", rating.base, *map(Lookup, rating.tables), *map(relativity, rating.slopes))


def _points(rating: Rating) -> Expression:
    slopes = [
        call("if", call("missing", Number(s.factor)), s.missing, call("*", s.per_unit, units(s)))
        for s in rating.slopes
    ]
    return call("+", rating.base, *map(Lookup, rating.tables), *slopes)


def _peril(work: Calculation, peril: Peril) -> dict[str, Name]:
    """A peril's means and variance, which are 0 for a risk without the cover."""

    def let(figure: str, value: Expression) -> Name:
        if peril.name and peril.covered:
            value = call("if", Covered(peril.name), value, 0.0)
        return work.let(of_peril(figure, peril.name), value)

    def variance(response: str) -> Expression:
        model = peril.models[response]
        return call("*", _product(model.dispersion), call("**", own[response], model.power))

    own = {response: let(response, _product(m.mean)) for response, m in peril.models.items()}
    if peril.cost_from == ("pure_premium",):
        own["variance"] = let("variance", variance("pure_premium"))
    elif peril.cost_from:
        count, size = own["frequency"], own["severity"]
        own["pure_premium"] = let("pure_premium", call("*", count, size))
        # The variance of a compound sum: E[N] Var X + E[X]² Var N.
        of_size = call("*", count, variance("severity"))
        of_count = call("*", call("**", size, 2.0), variance("frequency"))
        own["variance"] = let("variance", call("+", of_size, of_count))
    return own


def _totals(work: Calculation, by_peril: list[dict[str, Name]]) -> list[str]:
    """Perils are taken as independent, so variances add. Severity is that of the average claim."""
    shared = [figure for figure in by_peril[0] if all(figure in own for own in by_peril)]
    for figure in shared:
        if figure != "severity":
            work.let(figure, call("+", *(own[figure] for own in by_peril)))
    if "severity" in shared and "frequency" in shared:
        cost = call("+", *(call("*", own["frequency"], own["severity"]) for own in by_peril))
        count = Name("frequency")
        work.let("severity", call("if", call(">", count, 0.0), call("/", cost, count), 0.0))
    return [figure for figure in shared if figure in work.steps]


def _buyers(work: Calculation, tariff: Contents, by_peril: list[dict[str, Name]]) -> list[str]:
    if tariff.conversion is None:
        return []
    points, curve = (
        work.let("points", _points(tariff.conversion.points)),
        tariff.conversion.log_chances,
    )
    chance = work.let("log_conversion", Interpolation(points, curve))
    work.let("conversion", call("exp", chance))
    if "pure_premium" not in work.steps:
        return ["conversion"]
    costs = []
    for peril, own in zip(tariff.perils, by_peril, strict=True):
        cost: Expression = own["pure_premium"]
        if peril.buyers:  # μ Φ(a + θ) / Φ(a), for the probit's index a
            moved = call("+", points, _points(peril.buyers))
            at = work.let(of_peril("buyers_points", peril.name), moved)
            cost = call("*", cost, call("exp", call("-", Interpolation(at, curve), chance)))
        costs.append(cost)
    work.let("buyers_pure_premium", call("+", *costs))
    return ["conversion", "buyers_pure_premium"]


def _premium(work: Calculation, formula: Formula) -> Name:
    amount = Name("pure_premium")
    if formula.basis == "buyers" and "buyers_pure_premium" in work.steps:
        amount = work.let("with_buyers_loading", Name("buyers_pure_premium"))
    if formula.risk_loading:
        loading = call("*", formula.risk_loading, call("sqrt", Name("variance")))
        amount = work.let("with_risk_loading", call("+", amount, loading))
    if formula.fixed_expense:
        amount = work.let("with_fixed_expense", call("+", amount, formula.fixed_expense))
    # Both are shares of the premium after both, so the step between them is only for show.
    cost, gross = amount, call("/", amount, 1 - formula.variable_expense - formula.margin)
    if formula.variable_expense:
        expense = call("*", formula.variable_expense, gross)
        amount = work.let("with_variable_expense", call("+", cost, expense))
    if formula.margin:
        amount = work.let("with_margin", gross)
    if formula.max_change is not None and formula.current:
        current = Number(formula.current)
        least, most = (call("*", current, 1 + sign * formula.max_change) for sign in (-1, 1))
        held = call("min", call("max", amount, least), most)
        amount = work.let("within_max_change", call("if", call(">", current, 0.0), held, amount))
    if formula.minimum:
        amount = work.let("with_minimum", call("max", amount, formula.minimum))
    return amount


def _percentile(work: Calculation, percentile: Percentile) -> Expression:
    """A Tweedie's percentile over its mean depends only on its expected number of claims."""
    cost, variance, curve = Name("pure_premium"), Name("variance"), percentile.curve
    claims = call("/", call("**", cost, 2.0), call("*", variance, 2 - percentile.power))
    claims = call("if", call(">", variance, 0.0), claims, 0.0)
    beyond = work.let("claims_beyond", call("-", claims, percentile.fewest_claims))
    at = work.let("log_claims_beyond", call("ln", call("max", beyond, math.exp(curve.start))))
    over_mean = call("exp", Interpolation(at, curve))
    return call("if", call(">", beyond, 0.0), call("*", cost, over_mean), 0.0)
