"""Taking ids out of the text that an erasure otherwise keeps: notes, summaries and documents."""

import html
import io
import json
import re
import zipfile
from collections.abc import Callable, Iterable
from typing import Any

import polars as pl

from insurance_assets.store.files import to_json
from insurance_assets.store.records import Manifest
from insurance_assets.store.runs import Store
from insurance_assets.store.tables import from_parquet, to_parquet

MARK = "[erased]"
# Shorter ids, such as 2024 or A1, cannot be told from the figures and levels around them.
_DISTINCTIVE = r"^(0\d{3,}|\d{7,}|.*\D.*)$"
_SHORTEST = 4
_BETWEEN_TAGS = re.compile(r"(?<=>)[^<]+(?=<)")
Edit = Callable[[str], str]


def ids_of(store: Store, manifests: Iterable[Manifest]) -> pl.Series:
    """The distinctive ids in some steps' sources, but any that is also a factor's level."""
    none = pl.Series(dtype=pl.String)
    ids, levels = [none], [none]
    for table, asset in {(m.table, m.asset) for m in manifests}:
        if table and asset in ("quotes", "claims") and store.files.holds(table):
            # A source's ids are its only columns of plain text: its labels are Enums.
            ids += store.tables.read(table).select(pl.col(pl.String)).get_columns()
        elif table and asset == "factor_levels":
            levels.append(store.tables.read(table)["level"].cast(pl.String))
    found = pl.concat(ids).drop_nulls().unique()
    return found.filter(
        (found.str.len_chars() >= _SHORTEST)
        & found.str.contains(_DISTINCTIVE)
        & ~found.is_in(pl.concat(levels).implode())
    )


def redacted(store: Store, paths: Iterable[str], ids: pl.Series) -> dict[str, bytes]:
    """A copy without the ids of each file that holds any."""
    contents = {path: store.files.read(path) for path in paths if store.files.holds(path)}
    texts: dict[str, set[str]] = {path: set() for path in contents}
    for path, content in contents.items():
        _edited(path, content, _noting(texts[path]))
    whole = "\n".join({text for found in texts.values() for text in found})
    # One pass finds the few ids that occur at all, and only these go into a pattern.
    seen = pl.Series([whole]).str.extract_many(ids.implode(), overlapping=True)[0].unique()
    if seen.is_empty():
        return {}
    choices = "|".join(map(re.escape, sorted(seen, key=len, reverse=True)))
    pattern = re.compile(rf"(?<!\w)(?<!\d[.,])(?:{choices})(?!\w)")
    return {
        path: _edited(path, content, lambda text: pattern.sub(MARK, text))
        for path, content in contents.items()
        if any(map(pattern.search, texts[path]))
    }


def _noting(seen: set[str]) -> Edit:
    def note(text: str) -> str:
        seen.add(text)
        return text

    return note


def _edited(path: str, content: bytes, edit: Edit) -> bytes:
    """A file with an edit applied to all its free text. Figures and structure are left alone."""
    if path.startswith("runs/"):
        return to_json(_manifest(json.loads(content), edit))
    if path.endswith(".parquet"):
        table = from_parquet(content)
        text = table.select(pl.col(pl.String))
        edited = (c.replace({v: edit(v) for v in c.drop_nulls().unique()}) for c in text)
        return to_parquet(table.with_columns(edited))
    if path.endswith(".html"):
        return _markup(content, edit)
    if path.endswith(".xlsx"):
        return _workbook(content, edit)
    return content


def _manifest(document: dict[str, Any], edit: Edit) -> dict[str, Any]:
    headlines = document["headlines"].items()
    return document | {
        "error": document["error"] and edit(document["error"]),
        "notes": [edit(note) for note in document["notes"]],
        "checks": [check | {"message": edit(check["message"])} for check in document["checks"]],
        "headlines": {name: edit(v) if isinstance(v, str) else v for name, v in headlines},
    }


def _markup(content: bytes, edit: Edit) -> bytes:
    def replaced(match: re.Match[str]) -> str:
        text = html.unescape(match[0])
        return match[0] if (edited := edit(text)) == text else html.escape(edited, quote=False)

    return _BETWEEN_TAGS.sub(replaced, content.decode()).encode()


def _workbook(content: bytes, edit: Edit) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for entry in old.infolist():
            part = old.read(entry)
            is_text = entry.filename == "xl/sharedStrings.xml"
            new.writestr(entry, _markup(part, edit) if is_text else part)
    return buffer.getvalue()
