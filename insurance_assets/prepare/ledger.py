"""From source rows to each kept quote's exposure and claims, with every change on record."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.history import developments, trends
from insurance_assets.errors import BookError, DataError
from insurance_assets.prepare.claims import Claims
from insurance_assets.prepare.cover import DAYS_A_YEAR, dates, day
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.screening import Sources, rejections, true
from insurance_assets.prepare.split import split
from insurance_assets.prepare.steps import Steps

# In years: few policies last longer, so a larger median is in another unit.
LONGEST_MEDIAN = 5
# Cover that should have had this many claims has none by chance once in 20,000 books.
TELLING_SILENCE = 10


@dataclass(frozen=True)
class Ledger:
    """The quotes that are kept and, row for row, the table of the `ledger` asset."""

    quotes: LazyTable
    table: LazyTable


@dataclass(frozen=True)
class Accounts:
    """The ledger's table as it is built: with its claims, and the steps that led there."""

    table: pl.DataFrame
    claims: pl.DataFrame
    movements: pl.DataFrame | None
    steps: pl.DataFrame
    caps: dict[str | None, float]
    earned_to: date | None
    running: int  # policies still on risk at the as-of date, and not cut there
    uncounted_cost: float  # of amounts that came without a count


def has_cover_dates(book: Book) -> bool:
    """Whether the ledger says when each row's cover ran."""
    dated = book.claims and book.claims.dates and book.quotes.date
    return bool(dated or book.quotes.start or developments(book) or trends(book))


def build_ledger(sources: Sources, rejected: pl.DataFrame) -> Accounts:
    """Apply the as-of date, the rejections, the rules on amounts and the cap, in that order."""
    book, quotes, bound = sources.book, sources.quotes, sources.bound
    exposure, kept = sources.exposure.copy(), sources.kept(rejected)
    steps = Steps(list(book.perils))
    steps.add_quotes("read", quotes.height, exposure.sum())
    claims = Claims.read(sources, steps, kept)

    removals = {line: np.flatnonzero(mask) for line, mask in sources.set_aside.items()}
    for reason, rows in rejections(quotes, rejected, "quotes").items():
        removals[f"rejected quotes: {reason}"] = rows
    for step, rows in removals.items():
        steps.add_quotes(step, -len(rows), -exposure[rows].sum())
        if not book.claims:
            claims.remove(step, np.isin(claims.quote, rows))
    if book.claims:
        claims.screen_file(rejected)

    steps.add_quotes("exposure on quotes that did not bind", 0, -exposure[kept & ~bound].sum())
    exposure[~(kept & bound)] = 0
    cover, earned_to, running = sources.cover, _earned_to(sources, exposure, claims), 0
    _require_dates_of_cover(book, exposure)
    if cover and earned_to:
        unearned = cover.unearned(exposure, earned_to)
        when = "the as-of date" if earned_to == sources.as_of else "the day of the extract"
        steps.add_quotes(f"exposure not earned at {when}", 0, -unearned.sum())
        exposure -= unearned
    if cover and sources.as_of and (earned_to or date.max) > sources.as_of:
        running = int(np.count_nonzero(cover.unearned(exposure, sources.as_of)))
    if book.has_amounts:
        claims.match_counts_to_amounts()
    _require_something_to_model(sources, kept, claims)

    placed, row_of = split(quotes.filter(kept), book), np.cumsum(kept) - 1
    caps = claims.cap(kept & ~placed.holdout[row_of])
    columns = {"row": np.arange(kept.sum()), "position": np.flatnonzero(kept), **vars(placed)}
    columns |= {"bound": bound[kept], "exposure": exposure[kept]} | _totals(claims, kept)
    for name, covered in sources.covered.items():
        columns[f"covered.{name}"], lacking = covered[kept], kept & ~covered
        steps.add("quotes without this cover", -lacking.sum(), -exposure[lacking].sum(), peril=name)
    if cover and has_cover_dates(book):
        end = np.minimum(cover.end, day(earned_to) + 1) if earned_to else cover.end
        for name, edge in ("start", cover.start), ("end", end):
            columns[name] = dates(np.where(exposure > 0, edge, np.nan)[kept])
    movements = claims.movements
    if movements is not None:
        movements = movements.with_columns(row=row_of[movements["row"].to_numpy()])
    return Accounts(
        pl.DataFrame(columns),
        claims.table(row_of),
        movements,
        steps.table(),
        caps,
        earned_to,
        running,
        claims.uncounted_cost,
    )


