"""Cells that are words: labels, ids, flags, and the spellings of missing."""

import re
import string
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import DataError
from insurance_assets.ingest.sheet import fold, tidy

MISSING = "(missing)"

# "NA" may be a region, "None" a kind of garage and "Nan" a province, so a label keeps them.
_MISSING_LABELS = (
    *("N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "Null", "NaN", "nan", "\\N"),
    *(".", "-", "–", "—", "?", MISSING, "(Missing)", "(blank)", "(Blank)", "(null)"),
)
_MISSING_VALUES = (
    *_MISSING_LABELS,
    *("NA", "na", "N.A.", "n.a.", "None", "none", "NONE", "NaT", "NAN", "--"),
    *("missing", "Missing", "MISSING", "unknown", "Unknown", "UNKNOWN"),
)
_YES = ("y", "yes", "t", "true", "1", "j", "ja", "oui", "si", "sí", "sì", "wahr", "vrai", "waar")
_NO = ("n", "no", "f", "false", "0", "nein", "nee", "nej", "non", "falsch", "faux", "onwaar")
FLAGS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)

# A whole number that passed through a float. Three zeros could be thousands.
_WHOLE = r"^(-?\d+)[.,]0{1,2}$"
_LARGEST_EXACT = 2.0**53  # the last whole number that a 64-bit float is sure to keep
_LARGEST_EXACT_32 = 2.0**24
_SLOTS = 1 << 18  # a table of 1 MiB, which stays in the processor's cache
_EARLY_ROWS = 10_000  # most columns show all their values by then, which saves a pass over the rest
_IDS_AT_ONCE = 1 << 20  # so that their characters are never all in memory again
_PLAIN_ID = f"{string.ascii_letters}{string.digits}_-/#:".encode()


def missing_spellings(dialect: Dialect, *, label: bool = False) -> list[str]:
    """What stands for no value. The book's list replaces ours for labels, and adds to it else."""
    own = [spelling.strip() for spelling in dialect.missing or ()]
    if label:
        return ["", MISSING, *(_MISSING_LABELS if dialect.missing is None else own)]
    return ["", *_MISSING_VALUES, *own]


def as_text(column: pl.Series) -> pl.Series:
    """Any column as text, with whole floats written as integers."""
    if column.dtype.is_float() or column.dtype.is_decimal():
        text = column.fill_nan(None) if column.dtype.is_float() else column
        return text.cast(pl.String).str.replace(r"^(-?\d+)\.0+$", "${1}")
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise DataError(
            f"The column {column.name!r} holds {column.dtype}, not numbers, text or dates. "
            "Convert it in the extract."
        ) from None


