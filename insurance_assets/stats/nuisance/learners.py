"""Prediction models that other estimates lean on, and their cross-fitting.

Each is a ridge GLM, additive in smooth curves and levels. On request, gradient-boosted trees then
learn what it missed, which is mainly interactions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.glm.losses import LogitLoss, Loss, ProbitLoss, glm_loss
from insurance_assets.stats.glm.solver import Objective, Penalty, Solution, minimise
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
        mean = _MEAN[self.link](x.design.matvec(self.coef))
        if self.trees is not None:
            mean = self.trees.correct(x.columns, mean)
            mean = mean.clip(max=1) if self.link in ("logit", "probit") else mean
        return self.origin + self.unit * mean


@dataclass(frozen=True)
class Learner:
    link: Link
    boosted: bool = False

    def ridge_for(self, spread: float) -> float:
        """The ridge that gives a term this prior standard deviation, on the link's scale."""
        return 1 / (spread**2 * _PRECISION[self.link])

    def fit(
        self, x: Predictors, y: Vector, weight: Vector | None = None, near: Model | None = None
    ) -> Model:
        """Rows of no weight are ignored. `near`, a fit with much the same weights, is the start."""
        weight = np.ones(len(y)) if weight is None else weight
        origin, unit = (near.origin, near.unit) if near else self._units(y, weight)
        y = (y - origin) / unit
        objective = Objective(x.design, self._loss(y, weight))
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
            trees = Trees.fit(columns, mean, y[used], weight[used], ratio=self.link != "identity")
        return Model(self.link, solution.coef, solution.hessian, weight.sum(), origin, unit, trees)

    def by_fold(
        self,
        x: Predictors,
        y: Vector,
        folds: Index,
        weight: Vector | None = None,
        among: Mask | None = None,
    ) -> Iterator[tuple[Index, Model]]:
        """Each fold's rows, and a model fitted to the rows of the other folds that are `among`."""
        weight = np.ones(len(y)) if weight is None else weight
        own = folds
        if among is not None:
            rows = np.flatnonzero(among)
            x, y, weight, own = x.take(rows), y[rows], weight[rows], folds[rows]
        whole = replace(self, boosted=False).fit(x, y, weight)
        for fold in np.flatnonzero(np.bincount(folds)):
            rest = weight * (own != fold)  # cheaper than a copy of the rows
            # A segment so small that it lies in one fold has only itself to learn from.
            model = self.fit(x, y, rest, whole) if rest.any() else whole
            yield np.flatnonzero(folds == fold), model

    def cross_fit(
        self,
        x: Predictors,
        y: Vector,
        folds: Index,
        weight: Vector | None = None,
        among: Mask | None = None,
    ) -> Vector:
        """A prediction for every row, from a model that never saw its fold."""
        predicted = np.empty(len(y))
        for rows, model in self.by_fold(x, y, folds, weight, among):
            predicted[rows] = model.predict(x.take(rows))
        return predicted

    def _units(self, y: Vector, weight: Vector) -> tuple[float, float]:
        """Units in which y has dispersion near 1, so that no fit depends on those of the user."""
        if self.link in ("logit", "probit"):
            return 0.0, 1.0
        mean = float(np.average(y, weights=weight))
        variance = float(np.mean(weight * (y - mean) ** 2))
        variance = max(variance, (1e-4 * mean) ** 2 * weight.mean())  # y may be all but constant
        if self.link == "identity":
            return mean, np.sqrt(variance) or 1.0
        return 0.0, variance / mean if mean else 1.0

    def _loss(self, y: Vector, weight: Vector) -> Loss:
        if self.link in ("logit", "probit"):
            return (LogitLoss if self.link == "logit" else ProbitLoss)(y, weight)
        return glm_loss(y, weight, 1) if self.link == "log" else glm_loss(y, weight, 0, "identity")


def link_for(y: Vector) -> Link:
    """Logit for a flag, log for amounts that are skewed as claims are, identity for the rest."""
    if np.isin(y, (0, 1)).all():
        return "logit"
    return "log" if y.min() >= 0 and y.std() > y.mean() / 2 else "identity"


def mean_with_error(score: Vector, clusters: Index | None) -> tuple[float, float]:
    """The mean of a score, and its standard error with each customer's rows summed first."""
    deviation = score - score.mean()
    totals = deviation if clusters is None else np.bincount(clusters, deviation)
    return float(score.mean()), float(np.linalg.norm(totals) / len(score))
