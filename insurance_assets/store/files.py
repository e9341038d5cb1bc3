"""Files named by the SHA-256 of their content. A file's path is therefore also its checksum."""

import hashlib
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from insurance_assets.errors import BookError, InsuranceAssetsError, StoreError
from insurance_assets.store.volumes import Bucket, Folder, Volume

FORMAT = 2
FORMAT_FILE = "format.json"
# Each format only adds to the one before, so an older store is read as it stands.
FORMAT_CONTENTS = tuple(b'{"format": %d}\n' % number for number in range(1, FORMAT + 1))
_OUR_NAME = re.compile(r"[0-9a-f]{64}\.[a-z0-9]+")
# A local file of this size is checked and read in place. One of less is read into memory, so that
# the bytes checked are the very bytes used.
_LARGE_BYTES = 64 << 20
_MEND = "Restore it from a backup; `insurance-assets verify` lists all damage."


class ErasedError(StoreError):
    """The file held people's rows, and was removed on purpose."""


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def digest_of(path: str) -> str:
    """The digest that a stored file's path promises."""
    return path.rpartition("/")[2].partition(".")[0]


def is_ours(path: str) -> bool:
    """Whether a file is named by a digest, as all that the store keeps is."""
    return bool(_OUR_NAME.fullmatch(path.rpartition("/")[2]))


def object_path(content: bytes, suffix: str) -> str:
    return _object_path(sha256(content), suffix)


def _object_path(digest: str, suffix: str) -> str:
    suffix = suffix if re.fullmatch(r"\.[a-z0-9]+", suffix) else ".bin"
    return f"objects/{digest[:2]}/{digest}{suffix}"


def _file_sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _stamp(file: Path) -> tuple[int, ...]:
    """Changes with any write to the file. No user can set the time of a change of status."""
    stat = file.stat()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def to_json(value: Any) -> bytes:
    """Keys keep their order, because the order of a book's factors is part of its meaning."""
    return json.dumps(value, indent=1, allow_nan=False).encode() + b"\n"


