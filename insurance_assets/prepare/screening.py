"""Which source rows are known at a date, and which of those must be rejected."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book, Source
from insurance_assets.errors import BookError
from insurance_assets.ingest.parsing.words import as_text, is_among

Rule = tuple[str, np.ndarray, pl.Series | None]  # a reason, its rows, and the value to show


@dataclass(frozen=True)
class Sources:
    """The typed quotes and claims, joined, as they stood at a date.

    The `later` masks mark rows dated after the as-of date, and claims whose quote is.
    """

    book: Book
    as_of: date | None
    quotes: pl.DataFrame
    claims: pl.DataFrame | None
    later_quotes: np.ndarray
    later_claims: np.ndarray

    @classmethod
    def at(
        cls, book: Book, quotes: pl.DataFrame, claims: pl.DataFrame | None, as_of: date | None
    ) -> "Sources":
        if as_of and not book.quotes.date:
            raise BookError(
                f"An as-of date needs dated quotes, and the book {book.name!r} has none. "
                "Name the column with date = ... under [quotes], or run without an as-of date."
            )
        later_quotes, later_claims = _later(quotes, book.quotes, as_of), np.zeros(0, bool)
        sources = cls(book, as_of, quotes, claims, later_quotes, later_claims)
        if book.claims and claims is not None:
            later_claims = _later(claims, book.claims, as_of)
            if later_quotes.any():
                known, later = sources.quote_of(~later_quotes), sources.quote_of(later_quotes)
                later_claims |= (known < 0) & (later >= 0)
        return cls(book, as_of, quotes, claims, later_quotes, later_claims)

    @property
    def bound(self) -> np.ndarray:
        section = self.book.quotes
        if flag := section.bound or section.lapsed:
            return true(self.quotes[flag] == bool(section.bound))
        return np.ones(self.quotes.height, bool)

    def kept_quotes(self, rejected: pl.DataFrame) -> pl.DataFrame:
        """The quotes that are modelled, row for row with `experience`."""
        kept = ~self.later_quotes
        for rows in rejections(self.quotes, rejected, "quotes").values():
            kept[rows] = False
        return self.quotes.filter(kept)

    def quote_of(self, among: np.ndarray) -> np.ndarray:
        """For each claim, the position of the first quote among these with its id, or -1."""
        assert self.book.claims is not None
        assert self.claims is not None
        claims = id_columns(self.claims, self.book.claims.id)
        quotes = id_columns(self.quotes, self.book.quotes.id).with_row_index("position")
        first = (
            quotes.filter(among)
            .join(claims, on=claims.columns, how="semi")
            .group_by(claims.columns)
            .agg(pl.col("position").min())
        )
        joined = claims.join(first, on=claims.columns, how="left", maintain_order="left")
        return joined["position"].cast(pl.Int64).fill_null(-1).to_numpy()


def true(condition: pl.Series) -> np.ndarray:
    """Where a condition holds; a missing value does not meet it."""
    return condition.fill_null(False).to_numpy(writable=True)


def id_columns(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame([as_text(frame[name]).alias(f"id{i}") for i, name in enumerate(names)])


def _later(frame: pl.DataFrame, section: Source, as_of: date | None) -> np.ndarray:
    if as_of and section.date:
        return true(frame[section.date] > as_of)
    return np.zeros(frame.height, bool)


def reject(sources: Sources) -> pl.DataFrame:
    """The rows known at the as-of date that cannot be used, each with its first reason."""
    kept = ~sources.later_quotes
    found = [_apply("quotes", sources.quotes, kept, _quote_rules(sources, kept))]
    if sources.claims is not None:
        rules = _claim_rules(sources, kept)
        found.append(_apply("claims", sources.claims, ~sources.later_claims, rules))
    return pl.concat(found)


def _apply(
    source: str, frame: pl.DataFrame, kept: np.ndarray, rules: Iterator[Rule]
) -> pl.DataFrame:
    """Strike each rule's rows from `kept` before the next rule is made, as it may look at them."""

    def listed(rows: np.ndarray, reason: pl.Series | str, value: pl.Series | None) -> pl.DataFrame:
        positions = np.flatnonzero(rows & kept)
        kept[positions] = False
        nothing = pl.repeat(None, len(positions), dtype=pl.String, eager=True)
        columns = {
            "position": positions,
            "source": nothing.fill_null(source),
            "file": as_text(frame[FILE].gather(positions)),
            "row": frame[ROW].gather(positions),
            "reason": nothing.fill_null(reason)
            if isinstance(reason, str)
            else as_text(reason.gather(positions)),
            "value": nothing if value is None else as_text(value.gather(positions)),
        }
        return pl.DataFrame(columns)

    found = [listed(true(frame[PROBLEM].is_not_null()), frame[PROBLEM], frame[VALUE])]
    found += [listed(rows, reason, value) for reason, rows, value in rules]
    return pl.concat(found).sort("position").drop("position")


