"""The sheet `calculator`: live formulas that price one risk from the sheet `tariff`."""

import math
from typing import Any

from insurance_assets.ingest.parsing.words import MISSING
from insurance_assets.report.sheets import HEADING, Spreadsheet
from insurance_assets.report.wording import spoken
from insurance_assets.report.workbook.formulas import FIRST_ROW, LOOKUPS, Formula, Formulas
from insurance_assets.report.workbook.rates import Rates, priced
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.expression import Covered, Lookup, Name, Number
from insurance_assets.tariff.formula import BUILD_UP, calculation, of_peril, relativity
from insurance_assets.tariff.parts import Peril
from insurance_assets.tariff.single import Risk, compiled, position
from insurance_assets.tariff.tables import Factor, Slope

_INPUT = {"bg_color": "#fff6d6", "border": 1, "border_color": "#b6bfc9", "align": "right"}
_NOTE = {"font_color": "#566270", "text_wrap": True}
_FIGURE = {"num_format": "#,##0.0000"}
_BUILD_UP = "From cost to premium"
_HOW = "Choose or type a value in each yellow cell. #N/A means that a value has no price."


class Calculator:
    """The calculator of a tariff. Making one adds its sheet to a workbook.

    Parameters
    ----------
    spreadsheet
        The workbook. Call `add_lookups` where the lists should come among its sheets.
    tariff, rates
        The tariff, and its layout on the sheet `tariff`.
    """

    def __init__(self, spreadsheet: Spreadsheet, tariff: Tariff, rates: Rates) -> None:
        self._book, self._tariff, self._rates = spreadsheet, tariff, rates
        self._sheet = spreadsheet.workbook.add_worksheet("calculator")
        self._risk = Risk(
            {name: _opening_value(factor) for name, factor in tariff.factors.items()},
            {peril.name: True for peril in tariff.perils if peril.name},
            {},
        )
        self._formulas, self._row = Formulas(self._risk), FIRST_ROW - 3
        self._frame()
        self._inputs()
        self._prices()
        for row, (name, formula) in enumerate(self._formulas.working, start=FIRST_ROW - 1):
            self._write(row, 4, name)
            self._write(row, 5, formula)

    def add_lookups(self) -> Any:
        """Add the sheet of lists that the formulas read, and return it."""
        sheet = self._book.workbook.add_worksheet(LOOKUPS)
        sheet.freeze_panes(1, 0)
        for column, (title, values) in enumerate(self._formulas.lists):
            sheet.set_column(column, column, 22)
            self._book.write(sheet, 0, column, title, self._book.style(**HEADING, text_wrap=True))
            for row, value in enumerate(values, start=1):
                self._book.write(sheet, row, column, value)
        return sheet

    def _frame(self) -> None:
        sheet, grey = self._sheet, self._book.style(**_NOTE)
        sheet.hide_gridlines(2)
        sheet.fit_to_pages(1, 0)
        for column, width in enumerate((34, 22, 46, 3, 32, 14)):
            sheet.set_column(column, column, width, grey if column > 1 else None)
        self._write(0, 0, "Price one risk, for a year of cover", bold=True, font_size=14)
        self._write(1, 0, _HOW)
        for column, text in ((4, "Working"), (5, None)):
            self._write(FIRST_ROW - 2, column, text, **HEADING)

    def _inputs(self) -> None:
        self._heading("The risk")
        for name, factor in self._tariff.factors.items():
            value, is_label = self._risk.values[name], factor.kind == "label"
            if is_label:
                value, choices = factor.levels[value], list(factor.levels)
            else:
                value, choices = (None if math.isnan(value) else value), self._numbers(name)
            # Text format, or a spreadsheet would run a level such as "=1+1" when it is chosen.
            style = _INPUT | {"num_format": "@" if is_label else "General"}
            shown = f"{name}_input" if name in self._tariff.figures else name  # as `score` has it
            cell = self._line(shown, value, self._hint(name, factor), **style)
            self._offer(cell, name, choices, only=is_label and not factor.open)
            self._formulas.read(name, factor, cell)
        for peril, condition in self._tariff.conditions.items():
            cell = self._line(f"{peril} cover", "yes", f"If {condition}", **_INPUT)
            self._offer(cell, "cover", ["yes", "no"], only=True)
            text = f'IF({cell}="yes",1,IF({cell}="no",0,NA()))'
            self._formulas.cells[Covered(peril)] = self._formulas.work(peril, text, 1)

    def _numbers(self, name: str) -> list[Any]:
        """Where the factor's bands start, or else its base."""
        factor, ratings = self._tariff.factors[name], self._tariff.ratings
        axes = (axis for rating in ratings for table in rating.tables for axis in table.axes)
        edges = {edge for axis in axes if axis.factor == name for edge in axis.edges or ()}
        base = {factor.base} if isinstance(factor.base, float) else set()
        return [*sorted(edges | base), *[MISSING] * factor.allows_missing]

    def _hint(self, name: str, factor: Factor) -> str:
        ratings = list(self._tariff.ratings)
        tables = [table for rating in ratings for table in rating.tables]
        places = {n for t in tables if t.new_levels for n in t.new_levels.coordinates or ()}
        places -= {axis.factor for table in tables for axis in table.axes}
        places -= {slope.factor for rating in ratings for slope in rating.slopes}
        rules = [t.new_levels for t in tables if t.new_levels and t.axes[0].factor == name]
        hints = {
            "Any number.": factor.kind == "number",
            "The premium in force; empty if there is none.": name == self._tariff.premium.current,
            f"Derived as {self._tariff.derived.get(name)}.": name in self._tariff.derived,
            "It only places a new level, so it is not used here.": name in places,
            "A new level may be typed.": bool(rules),
            "Here it takes the mean; `score` uses its neighbours.": any(r.sites for r in rules),
        }
        return " ".join(hint for hint, applies in hints.items() if applies)

    def _offer(self, cell: str, name: str, choices: list[Any], *, only: bool) -> None:
        if choices:
            source = f"={self._formulas.listed(f'{name}: choices', choices)}"
            rule = {"validate": "list", "source": source, "show_error": only}
            self._sheet.data_validation(cell.replace("$", ""), rule)

    def _prices(self) -> None:
        """The figures come first on the page, and the steps that they refer to below."""
        work, formulas = calculation(self._tariff, percentile=False), self._formulas
        self._heading("Its price")
        top, self._row = self._row, self._row + len(work.figures)
        models = {of_peril(r, peril.name): (peril, r) for peril, r in priced(self._tariff)}
        for name, step in work.steps.items():
            result = self._risk.steps[name] = compiled(step)(self._risk)
            if name in models:
                cell = self._model(*models[name], result)
            elif name in BUILD_UP:
                cell = self._build_up(name, Formula(formulas(step), result))
            else:
                cell = formulas.work(name, formulas(step), result)
            formulas.cells[Name(name)] = cell
        figures = sorted(work.figures, key=lambda name: name != "premium")
        for row, name in enumerate(figures, start=top):
            result = Formula(formulas(Name(name)), self._risk.steps[name])
            self._write(row, 0, name, bold=row == top)
            self._write(row, 1, result, bold=row == top, **_FIGURE)

    def _build_up(self, step: str, amount: Formula) -> str:
        if self._section != _BUILD_UP:
            self._heading(_BUILD_UP)
        words = "Claims cost" if step == "pure_premium" else f"After {BUILD_UP[step]}"
        return self._line(words, amount, **_FIGURE)

    def _model(self, peril: Peril, response: str, result: float) -> str:
        rating, formulas = peril.models[response].mean, self._formulas
        self._heading(" ".join(filter(None, [peril.name, spoken(response)])).capitalize())
        base = Formula(self._rates.cells(peril, response, None), rating.base)
        first = last = self._line("Base rate", base, **_FIGURE)
        for table in rating.tables:
            values = self._rates.cells(peril, response, table.name, len(table.values))
            value = Formula(formulas.look_up(table, values), compiled(Lookup(table))(self._risk))
            names = (
                f'IF({at}=0,"(new)",INDEX({formulas.listed(axis.factor, axis.labels)},{at}))'
                for axis in table.axes
                for at in [formulas.position(axis)]
            )
            labels = (axis.labels[position(axis)(self._risk)] for axis in table.axes)
            level = Formula('&" × "&'.join(names), " × ".join(labels))
            last = self._line(f"× {table.name}", value, level, **_FIGURE)
        for slope in rating.slopes:
            last = self._line(f"× {slope.factor}", self._slope(peril, response, slope), **_FIGURE)
        text = f"PRODUCT({first}:{last})"
        if peril.name and peril.covered:
            text = f"IF({formulas(Covered(peril.name))},{text},0)"
        return self._line("Product", Formula(text, result), bold=True, **_FIGURE)

    def _slope(self, peril: Peril, response: str, slope: Slope) -> Formula:
        per_unit, centre, unit = (
            self._rates.cells(peril, response, slope.factor, column=column)
            for column in ("relativity", "centre", "unit")
        )
        value = self._formulas(Number(slope.factor))
        distance = f"LN({value}/{centre})" if slope.log else f"({value}-{centre})"
        text = f"POWER({per_unit},{distance}/{unit})"
        if self._tariff.factors[slope.factor].allows_missing:
            rows = self._rates.cells(peril, response, slope.factor, 2)
            text = f'IF({value}="",INDEX({rows},2),{text})'
        return Formula(text, compiled(relativity(slope))(self._risk))

    def _heading(self, text: str) -> None:
        for column, words in enumerate((text, None, None)):
            self._write(self._row + 1, column, words, **HEADING)
        self._row, self._section = self._row + 2, text

    def _line(self, name: str, value: Any, note: Any = None, **style: Any) -> str:
        """Write the next row, and give the address of its value."""
        self._write(self._row, 0, name, text_wrap=True)
        self._write(self._row, 1, value, **style)
        self._write(self._row, 2, note or None, **_NOTE, align="left", indent=1)
        self._row += 1
        return f"$B${self._row}"

    def _write(self, row: int, column: int, value: Any, **properties: Any) -> None:
        style = self._book.style(**properties) if properties else None
        if isinstance(value, Formula):
            result = value.result if value.result == value.result else "#N/A"  # not NaN
            self._sheet.write_formula(row, column, f"={value.text}", style, result)
        else:
            self._book.write(self._sheet, row, column, value, style)


def _opening_value(factor: Factor) -> Any:
    """The base level's place, or the base number."""
    if factor.kind == "label":
        return factor.levels.index(factor.base) if factor.base in factor.levels else 0
    return math.nan if factor.base is None else float(factor.base)
