"""The average marginal effect of a price D on an outcome, by a cross-fitted score.

    ψ = ∂g/∂D + (S/π) α (Y − g),    α = −∂ log f(D | X)/∂D = (D − m(X)) / σ²(X),

with g = E[Y | D, X] and π = P(S = 1 | D, X). The form of α takes the price as normal about its
expected value. The mean of ψ is right if g is, or if α and π are.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from insurance_assets.errors import DataError
from insurance_assets.progress import phase
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.effects.price_structure import with_structure
from insurance_assets.stats.nuisance.learners import Learner, Model, mean_with_error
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
    """How a price varies among rows that are otherwise alike.

    The price is the last of the predictors `x`. Only trees need its `residual`.
    """

    x: Predictors
    price: Vector
    residual: Vector | None
    curve: Curve
    alpha: Vector
    spread: float
    folds: Index
    clusters: Index | None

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
        with phase("modelling the price"):
            residual, irregular = _unexpected(x, price, folds, boosted=boosted)
        variance = residual.var()
        if price.min() == price.max() or variance < LEAST_FREE_SHARE * price.var():
            raise DataError(
                "The price hardly varies among quotes that are otherwise alike, so its effect "
                "cannot be estimated. It needs a price test or a rate change."
            )
        x = x if boosted else x.without_columns()
        with phase("modelling its spread"):
            alpha = residual / Learner("log").cross_fit(x, residual**2 / variance, folds).clip(
                _LEAST_VARIANCE
            )
        alpha /= alpha @ residual / len(alpha)  # as the true α does, it gives D a slope of 1
        # With what is irregular, g can tell the tariff's steps from a change in price.
        numbers = [
            (Curve.fit(values), values) for values in (irregular, price) if values is not None
        ]
        curve, spread = numbers[-1][0], float(np.sqrt(variance))
        x = x.with_numbers(*numbers)
        if not boosted:
            return cls(x.without_columns(), price, None, curve, alpha, spread, folds, clusters)
        return cls(x, price, residual, curve, alpha, spread, folds, clusters)

    @property
    def boosted(self) -> bool:
        return self.residual is not None

    def _for_trees(self, x: Predictors, rows: Index | slice, move: float = 0.0) -> Predictors:
        return x if self.residual is None else x.with_tree_column(self.residual[rows] + move)

    def surface(
        self,
        learner: Learner,
        y: Vector | Mask,
        weight: Vector | None = None,
        among: Index | None = None,
    ) -> tuple[Vector, Vector]:
        """g and ∂g/∂D, the latter by a central difference wide enough to span a tree's steps."""
        step = self.spread / 4
        fitted = learner.by_fold(self._for_trees(self.x, slice(None)), y, self.folds, weight, among)
        level, slope = np.empty(len(self.x)), np.empty(len(self.x))

        def predict(model: Model, rows: Index) -> None:
            x = self.x.take(rows)
            level[rows] = model.predict(self._for_trees(x, rows))
            down, up = (
                model.predict(
                    self._for_trees(x.with_last_moved(self.curve, self.price[rows] + m), rows, m)
                )
                for m in (-step, step)
            )
            slope[rows] = (up - down) / (2 * step)

        fitted.each(predict)
        return level, slope

    def effect_on_all(self, y: Vector | Mask, level: Vector, slope: Vector) -> Effect:
        """For an outcome seen on every row. Γ bounds a hidden trait's pull on the price quoted."""
        of = Unseen.of_flags if y.dtype == bool else Unseen.of
        unseen = of(y, self.alpha / len(y), strata_of(level))
        return self._effect(slope + self.alpha * (y - level), y, unseen)

    def effect_on_buyers(
        self, learner: Learner, rows: Index, total: Vector, years: Vector, propensity: Vector
    ) -> Effect:
        """For a rate seen on the buyers' `rows` alone, over all quotes. The arrays are theirs.

        Γ bounds the error in π's odds.
        """
        y, alpha, quotes = total / years, self.alpha[rows], len(self.x)
        weight = years / (
            Learner("log").cross_fit(self.x.take(rows), years, self.folds[rows]) * propensity
        )
        weight /= weight.sum()
        level, slope = self.surface(learner, y, years, rows)
        expected = level[rows]
        unseen = Unseen.of(y, alpha * weight * (1 - propensity), strata_of(expected))
        missed = quotes * weight * (y - expected)
        slope[rows] += alpha * missed
        level[rows] += missed
        effect = self._effect(slope, level, unseen)
        scarcity = Scarcity.of(y, expected, years) if learner.link == "log" else None
        if scarcity is None:
            return effect
        on_relative = weight * (alpha - effect.relative) / effect.mean
        return replace(
            effect,
            std_error=scarcity.std_error(effect.std_error, weight * alpha),
            relative_std_error=scarcity.std_error(effect.relative_std_error, on_relative),
        )

    def _effect(self, score: Vector, mean_score: Vector | Mask, unseen: Unseen) -> Effect:
        estimate, std_error = mean_with_error(score, self.clusters)
        mean = float(mean_score.mean())
        inverse = 1 / mean if mean > 0 else np.nan
        relative = estimate * inverse
        _, relative_error = mean_with_error(
            (score - relative * mean_score) * inverse, self.clusters
        )
        return Effect(estimate, std_error, mean, relative, relative_error, unseen)


def _unexpected(
    x: Predictors, price: Vector, folds: Index, *, boosted: bool
) -> tuple[Vector, Vector | None]:
    """D − m(X), and the part of m that is not smooth and additive, if there is one."""
    stepped, smooth = with_structure(x, price)
    fitted = Learner("identity", boosted).by_fold(stepped, price, folds)
    expected = fitted.predict(stepped)
    irregular = stepped is not x or any(model.trees for model in fitted.models.values())
    return price - expected, expected - smooth if irregular else None
