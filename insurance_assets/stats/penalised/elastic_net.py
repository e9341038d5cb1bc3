"""The elastic net, and its penalty by cross-validation.

It minimises  deviance/(2Σw) + α(ρ Σ|β| + (1 − ρ)/2 Σβ²)  with ρ the l1 ratio. Dividing by the
total weight, not by the rows, makes α the same however exposure is split. Numbers are penalised
per standard deviation and levels as they are, so a thin level is shrunk more, as in credibility.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
import polars as pl
from threadpoolctl import ThreadpoolController

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.solver import Objective, Penalty, Solution, minimise

Rule = Literal["min", "1se"]

_SMALLEST_PENALTY = 1e-4  # of the one that keeps every term out
_PATH_TOLERANCE = 2e-8  # the step that this leaves is still taken, so the miss is far smaller
_ROWS_WORTH_THREADS = 50_000
_HOPELESS = 1e100  # a held-out deviance whose square is still finite


@dataclass(frozen=True)
class Path:
    """Penalties from largest to smallest, with the fit and the held-out deviance at each."""

    alphas: Vector
    coefs: Matrix
    deviance: Vector
    std_error: Vector

    def chosen(self, rule: Rule) -> int:
        best = int(self.deviance.argmin())
        if rule == "min":
            return best
        return int(np.argmax(self.deviance <= self.deviance[best] + self.std_error[best]))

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

    def strengths(self, alpha: float, total_weight: float | None = None) -> tuple[Vector, Vector]:
        """Each free term's lasso and ridge penalty, in the units of half the deviance."""
        strength = alpha * (total_weight or self.sample.fit_weight.sum()) * self._factors
        return self.l1_ratio * strength, (1 - self.l1_ratio) * strength * self._factors

    def _penalty(self, alpha: float, total_weight: float | None = None) -> Penalty:
        l1, ridge = self.strengths(alpha, total_weight)
        return Penalty(l1, np.diag(ridge))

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
        """Every fold's path and the full one. `alphas` is a grid, or the length of one."""
        labels = np.flatnonzero(np.bincount(folds))
        if len(labels) < 2:
            raise DataError("There are too few customers to cross-validate the penalty.")
        offset = self.sample.offset
        first = (self.design if offset is None else self.design.with_column(offset)).first_alike()
        full = self.sample.pooled_objective(self.design, first, slice(None))
        null, largest = self._null_model(full)
        grid = (
            largest * np.geomspace(1, _SMALLEST_PENALTY, alphas)
            if isinstance(alphas, int)
            else np.sort(alphas)[::-1]
        )
        weight = self.sample.fit_weight
        held_weight = np.bincount(folds, weight)[labels]

        def held_out_deviance(label: int) -> Vector:
            train, test = np.flatnonzero(folds != label), np.flatnonzero(folds == label)
            objective = self.sample.pooled_objective(self.design, first, train)
            coefs = self._descend(objective, weight[train].sum(), grid, null)
            held = self.sample.objective(self.design, test)
            with np.errstate(all="ignore"):  # a slope may meet an outlier that it never saw
                losses = [2 * held.loss.evaluate(held.predictor(coef))[0] for coef in coefs]
            return np.fmin(losses, _HOPELESS)

        threads = _cores() if len(self.sample) >= _ROWS_WORTH_THREADS else 1
        with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
            coefs = pool.submit(self._descend, full, weight.sum(), grid, null)
            by_fold = np.array(list(pool.map(held_out_deviance, labels))) / held_weight[:, None]
        mean = np.average(by_fold, axis=0, weights=held_weight)
        variance = np.average((by_fold - mean) ** 2, axis=0, weights=held_weight)
        expanded = np.array([self._expand(coef) for coef in coefs.result()])
        return Path(grid, expanded, mean, np.sqrt(variance / (len(labels) - 1)))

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
        for k, alpha in enumerate(grid):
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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
