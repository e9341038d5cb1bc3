"""What cross-validation would have selected, had one term's estimate been different.

Where effects are weak, a noise term that is large by chance lowers the chosen penalty and so lets
itself in. Tests that take the penalty as fixed then reject it three times too often. So, as s moves
along a direction, cross-validation is repeated on the quadratic approximation: a fold with the
share w of the weight has wG, and its own part of s, which moves by w times as much. The change in
held-out deviance that this gives is added to the observed curve.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.kernels import compiled
from insurance_assets.stats.glm.quadratic import solve_lasso
from insurance_assets.stats.glm.sample import Linearised
from insurance_assets.stats.penalised.elastic_net import ElasticNet, Path, Rule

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
    anchor: Vector

    @classmethod
    def of(
        cls, net: ElasticNet, choice: Choice, at: Linearised, coef: Vector, dispersion: float
    ) -> Self:
        """Penalties below the best are no rivals: they could only select the term sooner."""
        path, weight = choice.path, net.sample.fit_weight
        behind = (path.deviance - path.deviance[path.chosen(choice.rule)]) * weight.sum()
        rivals = np.flatnonzero(behind[: path.chosen("min") + 1] <= _RIVAL * dispersion)
        path = Path(*(a[rivals] for a in (path.alphas, path.coefs, path.deviance, path.std_error)))
        labels = np.unique(choice.folds)
        shares = np.bincount(choice.folds, weight)[labels] / weight.sum()
        scores = np.array([at.design.rmatvec(at.score * (choice.folds == k)) for k in labels])
        l1, ridge = np.stack([net.strengths(alpha) for alpha in path.alphas], axis=1)
        by_fold, starts = np.outer(shares, at.gram @ coef) + scores, path.coefs[:, net.free]
        starts = np.ascontiguousarray(starts)
        anchor = _held_out_loss(at.gram, by_fold, shares, l1, ridge, starts)
        return cls(
            path, choice.rule, at.gram, by_fold, shares, l1, ridge, starts, weight.sum(), anchor
        )

    def narrow(self, region: Matrix, z: float, term: int, direction: Vector) -> Matrix:
        """Widen each gap between the region's intervals until the term would be selected."""
        region = region[np.argsort(region[:, 0])]
        gaps = np.flatnonzero(region[1:, 0] > region[:-1, 1])
        edges = np.concatenate([region[gaps, 1], region[gaps + 1, 0]])
        if np.abs(edges - z).min(initial=np.inf) > _CLEAR:
            return region

        def retreat(edge: float, stop: float) -> float:
            steps = int(min(abs(stop - edge), _CLEAR) / _STEP)
            step = np.copysign(_STEP, stop - edge)
            for k in range(steps):
                if self._selects(term, (edge + (k + 0.5) * step - z) * direction):
                    return edge + k * step
            return edge + steps * step

        for gap in gaps:  # intervals end at z, so none retreats past it
            region[gap, 1] = retreat(region[gap, 1], region[gap, 0])
            region[gap + 1, 0] = retreat(region[gap + 1, 0], region[gap + 1, 1])
        return region[region[:, 0] < region[:, 1]]

    def _selects(self, term: int, move: Vector) -> bool:
        by_fold = self.by_fold + np.outer(self.shares, move)
        loss = _held_out_loss(self.gram, by_fold, self.shares, self.l1, self.ridge, self.starts)
        deviance = self.path.deviance + 2 * (loss - self.anchor) / self.weight
        k = replace(self.path, deviance=deviance).chosen(self.rule)
        matrix = self.gram + np.diag(self.ridge[k])
        return bool(solve_lasso(matrix, by_fold.sum(0), self.l1[k], self.starts[k])[0][term])


@compiled
def _held_out_loss(
    gram: Matrix, by_fold: Matrix, shares: Vector, l1: Matrix, ridge: Matrix, starts: Matrix
) -> Vector:
    """Half the deviance at each penalty, less a constant, summed over the held-out folds."""
    loss, statistic = np.zeros(len(l1)), by_fold.sum(axis=0)
    for a in range(len(l1)):
        matrix = gram + np.diag(ridge[a])
        for k, share in enumerate(shares):
            coef, _ = solve_lasso(matrix, (statistic - by_fold[k]) / (1 - share), l1[a], starts[a])
            loss[a] += coef @ (share * gram @ coef / 2 - by_fold[k])
    return loss
