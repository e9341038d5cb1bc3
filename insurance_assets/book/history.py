"""`[perils]`, `[development]` and `[trend]`: from recorded claims to the cost to price."""

from datetime import date as Date
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from pydantic import Field, model_validator

from insurance_assets.book.section import (
    KEY_PART,
    Cap,
    Labels,
    Names,
    Section,
    folded,
    require,
    require_among,
    require_distinct,
)

if TYPE_CHECKING:
    from insurance_assets.book import Book

_S = TypeVar("_S", bound=Section)

# A peril's name starts its assets' keys, where these would be taken for a model's.
_RESERVED = ("frequency", "severity", "pure_premium")


class Development(Section):
    as_at: Date | None = Field(None, description="The day of the extract.")
    counts: Literal["estimate"] | tuple[float, ...] | None = Field(
        None, description="The share of claims reported by the end of each month."
    )
    amounts: Literal["estimate"] | tuple[float, ...] | None = Field(
        None, description="Factors to ultimate, by month since report."
    )
    tail: float | None = Field(None, gt=0, description="The factor beyond the oldest age seen.")

    @model_validator(mode="after")
    def _patterns_are_possible(self) -> Self:
        if isinstance(shares := self.counts, tuple):
            require(
                shares
                and list(shares) == sorted(shares)
                and shares[0] >= 0
                and 0 < shares[-1] <= 1,
                "counts must be shares between 0 and 1 that never fall, such as [0.6, 0.9, 1]",
            )
        if isinstance(factors := self.amounts, tuple):
            require(
                factors and min(factors) > 0,
                "amounts must be positive factors to ultimate, such as [1.8, 1.2, 1]",
            )
        return self


class Trend(Section):
    to: Date | None = Field(None, description="The accident date for which rates are stated.")
    frequency: Literal["estimate"] | float | None = Field(None, description="A yearly rate.")
    severity: Literal["estimate"] | float | None = Field(None, description="A yearly rate.")

    @model_validator(mode="after")
    def _rates_are_fractions(self) -> Self:
        for rate in self.frequency, self.severity:
            require(
                not isinstance(rate, float) or -1 < rate < 1,
                f"a trend of {rate} a year is not between -1 and 1; write 6% as 0.06",
            )
        return self


class Peril(Section):
    values: Labels = Field((), description="The values of [claims] peril that belong to it.")
    claim_count: str | None = Field(None, description="The quotes' column of its claims.")
    claim_amount: str | None = Field(None, description="The quotes' column of its cost.")
    covered: str | None = Field(None, description="A SQL condition for having this cover.")
    factors: Names | None = Field(None, description="Its rating factors; by default, all.")
    large_loss_cap: Cap | None = Field(
        None, description="Its cap on each claim; by default, that of [models]."
    )
    development: Development | None = None
    trend: Trend | None = None

    @model_validator(mode="before")
    @classmethod
    def _values_alone(cls, given: Any) -> Any:
        return given if isinstance(given, dict | cls) else {"values": given}


def peril_names(book: "Book") -> tuple[str | None, ...]:
    """The book's perils, or None alone for a book that has none."""
    return tuple(book.perils) or (None,)


def development_of(book: "Book", peril: str | None) -> Development | None:
    """A peril's own keys, over the book's, over the defaults. None if it is not developed."""
    defaults = Development(counts="estimate", amounts="estimate", tail=1.0)
    return _layered(defaults, book.development, book.perils[peril].development if peril else None)


def trend_of(book: "Book", peril: str | None) -> Trend | None:
    """A peril's own keys, over the book's, over the defaults. None if it is not trended."""
    defaults = Trend(frequency="estimate", severity="estimate")
    return _layered(defaults, book.trend, book.perils[peril].trend if peril else None)


def _layered(defaults: _S, *layers: _S | None) -> _S | None:
    given = [layer.model_dump(exclude_none=True) for layer in layers if layer is not None]
    keys = {key: value for layer in given for key, value in layer.items()}
    return defaults.model_copy(update=keys) if given else None


def developments(book: "Book") -> dict[str | None, Development]:
    """The settings of each peril that is developed."""
    return {name: found for name in peril_names(book) if (found := development_of(book, name))}


def trends(book: "Book") -> dict[str | None, Trend]:
    """The settings of each peril that is trended."""
    return {name: found for name in peril_names(book) if (found := trend_of(book, name))}


def check_history(book: "Book") -> None:
    _check_perils(book)
    claims = book.claims
    for section, settings in ("development", developments(book)), ("trend", trends(book)):
        require(book.responses or not settings, f"[{section}] needs claims to model")
        require(
            book.quotes.dated_by or not settings,
            f"[{section}] needs to know when cover ran; name start and end under [quotes]",
        )
    for development in developments(book).values():
        require(
            development.counts != "estimate"
            or (claims and claims.occurred and (claims.date or claims.booked)),
            "to estimate late reports, name occurred and date under [claims]; or give counts "
            "under [development] as a list, which is [1] if none is a month late",
        )
        require(
            development.amounts == "estimate" or (claims and claims.dates and claims.amount),
            "[development] amounts needs the amount and the date of each claim, under [claims]",
        )
    require(
        len({development.as_at for development in developments(book).values()}) < 2,
        "the perils come from one extract, so give as_at once, under [development]",
    )
    dates = {trend.to for trend in trends(book).values()}
    require(None not in dates, "[trend] needs to, the accident date for which rates are stated")
    require(len(dates) < 2, "the perils are priced for one date, so give to once, under [trend]")
    for trend in trends(book).values():
        require(
            book.has_amounts or trend.severity == "estimate",
            "[trend] severity needs claim amounts; name their column, or remove it",
        )
        require(
            book.has_counts or (trend.frequency == "estimate") == (trend.severity == "estimate"),
            "without claim counts, [trend] cannot tell frequency from severity; give both rates, "
            "or neither",
        )


def _check_perils(book: "Book") -> None:
    claims, perils = book.claims, book.perils
    require(perils or not (claims and claims.peril), "[claims] peril needs a [perils] section")
    require_distinct(map(str.casefold, perils), "[perils]")
    for name, peril in perils.items():
        require(
            KEY_PART.fullmatch(name) and name not in _RESERVED,
            f"{name!r} cannot name a peril, as it goes into asset keys; use letters, digits and "
            'underscores, such as "own_damage"',
        )
        on_the_row = peril.claim_count or peril.claim_amount
        require(
            (claims.peril and not on_the_row) if claims else (on_the_row and not peril.values),
            f"the peril {name} needs either values of the column that peril names under [claims], "
            "or, with no [claims], its own claim_count or claim_amount",
        )
        require(peril.factors != (), f"the peril {name} needs at least one factor")
        require_distinct(peril.factors or (), f"the peril {name}")
        for factor in peril.factors or ():
            require_among(factor, book.factors, f"the peril {name}")
    if claims:
        values = (value for name, peril in perils.items() for value in peril.values or [name])
        require_distinct(map(folded, values), "[perils]")
    elif perils:
        pairs = [(peril.claim_count, peril.claim_amount) for peril in perils.values()]
        require_distinct((name for pair in pairs for name in pair if name), "[perils]")
        require(
            len({tuple(map(bool, pair)) for pair in pairs}) == 1,
            "every peril needs the same of claim_count and claim_amount",
        )
        require(
            not (book.quotes.claim_count or book.quotes.claim_amount),
            "the claims come from [perils]; remove claim_count and claim_amount from [quotes]",
        )
