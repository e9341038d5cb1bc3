"""The quotes and the claims, typed: the only stages that look outside the store."""

from functools import partial

import pandera.polars as pa
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book
from insurance_assets.ingest.roles import SourceName, column_kinds, source_request
from insurance_assets.ingest.sheet import Kind, Request, column_key
from insurance_assets.ingest.source import Reading, read_frame, read_source
from insurance_assets.ingest.unnamed import repeated_claim_ids, unnamed_terms
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.screening import Sources

_LOGS: dict[SourceName, str] = {"quotes": "quote_log", "claims": "claim_log"}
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

EVERY_LINE = Check(
    "every_line",
    "Each line of the source is a row, an unreadable row, or a skipped line that is noted.",
    blocking=True,
)
_DETAILS = {
    "sources": pa.DataFrameSchema(
        {
            "file": columns.text("A file, table or database, by a name that holds no secret."),
            "sha256": columns.text("The hash of what was read."),
            "bytes": columns.count("Its size."),
            "rows": columns.count("The rows that it gave."),
            "version": columns.count("A Delta table's version.", nullable=True),
        }
    ),
    "lines": pa.DataFrameSchema(
        {
            "file": columns.text("A file, or one of its sheets."),
            "lines": columns.count("Its lines, or its records if it is not text."),
            "rows": columns.count("Those that are rows and could be read."),
            "unreadable": columns.count("Those that are rows with a cell that could not."),
            "skipped": columns.count("Those that are not rows: titles, headers, totals, blanks."),
        }
    ),
    "header": pa.DataFrameSchema(
        {
            "column": columns.text("A column of the source."),
            "used": columns.flag("Whether the book names it."),
            "repeats": columns.count("Repeated values of an unnamed claim id.", nullable=True),
            "start": columns.text("For an unnamed end of cover, its start.", nullable=True),
        }
    ),
}


def stages(book: Book) -> list[Stage]:
    return [_stage(book, source) for source in source_keys(book)]


def source_keys(book: Book) -> tuple[SourceName, ...]:
    return ("quotes", "claims") if book.claims else ("quotes",)


def load_sources(inputs: Inputs) -> Sources:
    """The stored quotes and claims, as they stood at the run's as-of date."""
    claims = inputs.table("claims") if inputs.book.claims else None
    return Sources.at(inputs.book, inputs.scan("quotes"), claims, inputs.as_of)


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
        checks=(EVERY_LINE,),
        details=_DETAILS,
        group="data",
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
        details={
            "sources": reading.files,
            "lines": reading.lines,
            "header": _header(source, inputs, reading),
        },
        headlines={"rows": reading.table.height, "files": reading.files.height},
        findings=[_every_line(reading.lines)],
        notes=reading.notes,
    )


def _every_line(lines: pl.DataFrame) -> Finding:
    gaps = (lines["lines"] - lines["rows"] - lines["unreadable"] - lines["skipped"]).abs()
    total, rows, unreadable, skipped = lines.drop("file").sum().row(0)
    message = f"{total:,} lines: {rows:,} rows, {unreadable:,} unreadable and {skipped:,} skipped."
    if gaps.sum():
        file = lines["file"].filter(gaps > 0)[0]
        message += f" Lines of {file} are not accounted for. Save it again as CSV or Parquet."
    return EVERY_LINE.at_most(int(gaps.sum()), 0, message)


def _read(source: SourceName, inputs: Inputs, request: Request) -> Reading:
    if getattr(inputs.book, source).path is None:
        return read_frame(inputs.table(_LOGS[source]), _LOGS[source], request)
    return read_source(inputs.book, source, request)


def _header(source: SourceName, inputs: Inputs, reading: Reading) -> pl.DataFrame:
    """Every column of the source, so that a check can point to one that the book leaves out."""
    book, request = inputs.book, source_request(inputs.book, source)

    def read(wider: Request) -> pl.DataFrame:
        return _read(source, inputs, wider).table

    repeats, starts = {}, {}
    if source == "claims" and book.claims and not book.claims.claim:
        repeats = repeated_claim_ids(reading.header, book.claims.id, request, read)
    if source == "quotes" and not (book.quotes.exposure or book.quotes.end):
        starts = unnamed_terms(reading.header, request, read)
    used = set(map(column_key, reading.table.columns))
    rows = [(n, column_key(n) in used, repeats.get(n), starts.get(n)) for n in reading.header]
    return pl.DataFrame(rows, columns.dtypes(_DETAILS["header"]), orient="row")
