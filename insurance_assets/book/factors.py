"""`[factors]`: what a risk is rated on."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from insurance_assets.book.section import (
    Label,
    Labels,
    Section,
    folded,
    require,
    require_distinct,
)
from insurance_assets.book.sources import require_unreserved

if TYPE_CHECKING:
    from insurance_assets.book import Book


class Factor(Section):
    kind: Literal["categorical", "ordered", "linear", "credibility"] = Field(
        description="How it is modelled."
    )
    base: Label | None = Field(None, description="The level with relativity 1.")
    edges: tuple[float, ...] | None = Field(
        None, min_length=1, description="The values at which an ordered factor's bands start."
    )
    levels: tuple[Label, ...] | None = Field(
        None, min_length=1, description="An ordered factor's levels, in order."
    )
    transform: Literal["log"] | None = Field(None, description="A linear factor's transform.")
    control: bool = Field(False, description="Never penalised, and not in the tariff.")
    rationale: str | None = Field(None, description="Why it is used, for the sign-off pack.")
    missing: Labels | None = Field(None, description="Values of this factor that mean unknown.")
    range: tuple[float, float] | None = Field(
        None, description="The least and greatest real values; any other is taken as unknown."
    )
    monotone: Literal["increasing", "decreasing"] | None = Field(
        None,
        description="The one direction in which an ordered or linear factor may move the price.",
    )
    fixed: dict[str, PositiveFloat] | None = Field(
        None,
        min_length=1,
        description="Imposed relativities by level; the rest is fitted around them.",
    )
    override: dict[str, PositiveFloat] | None = Field(
        None, min_length=1, description="Relativities to the base that replace the fitted ones."
    )
    groups: dict[str, Labels] | None = Field(None, description="Levels that are rated as one.")
    within: str | None = Field(
        None, description="The column of the parent that a credibility level is shrunk towards."
    )
    coordinates: tuple[str, str] | None = Field(
        None, description="The two columns over which a credibility factor is smoothed."
    )

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        ordered, linear = self.kind == "ordered", self.kind == "linear"
        require(ordered or not (self.edges or self.levels), 'edges and levels need kind "ordered"')
        require(not (self.edges and self.levels), "give edges or levels, not both")
        require(linear or not self.transform, 'transform needs kind "linear"')
        require(not linear or self.base is None, "a linear factor has no base level; remove base")
        edges = list(self.edges or ())
        require(edges == sorted(set(edges)), "edges must rise from each to the next")
        require_distinct(map(folded, self.levels or ()), "levels")
        credibility = self.kind == "credibility"
        require(
            credibility or not self.companions, 'within and coordinates need kind "credibility"'
        )
        require(not (self.within and self.coordinates), "give within or coordinates, not both")
        require_distinct(self.coordinates or (), "coordinates")
        for key in ("base", "control", "fixed", "override") if credibility else ():
            require(not getattr(self, key), f"a credibility factor cannot have {key}; remove it")
        require(
            not self.range or (self.is_numeric and self.range[0] <= self.range[1]),
            "range needs a factor of numbers, and its least value first",
        )
        return self

    @model_validator(mode="after")
    def _constraints_agree(self) -> Self:
        require(
            not self.monotone or self.kind in ("ordered", "linear"),
            'monotone needs kind "ordered" or "linear"',
        )
        for key in ("monotone", "fixed", "override"):
            require(
                not (self.control and getattr(self, key)),
                f"a control is not priced, so it cannot have {key}",
            )
        require(not (self.fixed and self.override), "give fixed or override, not both")
        for key, given in (("fixed", self.fixed), ("override", self.override)):
            require(not given or self.kind != "linear", f'{key} needs levels; use kind "ordered"')
            require_distinct(map(folded, given or ()), key)
        groups = self.groups or {}
        require(
            not (groups and self.is_numeric),
            "groups need a factor of labels; for a number, give edges",
        )
        require_distinct(map(folded, groups), "groups")
        order = [folded(level) for level in self.levels or ()]
        for name, members in groups.items():
            require(name.strip() and members, f"the group {name!r} needs a name and some levels")
            for level in members if order else ():
                require(
                    folded(level) in order,
                    f"the group {name!r} has {level!r}, which is not in levels",
                )
            places = [
                order.index(level) for level in {*map(folded, (name, *members))} if level in order
            ]
            require(
                not places or max(places) - min(places) < len(places),
                f"the group {name!r} must be of levels that are next to each other",
            )
        # A group's name counts among its members, so that it cannot also belong to another.
        everyone = (v for name, own in groups.items() for v in {*map(folded, (name, *own))})
        require_distinct(everyone, "groups")
        return self

    @property
    def companions(self) -> tuple[str, ...]:
        """The other columns that a credibility factor reads."""
        return (self.within,) if self.within else self.coordinates or ()

    @property
    def direction(self) -> int:
        """1 if the price may only rise with this factor, −1 if only fall, and else 0."""
        return {"increasing": 1, "decreasing": -1, None: 0}[self.monotone]

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers, to be cut into bands."""
        return self.kind in ("ordered", "linear") and self.levels is None


def fine_factors(book: "Book") -> list[str]:
    """The factors that may step at any value. One whose bands the book refers to keeps them."""
    crossed = {name for pair in book.models.interactions for name in pair}
    return [
        name
        for name, f in book.factors.items()
        if f.kind == "ordered"
        and not (f.levels or f.edges or f.control or f.fixed or f.override or name in crossed)
        and book.tariff.steps == "fine"
    ]


def check_factors(book: "Book") -> None:
    quotes = book.quotes
    barred = {quotes.customer: "the customer", quotes.date: "the date"}
    outcomes = (quotes.bound, quotes.lapsed, quotes.claim_count, quotes.claim_amount)
    barred |= dict.fromkeys(outcomes, "an outcome")
    barred |= dict.fromkeys(quotes.id if len(quotes.id) == 1 else (), "the id")
    # Headers are matched in any case, so "Paid" and "paid" are one column.
    roles = {name.casefold(): role for name, role in barred.items() if name}
    for name, factor in book.factors.items():
        for other in factor.companions:
            require(
                other.strip() and other != name, f"{name!r} needs another column, not {other!r}"
            )
            role = roles.get(other.casefold())
            require(not role, f"{name!r} cannot rest on {other!r}, which is {role}")
    for name in (*book.factors, *book.selection.instruments, *book.selection.covariates):
        require(name.strip(), "a column's name is empty")
        require_unreserved(name)
        require(
            name.casefold() not in roles,
            f"{name!r} is {roles.get(name.casefold())}, so it cannot also be a factor, an "
            "instrument or a covariate",
        )
