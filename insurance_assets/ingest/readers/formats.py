"""Telling a file's format from its first bytes. Its name plays no part."""

import re
from dataclasses import replace

from insurance_assets.errors import DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.readers.database import SQLITE_START, read_sqlite_bytes
from insurance_assets.ingest.readers.delimited import read_delimited
from insurance_assets.ingest.readers.encoding import to_utf8
from insurance_assets.ingest.readers.packing import unpacked
from insurance_assets.ingest.readers.records import JSON_START, read_json
from insurance_assets.ingest.readers.statistical import STATISTICAL_START, read_statistical
from insurance_assets.ingest.readers.tables import read_feather, read_parquet
from insurance_assets.ingest.readers.workbook import WORKBOOK_STARTS, read_workbook
from insurance_assets.ingest.sheet import Request, Sheet

_UNREAD = {
    rb"%PDF-": "a PDF document",
    rb"RD[XAB][23]\n|[XAB]\n\0\0\0[\x02\x03]": "an R data file",
    rb"\x80[\x02-\x05][\x95c}\]]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\0-\x1f]": "an ORC file",
    rb"FEA1": "a Feather file of version 1",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database",
    rb"PGDMP": "a PostgreSQL dump",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f]...\0": "a dBase table",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue of formats",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar(\0|  \0)": "a tar archive",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"-----BEGIN PGP MESSAGE": "encrypted",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
    rb"(?i)(\xef\xbb\xbf)?\s{0,99}<(!doctype html|html|table)": "a web page",
    rb"(\xef\xbb\xbf)?\s{0,99}<\?xml": "an XML document",
}


def read_sheets(data: bytes, file: str, request: Request) -> list[Sheet]:
    """The cells of a file in any format that is read. A workbook's table may span sheets."""
    try:
        data = unpacked(data, file)
        if data.startswith(WORKBOOK_STARTS):
            return read_workbook(data, file, request)
        return [_read_one(data, file, request)]
    except MemoryError:
        raise limits.past_limit(
            file, "the memory here", "Split it, or leave columns out."
        ) from None


def _read_one(data: bytes, file: str, request: Request) -> Sheet:
    """The cells of a file that is neither compressed nor a workbook."""
    if data.startswith(b"PAR1"):
        return read_parquet(data.rstrip(b"\0"), file, request)
    if data.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return read_feather(data, file, request)
    if data.startswith(SQLITE_START):
        return read_sqlite_bytes(data, file, request)
    if STATISTICAL_START.match(data):
        return read_statistical(data, file, request)
    for mark, what in _UNREAD.items():
        if re.match(mark, data, re.DOTALL):
            raise DataError(f"{file} is {what}, which is not read. Save it as CSV or Parquet.")
    data, notes = to_utf8(data, file, request)
    # A transfer may pad the last block, and old Windows tools end with a mark of their own.
    data = data.rstrip(b"\0\x1a")
    sheet = (read_json if JSON_START.match(data) else read_delimited)(data, file, request)
    return replace(sheet, notes=[*notes, *sheet.notes])
