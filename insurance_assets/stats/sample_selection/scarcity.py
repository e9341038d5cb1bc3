"""The variance of a weighted sum of claims, when a few heavy rows make up much of it.

Such a row usually has no claim, so its own residual understates it, and does so exactly when the
sum is too low. As in the sandwich, each row's squared residual is blended with the variance that
the model expects of it, the more so the fewer claims there are behind rows of its weight.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.sandwich import PRIOR_CLAIMS

_POWER = 1.5  # of the mean, in the variance: midway between counts' and amounts'


@dataclass(frozen=True)
class Scarcity:
    """Squared residuals of rates, what is expected of them, and their kurtosis."""

    seen: Vector
    expected: Vector
    kurtosis: float

    @classmethod
    def of(cls, rate: Vector, mean: Vector, exposure: Vector) -> Self | None:
        seen, shape = (rate - mean) ** 2, mean**_POWER / exposure
        if not (seen.any() and shape.all()):
            return None
        expected = shape * (seen @ exposure) / (shape @ exposure)
        ratio = seen / expected
        return cls(seen, expected, float(np.mean(ratio**2) / ratio.mean() ** 2))

    def std_error(self, robust: float, multiplier: Vector) -> float:
        """From the robust error of an estimate that holds Σ multiplier × residual."""
        expected = multiplier**2 * self.expected
        pooled = 1 - 1 / (1 + PRIOR_CLAIMS * self.kurtosis * expected / expected.sum())
        rest = max(robust**2 - pooled @ (multiplier**2 * self.seen), 0)
        return float(np.sqrt(rest + pooled @ expected))
