"""`[factors]`: what a risk is rated on."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from insurance_assets.book.section import Label, Labels, Section, require, require_distinct
from insurance_assets.book.sources import FILE, PROBLEM, ROW, VALUE
from insurance_assets.errors import suggestion

if TYPE_CHECKING:
    from insurance_assets.book import Book


class Factor(Section):
    kind: Literal["categorical", "ordered", "linear"] = Field(description="How it is modelled.")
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
        None, description="The one direction in which an ordered factor may move the price."
    )
    fixed: dict[str, float] | None = Field(
        None, description="Imposed relativities by level; the rest is fitted around them."
    )
    override: dict[str, float] | None = Field(
        None, description="Relativities to the base that replace the fitted ones."
    )
    groups: dict[str, Labels] | None = Field(None, description="Levels that are rated as one.")

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        ordered, linear = self.kind == "ordered", self.kind == "linear"
        require(ordered or not (self.edges or self.levels), 'edges and levels need kind "ordered"')
        require(not (self.edges and self.levels), "give edges or levels, not both")
        require(linear or not self.transform, 'transform needs kind "linear"')
        require(not linear or self.base is None, "a linear factor has no base level; remove base")
        edges = list(self.edges or ())
        require(edges == sorted(set(edges)), "edges must rise from each to the next")
        require_distinct((level.strip().casefold() for level in self.levels or ()), "levels")
        return self

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers, to be cut into bands."""
        return self.kind != "categorical" and self.levels is None


def check_factors(book: "Book") -> None:
    quotes, models = book.quotes, book.models
    barred = {quotes.customer: "the customer", quotes.date: "the date"}
    outcomes = (quotes.bound, quotes.lapsed, quotes.claim_count, quotes.claim_amount)
    barred |= dict.fromkeys(outcomes, "an outcome")
    barred |= dict.fromkeys(quotes.id if len(quotes.id) == 1 else (), "the id")
    # Headers are matched in any case, so "Paid" and "paid" are one column.
    roles = {name.casefold(): role for name, role in barred.items() if name}
    for name in (*book.factors, *book.selection.instruments, *book.selection.covariates):
        require(name.strip(), "a column's name is empty")
        require(name not in (FILE, ROW, PROBLEM, VALUE), f"the name {name!r} is reserved")
        require(
            name.casefold() not in roles,
            f"{name!r} is {roles.get(name.casefold())}, so it cannot also be a factor, an "
            "instrument or a covariate",
        )
    crossed = [name for pair in models.interactions for name in pair]
    for key, names in (("dispersion", models.dispersion or ()), ("interactions", crossed)):
        for name in names:
            require(
                name in book.factors,
                f"[models] {key} names {name!r}, which is not a factor."
                + suggestion(name, book.factors),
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
