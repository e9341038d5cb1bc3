"""The sources as they stood at a date: which rows were known, and which claim is on which quote."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, Book
from insurance_assets.book.history import developments
from insurance_assets.book.sources import Claims
from insurance_assets.errors import BookError
from insurance_assets.ingest.parsing.words import as_text, is_among
from insurance_assets.prepare.cover import Cover, days, written_exposure
from insurance_assets.prepare.derive import holds, prepared
from insurance_assets.prepare.lazy import LazyTable

Rows = LazyTable | pl.DataFrame


@dataclass(frozen=True)
class Sources:
    """The typed quotes, with their derived columns, and the typed claims, if they are wanted."""

    book: Book
    as_of: date | None
    quotes: LazyTable
    claims: pl.DataFrame | None

    @classmethod
    def at(
        cls, book: Book, quotes: LazyTable, claims: pl.DataFrame | None, as_of: date | None
    ) -> "Sources":
        if as_of and not book.quotes.dated_by:
            raise BookError(
                f"An as-of date needs dated quotes, and the book {book.name!r} has none. "
                "Name the column with date = ... under [quotes], or run without an as-of date."
            )
        return cls(book, as_of, prepared(book, quotes), claims)

    @cached_property
    def bound(self) -> np.ndarray:
        section = self.book.quotes
        if flag := section.bound or section.lapsed:
            return true(self.quotes[flag] == bool(section.bound))
        return np.ones(self.quotes.height, bool)

    @cached_property
    def exposure(self) -> np.ndarray:
        """Years on each row as written, earned or not."""
        return written_exposure(self.book, self.quotes, self.bound)

    @cached_property
    def cover(self) -> Cover | None:
        return Cover.of(self.book, self.quotes, self.exposure)

    @cached_property
    def covered(self) -> dict[str, np.ndarray]:
        """Which quotes have each peril's cover."""
        everyone = np.ones(self.quotes.height, bool)
        return {
            name: holds(self.quotes, peril.covered) if peril.covered else everyone
            for name, peril in self.book.perils.items()
        }

    @cached_property
    def as_at(self) -> date | None:
        """The day of the extract, if the book gives it."""
        return next((d.as_at for d in developments(self.book).values()), None)

    @property
    def known_to(self) -> date | None:
        """The last day whose claims count, if one is given."""
        return min(filter(None, (self.as_of, self.as_at)), default=None)

    @cached_property
    def set_aside(self) -> dict[str, np.ndarray]:
        """Quotes that are sound but not wanted, by their line of the reconciliation."""
        section, quotes = self.book.quotes, self.quotes
        aside = _after(quotes, [section.dated_by], self.as_of)
        lines = {"quotes after the as-of date": aside}
        if section.where:
            # A cell that could not be read is for rejection to report, if it may decide the matter.
            unread = true(quotes[PROBLEM].is_not_null()) & ~holds(quotes, f"NOT ({section.where})")
            unwanted = ~(holds(quotes, section.where) | unread | aside)
            lines["quotes that do not meet where"], aside = unwanted, aside | unwanted
        if section.declined:
            sold = self.bound & self.book.has_selection
            lines["declined quotes"] = true(quotes[section.declined]) & ~sold & ~aside
        return lines

    @cached_property
    def wanted(self) -> np.ndarray:
        """The quotes that are not set aside."""
        return ~np.any(list(self.set_aside.values()), axis=0)

    def kept(self, rejected: pl.DataFrame) -> np.ndarray:
        kept = self.wanted.copy()
        for rows in rejections(self.quotes, rejected, "quotes").values():
            kept[rows] = False
        return kept

    def kept_quotes(self, rejected: pl.DataFrame) -> pl.DataFrame:
        """The quotes that are modelled, row for row with `experience`."""
        kept = self.quotes.filter(self.kept(rejected))
        return kept.select(*kept.columns)

    @property
    def claim_file(self) -> tuple[Claims, pl.DataFrame]:
        """The section and the rows of a book that has [claims]."""
        assert self.book.claims is not None
        assert self.claims is not None
        return self.book.claims, self.claims

    @cached_property
    def claims_set_aside(self) -> dict[str, np.ndarray]:
        """Rows of the claims file that are not yet known, or are on a quote that is not wanted."""
        later, unwanted = self._later_claims, {}
        if not self.wanted.all():
            homeless = self.quote_of(self.wanted) < 0
            for line, quotes in self.set_aside.items():
                rows = homeless & ~later & (self.quote_of(quotes) >= 0)
                homeless &= ~rows
                unwanted[f"claims on {line}"] = rows
            later = later | unwanted.pop("claims on quotes after the as-of date")
        return {"claims not known at the as-of date": later, **unwanted}

    @cached_property
    def wanted_claims(self) -> np.ndarray:
        return ~np.any(list(self.claims_set_aside.values()), axis=0)

    @cached_property
    def _later_claims(self) -> np.ndarray:
        section, claims = self.claim_file
        return _after(claims, section.dates, self.known_to)

    @cached_property
    def claim_number(self) -> np.ndarray:
        """For each row of the claims file, the position of the first movement on its claim.

        A claim belongs to one policy and one peril, so an accident that draws on two is two.
        """
        section, claims = self.claim_file
        position = np.arange(claims.height)
        if not section.claim:
            return position
        keys = id_columns(claims, [section.claim, *section.id]).with_columns(peril=self.claim_peril)
        first = pl.int_range(pl.len()).alias("first")
        found = keys.with_columns(first).select(pl.col("first").min().over(keys.columns))
        return np.where(true(claims[section.claim].is_null()), position, found["first"].to_numpy())

    @cached_property
    def claim_peril(self) -> np.ndarray:
        """Each claim's place among the perils: -1 if it is in none, 0 if the book has none."""
        section, claims = self.claim_file
        found = np.full(claims.height, -1 if section.peril else 0)
        for place, (name, peril) in enumerate(self.book.perils.items()):
            assert section.peril is not None
            found[true(is_among(claims[section.peril], peril.values or [name]))] = place
        return found

    def earliest(self, name: str | None, sign: int = 1) -> np.ndarray:
        """For each movement, a column's first day on any known movement of its claim.

        With a sign of -1 it is the last. A column that is not named has none.
        """
        claims = self.claim_file[1]
        found = np.full(claims.height, np.nan)
        if name:
            known = ~self._later_claims
            np.fmin.at(found, self.claim_number[known], sign * days(claims[name])[known])
        return sign * found[self.claim_number]

    @property
    def matches_by_date(self) -> bool:
        """Whether a claim goes to the term of its policy that covers the date of loss."""
        return bool(self.book.quotes.start and self.book.claims and self.book.claims.occurred)

    def quote_of(self, among: np.ndarray, *, any_term: bool = False) -> np.ndarray:
        """For each claim, the position of the first quote among these that it is on, or -1."""
        section, rows = self.claim_file
        claims = id_columns(rows, section.id)
        ids = claims.columns
        quotes = id_columns(self.quotes, self.book.quotes.id).with_row_index("position")
        if any_term or not self.matches_by_date:
            first = (
                quotes.lazy()
                .filter(pl.lit(pl.Series(among)))
                .join(claims.lazy(), on=ids, how="semi")
                .group_by(ids)
                .agg(pl.col("position").min())
                .collect()
            )
            joined = claims.join(first, on=ids, how="left", maintain_order="left")
            return joined["position"].cast(pl.Int64).fill_null(-1).to_numpy()
        assert self.cover is not None
        pairs = claims.with_row_index("claim").join(quotes.filter(among & self.bound), on=ids)
        claim, term = pairs["claim"].to_numpy(), pairs["position"].to_numpy().astype(np.int64)
        loss = self.occurred[claim]
        inside = (self.cover.start[term] <= loss) & (loss < self.cover.end[term])
        found = np.full(rows.height, self.quotes.height)
        np.minimum.at(found, claim[inside], term[inside])
        return np.where(found < self.quotes.height, found, -1)

    @cached_property
    def occurred(self) -> np.ndarray:
        """Each movement's day of loss, which need be written on only one of a claim's."""
        return self.earliest(self.claim_file[0].occurred)


