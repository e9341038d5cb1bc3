"""The average marginal effect of a price D on an outcome, by a cross-fitted score.

    ψ = ∂g/∂D + (S/π) α (Y − g),    α = −∂ log f(D | X)/∂D = (D − m(X)) / σ²(X),

with g = E[Y | D, X] and π = P(S = 1 | D, X). The form of α takes the price as normal about its
expected value. The mean of ψ is right if g is, or if α and π are.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.effects.price_structure import with_structure
from insurance_assets.stats.nuisance.learners import Learner, mean_with_error
from insurance_assets.stats.nuisance.predictors import Curve, Predictors
from insurance_assets.stats.sample_selection.bounds import Unseen, strata_of
from insurance_assets.stats.sample_selection.scarcity import Scarcity

LEAST_FREE_SHARE = 1e-3
"""With less of its variance left after the other columns, a price is taken to be their function."""

# Where the price is almost fixed α would explode, so there the effect is left to g.
_LEAST_VARIANCE = 0.25


@dataclass(frozen=True)
class Effect:
    """The slope, the same as a share of the mean outcome, and what the bounds need."""

    estimate: float
    std_error: float
    mean: float
    relative: float
    relative_std_error: float
    unseen: Unseen

    def bounds(self, gamma: float) -> tuple[float, float]:
        down, up = self.unseen.reach(gamma)
        return self.estimate + float(down.sum()), self.estimate + float(up.sum())


@dataclass(frozen=True)
class PriceModel:
    """How a price varies among rows that are otherwise alike."""

    x: Predictors
    price: Vector
    residual: Vector
    curve: Curve
    alpha: Vector
    spread: float
    folds: Index
    clusters: Index | None
    boosted: bool

    @classmethod
    def fit(
        cls,
        x: Predictors,
        price: Vector,
        folds: Index,
        clusters: Index | None = None,
        *,
        boosted: bool = False,
    ) -> Self:
        expected, irregular = _expected_price(x, price, folds, boosted=boosted)
        residual = price - expected
        variance = residual.var()
        if price.min() == price.max() or variance < LEAST_FREE_SHARE * price.var():
            raise DataError(
                "The price hardly varies among quotes that are otherwise alike, so its effect "
                "cannot be estimated. It needs a price test or a rate change."
            )
        local = Learner("log").cross_fit(x, residual**2 / variance, folds)
        alpha = residual / local.clip(_LEAST_VARIANCE)
        alpha /= np.mean(alpha * residual)  # as the true α does, it gives D itself a slope of 1
        if irregular is not None:  # so that g can tell the tariff's steps from a change in price
            x = x.with_number(Curve.fit(irregular), irregular)
        spread = float(np.sqrt(variance))
        return cls(x, price, residual, Curve.fit(price), alpha, spread, folds, clusters, boosted)

    def _priced(self, rows: Index | None = None, move: float = 0.0) -> Predictors:
        x, at = (self.x, slice(None)) if rows is None else (self.x.take(rows), rows)
        priced = x.with_number(self.curve, self.price[at] + move)
        return priced.with_tree_column(self.residual[at] + move) if self.boosted else priced

    def surface(
        self, learner: Learner, y: Vector, weight: Vector | None = None, among: Mask | None = None
    ) -> tuple[Vector, Vector]:
        """g and ∂g/∂D, the latter by a central difference wide enough to span a tree's steps."""
        step = self.spread / 4
        level, slope = np.empty((2, len(y)))
        for rows, model in learner.by_fold(self._priced(), y, self.folds, weight, among):
            down, level[rows], up = (model.predict(self._priced(rows, m)) for m in (-step, 0, step))
            slope[rows] = (up - down) / (2 * step)
        return level, slope

    def effect_on_all(self, y: Vector, level: Vector, slope: Vector) -> Effect:
        """For an outcome seen on every row. Γ bounds a hidden trait's pull on the price quoted."""
        unseen = Unseen.of(y, self.alpha / len(y), strata_of(level))
        return self._effect(slope + self.alpha * (y - level), y, unseen)

    def effect_on_buyers(
        self, learner: Learner, total: Vector, exposure: Vector, bound: Mask, propensity: Vector
    ) -> Effect:
        """For a rate seen on buyers alone, over all quotes. Γ bounds the error in π's odds."""
        rows, years = np.flatnonzero(bound), np.where(bound, exposure, 1)
        y = np.where(bound, total, 0) / years
        level, slope = self.surface(learner, y, years, bound)
        usual = Learner("log").cross_fit(self._priced(rows), years[rows], self.folds[rows])
        weight = np.zeros(len(y))
        weight[rows] = years[rows] / (usual * propensity[rows])
        weight /= weight.mean()
        share = (self.alpha * weight * (1 - propensity))[rows] / len(y)
        unseen = Unseen.of(y[rows], share, strata_of(level[rows]))
        missed = weight * (y - level)
        effect = self._effect(slope + self.alpha * missed, level + missed, unseen)
        scarcity = Scarcity.of(y[rows], level[rows], years[rows]) if learner.link == "log" else None
        if scarcity is None:
            return effect
        alpha, weight = self.alpha[rows], weight[rows] / len(y)
        on_relative = weight * (alpha - effect.relative) / effect.mean
        return replace(
            effect,
            std_error=scarcity.std_error(effect.std_error, weight * alpha),
            relative_std_error=scarcity.std_error(effect.relative_std_error, on_relative),
        )

    def _effect(self, score: Vector, mean_score: Vector, unseen: Unseen) -> Effect:
        estimate, std_error = mean_with_error(score, self.clusters)
        mean = float(mean_score.mean())
        inverse = 1 / mean if mean > 0 else np.nan
        relative = estimate * inverse
        _, relative_error = mean_with_error(
            (score - relative * mean_score) * inverse, self.clusters
        )
        return Effect(estimate, std_error, mean, relative, relative_error, unseen)


def _expected_price(
    x: Predictors, price: Vector, folds: Index, *, boosted: bool
) -> tuple[Vector, Vector | None]:
    """m(X), and the part of it that is not smooth and additive, if there is one."""
    stepped, smooth = with_structure(x, price)
    expected, irregular = np.empty(len(price)), stepped is not x
    for rows, model in Learner("identity", boosted).by_fold(stepped, price, folds):
        expected[rows] = model.predict(stepped.take(rows))
        irregular |= model.trees is not None
    return expected, expected - smooth if irregular else None
