"""The sheet `tariff`: the base rates and tables that make the price, and no others."""

import itertools
from collections.abc import Iterator
from typing import Any

import polars as pl
from xlsxwriter.utility import xl_col_to_name

from insurance_assets.ingest.parsing.words import MISSING
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.parts import Peril
from insurance_assets.tariff.tables import Axis, Slope, Table

SHEET = "tariff"
_AXIS = {
    "factor": pl.String,
    "level": pl.String,
    "lower_edge": pl.Float64,
    "upper_edge": pl.Float64,
}
_COLUMNS = {
    "peril": pl.String,
    "response": pl.String,
    "table": pl.String,
    "kind": pl.String,
    "relativity": pl.Float64,
    **_AXIS,
    **{f"{name}_2": dtype for name, dtype in _AXIS.items()},
    "centre": pl.Float64,
    "unit": pl.Float64,
    "transform": pl.String,
}


def priced(tariff: Tariff) -> Iterator[tuple[Peril, str]]:
    """Each peril, with each response that its price is made from."""
    for peril in tariff.perils:
        yield from ((peril, response) for response in peril.priced)


class Rates:
    """A tariff as one table.

    Attributes
    ----------
    table
        The sheet's rows.
    """

    def __init__(self, tariff: Tariff) -> None:
        rows: list[dict[str, Any]] = []
        self._starts: dict[tuple[str | None, str, str | None], int] = {}
        for peril, response in priced(tariff):
            rating = peril.models[response].mean
            parts: dict[str | None, Any] = {None: [{"kind": "base", "relativity": rating.base}]}
            parts |= {table.name: _cells(table) for table in rating.tables}
            parts |= {s.factor: _slope(s, tariff) for s in rating.slopes}
            for name, own in parts.items():
                self._starts[peril.name, response, name] = len(rows) + 2
                where = {"peril": peril.name, "response": response, "table": name or "(base rate)"}
                rows += [where | row for row in own]
        table = pl.DataFrame(rows, _COLUMNS)
        self.table = table if tariff.perils[0].name else table.drop("peril")

    def cells(
        self,
        peril: Peril,
        response: str,
        table: str | None,
        rows: int = 1,
        column: str = "relativity",
    ) -> str:
        """The address of a table's first rows in a column. The base rate's table is None."""
        letter = xl_col_to_name(self.table.columns.index(column))
        start = self._starts[peril.name, response, table]
        return f"{SHEET}!${letter}${start}" + f":${letter}${start + rows - 1}" * (rows > 1)


def _cells(table: Table) -> Iterator[dict[str, Any]]:
    kind = "level" if len(table.axes) == 1 else "cell"
    places = itertools.product(*map(_positions, table.axes, ("", "_2")))
    for value, sides in zip(table.values, places, strict=True):
        yield {"kind": kind, "relativity": value} | sides[0] | sides[-1]
    if rule := table.new_levels:
        for row in _cells(rule.parent) if rule.parent else ():
            yield row | {"kind": "new level"}
        yield {"kind": "new level", "relativity": rule.mean}


def _positions(axis: Axis, suffix: str) -> list[dict[str, Any]]:
    edges = dict(enumerate(axis.edges or ()))
    return [
        {
            f"factor{suffix}": axis.factor,
            f"level{suffix}": label,
            f"lower_edge{suffix}": edges.get(place - 1),
            f"upper_edge{suffix}": edges.get(place),
        }
        for place, label in enumerate(axis.labels)
    ]


def _slope(slope: Slope, tariff: Tariff) -> Iterator[dict[str, Any]]:
    yield {
        "kind": "slope",
        "relativity": slope.per_unit,
        "factor": slope.factor,
        "centre": slope.centre,
        "unit": slope.unit,
        "transform": "log" if slope.log else None,
    }
    if tariff.factors[slope.factor].allows_missing:
        yield {
            "kind": "level",
            "relativity": slope.missing,
            "factor": slope.factor,
            "level": MISSING,
        }
