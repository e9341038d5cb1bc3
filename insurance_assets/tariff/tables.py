"""Rating factors and rating tables, as they are written in `tariff.json`."""

from functools import cached_property
from math import prod
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from insurance_assets.book.section import require
from insurance_assets.ingest.parsing.words import MISSING, key


class Data(BaseModel):
    """A part of a tariff. An unknown key is refused, since it might have changed a price."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Factor(Data):
    """How a column of a risk is read.

    Attributes
    ----------
    kind
        Whether it holds labels or numbers.
    levels
        A label's levels, with "(missing)" if there is a level for that.
    spellings
        The level of each value that is not its own: other spellings, groups and pooled values.
    base
        The level, or the number, that stands in for an unseen one on request.
    missing, range
        Values that mean unknown, and the least and greatest real numbers.
    allows_missing
        Whether a risk has a price without this value.
    open
        Whether a label has a price even if it is none of the levels.
    optional
        Whether the whole column may be absent.
    positive
        Whether a number must be above zero, because its log is taken.
    """

    kind: Literal["label", "number"]
    levels: tuple[str, ...] = ()
    spellings: dict[str, str] = Field({})
    base: str | float | None = None
    missing: tuple[str, ...] = ()
    range: tuple[float, float] | None = None
    allows_missing: bool = False
    open: bool = False
    optional: bool = False
    positive: bool = False

    @model_validator(mode="after")
    def _spellings_have_levels(self) -> Self:
        require(set(self.spellings.values()) <= set(self.levels), "a spelling has no level")
        return self

    @property
    def has_unknown_codes(self) -> bool:
        """Whether a value that is not blank can mean unknown."""
        return bool(self.missing or self.range)

    @property
    def needs_a_match(self) -> bool:
        """Whether a risk has no price if its value comes to no level, or to no number."""
        return not (self.open if self.kind == "label" else self.allows_missing)

    @cached_property
    def written(self) -> dict[str, int]:
        """The place among the levels of each way in which a label is known to be written."""
        places = {level: place for place, level in enumerate(self.levels)}
        own = {level: place for level, place in places.items() if level != MISSING}
        return own | {value: places[level] for value, level in self.spellings.items()}

    @cached_property
    def places(self) -> dict[str, int | None]:
        """The same by what spellings share. A value that means unknown is read as a blank is."""
        known: dict[str, int | None] = {key(v): place for v, place in self.written.items()}
        return known | dict.fromkeys(map(key, self.missing), self.missing_place)

    @cached_property
    def missing_place(self) -> int | None:
        return self.levels.index(MISSING) if MISSING in self.levels else None

    @cached_property
    def missing_numbers(self) -> tuple[float, ...]:
        numbers = []
        for value in self.missing:
            try:
                numbers.append(float(value))
            except ValueError:
                continue  # a word, which no number equals
        return tuple(numbers)


class Axis(Data):
    """One side of a table.

    Attributes
    ----------
    factor
        The factor that is looked up.
    labels
        A name for each position. For a number, a last "(missing)" takes the blanks.
    edges
        For a number: band i runs from `edges[i - 1]` up to, and not including, `edges[i]`.
    places
        For a label: the position of each of the factor's levels, unless they are the labels.
    """

    factor: str
    labels: tuple[str, ...]
    edges: tuple[float, ...] | None = None
    places: tuple[int, ...] | None = None

    @model_validator(mode="after")
    def _has_every_position(self) -> Self:
        edges, size = list(self.edges or ()), len(self.labels)
        require(edges == sorted(set(edges)), f"the edges of {self.factor} do not rise")
        inside = all(0 <= place < size for place in (len(edges), *(self.places or ())))
        require(inside, f"a band of {self.factor} has no label")
        return self


class Site(Data):
    """Where a level is, and its relativity."""

    x: float
    y: float
    value: float


class NewLevels(Data):
    """What a credibility factor's table gives a level that it does not have.

    Attributes
    ----------
    mean
        The value when nothing better is known.
    parent
        Values by the parent's level.
    coordinates, sites, neighbours
        The factors that place a risk, which takes the geometric mean of the nearest sites.
    """

    mean: float
    parent: "Table | None" = None
    coordinates: tuple[str, str] | None = None
    sites: tuple[Site, ...] = ()
    neighbours: int = 0


class Table(Data):
    """A value for each position of one axis, or for each cell of two, row by row."""

    name: str
    axes: tuple[Axis, ...]
    values: tuple[float, ...]
    new_levels: NewLevels | None = None

    @model_validator(mode="after")
    def _has_every_cell(self) -> Self:
        cells = prod(len(axis.labels) for axis in self.axes)
        require(len(self.values) == cells, f"the table {self.name} needs {cells} values")
        return self


class Slope(Data):
    """A linear factor: `per_unit` for each `unit` from `centre`, on the log scale if `log`."""

    factor: str
    centre: float
    unit: float
    log: bool
    per_unit: float
    missing: float


class Rating(Data):
    """A base, and what each table and slope gives a risk.

    Relativities multiply the base, and points are added to it.
    """

    base: float
    tables: tuple[Table, ...] = ()
    slopes: tuple[Slope, ...] = ()


class Curve(Data):
    """Values at even steps, joined by straight lines, and level beyond the ends."""

    start: float
    step: float
    values: tuple[float, ...]

    @property
    def knots(self) -> list[float]:
        return [self.start + self.step * place for place in range(len(self.values))]
