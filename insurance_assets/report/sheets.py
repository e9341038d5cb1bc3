"""Writing tables to a workbook. Text is always written as text, never as a formula or a link."""

import io
import math
from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

import polars as pl
import xlsxwriter

MOST_ROWS = 2**20 - 1  # a sheet's, below its header
MOST_CHARACTERS = 2**15 - 1  # a cell's
HEADING = {"bold": True, "font_color": "white", "bg_color": "#17324d"}
TIME = {"num_format": "yyyy-mm-dd hh:mm:ss", "align": "left"}

_WIDEST = 90  # characters: longer text is wrapped
_EXACT = 1e15  # a spreadsheet would round a whole number above this
_FIRST_YEAR = 1901  # spreadsheets have no dates before 1900, and disagree about that year's
_FORMATS = {"exposure": "#,##0.0", "stake": "0.0%"}
_FORMATS |= dict.fromkeys(("claim_count", "quotes", "amount"), "#,##0")
_FORMATS |= dict.fromkeys(("tariff", "relativity", "lower", "upper", "uncorrected"), "0.0000")
_FORMATS |= dict.fromkeys(("p_value", "adjusted_p_value", "fitted"), "0.0000")


class Spreadsheet:
    """A workbook in memory.

    Parameters
    ----------
    created
        The time to record in it, so that the same tables give the same bytes.
    """

    def __init__(self, created: datetime) -> None:
        self._buffer = io.BytesIO()
        self.workbook = xlsxwriter.Workbook(self._buffer, {"in_memory": True})
        self.workbook.set_properties({"created": created})
        self._styles: dict[str, Any] = {}

    def style(self, **properties: Any) -> Any:
        """A format with these of XlsxWriter's properties."""
        if (key := repr(properties)) not in self._styles:
            self._styles[key] = self.workbook.add_format({"valign": "top"} | properties)
        return self._styles[key]

    def add_table(self, name: str, table: pl.DataFrame) -> Any:
        """Add a sheet with its header in the first row, and return it.

        Rows that do not fit go on to sheets named "name (2)" and so on.
        """
        sheet = self.workbook.add_worksheet(name)
        sheet.freeze_panes(1, 0)
        for place, column in enumerate(table.head(MOST_ROWS)):
            width = _width(column)
            style = self.style(
                num_format=_FORMATS.get(column.name, "General"), text_wrap=width > _WIDEST
            )
            sheet.set_column(place, place, min(width, _WIDEST), style)
            self.write(sheet, 0, place, column.name, self.style(**HEADING))
            for row, value in enumerate(column, start=1):
                self.write(sheet, row, place, value)
        for part, start in enumerate(range(MOST_ROWS, table.height, MOST_ROWS), start=2):
            self.add_table(f"{name} ({part})", table.slice(start, MOST_ROWS))
        return sheet

    def write(self, sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
        """Write a cell as its own type, or as text if a spreadsheet would alter it."""
        if isinstance(value, bool):
            sheet.write_boolean(row, column, value, style)
        elif isinstance(value, int | float) and math.isfinite(value) and abs(value) < _EXACT:
            sheet.write_number(row, column, value, style)
        elif isinstance(value, date) and _is_plain_date(value):
            day = {} if isinstance(value, datetime) else {"num_format": "yyyy-mm-dd"}
            sheet.write_datetime(row, column, value, self.style(**TIME | day))
        elif value is None:
            sheet.write_blank(row, column, None, style)
        elif (text := fitted_to_a_cell(str(value))).startswith("<r>"):
            # XlsxWriter takes "<r>…</r>" for its own markup and does not escape it. Parts are safe.
            sheet.write_rich_string(row, column, "<", "r", text[2:], *filter(None, [style]))
        else:
            sheet.write_string(row, column, text, style)

    def close(self) -> bytes:
        """Finish the file, and give its contents."""
        self.workbook.close()
        return self._buffer.getvalue()


def to_xlsx(sheets: Mapping[str, pl.DataFrame], created: datetime) -> bytes:
    """A workbook with a sheet for each table. Numbers keep all their digits."""
    spreadsheet = Spreadsheet(created)
    for name, table in sheets.items():
        spreadsheet.add_table(name, table)
    return spreadsheet.close()


def fitted_to_a_cell(text: str) -> str:
    """The text, or as much of it as a cell holds and a note that says so."""
    units = text.encode("utf-16-le", "replace")  # as a spreadsheet counts characters
    if len(units) <= 2 * MOST_CHARACTERS:
        return text
    note = f"… [cut: a cell cannot hold all {len(text):,} characters]"
    return units[: 2 * (MOST_CHARACTERS - len(note))].decode("utf-16-le", "ignore") + note


def _is_plain_date(value: date) -> bool:
    return value.year >= _FIRST_YEAR and getattr(value, "tzinfo", None) is None


def _width(column: pl.Series) -> int:
    if column.dtype == pl.String:
        longest = max(column.str.len_chars().fill_null(0), default=0)
    elif column.dtype == pl.Object:
        longest = max((len(str(value)) for value in column), default=0)
    else:
        longest = 18 if column.dtype == pl.Datetime else 12
    return max(longest, len(column.name)) + 2
