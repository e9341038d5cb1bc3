"""From a run's long tables, with a row for each level, to a tariff's factors and ratings."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import polars as pl

from insurance_assets.book import Book
from insurance_assets.ingest.parsing.words import FLAGS, MISSING, key
from insurance_assets.prepare.levels import is_yes_or_no
from insurance_assets.tariff.tables import Axis, Factor, Rating, Slope, Table

_BY = " × "


@dataclass(frozen=True)
class Layout:
    """A tariff's factors, and the rated ones' rows of `factor_levels`."""

    factors: dict[str, Factor]
    levels: dict[str, pl.DataFrame]

    @classmethod
    def of(cls, book: Book, levels: pl.DataFrame, members: pl.DataFrame) -> Self:
        rated = {n: levels.filter(factor=n) for n, f in book.factors.items() if not f.control}
        factors = {n: _factor(book, own, members.filter(factor=n)) for n, own in rated.items()}
        return cls(factors, rated)

    def axis(self, factor: str) -> Axis:
        """A factor's own levels or bands."""
        if self.factors[factor].kind == "label":
            return Axis(factor=factor, labels=self.factors[factor].levels)
        own = self.levels[factor]
        return Axis(
            factor=factor, labels=tuple(own["level"]), edges=tuple(own["lower_edge"].drop_nulls())
        )

    def axes(self, bands: pl.DataFrame) -> dict[str, tuple[Axis, ...]]:
        """By table, from rows of `table`, `factor`, `band`, and its `lower_edge` or `level`."""
        axes: dict[str, tuple[Axis, ...]] = {}
        for (table, name), own in bands.group_by("table", "factor", maintain_order=True):
            factor, labels = self.factors[name], tuple(own["band"].unique(maintain_order=True))
            if factor.kind == "number":
                axis = Axis(factor=name, labels=labels, edges=tuple(own["lower_edge"].drop_nulls()))
            else:
                band_of = dict(own["level", "band"].rows())
                places = tuple(labels.index(band_of[level]) for level in factor.levels)
                axis = Axis(
                    factor=name, labels=labels, places=None if labels == factor.levels else places
                )
            axes[table] = (*axes.get(table, ()), axis)
        return axes

    def rating(
        self,
        base: float,
        cells: pl.DataFrame,
        axes: dict[str, tuple[Axis, ...]] | None = None,
        *,
        neutral: float = 1.0,
    ) -> Rating:
        """Lay cells out as tables and slopes, less those of controls and those with no effect.

        Parameters
        ----------
        base
            The value for a risk at every base level.
        cells
            `table`, `level`, `kind` and `value`.
        axes
            The axes of each table that is not on its factors' own levels.
        neutral
            The value with no effect, which a cell that is not listed has.
        """
        tables, slopes = [], []
        moving = cells.filter(pl.col("value").ne(neutral).any().over("table"))
        for (name,), own in moving.group_by("table", maintain_order=True):
            sides = (axes or {}).get(name) or self._own_axes(name)
            if sides and "slope" in own["kind"]:
                slopes.append(self._slope(name, own, neutral))
            elif sides:
                tables.append(Table(name=name, axes=sides, values=_values(own, sides, neutral)))
        return Rating(base=base, tables=tuple(tables), slopes=tuple(slopes))

    def _own_axes(self, table: str) -> tuple[Axis, ...]:
        """Of a rated factor, or a pair of them; none for a control."""
        if table in self.levels:
            return (self.axis(table),)
        pairs = (pair for pair in product(self.levels, repeat=2) if _BY.join(pair) == table)
        return tuple(map(self.axis, next(pairs, ())))

    def _slope(self, factor: str, cells: pl.DataFrame, neutral: float) -> Slope:
        centre, unit, transform = self.levels[factor].select("centre", "unit", "transform").row(0)
        return Slope(
            factor=factor,
            centre=centre,
            unit=unit,
            log=transform == "log",
            per_unit=cells.filter(kind="slope")["value"].item(),
            missing=next(iter(cells.filter(level=MISSING)["value"]), neutral),
        )


def _values(cells: pl.DataFrame, axes: tuple[Axis, ...], neutral: float) -> tuple[float, ...]:
    labels = [_BY.join(cell) for cell in product(*(axis.labels for axis in axes))]
    if labels == cells["level"].to_list():  # two cells can share a name, if a level has a ×
        return tuple(cells["value"])
    by_label = dict(cells.select("level", "value").rows())
    if stray := by_label.keys() - set(labels):
        raise ValueError(f"The table {cells['table'][0]} has cells off its axes: {sorted(stray)}")
    return tuple(by_label.get(label, neutral) for label in labels)


def _factor(book: Book, levels: pl.DataFrame, members: pl.DataFrame) -> Factor:
    settings, names = book.factors[levels["factor"][0]], tuple(levels["level"])
    base = levels.filter("base").row(0, named=True)
    if settings.is_numeric:
        return Factor(
            kind="number",
            base=_base_number(base),
            missing=settings.missing or (),
            range=settings.range,
            allows_missing=MISSING in names,
            positive=settings.transform == "log",
        )
    spellings = dict(members.select("value", "level").rows())
    return Factor(
        kind="label",
        levels=names,
        spellings=_other_words_for_yes_and_no(names, spellings) | spellings,
        base=base["level"],
        missing=settings.missing or (),
        allows_missing=MISSING in names,
        open=settings.kind == "credibility",
    )


def _base_number(base: dict[str, float | None]) -> float:
    """A number that is priced as the base: a slope's centre, or one in the base band."""
    if (known := base["lower_edge"] if base["centre"] is None else base["centre"]) is not None:
        return known
    upper = base["upper_edge"]
    return 0.0 if upper is None else upper - max(1, abs(upper))


def _other_words_for_yes_and_no(
    names: tuple[str, ...], spellings: dict[str, str]
) -> dict[str, str]:
    known = {key(name): name for name in names if name != MISSING}
    known |= {key(value): level for value, level in spellings.items()}
    if not is_yes_or_no(known):
        return {}
    answers = {FLAGS[word]: level for word, level in known.items()}
    return {word: answers[answer] for word, answer in FLAGS.items() if word not in known}
