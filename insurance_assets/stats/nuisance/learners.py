"""Prediction models that other estimates lean on, and their cross-fitting.

Each is a ridge GLM, additive in smooth curves and levels. On request, gradient-boosted trees then
learn what it missed, which is mainly interactions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from insurance_assets.progress import progress
from insurance_assets.stats import blocks
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector, sum_by
from insurance_assets.stats.glm.losses import LogitLoss, ProbitLoss, RowLoss, glm_loss
from insurance_assets.stats.glm.solver import BlockObjective, Penalty, Solution, minimise
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.nuisance.trees import Trees

Link = Literal["logit", "probit", "log", "identity"]

_MEAN: dict[Link, Any] = {
    "logit": special.expit,
    "probit": special.ndtr,
    "log": np.exp,
    "identity": np.positive,
}
# One over the variance expected of a level's effect, on each link's scale.
_PRECISION = {"logit": 1.0, "probit": 2.5, "log": 4.0, "identity": 0.05}
_SETTLED = 1e-3  # of log-likelihood still to gain


@dataclass(frozen=True)
class Model:
    """Predicts origin + unit × mean(Xβ), corrected by the trees if there are any."""

    link: Link
    coef: Vector
    hessian: Matrix
    weight: float  # of the rows fitted, in all
    origin: float
    unit: float
    trees: Trees | None = None

    def predict(self, x: Predictors) -> Vector:
        eta = x.design.matvec(self.coef)
        mean = _MEAN[self.link](eta, out=eta)
        if self.trees is not None:
            mean = self.trees.correct(x.columns, mean)
            mean = mean.clip(max=1) if self.link in ("logit", "probit") else mean
        mean *= self.unit
        mean += self.origin
        return mean


@dataclass(frozen=True)
class CrossFitted:
    """For each fold, a model that never saw it."""

    folds: Index
    models: Mapping[int, Model]

    def each(self, work: Callable[[Model, Index], None]) -> None:
        """Call `work` with each model and its fold's rows, some at a time and side by side."""

        def part(run: slice) -> None:
            for fold, model in self.models.items():
                if len(rows := run.start + np.flatnonzero(self.folds[run] == fold)):
                    work(model, rows)

        count = len(self.folds) // (blocks.ROWS * len(self.models))
        list(blocks.each(part, blocks.split(len(self.folds), count)))

    def predict(self, x: Predictors) -> Vector:
        predicted = np.empty(len(x))
        self.each(lambda model, rows: predicted.put(rows, model.predict(x.take(rows))))
        return predicted


@dataclass(frozen=True)
class Learner:
    link: Link
    boosted: bool = False

    def ridge_for(self, spread: float) -> float:
        """The ridge that gives a term this prior standard deviation, on the link's scale."""
        return 1 / (spread**2 * _PRECISION[self.link])

    def fit(
        self,
        x: Predictors,
        y: Vector | Mask,
        weight: Vector | Mask | None = None,
        near: Model | None = None,
    ) -> Model:
        """Rows of no weight are ignored. `near`, a fit with much the same weights, is the start."""
        weight = np.ones(len(y), bool) if weight is None else weight
        origin, unit = (near.origin, near.unit) if near else self._units(y, weight)
        if (origin, unit) != (0, 1):
            y = blocks.elementwise(lambda values: (values - origin) / unit, y)
        objective = BlockObjective(x.design, self._loss(y, weight))
        start = None
        if near:
            share = weight.sum() / near.weight
            start = Solution(near.coef, objective.at(near.coef), share * near.hessian)
        penalty = Penalty(quadratic=np.diag(_PRECISION[self.link] * x.ridge))
        solution = minimise(objective, penalty, start, _SETTLED / objective.loss.scale)
        trees = None
        if self.boosted:
            used = np.flatnonzero(weight)
            mean = _MEAN[self.link](x.design.matvec(solution.coef)[used])
            columns = [column[used] for column in x.columns]
            seen = y[used].astype(float), weight[used].astype(float)
            trees = Trees.fit(columns, mean, *seen, ratio=self.link != "identity")
        return Model(self.link, solution.coef, solution.hessian, weight.sum(), origin, unit, trees)

    def by_fold(
        self,
        x: Predictors,
        y: Vector | Mask,
        folds: Index,
        weight: Vector | None = None,
        among: Index | None = None,
    ) -> CrossFitted:
        """Fitted to the rows `among`, if given, which are then all that y and the weights have."""
        weights = np.ones(len(y), bool) if weight is None else weight
        x, own = (x, folds) if among is None else (x.take(among), folds[among])
        whole, models = replace(self, boosted=False).fit(x, y, weights), {}
        for fold in progress(np.flatnonzero(sum_by(folds)).tolist(), "fold"):
            rest = weights * (own != fold)  # cheaper than a copy of the rows
            # A segment so small that it lies in one fold has only itself to learn from.
            model = self.fit(x, y, rest, whole) if rest.any() else whole
            models[fold] = replace(model, hessian=whole.hessian)  # one is enough to hold
        return CrossFitted(folds, models)

    def cross_fit(
        self,
        x: Predictors,
        y: Vector | Mask,
        folds: Index,
        weight: Vector | None = None,
        among: Index | None = None,
    ) -> Vector:
        """A prediction for every row, from a model that never saw its fold."""
        return self.by_fold(x, y, folds, weight, among).predict(x)

    def _units(self, y: Vector | Mask, weight: Vector | Mask) -> tuple[float, float]:
        """Units in which y has dispersion near 1, so that no fit depends on those of the user."""
        if self.link in ("logit", "probit"):
            return 0.0, 1.0
        mean = float(np.einsum("i,i", y, weight, dtype=float) / weight.sum())
        centred = y - mean
        variance = float(np.einsum("i,i,i", weight, centred, centred)) / len(y)
        variance = max(variance, (1e-4 * mean) ** 2 * weight.mean())  # y may be all but constant
        if self.link == "identity":
            return mean, np.sqrt(variance) or 1.0
        return 0.0, variance / mean if mean else 1.0

    def _loss(self, y: Vector | Mask, weight: Vector | Mask) -> RowLoss:
        if self.link == "logit" or self.link == "probit":
            return (LogitLoss if self.link == "logit" else ProbitLoss)(y, weight)
        return glm_loss(y.astype(float, copy=False), weight, int(self.link == "log"), self.link)


def link_for(y: Vector) -> Link:
    """Logit for a flag, log for amounts that are skewed as claims are, identity for the rest."""
    if np.isin(y, (0, 1)).all():
        return "logit"
    return "log" if y.min() >= 0 and y.std() > y.mean() / 2 else "identity"


def mean_with_error(score: Vector, clusters: Index | None) -> tuple[float, float]:
    """The mean of a score, and its standard error with each customer's rows summed first."""
    deviation = score - score.mean()
    totals = deviation if clusters is None else sum_by(clusters, deviation)
    return float(score.mean()), float(np.linalg.norm(totals) / len(score))
