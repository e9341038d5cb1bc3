"""The tariff's own tables, made small enough to print, and its maps."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from insurance_assets.ingest.parsing.words import MISSING
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.prepare.bands import number_label
from insurance_assets.report.charts import SHADES, map_chart
from insurance_assets.report.results import Results
from insurance_assets.report.wording import listed, shortened
from insurance_assets.tariff.tables import Axis, Rating, Table

MOST_LEVELS = 40  # of a table of labels; a longer one shows its largest
MOST_COLUMNS, MOST_ROWS = 14, 40  # of a two-way table that fits a page
DARKEST = math.log(1.5)  # the effect at which a cell's shade is at its deepest


@dataclass(frozen=True)
class OneWay:
    """Each row is a level, its relativity, and whether the book imposed that."""

    name: str
    rows: list[tuple[str, float, bool]]
    levels: int


@dataclass(frozen=True)
class TwoWay:
    """Each row is a label, and for each column a relativity and its shade. None if too large."""

    name: str
    down: str
    across: str
    columns: list[str]
    rows: list[tuple[str, list[tuple[float, int]]]] | None


@dataclass(frozen=True)
class RateTables:
    """One priced model's part of the tariff."""

    model: ModelSpec
    rating: Rating
    one_way: list[OneWay]
    two_way: list[TwoWay]


def rate_tables(results: Results) -> list[RateTables]:
    """The tables of each model that the price is made from."""
    perils = {peril.name: peril for peril in results.tariff.perils} if results.tariff else {}
    found = []
    for model in results.priced:
        rating = perils[model.peril].models[model.response].mean
        one = [_one_way(results, model, table) for table in rating.tables if len(table.axes) == 1]
        two = [_two_way(table) for table in rating.tables if len(table.axes) == 2]
        found.append(RateTables(model, rating, one, two))
    return found


def maps(tables: Sequence[RateTables]) -> list[Markup]:
    """A map of each table whose levels have coordinates."""
    drawn = []
    for own in tables:
        for table in own.rating.tables:
            if sites := table.new_levels.sites if table.new_levels else ():
                x, y, value = np.array([(site.x, site.y, site.value) for site in sites]).T
                drawn.append(
                    map_chart(x, y, value, shortened(f"{own.model.title}: {table.name}", 56))
                )
    return drawn


def _one_way(results: Results, model: ModelSpec, table: Table) -> OneWay:
    axis, factor = table.axes[0], model.factors.get(table.axes[0].factor)
    imposed = {*(factor.fixed or ()), *(factor.override or ())} if factor else set()
    if axis.edges is not None and not imposed:
        runs = _runs(axis, np.array(table.values))
        rows = [(label, table.values[place], False) for label, place in runs]
        return OneWay(table.name, rows, len(rows))
    cells = results.rows(model.asset("tariff"), table=table.name)
    exposure = {cell["level"]: cell["exposure"] or 0 for cell in cells}
    kept = set(sorted(axis.labels, key=lambda level: -exposure.get(level, 0))[:MOST_LEVELS])
    levels = zip(axis.labels, table.values, strict=True)
    rows = [(level, value, level in imposed) for level, value in levels if level in kept]
    return OneWay(table.name, rows, len(axis.labels))


def _two_way(table: Table) -> TwoWay:
    axes, cells = table.axes, np.reshape(table.values, (len(table.axes[0].labels), -1))
    rows, columns = _runs(axes[0], cells), _runs(axes[1], cells.T)
    if len(columns) > len(rows):
        axes, cells, rows, columns = axes[::-1], cells.T, columns, rows
    shades = np.rint(np.clip(np.log(cells) / DARKEST, -1, 1) * SHADES).astype(int)
    grid = [(label, [(cells[i, j], shades[i, j]) for _, j in columns]) for label, i in rows]
    fits = len(columns) <= MOST_COLUMNS and len(rows) <= MOST_ROWS
    labels = [label for label, _ in columns]
    return TwoWay(table.name, axes[0].factor, axes[1].factor, labels, grid if fits else None)


def _runs(axis: Axis, values: np.ndarray) -> list[tuple[str, int]]:
    """Join the positions that are priced alike, and give each group's label and first position."""
    alike = [row.tobytes() for row in values]
    if axis.edges is None:
        groups: dict[bytes, list[int]] = {}
        for place, key in enumerate(alike):
            groups.setdefault(key, []).append(place)
        rest = max(groups.values(), key=len)
        return [
            (listed((axis.labels[p] for p in group), len(group)), group[0])
            for group in groups.values()
            if group is not rest or len(rest) <= 3
        ] + [("any other", rest[0])] * (len(rest) > 3)
    bands = range(len(axis.edges) + 1)
    starts = [next(run) for _, run in itertools.groupby(bands, alike.__getitem__)]
    runs = [
        (axis.labels[start] if end == start + 1 else _band(axis, start, end), start)
        for start, end in itertools.pairwise([*starts, len(bands)])
    ]
    return runs + [(MISSING, len(bands))] * (len(axis.labels) > len(bands))


def _band(axis: Axis, start: int, end: int) -> str:
    edges = axis.edges or ()
    low = number_label(edges[start - 1]) if start else None
    high = number_label(edges[end - 1]) if end <= len(edges) else None
    if low and high:
        last = axis.labels[end - 1]  # whole numbers are labelled by the last one in the band
        if "<" in last:
            return f"{low} to <{high}"
        return (" to " if low.startswith("-") else "–").join([low, re.split("–| to ", last)[-1]])
    return f"{low}+" if low else f"<{high}" if high else "any"
