"""How people buy: a probit on shopping episodes, made richer only where a test asks for it.

The plain probit has the rating terms and the instruments. Two kinds of term can join it: an
instrument's slope for each level of a factor, and the cells of a pair of factors. Candidates are
ranked by a score test from cross-tabulations, and the best is kept if Wald's test, clustered by
customer, also rejects at 1% with Bonferroni's allowance for the search.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import chdtrc

from insurance_assets.stats.arrays import Index, Mask, Vector, sum_by
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import Columns, Factor, Number, Terms, paired
from insurance_assets.stats.glm.losses import ProbitLoss
from insurance_assets.stats.glm.sandwich import solve
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT
from insurance_assets.stats.sample_selection.episodes import Decisions, find_episodes
from insurance_assets.stats.sample_selection.probit import FirstStage, fit_first_stage
from insurance_assets.stats.sample_selection.quote_log import LEVEL, TIME, QuoteLog

Pair = tuple[str, str]

_MOST_ADDED = 4  # each costs a refit, and the strongest few carry nearly all the misfit
_MOST_SLOPES = 24  # each is a dense column on every quote
_MOST_CELLS = 150  # θ's model takes them too, and it has only the claims to fit them on
_NEGLIGIBLE = 1e-6  # of a standardised column: rounding error
_ROWS_A_CELL = 10  # with fewer, a column could be constant within cells by chance


@dataclass(frozen=True)
class Buying:
    """The model of buying, fitted to a log.

    Attributes
    ----------
    log, decisions
        The quotes, and their episodes.
    added
        The pairs that joined the plain probit. In a slope by segment, the instrument is second.
    first
        The fit, whose F is that of the instruments' common slopes.
    """

    log: QuoteLog
    decisions: Decisions
    added: tuple[Pair, ...]
    first: FirstStage

    @cached_property
    def columns(self) -> Columns:
        """For each quote, its own codes and values."""
        timed = {} if self.log.periods is None else {TIME: self.log.time()}
        return {**self.log.columns, **timed}

    @cached_property
    def terms(self) -> Terms:
        """The probit's. Its numeric instruments are centred on the offers that were decided on."""
        rows = self.decisions.rows
        instruments = [
            Number.fit(f.name, self.columns[f.name][rows]) if isinstance(f, Number) else f
            for f in self.log.instruments
        ]
        features = (*self.risk_terms.features, *instruments)
        return Terms(features, (*self.log.terms.interactions, *self.added))

    @cached_property
    def risk_terms(self) -> Terms:
        """All but the instruments. θ is estimated beside these, so that none acts as one."""
        timed = [Number.fit(TIME, self.columns[TIME], control=True)] if TIME in self.columns else []
        cells = [pair for pair in self.added if pair not in self.slopes]
        rated = self.log.terms
        return Terms((*rated.features, *timed), (*rated.interactions, *cells))

    @property
    def slopes(self) -> list[Pair]:
        """The factors by which an instrument's slope differs, each with that instrument."""
        return [pair for pair in self.added if pair[1] in {f.name for f in self.log.instruments}]

    def terms_of(self, *names: str) -> Mask:
        """Marks the probit's terms that belong to these features or pairs."""
        return np.array([term.factor in names for term in self.terms]) & (
            np.arange(len(self.terms)) > 0
        )

    def design(self, rows: Index, moved: Columns | None = None) -> Design:
        """The probit's terms for the best offers to these quotes, with some columns `moved`."""
        columns, offers = self.columns, self.decisions.offer[rows]
        if not np.array_equal(offers, np.arange(len(self.log))):
            columns = {name: column[offers] for name, column in columns.items()}
        return self.terms.design({**columns, **(moved or {})}, len(rows))

    def repriced(self, change: Vector) -> Design:
        """The episodes' terms after a change in each one's log price.

        Another instrument, such as a rank, follows the price as it did in the test.
        """
        test = self.terms.feature(str(self.log.price_test))
        assert isinstance(test, Number)
        columns, moved = self.decided.columns, {}
        z = test.standardise(columns[test.name])
        for f in self.log.instruments:
            if isinstance(f, Number):
                slope = z @ np.nan_to_num(columns[f.name]) / (z @ z or 1) / test.scale
                moved[f.name] = columns[f.name] + slope * change
        return self.design(self.decisions.rows, moved)

    @cached_property
    def decided(self) -> QuoteLog:
        """A row for each episode: its best offer, bound if any of its quotes was."""
        sold = self.decisions.sold(self.log.bound)
        return replace(self.log.take(self.decisions.rows), bound=sold)

    @cached_property
    def index(self) -> Vector:
        """Each episode's a."""
        return self.design(self.decisions.rows).matvec(self.first.coef)

    def refit(self) -> Self:
        """With the probit fitted to these decisions and terms."""
        decided = self.decided
        first = fit_first_stage(
            self.design(self.decisions.rows),
            decided.bound,
            self.terms_of(*(f.name for f in self.log.instruments)),
            decided.customers,
            periods=decided.periods,
        )
        return replace(self, first=first)

    def repeated_by(self, instrument: str) -> tuple[str, ...]:
        """The features and pairs of which an aliased instrument is a combination."""
        design, kept = self.design(self.decisions.rows), ~self.first.aliased
        gram = design.gram(np.ones(len(design)))
        shares = solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, self.terms_of(instrument))])
        needed = np.flatnonzero(kept)[(np.abs(shares) > _NEGLIGIBLE).any(axis=1)]
        return tuple(dict.fromkeys(self.terms.terms[j].factor for j in needed if j))

    def segments(self, factor: str | None, thin: Mask | None = None) -> Coded | None:
        """Where θ differs across a factor: each quote's level, and each level's θ.

        A named `factor` has a θ for each level, and its `thin` levels share the largest's. Without
        one, where an instrument's slope differs by segment, θ is linear in the segment's slope.
        That holds both a constant θ and one in proportion to the slope, as when a segment's
        choices are noisier. The first parameter is the mean θ over episodes.
        """
        if factor is None and not self.slopes:
            return None
        name = factor or self.slopes[0][0]
        feature = self.terms.feature(name)
        assert isinstance(feature, Factor)
        share = np.bincount(self.decided.columns[name], minlength=len(feature.levels))
        share = share / share.sum()
        if factor is None:
            coef, by_factor = self.first.coef, self.terms.by_factor
            slope = feature.contrast(False) @ coef[by_factor[paired(*self.slopes[0])]]
            slope += coef[by_factor[self.slopes[0][1]][0]]
            # A thin level's slope is mostly noise, which must not carry its θ far away.
            contrast = np.clip(slope / (share @ slope), 0, 3)[:, None]
        else:
            own = np.flatnonzero(share > 0 if thin is None else ~thin)
            contrast = np.eye(len(share))[:, own[np.argsort(-share[own], kind="stable")][1:]]
        contrast = np.column_stack([np.ones(len(share)), contrast - share @ contrast])
        return Coded(self.columns[name], contrast)


