"""Tables whose columns have types: Parquet, Feather, and an upstream asset's frames."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.header import distinct_names, match_columns
from insurance_assets.ingest.parsing.words import as_text, distinct
from insurance_assets.ingest.sheet import Kind, Request, Sheet, row_numbers

_EXACT = 1e15  # a whole number under this is the same as a float, and is written the same
# What a typed cell takes.
_BYTES: dict[Kind, int] = {"text": 2, "flag": 4, "date": 4, "id": 16, "number": 8, "either": 8}
_UNTYPED_BYTES = 24


def wanted_columns(header: Sequence[str], request: Request, name: str) -> list[int]:
    """The positions of the columns to fetch. At least one, or the rows could not be counted."""
    positions = sorted(set(match_columns(header, request, name).values())) or [0]
    return list(range(len(header))) if request.every_column else positions


def table_sheet(
    name: str,
    header: Sequence[str],
    column: Callable[[int], pl.Series],
    request: Request,
    stated_rows: int | None = None,
) -> Sheet:
    """A sheet from a table that can give its columns one at a time, by position."""
    positions, names = match_columns(header, request, name), distinct_names(header)
    labels = {i for key, i in positions.items() if request.columns[key] == "text"}
    cells, whole, heights = {}, {}, {stated_rows} - {None}
    # Labels are far larger as read than as kept, so they come while little else is held.
    for i in sorted(wanted_columns(header, request, name), key=lambda i: i not in labels):
        series = column(i)
        heights.add(len(series))
        for key in (key for key, position in positions.items() if position == i):
            cells[key] = _compact(series.alias(key), request.columns[key])
        if request.every_column:
            whole[i] = series.alias(names[i])
        del series
    height, *others = heights
    if height is None or others:
        raise DataError(f"{name} is damaged: it does not hold the rows it states. Copy it again.")
    return Sheet(
        name,
        cells=pl.DataFrame([cells[key] for key in positions]),
        rows=row_numbers(1, height),
        header=names,
        lines=height,
        whole=pl.DataFrame([whole[i] for i in sorted(whole)]) if request.every_column else None,
    )


def _compact(cells: pl.Series, kind: Kind) -> pl.Series:
    """The same values in the type that they will be given, so that both are not held at once."""
    is_whole = cells.dtype.is_integer()
    if kind == "text" and (is_whole or cells.dtype in (pl.String, pl.Categorical)):
        values, codes = distinct(cells)
        return values.cast(pl.Enum(values)).gather(codes).alias(cells.name)
    if kind == "id" and is_whole:
        return as_text(cells)
    if kind in ("number", "either") and is_whole:
        ends = pl.Series([cells.min(), cells.max()], dtype=cells.dtype).cast(pl.Float64)
        return cells.cast(pl.Float64) if (ends.abs() < _EXACT).all() else cells
    return cells


def _typed_bytes(schema: pa.Schema, request: Request, name: str) -> int | None:
    """What a row's cells take once typed. Numbers that are stored as text take more on the way."""
    if request.every_column:
        return None
    total = 0
    for key, position in match_columns(schema.names, request, name).items():
        kind = request.columns[key]
        is_typed = kind in ("text", "id") or pa.types.is_primitive(schema.types[position])
        total += _BYTES.get(kind, _UNTYPED_BYTES) if is_typed else _UNTYPED_BYTES
    return total


def from_arrow(column: Any) -> pl.Series:
    """An Arrow column as a Series, by way of a type that polars has."""
    column = pa.chunked_array([column]) if isinstance(column, pa.Array) else column
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return from_arrow(pa.chunked_array([c.storage for c in column.chunks], kind.storage_type))
    if pa.types.is_timestamp(kind) and kind.tz and kind.tz[0] in "+-":
        column = pc.local_timestamp(column)
    elif pa.types.is_decimal(kind) and (kind.bit_width != 128 or kind.scale < 0):
        whole = kind.scale == 0  # perhaps an id, whose digits a float would lose
        column = column.cast(pa.string()).cast(pa.string() if whole else pa.float64())
    elif pa.types.is_fixed_size_binary(kind) and kind.byte_width == 16:
        digits = pl.Series(column.cast(pa.binary())).bin.encode("hex")
        return digits.str.replace(r"(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")
    return pl.Series(column)


