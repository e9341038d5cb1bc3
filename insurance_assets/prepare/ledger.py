"""From source rows to each kept quote's exposure and claims, with every change on record."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from insurance_assets.book import FILE, ROW
from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.prepare.screening import Sources, rejections, true
from insurance_assets.prepare.split import Split, split

DAYS_A_YEAR = 365
LONGEST_MEDIAN = 5
MEASURES = ("rows", "exposure", "claim_count", "claim_amount")

NIL = "nil claims"
RECOVERIES = "recoveries (negative amounts)"
NO_AMOUNT = "claims counted without an amount"
NO_COUNT = "amounts without a claim count"

_PER_YEAR = {None: 1, "years": 1, "months": 12, "days": DAYS_A_YEAR}


@dataclass(frozen=True)
class Step:
    """What was read, or a signed change to it."""

    step: str
    rows: int = 0
    exposure: float = 0.0
    claim_count: float = 0.0
    claim_amount: float = 0.0


@dataclass(frozen=True)
class Ledger:
    """The quotes that are kept and, row for row, the table of the `ledger` asset."""

    quotes: pl.DataFrame
    table: pl.DataFrame

    @property
    def bound(self) -> np.ndarray:
        return self.table["bound"].to_numpy()

    @property
    def exposure(self) -> np.ndarray:
        return self.table["exposure"].to_numpy()

    @property
    def claim_count(self) -> np.ndarray:
        return self.table["claim_count"].to_numpy()

    @property
    def claim_amount(self) -> np.ndarray:
        return self.table["claim_amount"].to_numpy()

    @property
    def split(self) -> Split:
        return Split(*(self.table[name].to_numpy() for name in ("cluster", "fold", "holdout")))


@dataclass(frozen=True)
class Accounts(Ledger):
    """A ledger as it is built: with its claims, and the steps that led there."""

    claims: pl.DataFrame
    steps: list[Step]
    running: int  # policies still on risk at the as-of date
    uncounted_cost: float  # of amounts that came without a count


@dataclass
class _Claims:
    """Claims in the course of being screened: a row of a claims file, or a quote's own totals."""

    count: np.ndarray
    amount: np.ndarray
    steps: list[Step] = field(default_factory=list)
    uncounted_cost: float = 0.0

    def remove(self, step: str, rows: np.ndarray, quotes: int = 0, exposure: float = 0.0) -> None:
        count, amount = self.count[rows].sum(), np.nansum(self.amount[rows])
        self.steps.append(Step(step, -quotes, -exposure, -count, -amount))
        self.count[rows], self.amount[rows] = 0, 0


def build_ledger(sources: Sources, rejected: pl.DataFrame) -> Accounts:
    """Apply the as-of date, the rejections, the rules on amounts and the cap, in that order."""
    book, quotes, bound = sources.book, sources.quotes, sources.bound
    exposure = _exposure(sources)
    claims = _claims_read(sources, exposure)

    kept = np.ones(quotes.height, bool)
    removals = {"quotes after the as-of date": np.flatnonzero(sources.later_quotes)}
    removals |= {
        f"rejected quotes: {r}": p for r, p in rejections(quotes, rejected, "quotes").items()
    }
    for step, rows in removals.items():
        kept[rows] = False
        claims.remove(step, rows[:0] if book.claims else rows, len(rows), exposure[rows].sum())
    quote_of = np.arange(quotes.height)
    if sources.claims is not None:
        claims.remove("claims not known at the as-of date", sources.later_claims)
        for reason, rows in rejections(sources.claims, rejected, "claims").items():
            claims.remove(f"rejected claims: {reason}", rows)
        quote_of = sources.quote_of(kept)

    steps = claims.steps
    steps.append(Step("exposure on quotes that did not bind", 0, -exposure[kept & ~bound].sum()))
    exposure[~(kept & bound)] = 0
    unearned = _unearned(sources, exposure)
    if (book.claims and book.claims.date) or not book.responses:
        steps.append(Step("exposure not earned at the as-of date", 0, -unearned.sum()))
        exposure -= unearned
    if book.has_amounts:
        _match_counts_to_amounts(claims, sources)
    excess = _cap(claims, book.models.large_loss_cap)

    def by_quote(values: np.ndarray) -> np.ndarray:
        live = np.flatnonzero(values)
        return np.bincount(quote_of[live], values[live], quotes.height)[kept].astype(float)

    table = pl.DataFrame(
        {
            "row": np.arange(kept.sum()),
            "position": np.flatnonzero(kept),
            "bound": bound[kept],
            "exposure": exposure[kept],
            "claim_count": by_quote(claims.count),
            "claim_amount": by_quote(claims.amount),
            "claim_excess": by_quote(excess),
        }
    )
    kept_quotes = quotes if kept.all() else quotes.filter(kept)
    _require_something_to_model(Ledger(kept_quotes, table), sources)
    live = np.flatnonzero(claims.count + claims.amount)
    origin = (quotes if sources.claims is None else sources.claims)[live]
    listed = pl.DataFrame(
        {
            "row": (np.cumsum(kept) - 1)[quote_of[live]],
            "count": claims.count[live],
            "amount": (claims.amount + excess)[live],
            "excess": excess[live],
            "file": as_text(origin[FILE]),
            "source_row": origin[ROW],
        }
    ).with_columns(peril=pl.lit(None, pl.String), claim=pl.lit(None, pl.String))
    return Accounts(
        kept_quotes,
        table.with_columns(**vars(split(kept_quotes, book))),
        listed,
        [step for step in steps if step != Step(step.step)],
        int(np.count_nonzero(unearned)),
        claims.uncounted_cost,
    )