def _quote_rules(sources: Sources, kept: np.ndarray) -> Iterator[Rule]:
    book, quotes, bound = sources.book, sources.quotes, sources.bound
    section = book.quotes
    needs_date = sources.as_of or book.models.holdout_from
    for name in (section.bound, section.lapsed, section.renewal, needs_date and section.date):
        if name:
            yield f"missing {name}", true(quotes[name].is_null()), None
    no_id = np.zeros(quotes.height, bool)
    for name in section.id:
        no_id |= true(quotes[name].is_null())
    if book.claims:
        yield "missing id", bound & no_id, None

    on_row = np.zeros(quotes.height, bool)
    for name in filter(None, (section.claim_count, section.claim_amount)):
        on_row |= true(quotes[name] > 0)
    if section.claim_count:
        counts = quotes[section.claim_count]
        yield "negative claim count", true(counts < 0), counts
    yield "claim on a quote that did not bind", on_row & ~bound, None

    if section.exposure:
        exposure = quotes[section.exposure]
        yield "negative exposure", bound & true(exposure < 0), exposure
        if book.responses:
            yield "missing exposure", bound & true(exposure.is_null()), None
            if (zero := bound & true(exposure == 0)).any():
                if book.claims:
                    claimed = sources.quote_of(zero & kept)[~sources.later_claims]
                    on_row[claimed[claimed >= 0]] = True
                yield "zero exposure with claims", zero & on_row, None
                yield "zero exposure without claims", zero, None

    yield from _factor_rules(book, quotes)
    if section.id:
        yield from _repeats(quotes, section.id, kept & ~no_id)


def _factor_rules(book: Book, quotes: pl.DataFrame) -> Iterator[Rule]:
    for name, factor in book.factors.items():
        column = quotes[name]
        if factor.transform == "log":
            yield f"{name} is not positive, so has no log", true(column.cast(float) <= 0), column
        if factor.levels:
            yield f"{name} is not one of its levels", _outside(column, factor.levels), column


def _outside(column: pl.Series, levels: Sequence[str]) -> np.ndarray:
    return true(column.is_not_null() & ~is_among(column, levels))


def _repeats(quotes: pl.DataFrame, names: Sequence[str], among: np.ndarray) -> Iterator[Rule]:
    """Of identical rows with one id the first stays. If they differ, none can be trusted."""
    ids = id_columns(quotes, names)
    hashes = ids.hash_rows().to_numpy()  # only narrows the search, so it need not be stable
    ordered = np.sort(hashes[among])
    suspects = np.flatnonzero(among & np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]]))
    content = [c.alias(f"c{i}") for i, c in enumerate(quotes[suspects].drop(FILE, ROW))]
    verdict = (
        ids[suspects]
        .hstack(content)
        .select(
            copy=pl.int_range(pl.len()).over(ids.columns) > 0,
            differs=pl.struct(pl.all()).n_unique().over(ids.columns) > 1,
        )
    )
    for reason, column in (
        ("repeated quote id, on rows that differ", "differs"),
        ("repeated quote id, a copy of an earlier row", "copy"),
    ):
        rows = np.zeros(quotes.height, bool)
        rows[suspects] = verdict[column].to_numpy()
        yield reason, rows, ids.to_series()


def _claim_rules(sources: Sources, kept_quotes: np.ndarray) -> Iterator[Rule]:
    section, claims = sources.book.claims, sources.claims
    assert section is not None
    assert claims is not None
    for name in section.id:
        yield "missing id", true(claims[name].is_null()), None
    if sources.as_of and section.date:
        yield f"missing {section.date}", true(claims[section.date].is_null()), None
    quote, shown = sources.quote_of(kept_quotes), claims[section.id[0]]
    if (quote < 0).any():
        yield "claim with no quote", sources.quote_of(~sources.later_quotes) < 0, shown
        yield "claim on a rejected quote", quote < 0, shown
    yield "claim on a quote that did not bind", ~sources.bound[quote], shown


def rejections(frame: pl.DataFrame, rejected: pl.DataFrame, source: str) -> dict[str, np.ndarray]:
    """The positions in a typed source of the rows that `rejected_rows` lists, by reason."""
    listed = rejected.filter(pl.col("source") == source)
    if listed.is_empty():
        return {}

    def order(files: pl.Series, rows: pl.Series) -> np.ndarray:
        codes = files.cast(frame[FILE].dtype).to_physical().to_numpy().astype(np.int64)
        return (codes << 40) + rows.to_numpy()

    positions = np.searchsorted(
        order(frame[FILE], frame[ROW]), order(listed["file"], listed["row"])
    )
    reasons = listed["reason"]
    return {reason: positions[true(reasons == reason)] for reason in reasons.unique().sort()}
