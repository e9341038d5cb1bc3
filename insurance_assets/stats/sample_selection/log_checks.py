"""What a quote log shows of faults that the book has not declared. No claims are needed."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import special

from insurance_assets.stats.arrays import Index, Mask, Vector, sum_by
from insurance_assets.stats.blocks import filled
from insurance_assets.stats.design.terms import Number
from insurance_assets.stats.sample_selection.buying import Buying
from insurance_assets.stats.sample_selection.episodes import in_sequence
from insurance_assets.stats.sample_selection.quote_log import QuoteLog

USUAL_EPISODE = 30
"""Days within which one customer's quotes are suspected of being one purchase."""

_WEEK, _SCREENFUL = 7, 20  # days, and rows, within which most re-quotes arrive
_BLOCKS = 50  # of the log in date order: fine enough to see a loading that changes daily
# Days after a sale for twelve months, and for six: renewals are offered up to a month ahead.
_EXPIRIES = (330, 380), (150, 200)

# In a large log a test finds departures too small to matter. These are the least that do.
_LEAST_SHORTFALL = 0.25  # of the double sales expected among a customer's quotes
_LEAST_ALIKE = 0.25  # look-alikes beyond chance, for each quote
_LEAST_BY_PERIOD = 0.02  # of an instrument's variance
_LEAST_RENEWED = 0.02  # of sales


@dataclass(frozen=True)
class Evidence:
    """A test of one assumption.

    Attributes
    ----------
    p_value
        With Bonferroni's allowance for a search; 1 if what was found is too small to matter.
    size
        How much was found, in the test's own terms.
    subject
        The factor or instrument in which it was found.
    """

    p_value: float = 1.0
    size: float = 0.0
    subject: str = ""