def _require_dates_of_cover(book: Book, exposure: np.ndarray) -> None:
    """With no end, a row is taken to run for as long as its exposure. A cell of many does not."""
    if (developments(book) or trends(book)) and not book.quotes.end:
        total, in_cells = exposure.sum(), exposure[exposure > LONGEST_MEDIAN].sum()
        if in_cells > total / 2:
            raise DataError(
                f"Most of the exposure is on rows of over {LONGEST_MEDIAN} years, so it does not "
                "say when their cover ran, which [development] and [trend] need. Name start and "
                "end under [quotes], or set exposure_unit if it is not in years."
            )


def _earned_to(sources: Sources, exposure: np.ndarray, claims: Claims) -> date | None:
    """The last day of exposure that counts: the last whose claims could be in the data."""
    book = sources.book
    if not book.responses:
        return sources.as_of
    if claims.movements is None:
        # Undated claims cannot be cut at an earlier day than the extract's, so nor can exposure.
        if developments(book) and not sources.known_to:
            raise BookError(
                "The claims have no dates to show the day of the extract. "
                "Give it as as_at under [development]."
            )
        return sources.as_at or (sources.as_of if developments(book) else None)
    last = claims.movements["booked"].max()
    if sources.known_to or not isinstance(last, date):
        return sources.known_to
    if developments(book):
        return last
    if book.quotes.start and sources.cover:
        after = sources.cover.unearned(exposure, last).sum()
        if claims.count.sum() * after > TELLING_SILENCE * (exposure.sum() - after):
            return last
    return None


def _totals(claims: Claims, kept: np.ndarray) -> dict[str, np.ndarray]:
    """Each kept quote's claims: all of them, and each peril's."""
    live = claims.count + claims.amount != 0
    groups = {"": live}
    for place, name in enumerate(claims.sources.book.perils):
        groups[f".{name}"] = live & (claims.peril == place)
    return {
        f"claim_{measure}{suffix}": np.bincount(
            claims.quote[own], getattr(claims, measure)[own], len(kept)
        )[kept].astype(float)
        for suffix, own in groups.items()
        for measure in ("count", "amount", "excess")
    }


def _require_something_to_model(sources: Sources, kept: np.ndarray, claims: Claims) -> None:
    book, section = sources.book, sources.book.quotes
    when = f" by {sources.as_of}" if sources.as_of else ""
    if not kept.any():
        raise DataError(
            f"No quote is left to model{when}: all {sources.quotes.height:,} are rejected, set "
            "aside or dated later. Check the as-of date, where, and the reasons in rejected_rows."
        )
    if not sources.bound[kept].any():
        role = "bound" if section.bound else "lapsed"
        raise DataError(
            f"No quote binds{when}, going by the column {section.bound or section.lapsed!r}, so "
            f"there is nothing to model. Check that [quotes] {role} names the right column."
        )
    claimed = set(claims.peril[claims.count + claims.amount > 0])
    if book.responses and not claimed:
        raise DataError(
            f"There are no claims to model{when}: no kept policy has one"
            f"{' with a positive amount' * book.has_amounts}. Check the claim columns that the "
            "book names, or remove them to model conversion alone."
        )
    for place, name in enumerate(book.perils):
        if place not in claimed:
            raise DataError(
                f"The peril {name} has no claims to model{when}. Check its values and its cover "
                "under [perils], or join it to another peril."
            )


def looks_like_years(sources: Sources) -> tuple[float, bool]:
    """The median exposure of a policy, and whether years are a believable unit for it.

    Days and months have a large median under a ceiling, such as a year's worth. Aggregated cells
    have no ceiling.
    """
    name = sources.book.quotes.exposure
    assert name is not None
    known = sources.bound & sources.wanted & true(sources.quotes[name] > 0)
    exposure = sources.quotes[name].to_numpy()[known]
    if not len(exposure):
        return 0.0, True
    median, top = np.quantile(exposure, [0.5, 0.95])
    capped = top <= min(4 * median, 1100) or exposure.max() <= DAYS_A_YEAR + 1
    months = median > 1 and top == exposure.max() == 12
    return float(median), not (months or (median > LONGEST_MEDIAN and capped))
