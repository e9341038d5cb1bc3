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
from insurance_assets.stats.blocks import elementwise
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.glm.losses import mills
from insurance_assets.stats.glm.sandwich import with_nuisance
from insurance_assets.stats.glm.series import gamma_shape_terms

_NUDGE = 1e-6  # a forward difference's step: small, and well above rounding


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
class Periods:
    """Review periods, in each of which claims have a shock of their own, such as the weather.

    Attributes
    ----------
    codes
        Each row's period.
    spread
        The standard deviation of a shock, on the log scale.
    influence
        Periods × θs: the error that a shock of that size puts in each θ.
    """

    codes: Index
    spread: float
    influence: Matrix

    def totals(self, design: Design, weight: Vector) -> Matrix:
        """Terms × periods: X′W summed within each period."""
        return totals_by(design, weight, self.codes, len(self.influence))


def totals_by(design: Design, weight: Vector, codes: Index, count: int) -> Matrix:
    """Terms × groups: X′W summed within each group of rows."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])
    return np.column_stack([design.take(rows).rmatvec(weight[rows]) for rows in groups])


@dataclass(frozen=True)
class ControlFunction(Correction):
    """Terza's model. A risk buys if a + v > 0, and its mean is multiplied by exp(θv − θ²/2).

    `theta` holds each response's θ that this one depends on, and `roles` maps them to three
    numbers: the shift of the index a (severity is seen only on claims), the θ of the mean, and
    the θ of the variance given v. With `segments`, each response has several parameters in turn,
    and a row's θ is its segment's combination of them.
    """

    index: Vector
    theta: Vector
    roles: Matrix
    first_stage: Design
    first_stage_covariance: Matrix
    influence: Matrix  # customers × θs: each customer's share of their error
    gradient: Matrix  # θs × probit terms: how they move with the first stage
    segments: Coded | None = None
    periods: Periods | None = None

    def take(self, rows: Index) -> Self:
        return replace(
            super().take(rows),
            index=self.index[rows],
            first_stage=self.first_stage.take(rows),
            segments=self.segments and replace(self.segments, codes=self.segments.codes[rows]),
            periods=self.periods and replace(self.periods, codes=self.periods.codes[rows]),
        )

    @property
    def own(self) -> slice:
        """Where this response's parameters are in `theta`."""
        return slice(len(self.theta) - len(self.theta) // self.roles.shape[1], None)

    def by_role(self) -> Matrix:
        """The index's shift, the mean's θ and the variance's θ: for each row, or one for all."""
        parts = self.roles @ self.theta.reshape(self.roles.shape[1], -1)
        if self.segments is None:
            return parts[:, 0]
        return (parts @ self.segments.contrast.T)[:, self.segments.codes]

    def theta_columns(self) -> Matrix:
        """The offset's derivatives in this response's parameters, a row for each: m(a + θ)."""
        shift, theta, _ = self.by_role()
        ratio = elementwise(mills, self.index + shift + theta)
        if self.segments is None:
            return ratio[None]
        return ratio * self.segments.contrast.T[:, self.segments.codes]

    def offset(self) -> Vector:
        shift, theta, _ = self.by_role()
        return _log_loading(self.index + shift, theta)

    def dispersion_offset(self, dispersion: Vector, size: Vector, power: float) -> Vector:
        """The market's variance is that given v, plus that of v; buying changes each in its way."""
        shift, theta, process = self.by_role()
        index = self.index + shift
        if power == 2:
            return _gamma_offset(index, theta, size / dispersion)
        once, twice, noise = (np.exp(_log_loading(index, t)) for t in (theta, 2 * theta, process))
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
        if self.periods is not None:
            shocks = by_theta @ self.periods.influence.T
            if offset is None:  # the scores are the mean's, which a shock also moves directly
                shocks += self.periods.spread * self.periods.totals(design, weight)
            meat = meat + shocks @ shocks.T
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


def _log_loading(index: Vector, theta: Vector) -> Vector:
    """log Φ(a + θ)/Φ(a)."""
    return elementwise(lambda a, moved: log_ndtr(moved) - log_ndtr(a), index, index + theta)


def _gamma_offset(index: Vector, theta: Vector, shape: Vector) -> Vector:
    """A Gamma likelihood measures spread as log E y − E log y, to which v adds θ²/2.

    Among buyers it adds log E exp(θv) − θ E v instead.
    """
    _, gap, slope = gamma_shape_terms(shape) / shape
    change = _log_loading(index, theta) - theta * mills(index)
    return np.log1p(_allowed(theta**2 / 2 / gap) * change / gap) * gap / slope


def _allowed(share: Vector) -> Vector:
    """Caps v's share of the spread smoothly at one: a θ too large would leave nothing given v."""
    return (1 + share**6) ** (-1 / 6)
