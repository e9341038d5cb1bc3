"""The elastic net, and its penalty by cross-validation.

It minimises  deviance/(2Σw) + α(ρ Σ|β| + (1 − ρ)/2 Σβ²)  with ρ the l1 ratio. Dividing by the
total weight, not by the rows, makes α the same however exposure is split. Numbers are penalised
per standard deviation and levels as they are, so a thin level is shrunk more, as in credibility.
Thin levels also have a prior that does not fall with α: see `prior`.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector, sum_by
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.losses import Loss
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.solver import Objective, Penalty, Solution, minimise
from insurance_assets.stats.penalised.prior import PRIOR_CLAIMS, thin_level_ridge
from insurance_assets.stats.threads import fold_threads

Rule = Literal["min", "1se"]

_SMALLEST_PENALTY = 1e-4  # of the one that keeps every term out
_PATH_TOLERANCE = 2e-8  # the step that this leaves is still taken, so the miss is far smaller
_STILL_FALLING = 1e-4  # of the path's whole gain: a last step worth less has reached the plateau
_EXTENSIONS = 3  # each as long as the grid, so the last ends at 1e-16 of the first penalty
_HOPELESS = 1e100  # a held-out deviance whose square is still finite


@dataclass(frozen=True)
class Path:
    """Penalties from largest to smallest, with the fit and the held-out deviance at each."""

    alphas: Vector
    coefs: Matrix
    deviance: Vector
    std_error: Vector

    @classmethod
    def of(cls, alphas: Vector, coefs: Matrix, by_fold: Matrix, weights: Vector) -> "Path":
        """From each fold's total held-out deviance at each penalty, and each fold's weight."""
        by_fold = by_fold / weights[:, None]
        mean = np.average(by_fold, axis=0, weights=weights)
        variance = np.average((by_fold - mean) ** 2, axis=0, weights=weights)
        return cls(alphas, coefs, mean, np.sqrt(variance / (len(weights) - 1)))

    def chosen(self, rule: Rule) -> int:
        best = int(self.deviance.argmin())
        if rule == "min":
            return best
        return int(np.argmax(self.deviance <= self.deviance[best] + self.std_error[best]))

    @property
    def at_edge(self) -> bool:
        """Whether the held-out deviance is still falling at the smallest penalty."""
        if len(self.alphas) < 2 or self.chosen("min") < len(self.alphas) - 1:
            return False
        first, before, last = self.deviance[[0, -2, -1]]
        return bool(before - last > _STILL_FALLING * (first - last))

    def table(self, penalised: Mask) -> pl.DataFrame:
        least, simplest = self.chosen("min"), self.chosen("1se")
        rules = {least: "min", simplest: "min, 1se" if simplest == least else "1se"}
        return pl.DataFrame(
            {
                "penalty": self.alphas,
                "cv_deviance": self.deviance,
                "std_error": self.std_error,
                "terms": np.count_nonzero(self.coefs[:, penalised], axis=1),
                "rule": [rules.get(k) for k in range(len(self.alphas))],
            }
        )


@dataclass(frozen=True)
class ElasticNet:
    """Coefficients are step-coded, one for each of the sample's terms; aliased ones stay zero."""

    sample: Sample
    l1_ratio: float
    standardize: bool = True
    prior_claims: float = PRIOR_CLAIMS

    @cached_property
    def free(self) -> Mask:
        return independent_terms(self.sample.step_design)

    @cached_property
    def design(self) -> Design:
        """The free terms alone."""
        return self.sample.step_design.select(self.free)

    @cached_property
    def _factors(self) -> Vector:
        terms = self.sample.terms
        units = np.array([1.0 if self.standardize else 1 / term.scale for term in terms])
        return (terms.penalised * units)[self.free]

    @cached_property
    def _prior(self) -> Vector:
        """Each free term's ridge for a unit of weight, so that a fold has its share of it."""
        ridge = thin_level_ridge(self.sample, self.prior_claims)
        return ridge[self.free] / self.sample.fit_weight.sum()

    def strengths(self, alpha: float, total_weight: float | None = None) -> tuple[Vector, Vector]:
        """Each free term's lasso and ridge penalty, in the units of half the deviance."""
        weight = total_weight or self.sample.fit_weight.sum()
        strength = alpha * weight * self._factors
        ridge = (1 - self.l1_ratio) * strength * self._factors + weight * self._prior
        return self.l1_ratio * strength, ridge

    def _penalty(self, alpha: float, total_weight: float | None = None) -> Penalty:
        return Penalty(*self.strengths(alpha, total_weight))

    def fit(self, alpha: float, start: Vector | None = None) -> Vector:
        start = None if start is None else start[self.free]
        solution = minimise(self.sample.objective(self.design), self._penalty(alpha), start)
        return self._expand(solution.coef)

    def kkt_violation(self, alpha: float, coef: Vector) -> float:
        """How far the worst term is from the conditions for a minimum, as a share of the loss."""
        coef, objective = coef[self.free], self.sample.objective(self.design)
        l1, ridge = self.strengths(alpha)
        pull = objective.at(coef).gradient - ridge * coef
        miss = np.where(coef == 0, np.abs(pull) - l1, np.abs(pull - l1 * np.sign(coef)))
        return float(miss.max() / objective.loss.scale)

    def cross_validate(self, folds: Index, alphas: int | Vector = 50) -> Path:
        """Every fold's path and the full one. `alphas` is a grid, or the length of one.

        A grid given by its length is extended while the held-out deviance is still falling.
        """
        labels = fold_labels(folds)
        offset = self.sample.offset
        first = (self.design if offset is None else self.design.with_column(offset)).first_alike()
        full = self.sample.pooled_objective(self.design, first, slice(None))
        null, largest = self._null_model(full)
        weight = self.sample.fit_weight
        held_weight = sum_by(folds, weight)[labels]

        def held_out_deviance(grid: Vector, label: int) -> Vector:
            train, test = np.flatnonzero(folds != label), np.flatnonzero(folds == label)
            objective = self.sample.pooled_objective(self.design, first, train)
            coefs = self._descend(objective, weight[train].sum(), grid, null)
            held = self.sample.objective(self.design, test)
            return np.array([held_out(held.loss, held.predictor(coef)) for coef in coefs])

        def along(grid: Vector) -> Path:
            with fold_threads(len(self.sample), self.design.width) as pool:
                coefs = pool.submit(self._descend, full, weight.sum(), grid, null)
                each_fold = pool.map(partial(held_out_deviance, grid), labels)
                by_fold = np.array(list(progress(each_fold, "fold", len(labels))))
            expanded = np.array([self._expand(coef) for coef in coefs.result()])
            return Path.of(grid, expanded, by_fold, held_weight)

        if not isinstance(alphas, int):
            return along(np.sort(alphas)[::-1])
        for spans in range(1, _EXTENSIONS + 2):
            path = along(
                largest * np.geomspace(1, _SMALLEST_PENALTY**spans, spans * (alphas - 1) + 1)
            )
            if not path.at_edge:
                break
        return path

    def _null_model(self, full: Objective) -> tuple[Vector, float]:
        """The fit with unpenalised terms alone, and the least penalty that gives it."""
        unpenalised = self._factors == 0
        coef = np.zeros(self.design.width)
        coef[unpenalised] = minimise(self.sample.objective(self.design.select(unpenalised))).coef
        pull = np.abs(full.at(coef).gradient[~unpenalised]) / self._factors[~unpenalised]
        pull = pull.max(initial=1e-9 * full.loss.scale) * (1 + 1e-6)
        return coef, pull / (self.sample.fit_weight.sum() * max(self.l1_ratio, 1e-3))

    def _descend(self, objective: Objective, weight: float, grid: Vector, null: Vector) -> Matrix:
        """Each penalty starts from the last one's point, gradient and Hessian."""
        start: Vector | Solution = null
        coefs = np.empty((len(grid), len(null)))
        for k, alpha in enumerate(progress(grid, "penalty")):
            start = minimise(objective, self._penalty(alpha, weight), start, _PATH_TOLERANCE)
            coefs[k] = start.coef
        return coefs

    def _expand(self, coef: Vector) -> Vector:
        full = np.zeros(len(self.free))
        full[self.free] = coef
        return full


def random_folds(customers: Index, count: int, seed: int | None) -> Index:
    """Folds of equal numbers of customers."""
    return (np.random.default_rng(seed).permutation(customers.max() + 1) % count)[customers]


def fold_labels(folds: Index) -> Index:
    """The folds that have rows, of which there must be two."""
    labels = np.flatnonzero(np.bincount(folds))
    if len(labels) < 2:
        raise DataError("There are too few customers to cross-validate the penalty.")
    return labels


def held_out(loss: Loss, eta: Vector) -> float:
    """The total deviance, kept finite: a slope may meet an outlier that it never saw."""
    with np.errstate(all="ignore"):
        return float(np.fmin(2 * loss.evaluate(eta)[0], _HOPELESS))