def _numbers(frame: pl.DataFrame, name: str | None, absent: float, missing: float) -> np.ndarray:
    if name is None:
        return np.full(frame.height, absent)
    return frame[name].fill_null(missing).to_numpy(writable=True)


def _exposure(sources: Sources) -> np.ndarray:
    """Years on each row. A book with claims and no exposure column has a year for each policy."""
    section = sources.book.quotes
    if section.exposure is None:
        return sources.bound * float(bool(sources.book.responses))
    return _numbers(sources.quotes, section.exposure, 0, 0) / _PER_YEAR[section.exposure_unit]


def _unearned(sources: Sources, exposure: np.ndarray) -> np.ndarray:
    """The exposure that lies after the as-of date, if each row is one risk from its own date."""
    if sources.as_of is None:
        return np.zeros(len(exposure))
    assert sources.book.quotes.date is not None
    start = sources.quotes[sources.book.quotes.date].fill_null(sources.as_of).to_numpy()
    days = (np.datetime64(sources.as_of) - start).astype(float) + 1
    return np.maximum(exposure - np.maximum(days, 0) / DAYS_A_YEAR, 0)


def _claims_read(sources: Sources, exposure: np.ndarray) -> _Claims:
    book, quotes = sources.book, sources.quotes
    stated = _numbers(quotes, book.quotes.claim_count, 0.0, 0.0)
    if book.claims and sources.claims is not None:
        amount = _numbers(sources.claims, book.claims.amount, 0.0, np.nan)
        claims = _Claims(np.ones(len(amount)), amount)
    else:
        claims = _Claims(stated, _numbers(quotes, book.quotes.claim_amount, 0.0, np.nan))
    count = stated.sum() if book.quotes.claim_count else claims.count.sum()
    claims.steps.append(
        Step("read", quotes.height, exposure.sum(), count, np.nansum(claims.amount))
    )
    if book.claims and book.quotes.claim_count:
        # The claims file decides, so that frequency and severity count the same claims.
        quote = sources.quote_of(np.ones(quotes.height, bool))
        on_file = np.bincount(quote[quote >= 0], minlength=quotes.height)
        agreed = np.minimum(stated, on_file).sum()
        # Where a quote counts only some of its claims, each is taken as uncounted in part.
        counted = np.where(quote >= 0, np.clip(stated / np.maximum(on_file, 1), 0, 1)[quote], 0)
        claims.uncounted_cost = np.nansum(claims.amount * (1 - counted))
        claims.steps += [
            Step(f"{NO_AMOUNT}: not in the claims file", claim_count=agreed - count),
            Step(f"{NO_COUNT}: only in the claims file", claim_count=len(quote) - agreed),
        ]
    return claims


def _match_counts_to_amounts(claims: _Claims, sources: Sources) -> None:
    """Leave a count exactly where there is a cost, so frequency times severity is pure premium."""
    claims.remove(RECOVERIES, claims.amount < 0)
    # On a quote's own row, zero is how a missing amount is usually written.
    claims.remove(NIL if sources.book.claims else f"{NO_AMOUNT}: nil", claims.amount == 0)
    claims.remove(NO_AMOUNT, np.isnan(claims.amount))
    if sources.book.has_counts:
        uncounted = (claims.amount > 0) & (claims.count == 0)
        claims.count[uncounted] = 1
        claims.uncounted_cost += claims.amount[uncounted].sum()
        claims.steps.append(Step(f"{NO_COUNT}: counted as one", claim_count=uncounted.sum()))


def _cap(claims: _Claims, cap: float | None) -> np.ndarray:
    """Cap each claim, and return the excess. A row's total is capped as that many equal claims."""
    if cap is None:
        return np.zeros(len(claims.amount))
    capped = np.minimum(claims.amount, cap * np.maximum(claims.count, 1))
    excess, claims.amount = claims.amount - capped, capped
    claims.steps.append(Step("cost above the large-loss cap", claim_amount=-excess.sum()))
    return excess


def _require_something_to_model(ledger: Ledger, sources: Sources) -> None:
    book, section = sources.book, sources.book.quotes
    when = f" by {sources.as_of}" if sources.as_of else ""
    if ledger.quotes.is_empty():
        raise DataError(
            f"No quote is left to model{when}: all {sources.quotes.height:,} are rejected or dated "
            "later. Check the as-of date, and the reasons in rejected_rows."
        )
    if not ledger.bound.any():
        role = "bound" if section.bound else "lapsed"
        raise DataError(
            f"No quote binds{when}, going by the column {section.bound or section.lapsed!r}, so "
            f"there is nothing to model. Check that [quotes] {role} names the right column."
        )
    if book.responses and not (ledger.claim_count.any() or ledger.claim_amount.any()):
        raise DataError(
            f"There are no claims to model{when}: no kept policy has one"
            f"{' with a positive amount' * book.has_amounts}. Check the claim columns that the "
            "book names, or remove them to model conversion alone."
        )


def looks_like_years(sources: Sources) -> tuple[float, bool]:
    """The median exposure of a policy, and whether years are a believable unit for it.

    Days and months have a large median under a ceiling, such as a year's worth. Aggregated cells
    have no ceiling.
    """
    name = sources.book.quotes.exposure
    assert name is not None
    known = sources.bound & ~sources.later_quotes & true(sources.quotes[name] > 0)
    exposure = sources.quotes[name].to_numpy()[known]
    if not len(exposure):
        return 0.0, True
    median, top = np.quantile(exposure, [0.5, 0.95])
    capped = top <= min(4 * median, 1100) or exposure.max() <= DAYS_A_YEAR + 1
    months = median > 1 and top == exposure.max() == 12
    return float(median), not (months or (median > LONGEST_MEDIAN and capped))
