"""The quotes and the claims, typed: the only stages that look outside the store."""

from functools import partial

import pandera.polars as pa
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book
from insurance_assets.ingest.sheet import Kind
from insurance_assets.ingest.source import SourceName, column_kinds, read_frame, read_source
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.prepare.screening import Sources

_LOGS: dict[SourceName, str] = {"quotes": "quote_log", "claims": "claim_log"}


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
        settings=(source, "factors", "selection") if source == "quotes" else (source,),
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
    }[kind]


def _compute(source: SourceName, inputs: Inputs) -> Output:
    book, log = inputs.book, _LOGS[source]
    if getattr(book, source).path is None:
        reading = read_frame(book, source, inputs.table(log), log)
    else:
        reading = read_source(book, source)
    return Output(
        reading.table,
        details={"sources": reading.files},
        headlines={"rows": reading.table.height, "files": reading.files.height},
        notes=reading.notes,
    )
