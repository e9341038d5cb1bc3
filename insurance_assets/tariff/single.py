"""Working out a calculation for one risk, in plain Python, which is quicker than arrays."""

import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.ingest.sheet import column_key
from insurance_assets.tariff.arrays import among_neighbours
from insurance_assets.tariff.coding import (
    NEW,
    code,
    describe_unseen,
    is_unknown,
    place_of,
    with_derived,
    worked_out,
)
from insurance_assets.tariff.expression import (
    Call,
    Covered,
    Expression,
    Interpolation,
    Lookup,
    Name,
    Number,
)
from insurance_assets.tariff.parts import Contents
from insurance_assets.tariff.tables import Axis, Factor, NewLevels, Table


@dataclass(slots=True)
class Risk:
    """One row of `Coded`, and the steps that have been worked out for it."""

    values: dict[str, Any]
    covered: dict[str, bool]
    steps: dict[str, float]


Compiled = Callable[[Risk], Any]

# Enough for every pair of two years or ages, in a few megabytes.
_REMEMBERED = 2**14
_column_key = lru_cache(_REMEMBERED)(column_key)

_OF_ONE: dict[str, Callable[[float], Any]] = {
    "exp": math.exp,
    "ln": math.log,
    "sqrt": math.sqrt,
    "missing": math.isnan,
}
_OF_TWO: dict[str, Callable[[float, float], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    ">": operator.gt,
    "min": min,
    "max": max,
}


def reader(tariff: Contents, *, unseen_as_base: bool) -> Callable[[Mapping[str, Any]], Risk]:
    """A function that codes a risk. An unusual one is left to the code for frames."""
    plain = [(name, _plain(factor, tariff.blanks)) for name, factor in tariff.factors.items()]
    optional = {name: None for name, factor in tariff.factors.items() if factor.optional}
    loosely = set(map(column_key, optional))
    derived = [(name, _remembered(tariff, sql)) for name, sql in tariff.derived.items()]
    conditions = {name: _remembered(tariff, sql) for name, sql in tariff.conditions.items()}
    coded_unknown = [
        (n, f) for n, f in tariff.factors.items() if conditions and f.has_unknown_codes
    ]

    def quickly(given: Mapping[str, Any]) -> Risk:
        own = {**optional, **given}
        for name, work_out in derived:
            own[name] = work_out(own)
        values = {name: coded(own[name]) for name, coded in plain}
        own |= {name: None for name, factor in coded_unknown if is_unknown(values[name], factor)}
        return Risk(values, {name: bool(holds(own)) for name, holds in conditions.items()}, {})

    def read(given: Mapping[str, Any]) -> Risk:
        # An optional column that seems to be absent may only be spelt another way.
        if not optional or loosely.isdisjoint(map(_column_key, given.keys() - optional.keys())):
            try:
                return quickly(given)
            except (KeyError, TypeError):
                pass
        frame = pl.DataFrame({name: [value] for name, value in given.items()})
        coded = code(tariff, with_derived(tariff, frame))
        if coded.unseen.height and not unseen_as_base:
            raise unseen_error(coded.unseen)
        values, covered = (
            {name: column.item() for name, column in part.items()}
            for part in (coded.values, coded.covered)
        )
        return Risk(values, covered, {})

    return read


def _remembered(tariff: Contents, sql: str) -> Callable[[Mapping[str, Any]], Any]:
    """An expression as polars works it out, which is slow for one row, so results are kept."""
    names = list(tariff.operands[sql])

    @lru_cache(_REMEMBERED, typed=True)
    def of(*values: Any) -> Any:
        row = {"": [0]} | {name: [value] for name, value in zip(names, values, strict=True)}
        return worked_out(tariff, pl.DataFrame(row), sql).item()

    return lambda given: of(*[given[name] for name in names])


def unseen_error(unseen: pl.DataFrame) -> DataError:
    return DataError(
        f"The tariff has no price for {describe_unseen(unseen)}. Correct the values, or pass "
        'unseen="base" to price them as the base level.'
    )


def _plain(factor: Factor, blanks: tuple[str, ...]) -> Callable[[Any], Any]:
    """Code an ordinary value, and raise KeyError or TypeError for any other."""
    if factor.kind == "label":

        @lru_cache(_REMEMBERED, typed=True)
        def label(value: Any) -> int:
            text = value if isinstance(value, str) else as_text(pl.Series([value])).item()
            if (place := place_of(text, factor, blanks)) is None:
                raise KeyError(value)
            return place

        return label

    least, most = factor.range or (-math.inf, math.inf)
    above, unknown = 0 if factor.positive else -math.inf, factor.missing_numbers

    def number(value: Any) -> float:
        if value is None and factor.allows_missing:
            return math.nan
        if least <= value <= most and above < value < math.inf and value not in unknown:
            return float(value)
        raise KeyError(value)

    return number


def compiled(expression: Expression) -> Compiled:
    """An expression as a function of a risk."""
    match expression:
        case Call():
            return _call(expression)
        case Lookup(table):
            return _look_up(table)
        case Name(name):
            return lambda risk: risk.steps[name]
        case Number(factor):
            return lambda risk: risk.values[factor]
        case Covered(peril):
            return lambda risk: risk.covered[peril]
        case Interpolation():
            return _interpolate(expression)
    return lambda _: expression


def position(axis: Axis) -> Compiled:
    """A risk's position along an axis."""
    factor, edges, places, last = axis.factor, axis.edges, axis.places, len(axis.labels) - 1
    if edges is not None:
        return lambda risk: last if math.isnan(x := risk.values[factor]) else bisect_right(edges, x)
    if places:
        return lambda risk: places[risk.values[factor]]
    return lambda risk: risk.values[factor]


def _call(call: Call) -> Compiled:
    parts = [compiled(argument) for argument in call.arguments]
    if call.function == "if":
        test, yes, no = parts
        return lambda risk: yes(risk) if test(risk) else no(risk)
    if call.function in _OF_ONE:
        of_one, only = _OF_ONE[call.function], parts[0]
        return lambda risk: of_one(only(risk))
    of_two, first, rest = _OF_TWO[call.function], parts[0], parts[1:]

    def fold(risk: Risk) -> Any:
        value = first(risk)
        for part in rest:
            value = of_two(value, part(risk))
        return value

    return fold


def _look_up(table: Table) -> Compiled:
    values, row, rule = table.values, position(table.axes[0]), table.new_levels
    if len(table.axes) == 2:
        column, width = position(table.axes[1]), len(table.axes[1].labels)
        return lambda risk: values[row(risk) * width + column(risk)]
    if rule is None:
        return lambda risk: values[row(risk)]
    factor, otherwise = table.axes[0].factor, _for_new_level(rule)
    return lambda risk: otherwise(risk) if risk.values[factor] == NEW else values[row(risk)]


def _for_new_level(rule: NewLevels) -> Compiled:
    by_parent = _look_up(rule.parent) if rule.parent else None

    def value(risk: Risk) -> float:
        if rule.parent and by_parent and risk.values[rule.parent.axes[0].factor] != NEW:
            return by_parent(risk)
        point = np.array([risk.values[name] for name in rule.coordinates or ()])
        if rule.coordinates and not np.isnan(point).any():
            return among_neighbours(rule, point[:1], point[1:]).item()
        return rule.mean

    return value


def _interpolate(along: Interpolation) -> Compiled:
    at, curve = along.at.name, along.curve
    values, last = curve.values, len(curve.values) - 1

    def value(risk: Risk) -> float:
        place = min(max((risk.steps[at] - curve.start) / curve.step, 0), last)
        below = min(int(place), last - 1)
        return values[below] + (place - below) * (values[below + 1] - values[below])

    return value
