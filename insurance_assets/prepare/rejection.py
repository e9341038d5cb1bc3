"""Which of the wanted rows cannot be used, and why."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book
from insurance_assets.book.history import Peril, developments, trends
from insurance_assets.book.sources import Quotes
from insurance_assets.ingest.parsing.words import as_text, is_among
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.screening import Rows, Sources, id_columns, true

Rule = tuple[str, np.ndarray, pl.Series | None]  # a reason, its rows, and the value to show

# Each reason is a line of the reconciliation, which a wrong column would fill with its values.
_PERILS_NAMED = 20


def reject(sources: Sources) -> pl.DataFrame:
    """The rows known at the as-of date that cannot be used, each with its first reason."""
    kept = sources.wanted.copy()
    found = [_apply("quotes", sources.quotes, kept, _quote_rules(sources, kept))]
    if sources.claims is not None:
        sound = sources.wanted_claims.copy()
        found.append(_apply("claims", sources.claims, sound, _claim_rules(sources, kept, sound)))
    return pl.concat(found)


def _apply(source: str, frame: Rows, kept: np.ndarray, rules: Iterator[Rule]) -> pl.DataFrame:
    """Strike each rule's rows from `kept` before the next rule is made, as it may look at them."""

    places = {name: frame[name] for name in (FILE, ROW)}

    def listed(rows: np.ndarray, reason: pl.Series | str, value: pl.Series | None) -> pl.DataFrame:
        positions = np.flatnonzero(rows & kept)
        kept[positions] = False
        nothing = pl.repeat(None, len(positions), dtype=pl.String, eager=True)
        columns = {
            "position": positions,
            "source": nothing.fill_null(source),
            "file": as_text(places[FILE].gather(positions)),
            "row": places[ROW].gather(positions),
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
    for name in section.bound, section.lapsed, section.renewal, needs_date and section.dated_by:
        if name:
            yield f"missing {name}", true(quotes[name].is_null()), None
    if section.declined:
        yield "declined, yet bound", true(quotes[section.declined]), None
    no_id = np.zeros(quotes.height, bool)
    for name in section.id:
        no_id |= true(quotes[name].is_null())
    if book.claims:
        yield "missing id", bound & no_id, None

    on_row = np.zeros(quotes.height, bool)
    holders: list[tuple[str | None, Quotes | Peril]] = [(None, section), *book.perils.items()]
    for peril, holder in holders:
        own = np.zeros(quotes.height, bool)
        for name in filter(None, (holder.claim_count, holder.claim_amount)):
            own |= true(quotes[name] > 0)
        if holder.claim_count:
            counts = quotes[holder.claim_count]
            yield "negative claim count", true(counts < 0), counts
        if peril:
            yield _no_cover(peril), own & ~sources.covered[peril], None
        on_row |= own
    yield "claim on a quote that did not bind", on_row & ~bound, None

    yield from _cover_rules(sources, kept, on_row)
    yield from _factor_rules(book, quotes)
    if section.id and section.start and (sources.matches_by_date or not book.claims):
        yield from _terms(sources, kept, ~no_id)
    elif section.id:
        yield from _repeats(quotes, section.id, kept & ~no_id)


def _cover_rules(sources: Sources, kept: np.ndarray, claiming: np.ndarray) -> Iterator[Rule]:
    book, quotes, bound = sources.book, sources.quotes, sources.bound
    section = book.quotes
    first = section.start or (section.date if developments(book) or trends(book) else None)
    for name in filter(None, (first, section.end)):
        yield f"missing {name}", bound & true(quotes[name].is_null()), None
    if section.end and (cover := sources.cover):
        backwards = cover.end < cover.start
        yield "term ends before it starts", bound & backwards, quotes[section.end]
    if section.exposure:
        exposure = quotes[section.exposure]
        yield "negative exposure", bound & true(exposure < 0), exposure
        if book.responses:
            yield "missing exposure", bound & true(exposure.is_null()), None
    if book.responses and (zero := bound & (sources.exposure == 0)).any():
        if book.claims:
            claimed = sources.quote_of(zero & kept)[sources.wanted_claims]
            claiming[claimed[claimed >= 0]] = True
        yield "zero exposure with claims", zero & claiming, None
        yield "zero exposure without claims", zero, None


def _terms(sources: Sources, kept: np.ndarray, named: np.ndarray) -> Iterator[Rule]:
    """A policy may have many terms. Where two overlap, there is no telling which is right."""
    assert sources.cover is not None
    quotes, ids = sources.quotes, id_columns(sources.quotes, sources.book.quotes.id)
    suspects, copy = _sharing_an_id(ids, named), np.zeros(quotes.height, bool)
    content = quotes.take(suspects).drop(FILE, ROW)
    copy[suspects] = ~content.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    yield "repeated quote id, a copy of an earlier row", copy, ids.to_series()
    overlapping = sources.cover.overlapping(ids, kept & named & sources.bound)
    yield "term overlaps another of the same policy", overlapping, ids.to_series()


def _no_cover(peril: str) -> str:
    return f"claim for {peril} on a policy without that cover"


def _factor_rules(book: Book, quotes: LazyTable) -> Iterator[Rule]:
    for name, factor in book.factors.items():
        if factor.transform == "log":
            column = quotes[name]
            yield f"{name} is not positive, so has no log", true(column.cast(float) <= 0), column
        if factor.levels:
            column = quotes[name]
            yield f"{name} is not one of its levels", _outside(column, factor.levels), column


def _outside(column: pl.Series, levels: Sequence[str]) -> np.ndarray:
    return true(column.is_not_null() & ~is_among(column, levels))


def _sharing_an_id(ids: pl.DataFrame, among: np.ndarray) -> np.ndarray:
    """The positions of the rows that may share an id with another, which are seldom many."""
    hashes = ids.hash_rows().to_numpy()  # only narrows the search, so it need not be stable
    ordered = np.sort(hashes[among])
    return np.flatnonzero(among & np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]]))


