"""Numbers as people write them: 1,234.50, 1.234,50, £1 234, (50.00), 65%.

Every cell is read twice, with a decimal point and with a decimal comma. Cells that make sense
only one way settle how the others are read.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.words import distinct, without_missing
from insurance_assets.ingest.sheet import Request, Sheet

_CODES = "EUR|GBP|USD|CHF|SEK|NOK|DKK|PLN|CZK|HUF|CAD|AUD|NZD|ZAR|INR|JPY|BRL|kr\\.?|zł|Kč|Fr\\."
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES})"
_SIGNS = {"EUR": "€", "GBP": "£", "USD": "$", "JPY": "¥"}
_SPACING = "[ '’]"


@dataclass(frozen=True)
class Numbers:
    """A text column's distinct values under both readings (columns "." and ",")."""

    readings: pl.DataFrame
    codes: pl.Series

    def only_with(self, decimal: str) -> pl.Series:
        """The values that are numbers with this decimal mark and not with the other."""
        other = "," if decimal == "." else "."
        found = self.readings[decimal].is_not_null() & self.readings[other].is_null()
        return self.readings["text"].filter(found)

    def settled(self, mark: str = "") -> set[str]:
        """The decimal marks that values prove, among values that contain `mark`."""
        return {d for d in ".," if self.only_with(d).str.contains(mark, literal=True).any()}

    @property
    def ambiguous(self) -> pl.Series:
        return self.readings["text"].filter(self.readings["."] != self.readings[","])

    @property
    def share_read(self) -> float:
        """The share of filled cells that are numbers in either reading."""
        readable = self.readings["."].is_not_null() | self.readings[","].is_not_null()
        filled = self.readings["text"].is_not_null().gather(self.codes).sum()
        return int(readable.gather(self.codes).sum()) / int(filled) if filled else 1.0

    @property
    def readable(self) -> pl.DataFrame:
        return self.readings.filter(
            self.readings["."].is_not_null() | self.readings[","].is_not_null()
        )

    def values(self, decimal: str) -> pl.Series:
        return self.readings[decimal].gather(self.codes)


def scan_numbers(column: pl.Series, dialect: Dialect) -> Numbers:
    values, codes = distinct(column)
    text, body = pl.col("text"), pl.col("body")
    bare = (
        text.str.normalize("NFKC")
        .str.replace_all("[−–]", "-")
        # A ledger marks a credit, which lowers the cost, and a debit.
        .str.replace(r"^(.*[\d\p{Sc}])\s*(?i:cr)\.?$", "(${1})")
        .str.replace(r"([\d\p{Sc}])\s*(?i:dr|db)\.?$", "${1}")
        # The open top band of a count, such as 9+, is where that band starts.
        .str.replace(r"^(?:>=|≥)\s*(\d+)$|^(\d[\d.,]*)\s*(?:\+|(?i:or more))$", "${1}${2}")
        .str.replace(rf"^([(+-]?)\s*{_CURRENCY}\s*", "${1}")
        .str.replace(rf"\s*{_CURRENCY}(\)?)$", "${1}")
        .str.replace(r"^\(\s*(.*?)\s*\)$", "-${1}")
        .str.replace(r"^(\d.*)-$", "-${1}")
        .str.replace(r"(\d)\s*%$", "${1}e-2")
    )
    readings = (
        without_missing(values, dialect)
        .to_frame("text")
        .with_columns(body=bare)
        # Accounting formats write nothing as a currency sign and a dash.
        .with_columns(body=body.replace("-", "0"))
        .with_columns(currency=text.str.extract("([£$€¥]|[A-Z]{3})").replace(_SIGNS))
        .with_columns(_reading(".", ",").alias("."), _reading(",", ".").alias(","))
    )
    return Numbers(readings.drop("body"), codes)


