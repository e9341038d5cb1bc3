"""Finding a source's files, on disk or at a URL, and hashing them."""

import hashlib
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from insurance_assets.book.urls import public_name
from insurance_assets.errors import BookError, suggestion
from insurance_assets.ingest.limits import BLOCK_BYTES, require_bytes
from insurance_assets.ingest.locations import VARIABLE, expand, locate, reaching

_WILDCARD = re.compile(r"[*?\[]")
# Hidden files, lock files, and the markers of Spark, Hadoop and Windows.
_LITTER = re.compile(
    r"^(\.|~\$|_(SUCCESS|committed|started|(common_)?metadata$)|Thumbs\.db$|desktop\.ini$)"
    r"|_\$folder\$$"
)
_WORKING_FOLDER = re.compile(r"^[._][^=]*$")  # such as _temporary, and not _region=north
_DOCUMENT = re.compile(r"(?i)^readme|\.(md|pdf|docx?|pptx?|png|jpe?g|toml|ya?ml|sql|py|r|sas|log)$")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# These tables keep the files of old versions beside the current ones.
_TABLES = {
    r"(^|/)_delta_log/": "a Delta table. Give the table's own folder as the path",
    r"(^|/)metadata/[^/]*\.metadata\.json$": "an Iceberg table. Export it as Parquet",
    r"(^|/)\.hoodie/": "a Hudi table. Export it as Parquet",
}
# What each kind of store calls the mark that changes with a file's content.
_VERSION_KEYS = ("ETag", "etag", "generation", "Digest", "LastModified", "mtime", "created")


@dataclass(frozen=True)
class SourceFile:
    """A file of a source.

    Attributes
    ----------
    name
        Relative to the fixed part of the path, so that it survives a move of the files.
    location
        A Path, or a UPath for a URL.
    path
        The book's path, as written. Messages show it in place of the location.
    partition
        The columns that folders such as ``year=2024`` give it.
    """

    name: str
    location: Any = field(repr=False)
    path: str = field(default="", repr=False)
    partition: Mapping[str, str | None] = field(default_factory=dict)

    def read_hashed(self) -> tuple[bytes, str]:
        """The content, and the SHA-256 of those very bytes, hashed while the rest arrive."""
        digest = hashlib.sha256()
        with reaching(self.path or self.name), self._open() as stream:
            require_bytes(stated := self.location.stat().st_size or 0, self.name)
            # BytesIO takes these bytes over and hands them back, both without a copy.
            content, size = io.BytesIO(bytes(stated)), 0
            with content.getbuffer() as room, ThreadPoolExecutor(1) as hasher:
                while size < stated and (count := stream.readinto(room[size : size + BLOCK_BYTES])):
                    hasher.submit(digest.update, room[size : size + count])
                    size += count
            content.seek(size)
            content.truncate()
            while rest := stream.read(BLOCK_BYTES):  # it can be longer than it was said to be
                content.write(rest)
                digest.update(rest)
                require_bytes(content.tell(), self.name)
        return content.getvalue(), digest.hexdigest()

    def sha256(self) -> str:
        """The hash of the content, which is fetched but not kept."""
        with reaching(self.path or self.name), self._open() as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def stamp(self) -> str:
        """Text that changes whenever the content does, found without fetching it if possible."""
        with reaching(self.path or self.name):
            if not hasattr(self.location, "fs"):
                stat = self.location.stat()
                return f"{self.name} {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}"
            info = self.location.fs.info(self.location.path)
        marks = [info[key] for key in _VERSION_KEYS if info.get(key)]
        return f"{self.name} {info.get('size')} {marks or self.sha256()}"

    def _open(self) -> Any:
        if getattr(self.location, "protocol", "") in ("http", "https"):
            return self.location.open("rb", block_size=0)  # not every server serves ranges
        return self.location.open("rb")


@dataclass(frozen=True)
class Listing:
    """The files to read, in natural order, and the names of those beside them that are not."""

    files: Sequence[SourceFile]
    passed_over: Sequence[str] = ()


def list_files(path: str, folder: Path = Path()) -> Listing:
    """List a file, a glob, or a folder with all its subfolders. It is an error to find no file."""
    expanded = expand(path)
    public = public_name(expanded)
    is_web = bool(re.match("(?i)https?://", public))
    with reaching(path):
        location = locate(expanded, folder)
        if "://" in public and "*" in public:
            pass  # asking a store whether a pattern is a file can fail
        elif location.is_file() or is_web:
            name = unquote(public.rpartition("/")[2]) if is_web else public_name(location.name)
            return Listing([SourceFile(name, location, path)])
        parts = expanded.split("/")
        fixed = next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), len(parts))
        root = locate("".join(f"{part}/" for part in parts[:fixed]), folder)
        found = dict(_matches(root, "/".join(parts[fixed:])))
        _require_plain_files(root, found, path)
    files, passed_over = [], []
    for name in sorted(found, key=lambda name: (natural_order(name), name)):
        *folders, base = name.split("/")
        is_document = fixed == len(parts) and _DOCUMENT.search(base)
        if is_document or any(map(_WORKING_FOLDER.match, folders)):
            passed_over.append(name)
        elif not _LITTER.search(base):
            files.append(SourceFile(name, found[name], path, _partition(folders)))
    if not files:
        raise BookError(_nothing_at(path, location))
    return Listing(files, passed_over)


def natural_order(text: str) -> list[tuple[str, int]]:
    """A sort key that puts B2 before B10."""
    pieces = re.findall(r"([^0-9]*)([0-9]{0,30})", text)
    return [(words, int(digits or -1)) for words, digits in pieces]


def _matches(root: Any, pattern: str) -> Iterator[tuple[str, Any]]:
    """Each file that matches a pattern, or lies in a partition that does; all, with no pattern."""
    for match in root.glob(pattern) if pattern else [root]:
        whole = match.is_dir() and (not pattern or "=" in match.name)
        for file in _walk(match) if whole else [match]:
            if file.is_file():
                yield "/".join(file.parts[len(root.parts) :]), file


def _walk(folder: Any) -> Iterator[Any]:
    if hasattr(folder, "fs"):
        yield from folder.glob("**/*")
        return
    # Unlike a glob, this follows a link to a folder, and fails on one that cannot be read.
    for entry in folder.iterdir():
        yield from _walk(entry) if entry.is_dir() else [entry]


def _require_plain_files(root: Any, found: Mapping[str, Any], path: str) -> None:
    above = (PurePosixPath(name).parents for name in found)
    folders = {p.parts for parents in above for p in parents if "=" not in str(p)}
    logs = ["_delta_log/" for parts in folders if root.joinpath(*parts, "_delta_log").is_dir()]
    for pattern, what in _TABLES.items():
        if any(re.search(pattern, name) for name in [*found, *logs]):
            raise BookError(
                f"{public_name(path)} would mix old and current files, since it holds {what}."
            )


def _partition(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {key: None if value == _NULL_PARTITION else value for key, value in pairs}


def _nothing_at(path: str, location: Any) -> str:
    is_local = "://" not in expand(path)
    message = f"No file matches {location if is_local else public_name(path)}."
    if unset := [name for name, _ in VARIABLE.findall(path) if not os.environ.get(name)]:
        return f"{message} Put it there, or set {unset[0]} to where it is."
    if is_local and location.parent.is_dir():
        message += suggestion(location.name, sorted(p.name for p in location.parent.iterdir()))
    return f"{message} Correct the path; in a book it is relative to the book file."
