"""`[quotes]` and `[claims]`: where the data is, and the role of each column."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from insurance_assets.book.section import Label, Labels, Names, Section, require, require_distinct

if TYPE_CHECKING:
    from insurance_assets.book import Book

# Columns that ingestion adds to the typed source tables.
FILE, ROW, PROBLEM, VALUE = "source_file", "source_row", "source_problem", "source_value"


class Dialect(Section):
    """How a file is written. Each is detected, and needed only where the file is ambiguous."""

    sheet: Label | None = Field(None, description="The workbook's sheet to read.")
    encoding: str | None = Field(None, description="The text's encoding, such as cp1252.")
    separator: str | None = Field(None, description="The character between cells.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in dates such as 03/04/2025."
    )
    missing: Labels | None = Field(
        None, description="What stands for a missing value, beside an empty cell."
    )

    @model_validator(mode="after")
    def _is_readable(self) -> Self:
        mark = self.separator
        require(
            mark is None or (len(mark) == 1 and mark.isascii() and mark not in '"\r\n'),
            'separator must be one character, such as ";" or "\\t"',
        )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f'{self.encoding!r} is not an encoding; use a name such as "utf-8" or "cp1252"'
            ) from None
        return self


class Source(Dialect):
    path: str | None = Field(
        None,
        min_length=1,
        description="A file, folder, glob or URL, relative to the book. "
        "Left out when an upstream asset supplies the table.",
    )
    query: str | None = Field(None, description="The SQL to run, where path is a database URL.")
    id: Names = Field((), description="The column, or columns, that identify a quote.")
    date: str | None = Field(None, description="The column of the date when a row became known.")
    max_rejected: float = Field(
        0.05, ge=0, le=1, description="The share of rejected rows above which the run fails."
    )


class Quotes(Source):
    exposure: str | None = Field(None, description="The column of time on risk.")
    exposure_unit: Literal["years", "months", "days"] | None = Field(
        None, description="The unit of exposure, if not years."
    )
    bound: str | None = Field(None, description="The column that says the quote was bought.")
    lapsed: str | None = Field(None, description="The column that says it was not.")
    yes: Labels | None = Field(
        None,
        min_length=1,
        description="The values of bound, or of lapsed, that mean yes. All others then mean no.",
    )
    renewal: str | None = Field(None, description="The column that marks renewal offers.")
    customer: str | None = Field(None, description="The column that identifies a customer.")
    price: str | None = Field(None, description="The column of the price quoted.")
    claim_count: str | None = Field(None, description="The column of the row's number of claims.")
    claim_amount: str | None = Field(None, description="The column of the row's total cost.")
    start: str | None = Field(None, description="The column of the first day of cover.")
    end: str | None = Field(None, description="The column of the first day not covered.")
    end_inclusive: bool = Field(False, description="Whether the day of end is itself covered.")
    declined: str | None = Field(None, description="The column that marks a refusal to quote.")
    where: str | None = Field(None, description="A SQL condition that keeps a row.")

    @model_validator(mode="after")
    def _roles_agree(self) -> Self:
        require(not (self.bound and self.lapsed), "give bound or lapsed, not both")
        require(self.bound or self.lapsed or not self.yes, "yes needs a bound or lapsed column")
        require(self.exposure or not self.exposure_unit, "exposure_unit needs an exposure column")
        require(self.start or not self.end, "end needs a start column")
        require(self.end or not self.end_inclusive, "end_inclusive needs an end column")
        require(
            self.end or self.exposure or not self.start,
            "start needs an end or an exposure column, to say how long cover lasts",
        )
        roles = [self.exposure, self.bound, self.lapsed, self.renewal, self.price, self.claim_count]
        roles += [self.claim_amount, self.declined, self.end]
        roles += self.id if len(self.id) == 1 else ()
        for day in self.date, self.start:
            require_distinct(filter(None, [*roles, day]), "the section")
        return self

    @property
    def dated_by(self) -> str | None:
        """The column that says when a row became known: its date, else its first day of cover."""
        return self.date or self.start


class Claims(Source):
    amount: str | None = Field(None, description="The column of the claim's cost.")
    reserve: str | None = Field(None, description="The column of what is still to pay, if apart.")
    claim: str | None = Field(None, description="The column that movements on a claim share.")
    occurred: str | None = Field(None, description="The column of the date of loss.")
    booked: str | None = Field(None, description="The column of the date of each movement.")
    peril: str | None = Field(None, description="The column of the claim's peril.")

    @property
    def dates(self) -> tuple[str, ...]:
        """The columns of dates that are named: of loss, of report and of booking."""
        return tuple(dict.fromkeys(filter(None, (self.occurred, self.date, self.booked))))


def require_unreserved(name: str) -> None:
    """Refuse a column with the name of one that ingestion adds."""
    require(name not in (FILE, ROW, PROBLEM, VALUE), f"the name {name!r} is reserved")


def check_sources(book: "Book") -> None:
    quotes, claims = book.quotes, book.claims
    if claims:
        require(
            quotes.id and len(quotes.id) == len(claims.id),
            "[quotes] and [claims] each need an id, of the same number of columns, to join on",
        )
        require(
            not quotes.claim_amount,
            "the cost comes from [claims] amount; remove claim_amount from [quotes]",
        )
        named = [*claims.id, claims.amount, claims.reserve, claims.peril]
        require_distinct(filter(None, named), "[claims]")
        require(claims.amount or not claims.reserve, "[claims] reserve needs an amount column")
        require(claims.amount or not claims.booked, "[claims] booked needs an amount column")
    require(
        book.has_counts or book.has_amounts or book.has_selection,
        "there is nothing to model; add [claims], or name claim_count, claim_amount, bound "
        "or lapsed under [quotes]",
    )
    require(quotes.dated_by or not book.models.holdout_from, "holdout_from needs [quotes] date")
    _check_sql(book)
    for response in book.models.responses or ():
        needs = {"frequency": "counts", "severity": "counts and amounts"}
        require(
            response in book.responses,
            f"the response {response} needs claim {needs.get(response, 'amounts')}; name "
            "their columns, or remove it from [models] responses",
        )


def _check_sql(book: "Book") -> None:
    for sql in filter(None, [book.quotes.where, *(p.covered for p in book.perils.values())]):
        columns_in(sql)
    pending = list(book.derived)
    for name, sql in book.derived.items():
        require_unreserved(name)
        for used in columns_in(sql):
            require(
                used not in pending,
                f"[derived] {name} uses {used!r} before it is worked out; give each new column a "
                "name that the file does not have, and list it before any that uses it",
            )
        pending.remove(name)


def columns_in(sql: str) -> list[str]:
    """The columns that a SQL expression refers to."""
    import polars as pl

    try:
        return list(dict.fromkeys(pl.sql_expr(sql).meta.root_names()))
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"{sql!r} is not a SQL expression that can be read: {error}") from None