def _repeats(quotes: LazyTable, names: Sequence[str], among: np.ndarray) -> Iterator[Rule]:
    """Of identical rows with one id the first stays. If they differ, none can be trusted."""
    ids = id_columns(quotes, names)
    suspects = _sharing_an_id(ids, among)
    content = [c.alias(f"c{i}") for i, c in enumerate(quotes.take(suspects).drop(FILE, ROW))]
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


def _claim_rules(sources: Sources, kept_quotes: np.ndarray, sound: np.ndarray) -> Iterator[Rule]:
    section, claims = sources.claim_file
    for name in section.id:
        yield "missing id", true(claims[name].is_null()), None
    for name in filter(None, (section.claim, section.peril)):
        yield f"missing {name}", true(claims[name].is_null()), None
    yield from _date_rules(sources)
    if section.peril:
        perils, unlisted = as_text(claims[section.peril]), sources.claim_peril < 0
        for name in perils.filter(unlisted & sound).unique().sort()[:_PERILS_NAMED]:
            yield f"the peril {name!r} is not listed", true(perils == name), perils
        yield "the peril is not listed", unlisted, perils

    quote, shown = sources.quote_of(kept_quotes), claims[section.id[0]]
    if (quote < 0).any():
        yield "claim with no quote", sources.quote_of(sources.wanted, any_term=True) < 0, shown
        if sources.matches_by_date and section.occurred:
            never = sources.quote_of(sources.wanted & sources.bound, any_term=True) < 0
            yield "claim on a quote that did not bind", never, shown
            # A term that was rejected for its dates may be the one that the claim is on.
            undated = sources.wanted & ~kept_quotes & ~(sources.exposure > 0)
            outside = sources.quote_of(sources.wanted) < 0
            outside &= sources.quote_of(undated, any_term=True) < 0
            yield "claim outside every term of its policy", outside, claims[section.occurred]
        yield "claim on a rejected quote", quote < 0, shown
    yield "claim on a quote that did not bind", ~sources.bound[quote], shown
    for place, (peril, covered) in enumerate(sources.covered.items()):
        yield _no_cover(peril), (sources.claim_peril == place) & ~covered[quote], shown
    if section.claim:
        number = sources.claim_number
        spoilt = np.isin(number, number[sources.wanted_claims & ~sound])
        yield "another movement on the claim is rejected", spoilt, claims[section.claim]


def _date_rules(sources: Sources) -> Iterator[Rule]:
    section, claims = sources.claim_file
    occurred, reported = sources.occurred, sources.earliest(section.date)
    if name := section.occurred:
        yield f"missing {name}", np.isnan(occurred), None
        differs = occurred < sources.earliest(name, -1)
        yield f"the claim's movements differ in {name}", differs, claims[name]
        if section.date:
            yield "claim reported before it occurred", reported < occurred, claims[section.date]
    if sources.known_to or developments(sources.book):
        if section.date:
            yield f"missing {section.date}", np.isnan(reported), None
        if section.booked:
            yield f"missing {section.booked}", true(claims[section.booked].is_null()), None
