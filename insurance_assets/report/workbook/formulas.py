"""A tariff's expressions as spreadsheet formulas. No text from the data is ever part of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from xlsxwriter.utility import xl_col_to_name

from insurance_assets.ingest.parsing.words import MISSING
from insurance_assets.tariff.expression import (
    Call,
    Covered,
    Expression,
    Interpolation,
    Lookup,
    Name,
    Number,
)
from insurance_assets.tariff.single import Risk, compiled, position
from insurance_assets.tariff.tables import Axis, Factor, Table

LOOKUPS = "lookups"
WORKING_COLUMN, FIRST_ROW = "F", 5


@dataclass(frozen=True)
class Formula:
    """A formula, and its result for the risk that the calculator opens with."""

    text: str
    result: Any


class Formulas:
    """Prints expressions, and collects the working cells and the lists that they refer to.

    Parameters
    ----------
    risk
        The risk that the calculator opens with. A viewer that does not recalculate shows its price.

    Attributes
    ----------
    cells
        Where each step, factor and cover is.
    working
        Named formulas, to be written down `WORKING_COLUMN` from `FIRST_ROW`.
    lists
        Titled columns of the sheet `lookups`.
    """

    def __init__(self, risk: Risk) -> None:
        self.risk = risk
        self.cells: dict[Name | Number | Covered | Axis, str] = {}
        self.working: list[tuple[str, Formula]] = []
        self.lists: list[tuple[str, tuple[Any, ...]]] = []
        self._read: dict[str, str] = {}

    def work(self, name: str, text: str, result: Any) -> str:
        """Add a cell of working, and give its address."""
        self.working.append((name, Formula(text, result)))
        return f"${WORKING_COLUMN}${FIRST_ROW + len(self.working) - 1}"

    def listed(self, title: str, values: Sequence[Any]) -> str:
        """Add a list, unless it is there already, and give its address."""
        if (entry := (title, tuple(values))) not in self.lists:
            self.lists.append(entry)
        letter = xl_col_to_name(self.lists.index(entry))
        return f"{LOOKUPS}!${letter}$2:${letter}${len(values) + 1}"

    def read(self, name: str, factor: Factor, cell: str) -> None:
        """Code an input: a label as its place from 1, or 0 if it is new; no number as "".

        A value that has no price is the error #N/A, which every later formula passes on.
        """
        value = self.risk.values[name]
        if factor.kind == "number":
            text = _number(factor, cell)
            self.cells[Number(name)] = self.work(name, text, value if value == value else "")
            return
        places = {level: place for place, level in enumerate(factor.levels)} | factor.written
        if factor.missing_place is not None:
            places |= dict.fromkeys(("", *factor.missing), factor.missing_place)
        values = self.listed(f"{name}: as written", list(places))
        numbers = self.listed(f"{name}: place", [place + 1 for place in places.values()])
        # MATCH would ignore case, and take * and ? for wildcards.
        found = f'SUMPRODUCT(EXACT({values},{cell}&"")*{numbers})'
        text = found if factor.open else f"IF({found}=0,NA(),{found})"
        self._read[name] = self.work(f"{name}: place", text, value + 1)

    def position(self, axis: Axis) -> str:
        """The cell with the risk's position along an axis, from 1."""
        if axis.edges is None and not axis.places:
            return self._read[axis.factor]
        if axis not in self.cells:
            if axis.places:
                places = self.listed(f"{axis.factor}: groups", [p + 1 for p in axis.places])
                read = self._read[axis.factor]
                text = f"IF({read}=0,0,INDEX({places},{read}))"
            else:
                value, below = self.cells[Number(axis.factor)], "0"
                if axis.edges:
                    edges = self.listed(f"{axis.factor}: edges", axis.edges)
                    below = f"SUMPRODUCT(--({edges}<={value}))"
                text = f'IF({value}="",{len(axis.labels)},1+{below})'
            self.cells[axis] = self.work(
                f"{axis.factor}: band", text, position(axis)(self.risk) + 1
            )
        return self.cells[axis]

    def look_up(self, table: Table, values: str | None = None) -> str:
        """The risk's cell of a table, whose values are at an address or else added as a list."""
        values = values or self.listed(table.name, table.values)
        row = self.position(table.axes[0])
        if len(table.axes) == 2:
            column, width = self.position(table.axes[1]), len(table.axes[1].labels)
            return f"INDEX({values},({row}-1)*{width}+{column})"
        if (rule := table.new_levels) is None:
            return f"INDEX({values},{row})"
        new = repr(rule.mean)
        if rule.parent:
            new = f"IF({self.position(rule.parent.axes[0])}=0,{new},{self.look_up(rule.parent)})"
        return f"IF({row}=0,{new},INDEX({values},{row}))"

    def __call__(self, expression: Expression) -> str:
        match expression:
            case Call():
                return self._call(expression)
            case Lookup(table):
                return self.work(table.name, self.look_up(table), compiled(expression)(self.risk))
            case Interpolation():
                return self._interpolation(expression)
            case Name() | Number() | Covered():
                return self.cells[expression]
        return repr(float(expression)) if expression >= 0 else f"({float(expression)!r})"

    def _call(self, call: Call) -> str:
        parts = [self(argument) for argument in call.arguments]
        match call.function:
            case "+" | "-" | "*" | "/":
                return f"({call.function.join(parts)})"
            case "**":
                return f"POWER({','.join(parts)})"
            case ">":  # to a spreadsheet, any text is greater than any number
                return f"AND(ISNUMBER({parts[0]}),{parts[0]}>{parts[1]})"
            case "missing":
                return f'({parts[0]}="")'
        return f"{call.function.upper()}({','.join(parts)})"

    def _interpolation(self, along: Interpolation) -> str:
        curve, knots = along.curve, len(along.curve.values)
        values = self.listed("curve", curve.values)
        steps = (self.risk.steps[along.at.name] - curve.start) / curve.step
        place = self.work(
            f"{along.at.name}: place",
            f"MIN(MAX(({self(along.at)}-{self(curve.start)})/{curve.step!r},0),{knots - 1})",
            min(max(steps, 0), knots - 1),
        )
        below = f"MIN(INT({place}),{knots - 2})"
        low, high = (f"INDEX({values},{below}+{step})" for step in (1, 2))
        return f"({low}+({place}-{below})*({high}-{low}))"


def _number(factor: Factor, cell: str) -> str:
    absent = '""' if factor.allows_missing else "NA()"
    unknown = [f"{cell}={number!r}" for number in factor.missing_numbers]
    if factor.range:
        unknown += [f"{cell}<{factor.range[0]!r}", f"{cell}>{factor.range[1]!r}"]
    value = f"IF({cell}>0,{cell},NA())" if factor.positive else cell
    if unknown:
        value = f"IF(OR({','.join(unknown)}),{absent},{value})"
    return f'IF(ISNUMBER({cell}),{value},IF(OR({cell}="",{cell}="{MISSING}"),{absent},NA()))'
