"""Which columns a book names in each source, and what each must hold."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from insurance_assets.book import Book, Dialect
from insurance_assets.book.sources import columns_in as sql_columns
from insurance_assets.ingest.sheet import Kind, Request

SourceName = Literal["quotes", "claims"]

_Roles = Iterable[tuple[Kind, Sequence[str | None]]]
_STRICTNESS = ("any", "either", "text", "id", "number", "flag", "date")


def source_request(book: Book, source: SourceName) -> Request:
    """What the book asks of a source."""
    columns, quotes = column_kinds(book, source), book.quotes
    if source == "claims":
        return Request(columns, book.claims or Dialect(), source)
    flag = quotes.bound or quotes.lapsed
    return Request(
        columns,
        quotes,
        source,
        yes={flag: quotes.yes} if flag and quotes.yes else {},
        missing={name: factor.missing for name, factor in book.factors.items() if factor.missing},
        factors=set(book.factors),
    )


def column_kinds(book: Book, source: SourceName) -> dict[str, Kind]:
    """The columns to read from a source. One with two roles takes the stricter type."""
    if source == "claims":
        return _strictest(_claim_roles(book))
    return {name: kind for name, kind in quote_kinds(book).items() if name not in book.derived}


def quote_kinds(book: Book) -> dict[str, Kind]:
    """Every column of the quotes that the book uses, whether it is read or derived."""
    conditions = [book.quotes.where, *(peril.covered for peril in book.perils.values())]
    conditions += [scenario.where for scenario in book.scenarios.values()]
    operands = sql_kinds([*book.derived.values(), *filter(None, conditions)])
    groupings = _strictest([("id", [book.selection.risk, book.selection.review])])
    # Rows can be grouped, and SQL evaluated, in whatever type another role gives a column.
    named = _strictest(_quote_roles(book))
    return named | {n: kind for n, kind in (operands | groupings).items() if n not in named}


def factor_kinds(book: Book) -> dict[str, Kind]:
    """What each rating factor's column must hold."""
    return {name: "number" if f.is_numeric else "text" for name, f in book.factors.items()}


def kinds_behind(book: Book, names: Iterable[str]) -> dict[str, Kind]:
    """The columns of a file that these columns of the quotes are, or are derived from."""
    kinds, wanted = quote_kinds(book), list(dict.fromkeys(names))
    for name in wanted:  # grows as it is walked
        if name in book.derived:
            wanted += [other for other in sql_columns(book.derived[name]) if other not in wanted]
    return {name: kinds[name] for name in wanted if name not in book.derived}


def sql_kinds(expressions: Iterable[str]) -> dict[str, Kind]:
    """A column that is compared with quoted text is text. Any other is whatever it holds."""
    return _strictest(
        ("text" if _compared_with_text(name, sql) else "any", [name])
        for sql in expressions
        for name in sql_columns(sql)
    )


def _compared_with_text(name: str, sql: str) -> bool:
    comparison = r"(=|<>|!=|(not\s+)?(in\s*\(|i?like))"
    pattern = rf"(?i)(?<!\w){re.escape(name)}[\"`]?\s*{comparison}\s*'(?!\d{{4}}-\d\d-\d\d')"
    return bool(re.search(pattern, sql))


def _claim_roles(book: Book) -> _Roles:
    claims = book.claims
    assert claims is not None
    yield "id", [*claims.id, claims.claim]
    yield "date", [claims.date, claims.occurred, claims.booked]
    yield "number", [claims.amount, claims.reserve]
    yield "text", [claims.peril]


def _quote_roles(book: Book) -> _Roles:
    quotes, selection = book.quotes, book.selection
    yield "id", [*quotes.id, quotes.customer]
    yield "date", [quotes.date, quotes.start, quotes.end]
    yield "flag", [quotes.bound, quotes.lapsed, quotes.renewal, quotes.declined]
    yield "number", [quotes.exposure, quotes.price, quotes.claim_count, quotes.claim_amount]
    for name, kind in factor_kinds(book).items():
        yield kind, [name]
    yield "either", [*selection.instruments, *selection.covariates]
    yield "number", [book.tariff.current]
    for factor in book.factors.values():
        yield "text", [factor.within]
        yield "number", factor.coordinates or ()
    for peril in book.perils.values():
        yield "number", [peril.claim_count, peril.claim_amount]


def _strictest(roles: _Roles) -> dict[str, Kind]:
    kinds: dict[str, Kind] = {}
    for kind, names in roles:
        for name in filter(None, names):
            kinds[name] = max(kind, kinds.get(name, kind), key=_STRICTNESS.index)
    return kinds
