"""The folder that a demo is written into."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def writing_demo(folder: Path, files: Sequence[str], books: Sequence[str]) -> Iterator[None]:
    """Refuse to replace these files, or a book, unless the book there is one of the demo's own."""
    from insurance_assets.errors import BookError

    book = folder / "book.toml"
    taken = [path for path in (book, *(folder / name for name in files)) if path.exists()]
    try:
        if taken and not (book.is_file() and book.read_text("utf-8", "replace") in books):
            raise BookError(
                f"{taken[0]} is not as the demo wrote it, and would be replaced. "
                "Name another folder, as in `insurance-assets demo another`."
            )
        yield
    except OSError as error:
        raise BookError(
            f"Cannot write the demo into {folder}: {error.strerror or error}. Name another folder."
        ) from None
