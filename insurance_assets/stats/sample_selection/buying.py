"""How people buy: a probit on shopping episodes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import Columns, Factor, Number, Terms, paired
from insurance_assets.stats.glm.losses import ProbitLoss
from insurance_assets.stats.glm.sandwich import solve
from insurance_assets.stats.sample_selection.episodes import Decisions
from insurance_assets.stats.sample_selection.probit import FirstStage, fit_first_stage
from insurance_assets.stats.sample_selection.quote_log import TIME, QuoteLog

Pair = tuple[str, str]

_NEGLIGIBLE = 1e-6  # of a standardised column: rounding error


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
        terms, columns = self.terms, self.columns

        def part(run: slice) -> Design:
            offers = self.decisions.offer[rows[run]].astype(np.intp)
            own = {name: column[offers] for name, column in columns.items()}
            own |= {name: column[run] for name, column in (moved or {}).items()}
            return terms.design(own, len(offers))

        return Design.stacked(len(rows), part)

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

    def scores(self) -> tuple[Vector, Vector]:
        """Each episode's score in the probit, and its working weight."""
        return ProbitLoss(self.decided.bound).score_and_curvature(self.index)

    def refit(self) -> Self:
        """With the probit fitted to these decisions and terms. Terms are only ever added last."""
        log, rows, known = self.log, self.decisions.rows, self.first.coef
        first = fit_first_stage(
            self.design(rows),
            self.decisions.sold(log.bound),
            self.terms_of(*(f.name for f in log.instruments)),
            None if log.customers is None else log.customers[rows],
            periods=None if log.periods is None else log.periods[rows],
            start=np.pad(known, (0, len(self.terms) - len(known))) if len(known) else None,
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
