"""What a change in price does to sales, premium and claims, allowing for who leaves.

A change Δ in log price moves the buying index a by γΔ, with γ the price test's slope. An episode
then sells with chance Φ(a + γΔ) and is expected to cost μΦ(a + γΔ + θ). Each forecast is what was
observed, times the model's ratio of after to before, so a fault in the model's level cancels.
Errors are by the delta method, from each customer's influence on the observed figure and on the
probit, θ and μ together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from insurance_assets.stats.arrays import Mask, Matrix, Vector, sum_by
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.glm.debias import fit_unpenalised
from insurance_assets.stats.glm.sandwich import critical_value, invert
from insurance_assets.stats.sample_selection.buying import Buying
from insurance_assets.stats.sample_selection.control_function import with_theta_columns
from insurance_assets.stats.sample_selection.hidden_risk import HiddenRisk, Outcome
from insurance_assets.stats.sample_selection.periods import measure_shocks

MEASURES = ("conversion", "premium", "claims_cost", "loss_ratio")


@dataclass(frozen=True)
class Figure:
    """A forecast.

    Attributes
    ----------
    value
        Averaged over quotes.
    ignoring_selection
        The same if those who stay or come were like today's buyers.
    errors
        Independent parts of its error: one for each customer, then two for each review period.
    """

    value: float
    ignoring_selection: float
    errors: Vector

    def __add__(self, other: Self) -> Self:
        naive = self.ignoring_selection + other.ignoring_selection
        return type(self)(self.value + other.value, naive, self.errors + other.errors)

    def __truediv__(self, other: Self) -> Self:
        ratio, naive = self.value / other.value, self.ignoring_selection / other.ignoring_selection
        return type(self)(ratio, naive, (self.errors - ratio * other.errors) / other.value)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Symmetric on the log scale."""
        margin = critical_value(confidence) * np.linalg.norm(self.errors) / self.value
        spread = float(np.exp(min(margin, 50)))
        return self.value / spread, self.value * spread


class Cost:
    """One peril's model of cost, and what its buyers cost for a year.

    Parameters
    ----------
    risk, outcome, correction
        The control function, pure premium's sample, and its correction on all the buyers.
    total, exposure
        Each buyer's whole cost, large losses included, and years on risk.
    covered
        Whether each quote in the log has this cover.
    """

    def __init__(
        self,
        risk: HiddenRisk,
        outcome: Outcome,
        correction: ControlFunction,
        total: Vector,
        exposure: Vector,
        covered: Mask,
    ) -> None:
        buying = risk.buying
        own = correction.take(outcome.places)
        sample = replace(risk.guarded(outcome), correction=own)
        identified, coef, plain = fit_unpenalised(sample)
        self.at = with_theta_columns(plain.sample, plain.design, coef)
        self.rows = risk.buyers[outcome.places[identified.rows]]
        self.spread = 0.0 if correction.periods is None else correction.periods.spread
        held = replace(own, gradient=0 * own.gradient).take(np.flatnonzero(identified.rows))
        self.by_probit = held.slopes(self.at.design, self.at.weight)[1]

        offers, parameters = buying.decisions.rows, correction.theta[correction.own]
        design = risk.market_design(sample.terms).select(identified.fitted)
        mean = np.exp(design.matvec(coef)) * covered
        self.design, self.mean = design.take(offers), mean[offers]
        self.basis = np.ones((len(offers), 1))
        if risk.segments is not None:
            self.basis = risk.segments.contrast[risk.segments.codes[offers]]
        self.theta = self.basis @ parameters

        # A policy that ran for part of a year, or not at all, is made up to one by the model.
        episode = np.searchsorted(offers, buying.decisions.offer)
        loading = np.exp(log_ndtr(buying.index + self.theta) - log_ndtr(buying.index))
        expected = mean * loading[episode] * buying.log.bound
        earned = expected[risk.buyers] * exposure
        self.observed = expected * total.sum() / earned.sum()
        surprise = total - earned * total.sum() / earned.sum()
        self.observed[risk.buyers] += surprise * expected.sum() / earned.sum()
        self.share = expected / expected.sum()


