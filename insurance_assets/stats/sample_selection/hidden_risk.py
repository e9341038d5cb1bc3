"""From the model of buying and the buyers' claims to θ, and to the mean of the whole market."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from insurance_assets.stats.arrays import Index
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.glm.debias import Estimate, debias
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.sample_selection.buying import Buying
from insurance_assets.stats.sample_selection.control_function import (
    ThetaEstimate,
    at_theta,
    estimate_theta,
    roles,
)
from insurance_assets.stats.sample_selection.quote_log import TIME
from insurance_assets.stats.sample_selection.risk_shape import fit_other_shapes

WIDEST = 2.0
"""A mean whose upper limit is more than this times its lower is often wrong by as much."""

_CLAIMS_A_TERM = 5  # with fewer, terms beyond the model's own cost more than they protect


@dataclass(frozen=True)
class Outcome:
    """A response's uncorrected sample, and the position of each of its rows among the buyers."""

    response: str
    sample: Sample
    places: Index


@dataclass(frozen=True)
class HiddenRisk:
    """The control function for one peril.

    Attributes
    ----------
    buying
        The model of who buys.
    buyers
        Their positions in its log.
    customers
        One more than the highest number that a sample gives to a customer.
    segments
        What `Buying.segments` gives, if θ is not constant.
    """

    buying: Buying
    buyers: Index
    customers: int
    segments: Coded | None = None

    @cached_property
    def _design(self) -> Design:
        return self.buying.design(self.buyers)

    def at(
        self, outcome: Outcome, theta: float = 0.0, frequency: ControlFunction | None = None
    ) -> ControlFunction:
        """The correction on all the buyers, with this response's θ taken as known."""
        periods, segments = self.buying.log.periods, self.segments
        return at_theta(
            theta,
            roles(outcome.response, outcome.sample.power, after_frequency=frequency is not None),
            self.buying.first,
            self._design,
            self.customers,
            frequency,
            segments=segments and replace(segments, codes=segments.codes[self.buyers]),
            periods=None if periods is None else periods[self.buyers],
        )

    def estimate(self, outcome: Outcome, frequency: ControlFunction | None = None) -> ThetaEstimate:
        """θ, beside every term of the probit but the instruments."""
        start = self.at(outcome, 0.0, frequency)
        return estimate_theta(self.guarded(outcome), start, outcome.places)

    def guarded(self, outcome: Outcome) -> Sample:
        """The sample with the terms that must not act as instruments, if it can bear them."""
        terms = self.buying.risk_terms
        if np.count_nonzero(outcome.sample.y) < _CLAIMS_A_TERM * len(terms):
            terms = self._timed(outcome.sample.terms)
        return self._with_terms(outcome, terms)

    def market_terms(self, outcome: Outcome) -> Terms:
        """The model's own, time, and each pair that buying needed whose every cell has a claim."""
        own, claimed = outcome.sample.terms, np.flatnonzero(outcome.sample.y)
        names, pairs = {f.name for f in own.features}, list(own.interactions)
        for pair in self.buying.added:
            if names.issuperset(pair):
                alone = Terms(tuple(map(own.feature, pair)), (pair,))
                *_, cells = alone.partitions(outcome.sample.columns)
                pairs += [pair] * (len(np.unique(cells[claimed])) == len(alone))
        return self._timed(replace(own, interactions=tuple(pairs)))

    def fit(self, outcome: Outcome, correction: ControlFunction, terms: Terms) -> Estimate:
        """The market's model. `correction` is on all the buyers."""
        sample = self._with_terms(outcome, terms)
        return debias(replace(sample, correction=correction.take(outcome.places))).estimate

    def fit_other_shapes(
        self, outcome: Outcome, correction: ControlFunction, terms: Terms
    ) -> tuple[Estimate, Estimate]:
        """The same if hidden risk is not normal: as its curve carries on, and as it levels off."""
        return fit_other_shapes(self._with_terms(outcome, terms), correction.take(outcome.places))

    def market_design(self, terms: Terms) -> Design:
        """For every quote in the log."""
        columns = self.buying.columns

        def part(run: slice) -> Design:
            return terms.design({n: c[run] for n, c in columns.items()}, run.stop - run.start)

        return Design.stacked(len(self.buying.log), part)

    def _timed(self, terms: Terms) -> Terms:
        if self.buying.log.periods is None:
            return terms
        return replace(terms, features=(*terms.features, self.buying.terms.feature(TIME)))

    def _with_terms(self, outcome: Outcome, terms: Terms) -> Sample:
        sample, rows = outcome.sample, self.buyers[outcome.places]
        if terms == sample.terms:
            return sample
        lacking = (f.name for f in terms.features if f.name not in sample.columns)
        more = {name: self.buying.columns[name][rows] for name in lacking}
        return replace(sample, terms=terms, columns={**sample.columns, **more})
