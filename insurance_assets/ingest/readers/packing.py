"""Compressed files, and zip archives of one file."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from insurance_assets.errors import DataError
from insurance_assets.ingest import limits

ZIP_START = b"PK\x03\x04"
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def _by_arrow(codec: str) -> Callable[[bytes], Any]:
    def opened(data: bytes) -> Any:
        import pyarrow as pa

        return pa.CompressedInputStream(pa.BufferReader(data), codec)

    return opened


_OPENERS: dict[bytes, Callable[[bytes], Any]] = {
    rb"\x1f\x8b": lambda data: gzip.open(io.BytesIO(data)),  # noqa: SIM115
    rb"BZh[1-9](1AY&SY|\x17rE8P)": lambda data: bz2.open(io.BytesIO(data)),  # noqa: SIM115
    rb"\xfd7zXZ\x00": lambda data: lzma.open(io.BytesIO(data)),  # noqa: SIM115
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _by_arrow("zstd"),
    rb"\x04\x22\x4d\x18": _by_arrow("lz4"),
}


def unpacked(data: bytes, file: str) -> bytes:
    """What a compressed file holds. Anything else, a workbook included, is returned as it is."""
    most = min(
        limits.most_bytes(), max(limits.ANY_RATIO_BYTES, limits.MAX_PACKING_RATIO * len(data))
    )
    try:
        for _ in range(2):  # a gzipped file is sometimes zipped to be sent
            if opener := _opener(data, file):
                data = _drained(opener, data, most, file)
    except DataError:
        raise
    except (*ZIP_ERRORS, lzma.LZMAError) as error:
        raise DataError(f"{file} is damaged or locked ({error}). Copy it again.") from None
    return data


def _opener(data: bytes, file: str) -> Callable[[bytes], Any] | None:
    if not data.startswith(ZIP_START):
        return next((opener for mark, opener in _OPENERS.items() if re.match(mark, data)), None)
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [n for n in archive.namelist() if not re.search(r"^__MACOSX/|/$|\.DS_Store$", n)]
    if len(names) == 1:
        return lambda _: archive.open(names[0])
    if not any(re.match(r"(?i)xl/|content\.xml|\[content_types]", name) for name in names):
        raise DataError(
            f"{file} is a zip archive of {len(names):,} files. Unpack it, and give the folder."
        )
    return None


def _drained(opener: Callable[[bytes], Any], data: bytes, most: int, file: str) -> bytes:
    """Large content is measured first and then unpacked again, so a refusal costs no memory."""
    content, size = io.BytesIO(), 0
    with opener(data) as stream:
        while block := stream.read(limits.BLOCK_BYTES):
            size += len(block)
            if size > most:
                raise limits.past_limit(
                    f"{file}, unpacked,",
                    f"{limits.size(most)} for a file of its size on this machine",
                    "If it is a real table, unpack it first or save it as Parquet.",
                )
            if size <= limits.ANY_RATIO_BYTES:
                content.write(block)
    if size > content.tell():
        content.seek(0)
        with opener(data) as stream:
            while block := stream.read(limits.BLOCK_BYTES):
                content.write(block)
    return content.getvalue()