@dataclass(frozen=True)
class Forecast:
    """Forecasts for one log, from each quote's annual price and each peril's cost."""

    buying: Buying
    price: Vector
    costs: Sequence[Cost] = ()

    def at(self, change: Vector) -> dict[str, Figure]:
        """Each measure, when every quote's log price moves by its `change`."""
        offers, bound = self.buying.decisions.rows, self.buying.log.bound
        after, price = self.buying.repriced(change[offers]), self.price[offers]
        found = {
            "conversion": self._sales(after, bound.astype(float), 1.0, 1.0),
            "premium": self._sales(
                after, self.price * bound, price, price * np.exp(change[offers])
            ),
        }
        if self.costs:
            first, *others = (self._claims(after, cost) for cost in self.costs)
            found["claims_cost"] = sum(others, first)
            found["loss_ratio"] = found["claims_cost"] / found["premium"]
        return found

    @cached_property
    def _before(self) -> Design:
        return self.buying.design(self.buying.decisions.rows)

    def _sales(
        self, after: Design, observed: Vector, old: Vector | float, new: Vector | float
    ) -> Figure:
        was, index = self.buying.index, after.matvec(self.buying.first.coef)
        then, now = new * ndtr(index), old * ndtr(was)
        by_probit = after.rmatvec(new * _density(index)) / then.sum()
        by_probit -= self._before.rmatvec(old * _density(was)) / now.sum()
        return self._figure(observed, now, then, then, by_probit)

    def _claims(self, after: Design, cost: Cost) -> Figure:
        was, index = self.buying.index, after.matvec(self.buying.first.coef)
        then, now = (cost.mean * ndtr(a + cost.theta) for a in (index, was))
        rise_then = cost.mean * _density(index + cost.theta) / then.sum()
        rise_now = cost.mean * _density(was + cost.theta) / now.sum()
        by_model = cost.design.rmatvec(then / then.sum() - now / now.sum())
        direction = cost.at.bread @ np.append(by_model, (rise_then - rise_now) @ cost.basis)
        by_probit = after.rmatvec(rise_then) - self._before.rmatvec(rise_now)
        by_probit += direction @ cost.by_probit

        leverage, quotes = cost.at.design.matvec(direction), len(self.price)
        claims = sum_by(cost.rows, cost.at.score * leverage, quotes)
        shock = cost.spread * (cost.share + sum_by(cost.rows, cost.at.weight * leverage, quotes))
        naive = now * np.exp(log_ndtr(index) - log_ndtr(was))
        return self._figure(cost.observed, now, then, naive, by_probit, claims, shock)

    def _figure(
        self,
        observed: Vector,
        now: Vector,
        then: Vector,
        naive: Vector,
        by_probit: Vector,
        claims: Vector | float = 0.0,
        shock: Vector | None = None,
    ) -> Figure:
        """From each quote's observed amount, each episode's modelled ones, and relative errors."""
        log, (score, bread, by_period) = self.buying.log, self._probit
        errors = observed / observed.sum() - 1 / len(log) + claims
        episodes = then / then.sum() - now / now.sum()
        errors[self.buying.decisions.rows] += episodes + score * self._before.matvec(
            bread @ by_probit
        )
        parts = [errors if log.customers is None else sum_by(log.customers, errors)]
        if log.periods is not None:
            in_claims = np.zeros(len(log)) if shock is None else shock
            parts += [by_period @ by_probit, sum_by(log.periods, in_claims)]
        level = observed.mean() / now.sum()
        value = float(level * then.sum())
        return Figure(value, float(level * naive.sum()), value * np.concatenate(parts))

    @cached_property
    def _probit(self) -> tuple[Vector, Matrix, Matrix]:
        """Its scores, its G⁻¹, and its errors by period."""
        decided, (score, weight) = self.buying.decided, self.buying.scores()
        gram = self._before.gram(weight)
        used = np.ix_(*[~self.buying.first.aliased] * 2)
        bread, by_period = np.zeros_like(gram), np.zeros((0, len(gram)))
        bread[used] = invert(gram[used])
        if decided.periods is not None:
            count = int(decided.periods.max()) + 1
            shocks = measure_shocks(self._before, score, weight, bread, decided.periods, count)
            by_period = shocks.influence
        return score, bread, by_period


def _density(index: Vector) -> Vector:
    return np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