def read_parquet(data: bytes, file: str, request: Request) -> Sheet:
    """Read Parquet. Arrow's reader raises on a damaged file where polars' may panic or abort."""
    import pyarrow.parquet as pq

    with _damage(file, "Parquet"):
        # Spark's INT96 times overflow nanoseconds in 2262, and open-ended cover ends in 9999.
        parquet = pq.ParquetFile(
            pa.BufferReader(data), page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )
        header, facts = parquet.schema_arrow.names, parquet.metadata
        wanted = {header[i] for i in wanted_columns(header, request, file)}
        typed_bytes = _typed_bytes(parquet.schema_arrow, request, file)
        limits.require_cells(facts.num_rows, len(wanted), file, typed_bytes)
        groups = map(facts.row_group, range(facts.num_row_groups))
        every = (group.column(i) for group in groups for i in range(facts.num_columns))
        chunks = [chunk for chunk in every if chunk.path_in_schema in wanted]
        limits.require_bytes(sum(c.total_uncompressed_size for c in chunks), f"{file}, unpacked,")
        _require_short_texts(data, chunks, file)

        def column(position: int) -> pl.Series:
            pa.default_memory_pool().release_unused()  # what the last column was read through
            cells = parquet.read([header[position]]).column(header[position])
            cells.validate(full=True)
            return from_arrow(cells)

        return table_sheet(file, header, column, request, facts.num_rows)


def _require_short_texts(data: bytes, chunks: Sequence[Any], file: str) -> None:
    """A text is stored once and copied to each of its rows, so it is measured before that."""
    import pyarrow.parquet as pq

    names = {
        chunk.path_in_schema
        for chunk in chunks
        if chunk.physical_type == "BYTE_ARRAY"
        and chunk.has_dictionary_page
        and chunk.total_uncompressed_size > limits.MAX_CELL_BYTES
    }
    for name in names:
        parquet = pq.ParquetFile(pa.BufferReader(data), read_dictionary=[name])
        for group in range(parquet.num_row_groups):
            # The first rows bring the whole dictionary with them.
            for batch in itertools.islice(parquet.iter_batches(1, [group], [name]), 1):
                texts = getattr(batch[0], "dictionary", pa.array([], pa.string()))
                if (pc.max(pc.binary_length(texts)).as_py() or 0) > limits.MAX_CELL_BYTES:
                    raise limits.long_cell(f"{name!r} in {file}")


def read_feather(data: bytes, file: str, request: Request) -> Sheet:
    """Read Arrow's own format, as a file or as a stream."""
    is_file = data.startswith(b"ARROW1")
    opened = pa.ipc.open_file if is_file else pa.ipc.open_stream
    with _damage(file, "Feather"):
        header = opened(data).schema.names
        wanted = wanted_columns(header, request, file)
        reader = opened(data, options=pa.ipc.IpcReadOptions(included_fields=wanted))
        batches, size = [], 0
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            batch.validate(full=True)
            batches.append(batch)
            limits.require_bytes(size := size + batch.nbytes, f"{file}, unpacked,")
        table = pa.Table.from_batches(batches, reader.schema)
        limits.require_cells(table.num_rows, len(wanted), file)
        return table_sheet(file, header, lambda i: from_arrow(table[wanted.index(i)]), request)


def frame_sheets(supplied: Any, name: str, request: Request) -> list[Sheet]:
    """The cells of a polars, pandas or Arrow table, or of one for each partition."""
    if isinstance(supplied, list | tuple):
        supplied = dict(enumerate(supplied, 1))
    if not isinstance(supplied, Mapping):
        return [_frame_sheet(supplied, name, request)]
    return [_frame_sheet(frame, f"{name}[{key}]", request) for key, frame in supplied.items()]


def _frame_sheet(frame: Any, name: str, request: Request) -> Sheet:
    if isinstance(frame, pl.LazyFrame):
        header = frame.collect_schema().names()
        wanted = wanted_columns(header, request, name)
        chosen = frame.select(pl.nth(wanted)).collect()
        return table_sheet(name, header, lambda i: chosen.to_series(wanted.index(i)), request)
    if isinstance(frame, pl.DataFrame):
        return table_sheet(name, frame.columns, frame.to_series, request)
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return table_sheet(name, frame.column_names, lambda i: from_arrow(frame[i]), request)
    if hasattr(frame, "iloc"):
        flat = frame.reset_index(drop=not any(frame.index.names))
        header = [str(column) for column in flat.columns]
        return table_sheet(name, header, lambda i: _from_pandas(flat.iloc[:, i]), request)
    raise DataError(f"{name} is a {type(frame).__name__}. Supply a polars or pandas frame.")


def _from_pandas(column: Any) -> pl.Series:
    # An object column may mix types, which Arrow refuses.
    return from_arrow(pa.array(column.astype("string") if column.dtype == object else column))


@contextmanager
def _damage(file: str, form: str) -> Iterator[None]:
    try:
        yield
    except (BookError, DataError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, pl.exceptions.PolarsError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{file} is a damaged {form} file ({cause}). Copy it again.") from None
