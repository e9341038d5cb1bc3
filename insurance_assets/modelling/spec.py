"""What each of a book's models is. Only here are a response and a peril known by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from insurance_assets.book import Book, Factor, Response
from insurance_assets.book.history import peril_names

Family = Literal["poisson", "gamma", "tweedie"]

SETTINGS = (
    "factors",
    "perils",
    "models.interactions",
    "models.dispersion",
    "models.dispersion_only",
    "models.tweedie_power",
)
"""The book's keys that shape a model's frame."""

# A response is a total for each unit of a size; then its family and variance power.
_RESPONSES: dict[str, tuple[str, str, Family, float | None]] = {
    "frequency": ("claim_count", "exposure", "poisson", 1.0),
    "severity": ("claim_amount", "claim_count", "gamma", 2.0),
    "pure_premium": ("claim_amount", "exposure", "tweedie", None),
}
# Any Tweedie power gives a consistent fit of the mean, so the midpoint serves until one is known.
_MIDDLE_POWER = 1.5


@dataclass(frozen=True)
class ModelSpec:
    """One response of one peril: the rate `total` / `size`, with a log link.

    `power` is None where it is to be estimated. `factors` are those of the mean, with their
    constraints; `dispersion` names those of the dispersion.
    """

    peril: str | None
    response: Response
    total: str
    size: str
    family: Family
    power: float | None
    factors: Mapping[str, Factor]
    interactions: tuple[tuple[str, str], ...]
    dispersion: tuple[str, ...]
    has_counts: bool
    corrected: bool

    @property
    def key(self) -> str:
        return f"{self.peril}/{self.response}" if self.peril else self.response

    @property
    def name(self) -> str:
        """As it is written within a sentence."""
        return " ".join(filter(None, [self.peril, self.response])).replace("_", " ")

    @property
    def title(self) -> str:
        return self.name[0].upper() + self.name[1:]

    @property
    def working_power(self) -> float:
        return self.power or _MIDDLE_POWER

    @property
    def per_claim(self) -> bool:
        """Whether it is seen only on policies with a claim. Such a model takes no constraints."""
        return self.size == "claim_count"

    @property
    def is_cost(self) -> bool:
        return self.total == "claim_amount"

    def constrains(self, name: str) -> bool:
        """Whether the book has a say in this factor's relativities."""
        factor = self.factors[name]
        return bool(factor.monotone or factor.fixed or factor.override)

    def asset(self, name: str) -> str:
        return f"{self.key}/{name}"

    def column(self, outcome: str) -> str:
        """The column of `experience` with this peril's claim count, amount, excess or cover."""
        return f"{outcome}.{self.peril}" if self.peril and outcome != "exposure" else outcome


def specs(book: Book) -> list[ModelSpec]:
    """The book's models, peril by peril."""
    return [
        spec_of(book, response, peril) for peril in peril_names(book) for response in book.responses
    ]


def spec_of(book: Book, response: Response, peril: str | None = None) -> ModelSpec:
    """A model's specification, whether or not the book asks for that response."""
    total, size, family, power = _RESPONSES[response]
    named = book.perils[peril].factors if peril else None
    # A control describes the period, so it belongs to every peril.
    own = {n: f for n, f in book.factors.items() if named is None or n in named or f.control}
    spread, alone = book.models.dispersion, book.models.dispersion_only
    factors = {name: factor for name, factor in own.items() if name not in alone}
    return ModelSpec(
        peril=peril,
        response=response,
        total=total,
        size=size,
        family=family,
        power=power or book.models.tweedie_power,
        factors=factors,
        interactions=tuple(p for p in book.models.interactions if set(p) <= set(factors)),
        dispersion=tuple(name for name in own if spread is None or name in (*spread, *alone)),
        has_counts=book.has_counts,
        corrected=book.has_selection,
    )