class Files:
    """A store's files. Every read is checked against the file's name."""

    def __init__(self, location: str) -> None:
        self.is_local = "://" not in location or location.startswith("file://")
        self._volume: Volume
        if self.is_local:
            root = Path(location.removeprefix("file://")).expanduser().resolve()
            self.location, self._volume = str(root), Folder(root)
        else:
            self.location, self._volume = location.rstrip("/"), Bucket(location)
        self._documents: dict[str, Any] = {}
        self._checked: dict[str, tuple[int, ...]] = {}

    def initialise(self) -> None:
        """Make the store if it is new. Mark an older one, which older code could now misread."""
        if self.is_local and Path(self.location).is_file():
            raise BookError(f"The store {self.location} is a file. Name a folder with --store.")
        if self.claim(FORMAT_FILE, FORMAT_CONTENTS[-1]) in FORMAT_CONTENTS[:-1]:
            with self._reporting("written"):
                self._volume.replace(FORMAT_FILE, FORMAT_CONTENTS[-1])
        self.require_format()

    def require_format(self) -> None:
        content = self.peek(FORMAT_FILE)
        if content is None and not self.list("runs"):
            raise BookError(
                f"There is no store at {self.location}. Name one with --store or "
                "INSURANCE_ASSETS_STORE, or make one with `insurance-assets run BOOK`."
            )
        if content not in FORMAT_CONTENTS:
            raise StoreError(
                f"{FORMAT_FILE} in {self.location} does not name store format {FORMAT} or an "
                "earlier one, which this version reads. Upgrade insurance-assets, or restore the "
                "file if it is missing or was altered."
            )

    def peek(self, path: str) -> bytes | None:
        """A file's content, unchecked; None if it is not there."""
        with self._reporting("read"), suppress(FileNotFoundError, NotADirectoryError):
            return self._volume.read(path)
        return None

    def read(self, path: str) -> bytes:
        """A file's content, checked. Of a record that is kept twice, either copy will do."""
        try:
            content = self.peek(path)
        except StoreError:
            if (copy := self._intact(f"copies/{path}")) is None:
                raise
            return copy
        if content is not None and sha256(content) == digest_of(path):
            return content
        if (copy := self._intact(f"copies/{path}")) is not None:
            return copy
        if content is not None:
            raise self._altered(path)
        return self._after_erasure(path)

    def source(self, path: str) -> Path | bytes:
        """A large file's place on the local disk, else its content. Either way it is checked."""
        return self._large_and_intact(path) or self.read(path)

    def holds(self, path: str) -> bool:
        """Whether the file itself is there, unaltered."""
        return bool(self._large_and_intact(path)) or self._intact(path) is not None

    def document(self, path: str) -> Any:
        """A JSON file, parsed once."""
        if path not in self._documents:
            self._documents[path] = json.loads(self.read(path))
        return self._documents[path]

    def everything(self, folder: str = "") -> Sequence[str]:
        """Every file below a folder, whoever put it there."""
        with self._reporting("listed"):
            return self._volume.list(folder)

    def sealed(self, folder: str) -> Sequence[str]:
        """A folder's files, with any record of which only the second copy is left."""
        found: set[str] = set()
        failures = []
        for place in folder, f"copies/{folder}":
            try:
                found.update(path.removeprefix("copies/") for path in self.list(place))
            except StoreError as error:
                failures.append(error)
        if failures and not found:  # "none" must never be the answer to "cannot tell"
            raise failures[0]
        return sorted(found)

    def list(self, folder: str) -> list[str]:
        """The files below a folder, without strays such as Thumbs.db."""
        return [path for path in self.everything(folder) if is_ours(path)]

    def claim(self, path: str, content: bytes) -> bytes | None:
        """Create a file unless another writer came first. Returns what the file then holds."""
        with self._reporting("written"), suppress(FileExistsError):
            self._volume.create(path, content)
            return content
        return self.peek(path)

    def write(self, path: str, content: bytes) -> str:
        if self.claim(path, content) != content:
            raise self._altered(path)
        return path

    def put(self, content: bytes, suffix: str) -> str:
        """Store a table, plot or other file. Returns its path."""
        return self.write(object_path(content, suffix), content)

    def put_large(self, write: Callable[[BinaryIO], object], suffix: str) -> str:
        """The same from a function that writes it, straight to the disk if the store is local."""
        if not isinstance(self._volume, Folder):
            write(buffer := io.BytesIO())
            return self.put(buffer.getvalue(), suffix)
        with self._reporting("written"), self._volume.draft(write) as draft:
            path = _object_path(_file_sha256(draft), suffix)
            with suppress(FileExistsError):
                self._volume.publish(draft, path)
        if not self.holds(path):
            raise self._altered(path)
        return path

    def put_document(self, folder: str, content: bytes) -> str:
        return self.write(f"{folder}/{sha256(content)}.json", content)

    def seal(self, folder: str, content: bytes) -> str:
        """Store a record that nothing else names, twice, so that each copy vouches for the other.

        A marker stands while they are written, to tell a write cut short from a removed file.
        """
        self.initialise()
        marker = self.write(f"pending/{sha256(content)}", b"")
        path = self.put_document(folder, content)
        self.put_document(f"copies/{folder}", content)
        self.release(marker)
        return path

    def release(self, marker: str) -> None:
        with suppress(OSError):  # gone already, or the store forbids deletion
            self._volume.remove(marker)

    def remove(self, path: str) -> None:
        with self._reporting("erased from"), suppress(FileNotFoundError):
            self._volume.remove(path)

    def _intact(self, path: str) -> bytes | None:
        content = self.peek(path)
        return content if content is not None and digest_of(path) == sha256(content) else None

    def _large_and_intact(self, path: str) -> Path | None:
        """It is hashed again only if it has been touched since it was last found intact."""
        if not isinstance(self._volume, Folder):
            return None
        file = self._volume.root / path
        with suppress(OSError):  # an ordinary read then says what is wrong
            if file.stat().st_size < _LARGE_BYTES:
                return None
            stamp = _stamp(file)
            if self._checked.get(path) == stamp or _file_sha256(file) == digest_of(path):
                self._checked[path] = stamp
                return file
        return None

    def _after_erasure(self, path: str) -> bytes:
        """The redacted copy that an erasure left in a file's place."""
        for erasure in map(self.document, reversed(self.sealed("erasures"))):
            if path in erasure["redacted"]:
                return self.read(erasure["redacted"][path])
            if path in erasure["removed"]:
                raise ErasedError(
                    f"{erasure['removed'][path]} was erased by {erasure['by']} on "
                    f"{erasure['time'][:10]}. Run the book to make it again."
                )
        raise StoreError(f"{path} is missing from the store {self.location}. {_MEND}")

    def _altered(self, path: str) -> StoreError:
        return StoreError(f"{path} in the store {self.location} has been altered. {_MEND}")

    @contextmanager
    def _reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except InsuranceAssetsError:
            raise
        except Exception as error:  # each object store's client has errors of its own
            cause = getattr(error, "strerror", None) or error
            raise StoreError(
                f"The store {self.location} cannot be {action}: {cause}. "
                "Check its free space, permissions and credentials, then try again."
            ) from error
