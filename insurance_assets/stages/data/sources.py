"""The quotes and the claims, typed: the only stages that look outside the store."""

import re
from dataclasses import replace
from functools import partial

import pandera.polars as pa
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book
from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.roles import SourceName, column_kinds
from insurance_assets.ingest.sheet import Kind, Request, column_key
from insurance_assets.ingest.source import Reading, read_frame, read_source, source_request
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.prepare.screening import Sources

_LOGS: dict[SourceName, str] = {"quotes": "quote_log", "claims": "claim_log"}
_CLAIM, _NUMBER = (
    "(claims?|clm|loss|sinistre|sin|schaden)",
    "(id|no|num|number|nummer|numero|nr|ref|reference|key)",
)
_CLAIM_ID = re.compile(f"{_CLAIM}{_NUMBER}?|{_NUMBER}{_CLAIM}")
# Each of these can name a column of the quotes.
_QUOTE_SETTINGS = (
    "quotes",
    "factors",
    "selection",
    "derived",
    "perils",
    "scenarios",
    "tariff.current",
)


def stages(book: Book) -> list[Stage]:
    return [_stage(book, source) for source in source_keys(book)]


def source_keys(book: Book) -> tuple[SourceName, ...]:
    return ("quotes", "claims") if book.claims else ("quotes",)


def load_sources(inputs: Inputs) -> Sources:
    """The stored quotes and claims, as they stood at the run's as-of date."""
    claims = inputs.table("claims") if inputs.book.claims else None
    return Sources.at(inputs.book, inputs.table("quotes"), claims, inputs.as_of)


def levels_column(description: str, *, nullable: bool = False) -> pa.Column:
    """An Enum whose levels are not known until the data is read."""
    is_enum = pa.Check(
        lambda data: isinstance(data.lazyframe.collect_schema()[data.key], pl.Enum), name="enum"
    )
    return pa.Column(None, is_enum, nullable=nullable, description=description)


def _stage(book: Book, source: SourceName) -> Stage:
    kinds = column_kinds(book, source)
    schema = {
        FILE: levels_column("The file that the row is in."),
        ROW: columns.count("Its number there, as a spreadsheet would show it."),
        **{name: _typed_column(kind) for name, kind in kinds.items()},
        PROBLEM: levels_column("What could not be read in the row, if anything.", nullable=True),
        VALUE: levels_column("The cell that could not be read.", nullable=True),
    }
    return Stage(
        key=source,
        description=f"A row of the {source} as read and typed, in the columns that the book names.",
        inputs=(_LOGS[source],),
        schema=pa.DataFrameSchema(schema),
        compute=partial(_compute, source),
        settings=_QUOTE_SETTINGS if source == "quotes" else (source,),
        lineage={name: [(_LOGS[source], name)] for name in kinds},
    )


def _typed_column(kind: Kind) -> pa.Column:
    return {
        "number": columns.number("A number.", nullable=True),
        "text": levels_column("A label, as written.", nullable=True),
        "id": columns.text("An id, with its leading zeros.", nullable=True),
        "flag": columns.flag("Yes or no.", nullable=True),
        "date": pa.Column(pl.Date, nullable=True, description="A date."),
        "either": pa.Column(None, nullable=True, description="A number or a label."),
        "any": pa.Column(None, nullable=True, description="A value that the book's SQL uses."),
    }[kind]


def _compute(source: SourceName, inputs: Inputs) -> Output:
    reading = _read(source, inputs, source_request(inputs.book, source))
    return Output(
        reading.table,
        details={"sources": reading.files, "header": _header(source, inputs, reading)},
        headlines={"rows": reading.table.height, "files": reading.files.height},
        notes=reading.notes,
    )


def _read(source: SourceName, inputs: Inputs, request: Request) -> Reading:
    if getattr(inputs.book, source).path is None:
        return read_frame(inputs.table(_LOGS[source]), _LOGS[source], request)
    return read_source(inputs.book, source, request)


def _header(source: SourceName, inputs: Inputs, reading: Reading) -> pl.DataFrame:
    """Every column of the source, so that a check can point to one that the book leaves out."""
    used, claims = set(map(column_key, reading.table.columns)), inputs.book.claims
    may_be_movements = source == "claims" and claims is not None and claims.claim is None
    rows = []
    for name in reading.header:
        is_used = column_key(name) in used
        suspect = may_be_movements and not is_used and _CLAIM_ID.fullmatch(column_key(name))
        rows.append((name, is_used, _repeats(name, inputs) if suspect else None))
    schema = {"column": pl.String, "used": pl.Boolean, "repeats": pl.Int64}
    return pl.DataFrame(rows, schema, orient="row")


def _repeats(name: str, inputs: Inputs) -> int | None:
    request = source_request(inputs.book, "claims")
    request = replace(request, columns={**request.columns, name: "id"})
    try:
        ids = _read("claims", inputs, request).table[name].drop_nulls()
    except (BookError, DataError):  # a column that the book does not name cannot stop the run
        return None
    return len(ids) - ids.n_unique()