def repeat_quotes(buying: Buying) -> Evidence:
    """Whether rows that were taken as separate decisions compete for one sale.

    Two quotes for one purchase never both bind. With customers, `size` is their double sales over
    the number expected. Without, rows with the same factors stand in for them: the tests are for
    such rows arriving together, and for negative correlation among their sales.
    """
    log = buying.decided
    if log.shoppers is not None:
        day = np.zeros(len(log)) if log.day is None else log.day
        order, close = in_sequence(log.shoppers, day, max(USUAL_EPISODE, 3 * log.episode_days))
        earlier, later = order[:-1][close], order[1:][close]
        expected = special.ndtr(buying.index[earlier]) @ special.ndtr(buying.index[later])
        seen = np.sum(log.bound[earlier] & log.bound[later])
        if seen >= (1 - _LEAST_SHORTFALL) * expected:
            return Evidence()
        return Evidence(float(special.pdtr(seen, expected)), float(seen / expected))

    profile = _groups(*(log.columns[f.name] for f in log.terms.features))
    profiles, clocks = int(profile.max()) + 1, []
    if log.day is not None:
        clocks.append(_groups(log.day // _WEEK))
    if np.count_nonzero(np.diff(profile)) > 1.5 * profiles:  # else it is sorted by its factors
        clocks.append(np.arange(len(log)) // _SCREENFUL)
    residual, terms = log.bound - special.ndtr(buying.index), len(buying.terms)
    scores = [_clumping(profile, clock) for clock in clocks]
    scores += [-_correlation(_groups(profile, clock // 4), residual, terms) for clock in clocks]
    if profiles > 10 * terms:  # else the fit leaves their totals too little freedom
        scores.append(-_correlation(profile, residual, terms))
    return Evidence(min([1.0, *(len(scores) * float(special.ndtr(-z)) for z in scores)]))


def _groups(*keys: np.ndarray) -> Index:
    """Number the distinct rows, in order."""
    frame = pl.DataFrame({str(k): key for k, key in enumerate(keys)})
    ranked = pl.struct(pl.all()) if len(keys) > 1 else pl.first()
    return frame.select(ranked.rank("dense")).to_series().to_numpy().astype(np.intp) - 1


def _clumping(profile: Index, clock: Index) -> float:
    """The z of look-alikes within one tick of the clock, against those in neighbouring ticks.

    A drift in the mix of business raises both alike.
    """
    cells, counts = np.unique(profile * (clock.max() + 2) + clock, return_counts=True)
    ticks = np.bincount(clock).astype(float)
    if len(ticks) < 2:
        return 0.0
    beside = (counts[:-1] * counts[1:]) @ (np.diff(cells) == 1)
    expected = beside * (ticks @ (ticks - 1)) / (ticks[:-1] @ ticks[1:])
    excess = counts @ (counts - 1) - expected
    return float(excess / np.sqrt(3 * expected + 1)) if excess > _LEAST_ALIKE * len(clock) else 0.0


def _correlation(groups: Index, residual: Vector, terms: int) -> float:
    """The z of the products of residuals within groups."""
    total, squares, fourths = (sum_by(groups, residual**k) for k in (1, 2, 4))
    variance = 2 * np.sum(squares**2 - fourths)
    # Fitting a term takes about one group's own variance out of the squared totals.
    fitted = terms * variance / 2 / squares.sum()
    return float((np.sum(total**2 - squares) + fitted) / np.sqrt(variance)) if variance > 0 else 0.0


def instrument_periods(log: QuoteLog) -> Evidence:
    """Whether an instrument moves with the calendar, beyond the review periods that are declared.

    An analysis of variance over blocks of the log, in order of date or else as it was given.
    `size` is the share of the instrument's variance that lies between the blocks.
    """
    blocks = (np.arange(len(log)) * _BLOCKS // len(log)).astype(np.uint8)
    if log.day is not None:
        blocks[np.argsort(log.day, kind="stable")] = blocks.copy()
    found = [Evidence()]
    for f in log.instruments if len(log) > 2 * _BLOCKS else ():
        column = log.columns[f.name]
        z = f.standardise(column) if isinstance(f, Number) else 1.0 * (column == column[0])
        whole = np.var(z) * len(z)
        z = z - (z.mean() if log.periods is None else _means(log.periods, z))
        between = np.sum(_means(blocks, z) ** 2)
        if between > _LEAST_BY_PERIOD * whole:
            within = max(z @ z - between, 1e-9 * whole) / (len(z) - _BLOCKS)
            p_value = special.chdtrc(_BLOCKS - 1, between / within) * len(log.instruments)
            found.append(Evidence(min(float(p_value), 1.0), float(between / whole), f.name))
    return min(found, key=lambda evidence: evidence.p_value)


def _means(groups: Index, values: Vector) -> Vector:
    return (sum_by(groups, values) / np.maximum(sum_by(groups), 1))[groups]


def hidden_renewals(buying: Buying) -> Evidence:
    """Whether a sale is followed, as it expires, by another quote more often than a refusal is.

    People shop each year whatever they chose, so it is the excess that marks renewal offers. The
    test is Fisher's exact one, and `size` is the share of sales that the excess accounts for.
    """
    log = buying.decided
    if log.customers is None or log.day is None or np.isnan(log.day).all():
        return Evidence()
    order = in_sequence(log.customers, log.day, 0)[0]
    order = order[~np.isnan(log.day)[order]]
    day, sold = log.day[order] - np.nanmin(log.day), log.bound[order]
    stamp = log.customers[order] * (day.max() + 2 * np.max(_EXPIRIES)) + day
    found = (_returns(stamp, sold, day + lags[0] <= day.max(), lags) for lags in _EXPIRIES)
    strongest = min(found, key=lambda evidence: evidence.p_value)
    return Evidence(min(len(_EXPIRIES) * strongest.p_value, 1.0), strongest.size)


def _returns(stamp: Vector, sold: Mask, old: Mask, lags: tuple[int, int]) -> Evidence:
    """The test for one term of cover, among the quotes that are `old` enough to have seen it out.

    `stamp` is sorted, and orders by customer and then day.
    """

    def comes_back(own: Vector) -> Mask:
        return np.searchsorted(stamp, own + lags[1]) > np.searchsorted(stamp, own + lags[0])

    returned = filled(lambda rows: comes_back(stamp[rows]), len(stamp), bool)
    sales, others = int(np.sum(old & sold)), int(np.sum(old & ~sold))
    after_sale, after_other = int(np.sum(returned & sold)), int(np.sum(returned & ~sold))
    if not (after_sale and others):
        return Evidence()
    excess = after_sale - sales * after_other / others
    size = excess * sold[np.searchsorted(stamp, stamp[returned & sold] + lags[0])].mean()
    size /= sold.sum()
    if size < _LEAST_RENEWED:
        return Evidence()
    from scipy.stats import hypergeom  # half a second to import, and seldom needed

    p_value = hypergeom.sf(after_sale - 1, sales + others, after_sale + after_other, sales)
    return Evidence(float(p_value), float(size))
