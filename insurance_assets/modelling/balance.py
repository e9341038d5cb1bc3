"""The base rate: from a fit on the training buyers to the cost that is priced."""

from dataclasses import dataclass

import numpy as np

from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.sample import Sample


@dataclass(frozen=True)
class BaseRate:
    """`log_scale` is what the fit's linear predictor lacked to balance."""

    log_scale: float
    fitted_rate: float
    large_loss_loading: float

    def headlines(self) -> dict[str, float]:
        return {
            "base_rate": self.fitted_rate * self.large_loss_loading,
            "fitted_rate": self.fitted_rate,
            "large_loss_loading": self.large_loss_loading,
        }


def base_rate(frame: ModelFrame, sample: Sample, eta: Vector, priced: Vector) -> BaseRate:
    """For a fit whose linear predictor on the training rows is `eta`, without the offsets.

    `priced` is the part of it that the rating tables give: no intercept, and no controls.
    """
    weight = sample.fit_weight
    rate = float(weight @ np.exp(eta) / (weight @ np.exp(priced)))
    return BaseRate(0.0, rate, frame.figures["large_loss_loading"])
