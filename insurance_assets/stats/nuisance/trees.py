"""Gradient-boosted trees for what an additive model missed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.nuisance.predictors import quantile_cuts
from insurance_assets.stats.tally import binned

_BINS = 62
_FEWEST_ROWS = 200
_LEAST_GAIN = 2.0  # in log-likelihood, on rows that the trees did not see


@dataclass(frozen=True)
class Trees:
    """They learn y − μ or, if `ratio`, y/μ: the Poisson fit with μ as its offset."""

    ratio: bool
    cuts: tuple[Vector, ...]
    ensemble: Any

    @classmethod
    def fit(
        cls, columns: Sequence[np.ndarray], mean: Vector, y: Vector, weight: Vector, *, ratio: bool
    ) -> Self | None:
        """None if they do not improve on μ."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        watched = np.arange(len(y)) % 5 == 0
        if len(y) < _FEWEST_ROWS or not (y[watched].any() and y[~watched].any()):
            return None
        if ratio:
            missed, weight = y / mean.clip(1e-9), weight * mean.clip(1e-9)
        else:
            missed = y - mean
            weight = weight / np.mean(weight * missed**2)
        # scikit-learn sorts a column once for each weighted quantile, so it is given bins.
        cuts = tuple(quantile_cuts(column, _BINS) for column in (*columns, mean))
        codes = _binned(cuts, (*columns, mean))
        ensemble = HistGradientBoostingRegressor(
            loss="poisson" if ratio else "squared_error",
            learning_rate=0.15,
            max_iter=300,
            max_leaf_nodes=12,
            min_samples_leaf=40,
            l2_regularization=10.0,
            early_stopping=True,
            n_iter_no_change=4,
            random_state=0,
        )
        with _threads().limit(limits=1, user_api="openmp"):  # threads sum in no fixed order
            ensemble.fit(
                codes[~watched],
                missed[~watched],
                weight[~watched],
                X_val=codes[watched],
                y_val=missed[watched],
                sample_weight_val=weight[watched],
            )
        scores = ensemble.validation_score_
        gain = (scores[-1] - scores[0]) * weight[watched].sum()
        return cls(ratio, cuts, ensemble) if gain > _LEAST_GAIN else None

    def correct(self, columns: Sequence[np.ndarray], mean: Vector) -> Vector:
        missed = self.ensemble.predict(_binned(self.cuts, (*columns, mean)))
        return mean * missed if self.ratio else mean + missed


def _binned(cuts: Sequence[Vector], columns: Sequence[np.ndarray]) -> Index:
    return np.column_stack([binned(c, own) for own, c in zip(cuts, columns, strict=True)])


@cache
def _threads() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