def distinct(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """A column's distinct values as sorted text, and each row's position among them."""
    if isinstance(column.dtype, pl.Enum):
        return column.dtype.categories, column.to_physical()
    if column.dtype.is_integer() or column.dtype == pl.Categorical:  # each is spelt only once
        seen = column.unique().drop_nulls()
        seen, places = seen.gather(as_text(seen).arg_sort()), pl.Series(range(len(seen)))
        codes = column.to_physical().replace_strict(
            seen.to_physical(), places, default=None, return_dtype=pl.UInt32
        )
        return as_text(seen), codes
    text = as_text(column)
    values = text.head(_EARLY_ROWS).drop_nulls().unique().sort()
    codes = _positions(text, values)
    if codes.null_count() > text.null_count():
        late = text.filter(codes.is_null()).drop_nulls().unique()
        values = pl.concat([values, late]).sort()
        codes = _positions(text, values)
    return values, codes


def _positions(text: pl.Series, values: pl.Series) -> pl.Series:
    """Each row's position among the values, or null.

    Casting to an Enum gives the same, but takes twice as long as looking a 64-bit hash up in an
    array. So the cast is left with the rows whose slot holds another value.
    """

    def by_cast(rows: pl.Series) -> pl.Series:
        return rows.cast(pl.Enum(values), strict=False).to_physical().cast(pl.UInt32)

    if not 0 < len(values) < min(_SLOTS, len(text)) // 8:
        return by_cast(text)
    known, hashes = (column.hash().to_numpy().view(np.int64) for column in (values, text))
    slots = np.zeros(_SLOTS, np.uint32)
    slots[known & (_SLOTS - 1)] = np.arange(len(values))
    codes = slots.take(hashes & (_SLOTS - 1))
    rest = np.flatnonzero(known.take(codes) != hashes)
    return pl.Series(text.name, codes).scatter(rest, by_cast(text.gather(rest)))


def by_distinct(column: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Convert each distinct value once."""
    values, codes = distinct(column)
    return convert(values).gather(codes).alias(column.name)


def without_missing(text: pl.Series, dialect: Dialect) -> pl.Series:
    """Trimmed text, null where it spells missing."""
    text = text.str.strip_chars()
    return text.set(text.is_in(missing_spellings(dialect)).fill_null(False), None)


def read_labels(column: pl.Series, dialect: Dialect) -> pl.Series:
    """An Enum of the spellings as written, null where missing."""
    missing = set(missing_spellings(dialect, label=True))

    def convert(values: pl.Series) -> pl.Series:
        kept = [None if tidy(value) in missing else value for value in values]
        return pl.Series(kept, dtype=pl.Enum(sorted(value for value in kept if value)))

    return by_distinct(column, convert)


def read_flags(column: pl.Series) -> pl.Series:
    """Booleans, null where the cell is neither yes nor no."""
    if column.dtype == pl.Boolean:
        return column

    def convert(values: pl.Series) -> pl.Series:
        keys = [key(value) for value in values]
        # Access and Visual Basic write true as -1. Beside another yes, it is a code for something.
        flags = FLAGS if any(map(FLAGS.get, keys)) else FLAGS | {"-1": True}
        return pl.Series([flags.get(spelling) for spelling in keys], dtype=pl.Boolean)

    return by_distinct(column, convert)


def is_among(column: pl.Series, spellings: Sequence[str]) -> pl.Series:
    """Whether each cell is one of these, however it is spelt. An empty cell is not."""
    listed = {key(value) for value in spellings}
    found = by_distinct(
        column, lambda values: pl.Series([key(v) in listed for v in values], dtype=pl.Boolean)
    )
    return found.fill_null(False)


def read_ids(column: pl.Series, dialect: Dialect) -> pl.Series:
    """Text in which 1552.0 is "1552" and "007" is not "7"."""
    if column.dtype.is_float():
        exact = _LARGEST_EXACT_32 if column.dtype == pl.Float32 else _LARGEST_EXACT
        if (column.fill_nan(None).abs() > exact).any():
            raise DataError(
                f"The ids in {column.name!r} are stored as floats too large to keep their last "
                "digits. Export the column as text."
            )
    text = as_text(column)
    # One pass over all the characters is several times quicker than a pattern on each id.
    runs = (text.slice(first, _IDS_AT_ONCE) for first in range(0, len(text), _IDS_AT_ONCE))
    unusual = any(run.str.join("").cast(pl.Binary)[0].translate(None, _PLAIN_ID) for run in runs)
    if not unusual and not text.is_in(missing_spellings(dialect)).any():
        return text
    # ="007" is how an export stops a spreadsheet from dropping the zeros.
    text = without_missing(text.str.replace(r'^="(.*)"$', "${1}"), dialect)
    text = text.str.replace(_WHOLE, "${1}")
    if len(rounded := text.filter(text.str.contains(r"^\d([.,]\d{1,5})?E\+[1-9]\d$"))):
        raise DataError(
            f"The ids in {column.name!r} include {rounded[0]!r}: a spreadsheet has rounded them. "
            "Export the column again, as text."
        )
    # R writes the id 100000 as 1e+05.
    short = text.str.contains(r"^\d(\.\d+)?e\+(0\d|1[0-4])$").fill_null(False)
    if short.any():
        text = as_text(text.cast(pl.Float64, strict=False)).zip_with(short, text)
    return text


def label(spelling: str) -> str:
    """A level's name as it is shown."""
    return re.sub(_WHOLE, r"\1", tidy(spelling))


def key(spelling: str) -> str:
    """What the spellings of one level share."""
    return re.sub(r"(?<=[^\W\d]{2})\.$", "", fold(label(spelling)))
