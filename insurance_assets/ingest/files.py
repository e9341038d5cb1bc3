"""Finding a source's files, on disk or at a URL, and hashing them."""

import hashlib
import io
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from insurance_assets.book import Book
from insurance_assets.errors import BookError, InsuranceAssetsError, suggestion

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
_BLOCK_BYTES = 1 << 22
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class SourceFile:
    """`name` is relative to the fixed part of the path, so it survives a move of the files."""

    name: str
    location: Any  # a Path, or a UPath for a URL

    def read(self) -> bytes:
        with _reaching(self.location):
            return self.location.read_bytes()

    def read_hashed(self) -> tuple[bytes, str]:
        """The content, and the SHA-256 of those very bytes, hashed while the rest arrive."""
        digest = hashlib.sha256()
        with _reaching(self.location), self.location.open("rb") as stream:
            # BytesIO takes these bytes over and hands them back, both without a copy.
            content, size = io.BytesIO(bytes(self.location.stat().st_size or 0)), 0
            with content.getbuffer() as room, ThreadPoolExecutor(1) as hasher:
                while count := stream.readinto(room[size : size + _BLOCK_BYTES]):
                    hasher.submit(digest.update, room[size : size + count])
                    size += count
            content.seek(size)
            content.truncate()
            content.write(rest := stream.read())  # a file can be longer than it was said to be
        digest.update(rest)
        return content.getvalue(), digest.hexdigest()

    def sha256(self) -> str:
        with _reaching(self.location), self.location.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()


def source_hashes(
    book: Book, source: Literal["quotes", "claims"], known: dict[str, str] | None = None
) -> dict[str, str]:
    """The SHA-256 of each file that a source names now; empty if it is not read from files."""
    section = getattr(book, source)
    if section is None or section.path is None:
        return {}
    return {file.name: file.sha256() for file in find_files(section.path, book.folder)}


def find_files(path: str, folder: Path = Path()) -> list[SourceFile]:
    """The files named by a path, folder, glob or URL, in natural order. Never empty."""
    expanded = _VARIABLE.sub(_variable, path)
    with _reaching(expanded):
        location = _locate(expanded, folder)
        if not ("://" in expanded and "*" in expanded) and location.is_file():
            return [SourceFile(location.name, location)]
        parts = expanded.split("/")
        fixed = next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), len(parts))
        root = _locate("".join(f"{part}/" for part in parts[:fixed]), folder)
        files = [
            SourceFile("/".join(found.parts[len(root.parts) :]), found)
            for found in root.glob("/".join(parts[fixed:]) or "*")
            # Hidden files, Excel's lock files and Spark's markers are not data.
            if found.is_file() and not found.name.startswith((".", "~$", "_SUCCESS"))
        ]
    if not files:
        raise BookError(_nothing_at(path, location))
    return sorted(files, key=lambda file: (natural_order(file.name), file.name))


def natural_order(text: str) -> list[tuple[str, int]]:
    """A sort key that puts B2 before B10."""
    pieces = re.findall(r"([^0-9]*)([0-9]{0,30})", text)
    return [(words, int(digits or -1)) for words, digits in pieces]


def _variable(match: re.Match[str]) -> str:
    name, default = match.groups()
    value = os.environ.get(name) or default
    if value is None:
        raise BookError(f"The path {match.string!r} uses {name}, which is not set. Set it.")
    return value


def _locate(path: str, folder: Path) -> Any:
    if "://" not in path:
        return folder / Path(path).expanduser()
    from upath import UPath

    return UPath(path if path.endswith("://") else path.rstrip("/"))


def _nothing_at(path: str, location: Any) -> str:
    message = f"No file matches {location}."
    if unset := [name for name, _ in _VARIABLE.findall(path) if not os.environ.get(name)]:
        return f"{message} Put it there, or set {unset[0]} to where it is."
    if isinstance(location, Path) and location.parent.is_dir():
        message += suggestion(location.name, sorted(p.name for p in location.parent.iterdir()))
    return f"{message} Correct the path; in a book it is relative to the book file."


@contextmanager
def _reaching(location: object) -> Iterator[None]:
    try:
        yield
    except InsuranceAssetsError:
        raise
    except ImportError as error:
        raise BookError(
            f"Cannot read {location}: {error}. For S3, install the s3 extra."
        ) from error
    except Exception as error:  # each object store's client has errors of its own
        raise BookError(
            f"Cannot read {location}: {error}. Check the path and the permission to read it."
        ) from error
