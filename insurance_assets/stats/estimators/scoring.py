"""Scores of a model of claims that allow for exposure, for scikit-learn's searches."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from insurance_assets.errors import BookError, DataError
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.frames import refuse_rows
from insurance_assets.stats.estimators import inputs
from insurance_assets.stats.glm.losses import unit_deviance


@dataclass(frozen=True)
class Outcomes:
    """Observed and predicted rates on the rows that carry weight."""

    observed: Vector
    predicted: Vector
    weight: Vector
    kept: np.ndarray

    @classmethod
    def of(cls, y: Any, predicted: Vector, exposure: Any, sample_weight: Any) -> Self:
        """From totals, and predictions for one unit of exposure."""
        rows = len(predicted)
        total = inputs.as_vector(y, "y", rows)
        exposure = inputs.weights_of(exposure, "exposure", rows)
        refuse_rows((exposure == 0) & (total != 0), "y is not zero though exposure is")
        weight = exposure * inputs.weights_of(sample_weight, "sample_weight", rows)
        if not (kept := weight > 0).any():
            raise DataError("There are no rows with exposure to score on.")
        return cls(total[kept] / exposure[kept], predicted[kept], weight[kept], kept)

    def mean_deviance(self, power: float, predicted: Vector | None = None) -> float:
        """The deviance for each unit of weight."""
        if power:
            least = "above zero" if power >= 2 else "zero or more"
            outside = self.observed <= 0 if power >= 2 else self.observed < 0
            refuse_rows(outside, f"y, which this deviance needs to be {least}, is not")
        predicted = self.predicted if predicted is None else predicted
        deviance = unit_deviance(self.observed, predicted, power)
        return float(np.average(deviance, weights=self.weight))

    def explained(self, power: float) -> float:
        """D²: the share of a flat rate's deviance that the predictions remove."""
        if np.ptp(self.observed) == 0:
            return np.nan
        flat = np.full(len(self.weight), np.average(self.observed, weights=self.weight))
        return 1 - self.mean_deviance(power) / self.mean_deviance(power, flat)

    def gini(self) -> float:
        """Twice the area between the diagonal and the Lorenz curve, with ties taken together."""
        rank = np.unique(self.predicted, return_inverse=True)[1]
        weight, cost = (
            np.bincount(rank, self.weight),
            np.bincount(rank, self.weight * self.observed),
        )
        if not cost.sum():
            return np.nan
        return float(1 - weight @ (2 * np.cumsum(cost) - cost) / (weight.sum() * cost.sum()))


class _Scorer:
    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        exposure: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> float:
        """Score an estimator or pipeline that predicts rates, on totals `y`. `offset` is a log."""
        inputs.require_aligned(
            X=X, y=y, exposure=exposure, sample_weight=sample_weight, offset=offset
        )
        model = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else estimator
        if exposure is None:
            warn_if_exposure_mattered(model)
        rate = estimator.predict(X)
        rate = rate * np.exp(inputs.offset_of(offset, len(rate)))
        return self._score(Outcomes.of(y, rate, exposure, sample_weight), model)

    def _score(self, outcomes: Outcomes, model: Any) -> float:
        raise NotImplementedError

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask a search for `exposure`, `sample_weight` and `offset`."""
        request = MetadataRequest(owner=type(self).__name__)
        for name in ("exposure", "sample_weight", "offset"):
            request.score.add_request(param=name, alias=True)
        return request


def warn_if_exposure_mattered(model: Any) -> None:
    """For a score without exposure, which takes every row as a full unit of it."""
    if getattr(model, "_exposure_varied", False):
        inputs.warn(
            "The model was fitted with exposure, but is scored without it, which can favour a "
            "flat rate. Pass exposure; for a search to pass it on, call "
            "sklearn.set_config(enable_metadata_routing=True)."
        )


@dataclass(frozen=True)
class DevianceScorer(_Scorer):
    """Minus the deviance for each unit of exposure, so that higher is better.

    Parameters
    ----------
    power : float, optional
        The variance power: 0, or from 1 (Poisson) through 2 (Gamma) upwards. By default it is the
        fitted model's `power_`. Deviances of different powers cannot be compared, so give it
        where the candidates differ in family, or estimate a Tweedie power.

    Examples
    --------
    >>> search = GridSearchCV(model, grid, scoring=DevianceScorer())  # doctest: +SKIP
    >>> search.fit(X, claims, exposure=years)  # doctest: +SKIP
    """

    power: float | None = None

    def _score(self, outcomes: Outcomes, model: Any) -> float:
        power = getattr(model, "power_", None) if self.power is None else self.power
        if power is None or not (power == 0 or power >= 1):
            raise BookError(f"DevianceScorer needs a power of 0, or of 1 or more, not {power}.")
        return -outcomes.mean_deviance(power)


@dataclass(frozen=True)
class GiniScorer(_Scorer):
    """The Gini index of claims against exposure, with rows ranked by their predicted rate.

    It is zero for a flat rate, and judges the ranking alone, not the level of the predictions.
    """

    def _score(self, outcomes: Outcomes, model: Any) -> float:
        return outcomes.gini()
