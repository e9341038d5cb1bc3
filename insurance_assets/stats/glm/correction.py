"""The correction for who bought, as every estimator sees it.

An estimator multiplies its weights by `weight`, adds the offsets to its linear predictors, and
passes its Ω through `two_step_meat`. It never asks which method is behind them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.losses import mills
from insurance_assets.stats.glm.sandwich import with_nuisance
from insurance_assets.stats.glm.series import gamma_shape_terms

_NUDGE = 1e-6


@dataclass(frozen=True)
class Correction:
    """Sampling weights alone. With weights of one it is no correction at all."""

    weight: Vector

    def take(self, rows: Index) -> Self:
        return replace(self, weight=self.weight[rows])

    def offset(self) -> Vector | None:
        """The log of buyers' mean over the market's, for each row."""
        return None

    def dispersion_offset(self, dispersion: Vector, size: Vector, power: float) -> Vector | None:
        """The same for the dispersion, given the market's φ and its wμ^(2−p)."""
        return None

    def two_step_meat(
        self,
        meat: Matrix,
        design: Design,
        score: Vector,
        weight: Vector,
        customers: Index,
        offset: Callable[[Self], Vector | None] | None = None,
    ) -> Matrix:
        """Ω with the correction's own uncertainty, for scores with working weights `weight`.

        Estimated sampling weights are taken as known, which can only overstate the error.
        """
        return meat


@dataclass(frozen=True)
class ControlFunction(Correction):
    """Terza's model. A risk buys if a + v > 0, and its mean is multiplied by exp(θv − θ²/2).

    `theta` holds each response's θ that this one depends on, and `roles` maps them to three
    numbers: the shift of the index a (severity is seen only on claims), the θ of the mean, and
    the θ of the variance given v.
    """

    index: Vector
    theta: Vector
    roles: Matrix
    first_stage: Design
    first_stage_covariance: Matrix
    influence: Matrix  # customers × θs: each customer's share of their error
    gradient: Matrix  # θs × probit terms: how they move with the first stage

    def take(self, rows: Index) -> Self:
        return replace(
            super().take(rows), index=self.index[rows], first_stage=self.first_stage.take(rows)
        )

    def offset(self) -> Vector:
        shift, theta, _ = self.roles @ self.theta
        return log_ndtr(self.index + shift + theta) - log_ndtr(self.index + shift)

    def dispersion_offset(self, dispersion: Vector, size: Vector, power: float) -> Vector:
        """The market's variance is that given v, plus that of v; buying changes each in its way."""
        shift, theta, process = self.roles @ self.theta
        index = self.index + shift
        if power == 2:
            return _gamma_offset(index, theta, size / dispersion)
        once, twice, noise = (
            np.exp(log_ndtr(index + t) - log_ndtr(index)) for t in (theta, 2 * theta, process)
        )
        hidden = size * np.expm1(theta**2) / dispersion
        allowed = _allowed(hidden)
        between = size * np.maximum(np.exp(theta**2) * twice - once**2, 0) / dispersion
        return np.log((1 - allowed * hidden) * noise + allowed * between) - power * np.log(once)

    def two_step_meat(
        self,
        meat: Matrix,
        design: Design,
        score: Vector,
        weight: Vector,
        customers: Index,
        offset: Callable[[Self], Vector | None] | None = None,
    ) -> Matrix:
        by_theta, by_probit = self.slopes(design, weight, offset)
        meat = with_nuisance(meat, design, score, customers, by_theta, self.influence)
        return meat + by_probit @ self.first_stage_covariance @ by_probit.T

    def slopes(
        self, design: Design, weight: Vector, offset: Callable[[Self], Vector | None] | None = None
    ) -> tuple[Matrix, Matrix]:
        """The derivatives of X′u in the θs, and in the probit's coefficients (θs following)."""

        def value(correction: Self) -> Vector:
            return np.asarray(offset(correction) if offset else correction.offset())

        here = value(self)
        nudged = [replace(self, theta=self.theta + e) for e in _NUDGE * np.eye(len(self.theta))]
        by_theta = np.column_stack(
            [design.rmatvec(weight * (here - value(other)) / _NUDGE) for other in nudged]
        )
        by_index = weight * (here - value(replace(self, index=self.index + _NUDGE))) / _NUDGE
        return by_theta, design.cross(self.first_stage, by_index) + by_theta @ self.gradient


def _gamma_offset(index: Vector, theta: float, shape: Vector) -> Vector:
    """A Gamma likelihood measures spread as log E y − E log y, to which v adds θ²/2.

    Among buyers it adds log E exp(θv) − θ E v instead.
    """
    _, gap, slope = gamma_shape_terms(shape) / shape
    change = log_ndtr(index + theta) - log_ndtr(index) - theta * mills(index)
    return np.log1p(_allowed(theta**2 / 2 / gap) * change / gap) * gap / slope


def _allowed(share: Vector) -> Vector:
    """Caps v's share of the spread smoothly at one: a θ too large would leave nothing given v."""
    return (1 + share**6) ** (-1 / 6)
