"""The two places where a store can live. Both create a file whole or not at all, and only once."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol

from insurance_assets.errors import BookError


class Volume(Protocol):
    """Paths are relative and use forward slashes."""

    def read(self, path: str) -> bytes: ...

    def create(self, path: str, content: bytes) -> None:
        """Raises FileExistsError if the path is taken."""

    def replace(self, path: str, content: bytes) -> None:
        """Only the file that names the store's format is ever replaced."""

    def remove(self, path: str) -> None: ...

    def list(self, folder: str) -> list[str]:
        """Every file below a folder, in order. Raises if any of it cannot be listed."""


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root

    def read(self, path: str) -> bytes:
        return (self.root / path).read_bytes()

    def create(self, path: str, content: bytes) -> None:
        if (self.root / path).exists():
            raise FileExistsError(path)
        with self.draft(lambda file: file.write(content)) as draft:
            self.publish(draft, path)

    def publish(self, draft: Path, path: str) -> None:
        """Give a draft its name. Raises FileExistsError if the name is taken."""
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(draft, target)  # unlike a rename, refuses a name that is taken
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            if target.exists():
                raise FileExistsError(path) from None
            draft.rename(target)

    def replace(self, path: str, content: bytes) -> None:
        with self.draft(lambda file: file.write(content)) as draft:
            draft.replace(self.root / path)

    def remove(self, path: str) -> None:
        (self.root / path).unlink()

    def list(self, folder: str) -> list[str]:
        def unless_absent(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError) and self.root.is_dir():
                raise error

        found = []
        for parent, _, names in os.walk(self.root / folder, onerror=unless_absent):
            prefix = Path(parent).relative_to(self.root)
            found += [(prefix / name).as_posix() for name in names]
        return sorted(found)

    @contextmanager
    def draft(self, write: Callable[[BinaryIO], object]) -> Iterator[Path]:
        """A whole file that has no name in the store yet, and is removed afterwards."""
        draft = self.root / "tmp" / uuid.uuid4().hex
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            yield draft
        finally:
            draft.unlink(missing_ok=True)


class Bucket:
    def __init__(self, url: str) -> None:
        from upath import UPath

        try:
            # Other workers write while this one runs, so a listing must never be remembered.
            root = UPath(url, use_listings_cache=False)
            self.fs, self.root = root.fs, root.path.rstrip("/")
        except (ImportError, ValueError) as error:
            raise BookError(
                f"The store {url} cannot be opened ({error}). Check the URL; "
                "s3:// needs the `s3` extra."
            ) from error

    def read(self, path: str) -> bytes:
        return self.fs.cat_file(f"{self.root}/{path}")

    def create(self, path: str, content: bytes) -> None:
        self.fs.pipe_file(f"{self.root}/{path}", content, mode="create")

    def replace(self, path: str, content: bytes) -> None:
        self.fs.pipe_file(f"{self.root}/{path}", content)

    def remove(self, path: str) -> None:
        self.fs.rm_file(f"{self.root}/{path}")

    def list(self, folder: str) -> list[str]:
        found = self.fs.find(f"{self.root}/{folder}".rstrip("/"))
        return sorted(path.removeprefix(f"{self.root}/") for path in found)
