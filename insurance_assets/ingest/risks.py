"""Reading risks to be priced, with the settings of the book that the tariff came from."""

from collections.abc import Iterable

from insurance_assets.book import Book, Dialect
from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.files import find_files
from insurance_assets.ingest.parsing.cells import Typed, type_sheets
from insurance_assets.ingest.readers.formats import read_sheet
from insurance_assets.ingest.roles import kinds_behind
from insurance_assets.ingest.sheet import Request


def read_risk_tables(
    path: str,
    book: Book,
    needed: Iterable[str],
    optional: Iterable[str] = (),
    query: str | None = None,
) -> list[Typed]:
    """Read the columns of the quotes that pricing needs, and keep every other as written."""
    kinds = kinds_behind(book, needed)
    files = [(file.read(), file.name) for file in find_files(path)]

    def read(dialect: Dialect) -> list[Typed]:
        request = Request(kinds, dialect, every_column=True)
        return type_sheets([read_sheet(data, name, request) for data, name in files], request)

    try:
        return read(Dialect(missing=book.quotes.missing))
    except (BookError, DataError):
        return read(book.quotes)