def fit_buying(log: QuoteLog) -> Buying:
    """Find the episodes, fit the plain probit, and add what the tests ask for."""
    unfitted = FirstStage(np.empty(0), np.empty((0, 0)), np.nan)
    buying = Buying(log, Decisions(np.arange(len(log))), (), unfitted)
    if log.episode_days and log.shoppers is not None and log.day is not None:
        episode = find_episodes(log.shoppers, log.day, log.episode_days)
        if episode.max() + 1 < len(log):
            appeal = -log.columns[log.price_test] if log.price_test else _rough_index(buying)
            buying = replace(buying, decisions=Decisions.of(episode, log.bound, log.day, appeal))
    buying = buying.refit()
    strength = buying.first.f_statistic
    if strength >= STRONG_INSTRUMENT:
        while len(buying.added) < _MOST_ADDED and (richer := _enrich(buying)):
            buying = richer
    return replace(buying, first=replace(buying.first, f_statistic=strength))


def _rough_index(buying: Buying) -> Vector:
    """Each quote's a, as if it stood alone. It serves only to rank the offers in an episode."""
    log = buying.log
    design = buying.design(buying.decisions.rows)
    instruments = buying.terms_of(*(f.name for f in log.instruments))
    return design.matvec(fit_first_stage(design, log.bound, instruments, robust=False).coef)


