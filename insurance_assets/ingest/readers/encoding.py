"""From text in any encoding to UTF-8."""

import codecs
import re

from insurance_assets.errors import DataError
from insurance_assets.ingest.sheet import Request

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949"]
_SAMPLE = 1 << 20  # bytes: enough accented words to tell code pages apart
_HEAD_BYTES = 2000  # in UTF-16, about half of these are NUL


def to_utf8(data: bytes, file: str, request: Request) -> tuple[bytes, list[str]]:
    """The text as UTF-8 without a byte-order mark, and a note if its encoding was guessed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or _declared(data, request) or _unmarked_utf16(data)
    if encoding is None and data.isascii():
        return data, []
    if data.endswith(b"\0\0"):  # padding need not be a whole number of wide characters
        data += bytes(-len(data) % 4)
    try:
        return data.decode(encoding or "utf-8").encode().removeprefix(codecs.BOM_UTF8), []
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    # A code page has no valid multi-byte sequences to speak of; damaged UTF-8 has many.
    guess = None if encoding or _mostly_utf8(data) else _code_page(data, start)
    if guess is None:
        line = data.count(b"\n", 0, start) + 1
        raise DataError(
            f"{file} is not {encoding or 'UTF-8'} text at line {line}: it is damaged, mixes "
            "encodings or is not a table. Save it as UTF-8, or name its encoding. "
            + request.remedy('encoding = "cp1252", say,')
        )
    note = f"{file} is not UTF-8 and was read as {guess}; if names look wrong, set `encoding`."
    return data.decode(guess).encode(), [note]


def _declared(data: bytes, request: Request) -> str | None:
    """The book's encoding, unless this one of its files is plainly UTF-8."""
    if request.dialect.encoding is None or data.isascii() or b"\0" in data.rstrip(b"\0"):
        return request.dialect.encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        return request.dialect.encoding
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:_HEAD_BYTES].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _mostly_utf8(data: bytes) -> bool:
    text = data[: 16 * _SAMPLE].decode(errors="replace")
    damaged = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - damaged > damaged


def _code_page(data: bytes, start: int) -> str | None:
    """The likeliest Windows code page. Western European wins unless its words are implausible."""
    from charset_normalizer import from_bytes

    window = data[data.rfind(b"\n", 0, start) + 1 :][:_SAMPLE]
    cells = sorted({cell for cell in re.split(rb"[\r\n,;\t]", window) if not cell.isascii()})
    sample = b" ".join(cells)
    western = sample.decode("cp1252", "replace")
    # Other alphabets read as Western give runs of accents, or signs inside words.
    implausible = re.search(r"[À-ÿ]{3}|[^\W\d][¡-³µ-¿][^\W\d]|\ufffd", western)
    ranked = (
        [m.encoding for m in from_bytes(sample, cp_isolation=_CODE_PAGES)] if implausible else []
    )
    for candidate in [*ranked, "cp1252"]:
        try:
            data.decode(candidate)
        except UnicodeDecodeError:
            continue
        return candidate
    return None
