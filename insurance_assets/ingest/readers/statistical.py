"""The files of SAS, Stata and SPSS, read by ReadStat."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.header import match_columns
from insurance_assets.ingest.parsing.words import FLAGS, as_text, key
from insurance_assets.ingest.readers.tables import table_sheet, wanted_columns
from insurance_assets.ingest.sheet import Request, Sheet, needs_extra

# The first bytes, the program, and pyreadstat's function.
_FORMS = (
    (rb"\0{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\$FL[23]", "SPSS", "read_sav"),
    (rb"(?s).{40}ASCII SPSS PORT FILE", "SPSS portable", "read_por"),
)
STATISTICAL_START = re.compile(b"|".join(mark.removeprefix(b"(?s)") for mark, _, _ in _FORMS), re.S)


def read_statistical(data: bytes, file: str, request: Request) -> Sheet:
    """Read the requested columns, with value labels in place of codes where labels are wanted."""
    program, function = next(form[1:] for form in _FORMS if re.match(form[0], data))
    try:
        import pyreadstat
    except ImportError:
        raise needs_extra(file, f"a {program} file", "statistical") from None

    def read(**options: Any) -> tuple[Any, Any]:
        if request.dialect.encoding and function != "read_por":
            options["encoding"] = request.dialect.encoding
        try:
            return getattr(pyreadstat, function)(io.BytesIO(data), output_format="dict", **options)
        except MemoryError:
            raise
        except Exception as error:  # its C library's failures surface as many types
            raise DataError(
                f"{file} cannot be read as a {program} file ({error}). Copy it again; or, if its "
                "text is at fault: " + request.remedy('encoding = "cp1252", say,')
            ) from None

    _, facts = read(metadataonly=True)
    header = [name or "" for name in facts.column_names]
    wanted = [header[i] for i in wanted_columns(header, request, file)]
    limits.require_cells(facts.number_rows or 0, len(wanted), file)
    columns, labelled = read(**({} if function == "read_por" else {"usecols": wanted}))
    roles = {i: name for name, i in match_columns(header, request, file).items()}

    def column(position: int) -> pl.Series:
        codes = pl.Series(list(columns[header[position]]), strict=False)
        labels = labelled.variable_value_labels.get(header[position])
        return _labelled(codes, labels, roles.get(position), request) if labels else codes

    sheet = table_sheet(file, header, column, request, facts.number_rows or None)
    return replace(sheet, separator=",")  # as in CSV, a point in a label is taken as decimal


def _labelled(
    codes: pl.Series, labels: Mapping[Any, str], name: str | None, request: Request
) -> pl.Series:
    """The labels, unless the book wants numbers or flags and only the codes are such."""
    text = as_text(codes)
    by_code = {str(code).removesuffix(".0"): label for code, label in labels.items()}
    shown = text.replace(by_code)
    values = shown.drop_nulls().unique()
    kind = request.columns[name] if name else "any"
    if name and name in request.yes:
        use = not set(map(key, request.yes[name])).isdisjoint(map(key, values))
    elif kind == "flag":
        use = all(key(value) in FLAGS for value in values)
    elif kind in ("number", "id", "date"):
        use = kind == "number" and not values.cast(pl.Float64, strict=False).has_nulls()
    else:
        use = kind == "text" or bool(text.drop_nulls().is_in(list(by_code)).all())
    return shown if use else codes