def _enrich(buying: Buying) -> Buying | None:
    """The probit with one more pair, if the tests ask for one."""
    decided = buying.decided
    loss = ProbitLoss(decided.bound.astype(float))
    score, weight = loss.evaluate(buying.index)[1], loss.curvature(buying.index)
    taken = {frozenset(pair) for pair in buying.terms.interactions}
    ranked: list[tuple[float, float, Pair, float]] = []
    for search in _slope_scores, _cell_scores:
        found = [f for f in search(decided, score, weight) if frozenset(f[0]) not in taken]
        level = LEVEL / max(len(found), 1)
        ranked += [(chdtrc(df, x) / level, df - x, pair, level) for pair, x, df in found if df > 0]
    for surprise, _, pair, level in sorted(ranked)[:2]:
        if surprise < 1:
            richer = replace(buying, added=(*buying.added, pair)).refit()
            if richer.first.test(richer.terms_of(paired(*pair)))[2] < level:
                return richer
    return None


def _slope_scores(
    log: QuoteLog, score: Vector, weight: Vector
) -> Iterator[tuple[Pair, float, int]]:
    for instrument in log.instruments:
        if isinstance(instrument, Number):
            z = instrument.standardise(log.columns[instrument.name])
            moments = weight, weight * z, weight * z**2, score * z
            for f in log.factors:
                if len(f.levels) <= _MOST_SLOPES:
                    size, first, second, total = (sum_by(log.columns[f.name], m) for m in moments)
                    spread = second - first**2 / np.maximum(size, 1e-9)
                    used = spread > 1  # less is no information: a slope's error is then over 1
                    statistic = np.sum(total[used] ** 2 / spread[used])
                    yield (f.name, instrument.name), float(statistic), int(used.sum()) - 1


def _cell_scores(log: QuoteLog, score: Vector, weight: Vector) -> Iterator[tuple[Pair, float, int]]:
    for a, b, cells in _pairs(log, _MOST_CELLS):
        shape = len(a.levels), len(b.levels)
        total, size = (
            sum_by(cells, v, shape[0] * shape[1]).reshape(shape) for v in (score, weight)
        )
        used = size > 1  # as for a slope
        df = used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum() + 1
        yield (a.name, b.name), float(np.sum(total[used] ** 2 / size[used])), int(df)


def _pairs(log: QuoteLog, most: int) -> Iterator[tuple[Factor, Factor, Index]]:
    for a, b in combinations(log.factors, 2):
        if len(a.levels) * len(b.levels) <= most:
            yield a, b, log.columns[a.name].astype(np.intp) * len(b.levels) + log.columns[b.name]


def repeated_pair(log: QuoteLog, instrument: str) -> Pair | None:
    """Two factors whose cells fix an instrument: it is their interaction by another name."""

    def fixed_by(cells: Index, values: np.ndarray) -> bool:
        any_one = np.zeros(int(cells.max()) + 1)
        any_one[cells] = values
        return bool(np.array_equal(any_one[cells], values, equal_nan=True))

    glance = log.take(np.arange(0, len(log), max(len(log) // 2_000, 1)))  # rules out most pairs
    for a, b, cells in _pairs(glance, len(log) // _ROWS_A_CELL):
        if fixed_by(cells, glance.columns[instrument]):
            cells = log.columns[a.name].astype(np.intp) * len(b.levels) + log.columns[b.name]
            alone = any(fixed_by(log.columns[f.name], log.columns[instrument]) for f in (a, b))
            if not alone and fixed_by(cells, log.columns[instrument]):
                return a.name, b.name
    return None
