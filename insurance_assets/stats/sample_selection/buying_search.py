"""Fitting the model of buying, which is made richer only where a test asks for it.

The plain probit has the rating terms and the instruments. Two kinds of term can join it: an
instrument's slope for each level of a factor, and the cells of a pair of factors. Candidates are
ranked by a score test from cross-tabulations, and the best is kept if Wald's test, clustered by
customer, also rejects at 1% with Bonferroni's allowance for the search.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from insurance_assets.progress import phase
from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.design.crosstab import Crosstab
from insurance_assets.stats.design.terms import Factor, Number, paired
from insurance_assets.stats.glm.losses import ProbitLoss
from insurance_assets.stats.glm.sandwich import invert
from insurance_assets.stats.sample_selection.buying import Buying, Pair
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT
from insurance_assets.stats.sample_selection.episodes import Decisions, find_episodes
from insurance_assets.stats.sample_selection.probit import FirstStage, fit_first_stage
from insurance_assets.stats.sample_selection.quote_log import LEVEL, QuoteLog

_MOST_ADDED = 4  # each costs a refit, and the strongest few carry nearly all the misfit
_MOST_SLOPES = 24  # each is a dense column on every quote
_MOST_CELLS = 150  # θ's model takes them too, and it has only the claims to fit them on
_ROWS_A_CELL = 10  # with fewer, a column could be constant within cells by chance
_LEAST_MOVE = 0.15  # of the instruments' effect, and so of θ: less is not worth a weaker instrument


@phase("modelling who buys")
def fit_buying(log: QuoteLog) -> Buying:
    """Find the episodes, fit the plain probit, and add what the tests ask for."""
    buying = _plain(log)
    strength = buying.first.f_statistic
    if strength >= STRONG_INSTRUMENT:
        while len(buying.added) < _MOST_ADDED and (richer := _enrich(buying)):
            buying = richer
    return replace(buying, first=replace(buying.first, f_statistic=strength))


def _plain(log: QuoteLog) -> Buying:
    unfitted = FirstStage(np.empty(0), np.empty((0, 0)), np.nan)
    buying = Buying(log, Decisions(np.arange(len(log), dtype=np.int32)), (), unfitted)
    if not log.episode_days or log.shoppers is None or log.day is None:
        return buying.refit()
    episode = find_episodes(log.shoppers, log.day, log.episode_days)
    if episode.max() + 1 == len(log):
        return buying.refit()
    buying = _at_best_offers(buying, episode, log.day).refit()
    if _length_tells(buying):
        earliest = replace(Decisions.of(episode, log.bound, log.day, -log.day), by_first=True)
        buying = replace(buying, decisions=earliest).refit()
    return buying


def _at_best_offers(alone: Buying, episode: Index, day: Vector) -> Buying:
    """Without a price test, offers are ranked by their a as if each quote stood alone."""
    log, first = alone.log, alone.first
    if log.price_test:
        appeal = -log.columns[log.price_test]
    else:
        design = alone.design(alone.decisions.rows)
        instruments = alone.terms_of(*(f.name for f in log.instruments))
        first = fit_first_stage(design, log.bound, instruments, robust=False)
        appeal = design.matvec(first.coef)
    return Buying(log, Decisions.of(episode, log.bound, day, appeal), (), first)


def _length_tells(buying: Buying) -> bool:
    """Whether an episode's length says anything of its sale, beyond giving a better best offer.

    If so, as when people stop quoting once they buy, the best offer is not random, though the first
    still is. This is the score test of log length in the probit, heeded if that term would also
    move the instruments' effect.
    """
    rows, kept = buying.decisions.rows, ~buying.first.aliased
    instruments = buying.terms_of(*(f.name for f in buying.log.instruments))[kept]
    if not instruments.any():
        return False
    length, design = np.log(sum_by(buying.decisions.offer)[rows]), buying.design(rows).select(kept)
    loss = ProbitLoss(buying.decisions.sold(buying.log.bound))
    score, weight = loss.score_and_curvature(design.matvec(buying.first.coef[kept]))
    absorbed = invert(design.gram(weight)) @ design.rmatvec(weight * length)
    length -= design.matvec(absorbed)
    if (information := weight @ length**2) < 1:  # every episode is as long as the next
        return False
    step, slopes = score @ length / information, buying.first.coef[kept][instruments]
    moves = np.linalg.norm(step * absorbed[instruments]) > _LEAST_MOVE * np.linalg.norm(slopes)
    return bool(moves and chdtrc(1, step**2 * information) < LEVEL)


def _enrich(buying: Buying) -> Buying | None:
    """The probit with one more pair, if the tests ask for one."""
    for surprise, _, pair, level in _candidates(replace(buying))[:2]:  # the copy's caches go
        if surprise < 1:
            richer = replace(buying, added=(*buying.added, pair)).refit()
            if richer.first.test(richer.terms_of(paired(*pair)))[2] < level:
                return richer
    return None


def _candidates(buying: Buying) -> list[tuple[float, float, Pair, float]]:
    """The likeliest first: its p-value over its level, its df less χ², the pair and that level."""
    taken, (score, weight) = {frozenset(p) for p in buying.terms.interactions}, buying.scores()
    ranked = []
    for search in _slope_scores, _cell_scores:
        found = [f for f in search(buying.decided, score, weight) if frozenset(f[0]) not in taken]
        level = LEVEL / max(len(found), 1)
        ranked += [(chdtrc(df, x) / level, df - x, pair, level) for pair, x, df in found if df > 0]
    return sorted(ranked)


def _slope_scores(
    log: QuoteLog, score: Vector, weight: Vector
) -> Iterator[tuple[Pair, float, int]]:
    for instrument in log.instruments:
        if isinstance(instrument, Number):
            z = instrument.standardise(log.columns[instrument.name])
            moments = weight, weight * z, weight * z**2, score * z
            for f in log.factors:
                if len(f.levels) <= _MOST_SLOPES:
                    codes = log.columns[f.name]
                    size, first, second, total = (sum_by(codes, m) for m in moments)
                    spread = second - first**2 / np.maximum(size, 1e-9)
                    used = spread > 1  # less is no information: a slope's error is then over 1
                    statistic = np.sum(total[used] ** 2 / spread[used])
                    yield (f.name, instrument.name), float(statistic), int(used.sum()) - 1


def _cell_scores(log: QuoteLog, score: Vector, weight: Vector) -> Iterator[tuple[Pair, float, int]]:
    pairs = _pairs(log, _MOST_CELLS)
    crossed = dict.fromkeys(f for pair in pairs for f in pair)
    table = Crosstab.of(len(log), {f: (log.columns[f.name], len(f.levels)) for f in crossed})
    totals, sizes = table.design.gram(score), table.design.gram(weight)
    for a, b in pairs:
        total, size = (by_level[table.spans[a], table.spans[b]] for by_level in (totals, sizes))
        used = size > 1  # as for a slope
        df = used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum() + 1
        yield (a.name, b.name), float(np.sum(total[used] ** 2 / size[used])), int(df)


def _pairs(log: QuoteLog, most: int) -> list[tuple[Factor, Factor]]:
    return [
        (a, b) for a, b in combinations(log.factors, 2) if len(a.levels) * len(b.levels) <= most
    ]


def _cells(log: QuoteLog, a: Factor, b: Factor) -> Index:
    return log.columns[a.name].astype(np.intp) * len(b.levels) + log.columns[b.name]


def repeated_pair(log: QuoteLog, instrument: str) -> Pair | None:
    """Two factors whose cells fix an instrument: it is their interaction by another name."""

    def fixed_by(cells: Index, values: np.ndarray) -> bool:
        any_one = np.zeros(int(cells.max()) + 1)
        any_one[cells] = values
        return bool(np.array_equal(any_one[cells], values, equal_nan=True))

    glance = log.take(np.arange(0, len(log), max(len(log) // 2_000, 1)))  # rules out most pairs
    for a, b in _pairs(log, len(log) // _ROWS_A_CELL):
        if fixed_by(_cells(glance, a, b), glance.columns[instrument]):
            alone = any(fixed_by(log.columns[f.name], log.columns[instrument]) for f in (a, b))
            if not alone and fixed_by(_cells(log, a, b), log.columns[instrument]):
                return a.name, b.name
    return None
