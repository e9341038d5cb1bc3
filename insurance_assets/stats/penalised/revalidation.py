"""What cross-validation would have selected, had one term's estimate been different.

Where effects are weak, a noise term that is large by chance lowers the chosen penalty and so lets
itself in. Tests that take the penalty as fixed then reject it three times too often. So, as s moves
along a direction, cross-validation is repeated on the quadratic approximation: a fold with the
share w of the weight has wG, and its own part of s, which moves by w times as much. The change in
held-out deviance that this gives is added to the observed curve.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.glm.quadratic import solve_lasso
from insurance_assets.stats.glm.sample import Linearised
from insurance_assets.stats.penalised.elastic_net import ElasticNet, Path, Rule, fold_labels
from insurance_assets.stats.penalised.homotopy import Homotopy

_RIVAL = 30.0  # χ² by which a penalty can trail the chosen one, and one term still make it win
_STEP = 0.15  # in standard errors
_CLEAR = 5.0  # a term this many standard errors past its threshold is selected at any rival


@dataclass(frozen=True)
class Choice:
    """How a penalty was chosen."""

    path: Path
    folds: Index
    rule: Rule


@dataclass(frozen=True)
class Region:
    """The intervals of a term's z-score in which the chosen penalty selects it, in order.

    Each end that faces a gap may retreat, by steps, as far as the interval's other end.
    """

    term: int
    z: float
    intervals: Matrix

    @property
    def _ends(self) -> list[tuple[int, int]]:
        """The row and column of each end that faces a gap; none if all are far from z."""
        gaps = np.flatnonzero(self.intervals[1:, 0] > self.intervals[:-1, 1]).tolist()
        ends = [end for gap in gaps for end in ((gap, 1), (gap + 1, 0))]
        return ends if any(abs(self.intervals[end] - self.z) <= _CLEAR for end in ends) else []

    def probes(self) -> Matrix:
        """Ends × steps: from z to the middle of each step of a retreat, and NaN past the last."""
        steps = np.arange(int(_CLEAR / _STEP))
        probes = np.full((len(self._ends), len(steps)), np.nan)
        for own, (row, column) in zip(probes, self._ends, strict=True):
            edge, stop = self.intervals[row, column], self.intervals[row, 1 - column]
            count = int(min(abs(stop - edge), _CLEAR) / _STEP)
            own[:count] = edge - self.z + np.copysign(_STEP, stop - edge) * (steps[:count] + 0.5)
        return probes

    def narrowed(self, selected: Mask) -> Matrix:
        """The intervals, once each end has retreated to its first probe that is `selected`."""
        intervals = self.intervals.copy()
        for (row, column), passed in zip(self._ends, _before_first(selected), strict=True):
            intervals[row, column] += (-_STEP if column else _STEP) * passed.sum()
        return intervals[intervals[:, 0] < intervals[:, 1]]


@dataclass(frozen=True)
class Revalidation:
    """Rows of `l1`, `ridge` and `starts` are for the rival penalties, which `path` holds."""

    path: Path
    rule: Rule
    gram: Matrix
    by_fold: Matrix
    shares: Vector
    l1: Matrix
    ridge: Matrix
    starts: Matrix
    weight: float

    @classmethod
    def of(
        cls, net: ElasticNet, choice: Choice, at: Linearised, coef: Vector, dispersion: float
    ) -> Self:
        """Penalties below the best are no rivals: they could only select the term sooner."""
        path, weight = choice.path, net.sample.fit_weight
        behind = (path.deviance - path.deviance[path.chosen(choice.rule)]) * weight.sum()
        rivals = np.flatnonzero(behind[: path.chosen("min") + 1] <= _RIVAL * dispersion)
        path = Path(*(a[rivals] for a in (path.alphas, path.coefs, path.deviance, path.std_error)))
        labels = fold_labels(choice.folds)
        shares = np.bincount(choice.folds, weight)[labels] / weight.sum()
        scores = np.array([at.design.rmatvec(at.score * (choice.folds == k)) for k in labels])
        l1, ridge = np.stack([net.strengths(alpha) for alpha in path.alphas], axis=1)
        by_fold, starts = np.outer(shares, at.gram @ coef) + scores, path.coefs[:, net.free]
        starts = np.ascontiguousarray(starts)
        return cls(path, choice.rule, at.gram, by_fold, shares, l1, ridge, starts, weight.sum())

    def narrow(self, regions: list[Region], directions: Matrix, pool: Executor) -> list[Matrix]:
        """Widen each gap in each term's region until cross-validation would select the term.

        `directions` has a row for each region: the move in s for a unit of its z. The folds are
        asked only where the rivals disagree, short of a probe at which all select the term.
        """
        probes, rivals = [region.probes() for region in regions], range(len(self.l1))
        each_rival = pool.map(partial(self._selects, regions, directions, probes), rivals)
        by_rival = [np.array(own) for own in zip(*each_rival, strict=True)]
        selected = [np.asarray(own.all(axis=0)) for own in by_rival]
        disputed = [
            own.any(axis=0) & _before_first(by_all)
            for own, by_all in zip(by_rival, selected, strict=True)
        ]
        asked = [k for k, own in enumerate(disputed) if own.any()]
        if asked:
            distances = [probes[k][disputed[k]] for k in asked]
            fits = list(product(rivals, range(len(self.shares))))
            each_fit = pool.map(partial(self._held_out_rise, directions[asked], distances), fits)
            rises = np.reshape(
                list(progress(each_fit, "refit", len(fits))), (len(rivals), len(self.shares), -1)
            )
            deviances = self.path.deviance + 2 * rises.sum(axis=1).T / self.weight
            winners = (replace(self.path, deviance=own).chosen(self.rule) for own in deviances)
            for k in asked:
                selected[k][disputed[k]] = [
                    own[next(winners)] for own in by_rival[k][:, disputed[k]].T
                ]
        return [region.narrowed(own) for region, own in zip(regions, selected, strict=True)]

    def _homotopy(self, rival: int, statistic: Vector) -> Homotopy:
        matrix, l1 = self.gram + np.diag(self.ridge[rival]), self.l1[rival]
        coef, _ = solve_lasso(matrix, statistic, l1, self.starts[rival])
        return Homotopy.of(matrix, statistic, l1, coef)

    def _selects(
        self, regions: list[Region], directions: Matrix, probes: list[Matrix], rival: int
    ) -> list[Mask]:
        """Whether one penalty selects each term at each of its probes. A retreat ends at a NaN."""
        homotopy, found = self._homotopy(rival, self.by_fold.sum(axis=0)), []
        for region, rate, own in zip(regions, homotopy.rates(directions), probes, strict=True):
            selects = np.isnan(own)
            selects[~selects] = homotopy.coefficients(rate, own[~selects])[:, region.term] != 0
            found.append(selects)
        return found

    def _held_out_rise(
        self, directions: Matrix, distances: list[Vector], fit: tuple[int, int]
    ) -> Vector:
        """The rise in half of one fold's deviance, at one penalty, at each distance in turn."""
        rival, fold = fit
        share, held = self.shares[fold], self.by_fold[fold]
        statistic = (self.by_fold.sum(axis=0) - held) / (1 - share)
        homotopy, rises = self._homotopy(rival, statistic), []
        rates = homotopy.rates(directions)
        for direction, rate, own in zip(directions, rates, distances, strict=True):
            moved = np.append(0.0, own)
            coefs = homotopy.coefficients(rate, moved)
            along = moved * (coefs @ direction)
            penalty = np.abs(coefs) @ self.l1[rival] + coefs**2 @ self.ridge[rival]
            quadratic = coefs @ statistic + along - penalty  # β′Gβ, by the KKT conditions
            loss = share * (quadratic / 2 - along) - coefs @ held
            rises.append(loss[1:] - loss[0])
        return np.concatenate(rises)


def _before_first(selected: Mask) -> Mask:
    """The probes of each retreat that come before its first selected one."""
    return ~np.logical_or.accumulate(selected, axis=1)
