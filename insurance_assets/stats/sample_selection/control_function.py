"""Estimating Terza's (1998) control function: given the probit for buying, each response's θ."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.glm.correction import ControlFunction, Periods
from insurance_assets.stats.glm.debias import fit_unpenalised
from insurance_assets.stats.glm.sample import Linearised, Sample
from insurance_assets.stats.glm.sandwich import two_sided
from insurance_assets.stats.glm.solver import minimise
from insurance_assets.stats.sample_selection.periods import measure_shocks
from insurance_assets.stats.sample_selection.probit import FirstStage, fit_first_stage

__all__ = [
    "STRONG_INSTRUMENT",
    "THETA_LIMIT",
    "FirstStage",
    "ThetaEstimate",
    "at_theta",
    "estimate_theta",
    "fit_first_stage",
    "roles",
    "theta_covariance",
    "with_theta_columns",
]

STRONG_INSTRUMENT = 10.0
"""The first-stage F from which instruments are trusted."""

THETA_LIMIT = 2.5
"""At this θ one standard deviation of hidden risk is a factor of 12; the data cannot tell more."""

_SETTLED = 1e-6  # a step in θ far below any standard error


def roles(response: str, power: float, *, after_frequency: bool = False) -> Matrix:
    """The index's shift, the mean's θ and the variance's θ, from (frequency's θ, this one's).

    The variance of a total given v is frequency × severity², so its θ is 2θ − θ_frequency.
    Without frequency there is one θ, and the variance follows the mean to its power.
    """
    if not after_frequency:
        return np.array([[0.0], [1.0], [power]])
    if response == "severity":
        return np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 2.0]])
    return np.array([[0.0, 0.0], [0.0, 1.0], [-1.0, 2.0]])


def at_theta(
    theta: float,
    roles: Matrix,
    first: FirstStage,
    design: Design,
    customers: int,
    frequency: ControlFunction | None = None,
    *,
    segments: Coded | None = None,
    periods: Index | None = None,
) -> ControlFunction:
    """The correction with this response's θ taken as known.

    Parameters
    ----------
    theta, roles
        Its value in every segment, and what `roles` gives for the response.
    first, design
        The probit, and its terms on the rows to correct.
    customers
        How many customers those rows are numbered among.
    frequency
        Frequency's correction, if this response depends on its θ.
    segments
        Each row's segment, and each segment's θ in terms of the parameters. The first column is
        all ones.
    periods
        Each row's review period.
    """
    width = 1 if segments is None else segments.contrast.shape[1]
    thetas = theta * np.eye(width)[0]
    influence, gradient = np.zeros((customers, width)), np.zeros((width, design.width))
    by_period = np.zeros((0 if periods is None else int(periods.max()) + 1, width))
    if frequency is not None:
        thetas = np.append(frequency.theta, thetas)
        influence = np.hstack([frequency.influence, influence])
        gradient = np.vstack([frequency.gradient, gradient])
        if frequency.periods is not None:
            by_period = np.hstack([frequency.periods.influence, by_period])
    return ControlFunction(
        np.ones(len(design)),
        design.matvec(first.coef),
        thetas,
        roles,
        design,
        first.covariance,
        influence,
        gradient,
        segments,
        None if periods is None else Periods(periods, 0.0, by_period),
    )


def theta_covariance(correction: ControlFunction) -> Matrix:
    """Of a response's own parameters: from its claims, the probit and the periods' shocks."""
    own = correction.own
    influence, gradient = correction.influence[:, own], correction.gradient[own]
    if correction.periods is not None:
        influence = np.vstack([influence, correction.periods.influence[:, own]])
    return influence.T @ influence + gradient @ correction.first_stage_covariance @ gradient.T


@dataclass(frozen=True)
class ThetaEstimate:
    """A response's θ.

    Attributes
    ----------
    correction
        On the rows that the search was started with.
    theta, std_error
        With segments, of the first parameter.
    p_value
        For no hidden selection.
    at, fitted
        The fit, with a last column for each of θ's parameters, and the correction on its rows.
    """

    correction: ControlFunction
    theta: float
    std_error: float
    p_value: float
    at: Linearised
    fitted: ControlFunction


def estimate_theta(sample: Sample, start: ControlFunction, rows: Index) -> ThetaEstimate:
    """Gauss–Newton on θ, whose column is the derivative of the offset: m(a + θ).

    `rows` are the sample's positions among the rows of `start`.
    """
    identified, null_coef, plain = fit_unpenalised(sample)
    null, own = start.take(rows[identified.rows]), start.own
    correction, at = _search(plain, null_coef, null)

    directions = at.bread[plain.design.width :]
    by_theta, by_probit = correction.slopes(at.design, at.weight)
    influence, gradient = start.influence.copy(), start.gradient.copy()
    influence[:, own] = _influence(replace(at, sample=plain.sample), directions, len(influence))
    influence[:, own] += start.influence @ (directions @ by_theta).T
    gradient[own] = directions @ by_probit
    fitted = replace(start, theta=correction.theta, influence=influence, gradient=gradient)
    if start.periods is not None and null.periods is not None:
        by_period = start.periods.influence.copy()
        shocks = measure_shocks(
            at.design, at.score, at.weight, at.bread, null.periods.codes, len(by_period)
        )
        by_period[:, own] = shocks.influence[:, plain.design.width :]
        by_period[:, own] += start.periods.influence @ (directions @ by_theta).T
        fitted = replace(fitted, periods=Periods(start.periods.codes, shocks.spread, by_period))
        null = replace(null, periods=replace(null.periods, spread=shocks.spread))
    return ThetaEstimate(
        fitted,
        float(fitted.theta[own][0]),
        float(np.sqrt(theta_covariance(fitted)[0, 0])),
        _residual_inclusion(plain, null_coef, null),
        at,
        fitted.take(rows[identified.rows]),
    )


def with_theta_columns(sample: Sample, design: Design, coef: Vector) -> Linearised:
    """A corrected fit, linearised in its coefficients and then in its own θ."""
    assert isinstance(sample.correction, ControlFunction)
    for column in sample.correction.theta_columns():
        design, coef = design.with_column(column), np.append(coef, 0.0)
    return sample.linearise(design, coef)


def _search(
    plain: Linearised, coef: Vector, correction: ControlFunction
) -> tuple[ControlFunction, Linearised]:
    own, design = correction.own, plain.design
    longest, last = 0.5, np.zeros_like(correction.theta[own])
    while True:
        sample = replace(plain.sample, correction=correction)
        coef = minimise(sample.objective(design), start=coef).coef
        at = with_theta_columns(sample, design, coef)
        step = at.bread[design.width :] @ at.design.rmatvec(at.score)
        longest *= 0.5 if step @ last < 0 else 0.95  # so the search always ends
        step *= longest / max(np.abs(step).max(), longest)
        theta = correction.theta.copy()
        theta[own] = np.clip(theta[own] + step, -THETA_LIMIT, THETA_LIMIT)
        last = (theta - correction.theta)[own]
        if np.abs(last).max() < _SETTLED:
            return correction, at
        correction = replace(correction, theta=theta)


def _influence(at: Linearised, directions: Matrix, customers: int) -> Matrix:
    """Each customer's share of the error, with the sandwich's small-sample corrections."""
    meat, columns = at.meat().matrix, []
    for direction in directions:
        own = np.bincount(at.sample.customers, at.score * at.design.matvec(direction), customers)
        columns.append(own * np.sqrt(max(direction @ meat @ direction, 0) / (own @ own or 1)))
    return np.column_stack(columns)


def _residual_inclusion(plain: Linearised, coef: Vector, correction: ControlFunction) -> float:
    """The score test of S − π as a regressor. At θ = 0 the first stage's error does not matter."""
    augmented = plain.design.with_column(ndtr(-(correction.index + correction.by_role()[0])))
    at = plain.sample.linearise(augmented, np.append(coef, 0.0))
    meat = at.meat().matrix
    if correction.periods is not None:
        shocks = correction.periods.spread * correction.periods.totals(augmented, at.weight)
        meat = meat + shocks @ shocks.T
    step, variance = at.bread[-1:] @ augmented.rmatvec(at.score), at.bread[-1] @ meat @ at.bread[-1]
    return float(two_sided(step, np.sqrt([max(variance, 0)]))[0])
