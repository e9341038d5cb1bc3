"""Estimating Terza's control function: a probit for buying, then θ for each response."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.glm.debias import fit_unpenalised
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.losses import ProbitLoss, mills
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import invert, outer_scores, two_sided, wald_test
from insurance_assets.stats.glm.solver import Objective, Penalty, minimise

STRONG_INSTRUMENT = 10.0
"""The first-stage F from which instruments are trusted."""

THETA_LIMIT = 2.5
"""At this θ one standard deviation of hidden risk is a factor of 12; the data cannot tell more."""

# Keeps a segment that never binds, or always does, at a finite index. It weighs less than a row.
_PROBIT_RIDGE = 0.01


@dataclass(frozen=True)
class FirstStage:
    """The probit, with zeros for aliased terms. F is NaN without an instrument."""

    coef: Vector
    covariance: Matrix
    f_statistic: float


def fit_first_stage(
    design: Design, bound: Mask, instruments: Mask, clusters: Index | None = None
) -> FirstStage:
    """`instruments` marks their terms, which come last so that they are the ones found aliased."""
    keep = independent_terms(design)
    used, loss = design.select(keep), ProbitLoss(bound.astype(float))
    ridge = np.diag(np.where(np.arange(used.width) > 0, _PROBIT_RIDGE, 0.0))
    solution = minimise(Objective(used, loss), Penalty(quadratic=ridge), tolerance=1e-11)
    eta = solution.point.eta
    bread = invert(used.gram(loss.curvature(eta)) + ridge)
    meat = outer_scores(used, loss.evaluate(eta)[1], clusters) + ridge
    coef, covariance = np.zeros(design.width), np.zeros((design.width, design.width))
    coef[keep], covariance[np.ix_(keep, keep)] = solution.coef, bread @ meat @ bread
    tested = instruments & keep
    statistic, df, _ = wald_test(coef[tested], covariance[np.ix_(tested, tested)])
    strength = statistic / df if df else 0.0 if instruments.any() else np.nan
    return FirstStage(coef, covariance, strength)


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
) -> ControlFunction:
    """The correction with this response's θ taken as known. `design` is the probit's."""
    thetas = np.array([theta])
    influence, gradient = np.zeros((customers, 1)), np.zeros((1, design.width))
    if frequency is not None:
        thetas = np.append(frequency.theta, thetas)
        influence = np.hstack([frequency.influence, influence])
        gradient = np.vstack([frequency.gradient, gradient])
    index = design.matvec(first.coef)
    return ControlFunction(
        np.ones(len(index)), index, thetas, roles, design, first.covariance, influence, gradient
    )


@dataclass(frozen=True)
class ThetaEstimate:
    """A response's θ, and the test that it is zero."""

    correction: ControlFunction
    theta: float
    std_error: float
    p_value: float


def estimate_theta(sample: Sample, start: ControlFunction, rows: Index) -> ThetaEstimate:
    """Gauss–Newton on θ, whose column is the derivative of the offset: m(a + θ).

    `rows` are the sample's positions among the rows of `start`.
    """
    identified, coef, plain = fit_unpenalised(sample)
    used, design = plain.sample, plain.design
    correction = start.take(rows[identified.rows])
    p_value = _residual_inclusion(used, design, coef, correction)

    longest, last = 0.5, 0.0
    while True:
        shift, theta, _ = correction.roles @ correction.theta
        used = replace(used, correction=correction)
        coef = minimise(used.objective(design), start=coef).coef
        augmented = design.with_column(mills(correction.index + shift + theta))
        at = used.linearise(augmented, np.append(coef, 0.0))
        step = at.bread[-1] @ augmented.rmatvec(at.score)
        longest *= 0.5 if step * last < 0 else 0.95  # so the search always ends
        step = np.clip(theta + np.clip(step, -longest, longest), -THETA_LIMIT, THETA_LIMIT) - theta
        if abs(step) < 1e-6:
            break
        correction = replace(correction, theta=np.append(correction.theta[:-1], theta + step))
        last = step

    direction = at.bread[-1]
    own = np.bincount(used.customers, at.score * augmented.matvec(direction), len(start.influence))
    # The sandwich's small-sample corrections, carried over to the influence.
    variance = direction @ replace(at, sample=plain.sample).meat().matrix @ direction
    own *= np.sqrt(max(variance, 0) / (own @ own or 1))
    by_theta, by_probit = correction.slopes(augmented, at.weight)
    influence, gradient = start.influence.copy(), start.gradient.copy()
    influence[:, -1] = own + influence @ (direction @ by_theta)
    gradient[-1] = direction @ by_probit
    variance = influence[:, -1] @ influence[:, -1]
    variance += gradient[-1] @ start.first_stage_covariance @ gradient[-1]
    fitted = replace(start, theta=correction.theta, influence=influence, gradient=gradient)
    return ThetaEstimate(fitted, float(theta), float(np.sqrt(variance)), p_value)


def _residual_inclusion(
    sample: Sample, design: Design, coef: Vector, correction: ControlFunction
) -> float:
    """The score test of S − π as a regressor. At θ = 0 the first stage's error does not matter."""
    shift = (correction.roles @ correction.theta)[0]
    augmented = design.with_column(ndtr(-(correction.index + shift)))
    at = sample.linearise(augmented, np.append(coef, 0.0))
    step, variance = (
        at.bread[-1:] @ augmented.rmatvec(at.score),
        at.bread[-1] @ at.meat().matrix @ at.bread[-1],
    )
    return float(two_sided(step, np.sqrt([max(variance, 0)]))[0])