def _reading(decimal: str, group: str) -> pl.Expr:
    body = pl.col("body")
    point, comma = f"[{decimal}]", f"[{group}]"
    grouped = (rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+" for mark in (comma, _SPACING))
    lakhs = [r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"] if group == "," else []
    whole = "|".join(["[0-9]*", *grouped, *lakhs])
    pattern = rf"^[+-]?(?:(?:{whole})(?:{point}[0-9]*)?(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
    # These currencies have no third decimal, so £1,234 is in the thousands.
    thousands = pl.col("currency").is_not_null() & body.str.contains(
        rf"^[+-]?[1-9][0-9]{{0,2}}{point}[0-9]{{3}}$"
    )
    digits = body.str.replace_all(f"{comma}|{_SPACING}", "").str.replace(point, ".")
    return pl.when(body.str.contains(pattern) & ~thousands).then(
        digits.cast(pl.Float64, strict=False)
    )


def require_one_unit(name: str, columns: Sequence[Numbers]) -> None:
    """Refuse a column, in all its files, that mixes currencies, or percentages and numbers."""
    cells = pl.concat(column.readable for column in columns)
    if len(currencies := cells["currency"].drop_nulls().unique().sort()) > 1:
        raise DataError(
            f"The column {name!r} mixes {' and '.join(currencies)}. Convert it to one currency."
        )
    percent = cells["text"].str.contains("%", literal=True)
    bare = cells["text"].filter(~percent & (cells["."].fill_null(cells[","]).abs() > 1))
    if percent.any() and len(bare):
        raise DataError(
            f"The column {name!r} mixes percentages and plain numbers, as in "
            f"{cells['text'].filter(percent)[0]!r} and {bare[0]!r}. Write it one way."
        )


def looks_grouped(cells: Sequence[str]) -> bool:
    """Whether points seem to mark thousands, as in 850 and 12.500.

    Decimals are written to a fixed length, or without their last zeros. These are neither.
    """
    pointed = [cell for cell in cells if "." in cell]
    return (
        all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in pointed)
        and any(cell.endswith("0") for cell in pointed)
        and any(re.fullmatch(r"[1-9]\d{1,2}", cell) for cell in cells)
    )


def decimal_mark(
    name: str,
    column: Numbers,
    beside: Sequence[Numbers],
    elsewhere: Sequence[Numbers],
    sheet: Sheet,
    request: Request,
) -> str:
    """The mark to read a column with, given its file's other columns and the source's other files.

    Another column counts only if it uses the mark that is in doubt: 0.5 in one column does not
    say what 1,234 means in the next, which may come from another system.
    """
    where = f"The column {name!r} of {sheet.name}"
    remedy = request.remedy('decimal = "." or decimal = ","')
    if request.dialect.decimal:
        return request.dialect.decimal
    own = column.settled()
    if len(own) == 2:
        point, comma = (column.only_with(decimal)[0] for decimal in ".,")
        raise DataError(f"{where} mixes decimal marks, as in {point!r} and {comma!r}. {remedy}")
    if own or column.ambiguous.is_empty():
        return own.pop() if own else "."
    example = column.ambiguous[0]
    mark = "," if column.ambiguous.str.contains(",", literal=True).any() else "."
    usual = mark == "." and sheet.separator == ","
    usual = usual and not looks_grouped(column.readable["text"].to_list())
    for evidence in (
        {decimal for other in beside for decimal in other.settled(mark)},
        {"."} if usual and not any("," in other.settled() for other in beside) else set(),
        {decimal for other in elsewhere for decimal in other.settled()},
    ):
        if len(evidence) == 1:
            return evidence.pop()
    raise DataError(
        f"{where} has numbers such as {example!r}, and no row settles whether {mark!r} marks "
        f"thousands or decimals. {remedy}"
    )


def as_floats(column: pl.Series, dialect: Dialect) -> pl.Series:
    """A numeric column as Float64, null where it is NaN or a code for missing such as -999."""
    if column.dtype == pl.Float32:
        column = column.cast(pl.String)  # or 0.7 would become 0.699999988, and miss its band
    floats = column.cast(pl.Float64)
    if floats.is_nan().any():
        floats = floats.fill_nan(None)
    codes = pl.Series(dialect.missing or [], dtype=pl.String).cast(pl.Float64, strict=False)
    if codes.is_not_null().any():
        floats = floats.set(floats.is_in(codes.drop_nulls().to_list()).fill_null(False), None)
    return floats