def true(condition: pl.Series) -> np.ndarray:
    """Where a condition holds; a missing value does not meet it."""
    return condition.fill_null(False).to_numpy(writable=True)


def id_columns(frame: Rows, names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame([as_text(frame[name]).alias(f"id{i}") for i, name in enumerate(names)])


def _after(frame: Rows, names: Sequence[str | None], last: date | None) -> np.ndarray:
    later = np.zeros(frame.height, bool)
    for name in filter(None, names if last else ()):
        later |= true(frame[name] > last)
    return later


def rejections(frame: Rows, rejected: pl.DataFrame, source: str) -> dict[str, np.ndarray]:
    """The positions in a typed source of the rows that `rejected_rows` lists, by reason."""
    listed = rejected.filter(pl.col("source") == source)
    if listed.is_empty():
        return {}

    def order(files: pl.Series, rows: pl.Series) -> np.ndarray:
        codes = files.cast(frame.schema[FILE]).to_physical().to_numpy().astype(np.int64)
        return (codes << 40) + rows.to_numpy()

    positions = np.searchsorted(
        order(frame[FILE], frame[ROW]), order(listed["file"], listed["row"])
    )
    reasons = listed["reason"]
    return {reason: positions[true(reasons == reason)] for reason in reasons.unique().sort()}
