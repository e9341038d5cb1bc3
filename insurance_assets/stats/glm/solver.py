"""The one IRLS: proximal Newton on loss(Xβ + offset) + ½β′Pβ + Σ λ|β|."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from insurance_assets.errors import FitError
from insurance_assets.stats import blocks
from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.arrowhead import WIDE
from insurance_assets.stats.glm.losses import Loss, RowLoss
from insurance_assets.stats.glm.quadratic import solve_signed_lasso
from insurance_assets.stats.glm.sandwich import solve

TOLERANCE = 1e-13
"""Of the loss's scale: a gain too small to check. The step that offers it is taken on trust."""

_MAX_STEPS = 200  # Newton needs about ten; a level with no claims falls by one a step
_ROUNDING = 1e-12  # of the loss's scale: a sum over millions of rows is no more exact


@dataclass(frozen=True)
class Penalty:
    """`l1` is λ for each term, and `quadratic` the matrix P, or its diagonal if that is all.

    `signs` holds 1 or −1 for a term with λ > 0 that may not take the other sign, and else 0.
    """

    l1: Vector | None = None
    quadratic: Matrix | None = None
    signs: Vector | None = None

    def __call__(self, coef: Vector) -> float:
        lasso = 0.0 if self.l1 is None else self.l1 @ np.abs(coef)
        return float(lasso + coef @ self.gradient(coef) / 2)

    def gradient(self, coef: Vector) -> Vector:
        """Pβ."""
        if self.quadratic is None:
            return np.zeros(len(coef))
        return self.quadratic * coef if self.quadratic.ndim == 1 else self.quadratic @ coef

    def added_to(self, hessian: Matrix) -> Matrix:
        if self.quadratic is None:
            return hessian
        if self.quadratic.ndim == 1:
            return _plus_diagonal(hessian, self.quadratic)
        return hessian + self.quadratic


@dataclass(frozen=True)
class Point:
    """The loss and X′u at some coefficients."""

    coef: Vector
    eta: Vector
    value: float
    gradient: Vector


@dataclass(frozen=True)
class Solution:
    """The minimiser, with the last point and a rough Hessian, to start a nearby problem from."""

    coef: Vector
    point: Point
    hessian: Matrix


class ModelMatrix(Protocol):
    """What the solver asks of a design."""

    @property
    def width(self) -> int:
        """The number of terms."""

    def matvec(self, coef: Vector) -> Vector:
        """Xβ."""

    def rmatvec(self, values: Vector) -> Vector:
        """X′v."""

    def gram(self, weight: Vector) -> Matrix:
        """X′WX."""


@dataclass(frozen=True)
class Objective:
    design: ModelMatrix
    loss: Loss
    offset: Vector | None = None

    def predictor(self, coef: Vector) -> Vector:
        eta = self.design.matvec(coef)
        if self.offset is not None:
            eta += self.offset
        return eta

    def at(self, coef: Vector) -> Point:
        eta = self.predictor(coef)
        with np.errstate(all="ignore"):  # a trial step may overflow; the line search rejects it
            value, score = self.loss.evaluate(eta)
            return Point(coef, eta, value, self.design.rmatvec(score))

    def hessian(self, point: Point) -> Matrix:
        return damped(self.design.gram(self.loss.curvature(point.eta)))

    def first_guess(self) -> Vector:
        coef = np.zeros(self.design.width)
        coef[0] = self.loss.start - (0.0 if self.offset is None else self.offset.mean())
        return coef


@dataclass(frozen=True)
class BlockObjective(Objective):
    """The same, a block of rows at a time, which is quicker and leaner. Its points have no η."""

    design: Design
    loss: RowLoss

    def at(self, coef: Vector) -> Point:
        def evaluate(rows: slice, eta: Vector) -> tuple[float, Vector]:
            if self.offset is not None:
                eta += self.offset[rows]
            return self.loss.part(rows).evaluate(eta)

        with np.errstate(all="ignore"):
            return Point(coef, np.empty(0), *self.design.through(coef, evaluate))

    def hessian(self, point: Point) -> Matrix:
        eta = self.predictor(point.coef)

        def in_place(rows: slice) -> None:
            eta[rows] = self.loss.part(rows).curvature(eta[rows])

        list(blocks.each(in_place, blocks.blocks(len(eta))))
        return damped(self.design.gram(eta))


def damped(gram: Matrix) -> Matrix:
    """X′WX, damped so that an empty or repeated term cannot make it singular.

    Damping shortens steps slightly and leaves the minimiser where it is.
    """
    diagonal = np.diagonal(gram)
    return _plus_diagonal(gram, 1e-11 * diagonal + 1e-15 * diagonal.max() + 1e-300)


def _plus_diagonal(matrix: Matrix, diagonal: Vector) -> Matrix:
    total = matrix.copy()
    np.fill_diagonal(total, np.diagonal(matrix) + diagonal)
    return total


def minimise(
    objective: Objective,
    penalty: Penalty | None = None,
    start: Vector | Solution | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Step until the gain still on offer is under `tolerance` of the loss's scale.

    A Hessian costs several passes over the rows, so one is kept, and corrected by each step,
    while it goes on cutting that gain tenfold. Raises `FitError` rather than return an
    unconverged fit.
    """
    penalty = penalty or Penalty()
    if isinstance(start, Solution):
        point, hessian = start.point, start.hessian
    else:
        point = objective.at(objective.first_guess() if start is None else start)
        hessian = objective.hessian(point)
    enough = tolerance * objective.loss.scale
    previous_gain = np.inf
    for _ in range(_MAX_STEPS):
        goal, gain = _newton_goal(point, hessian, penalty)
        if gain > max(enough, previous_gain / 10):
            hessian = objective.hessian(point)
            goal, gain = _newton_goal(point, hessian, penalty)
        if gain <= enough:
            return Solution(goal, point, hessian)
        reached = _line_search(objective, penalty, point, goal, gain)
        point, hessian, previous_gain = reached, _corrected(hessian, point, reached), gain
    raise FitError(
        f"The fit did not converge in {_MAX_STEPS} steps. Look for extreme values in the response "
        "or in a numeric factor, and for levels with almost no data."
    )


def _newton_goal(point: Point, hessian: Matrix, penalty: Penalty) -> tuple[Vector, float]:
    """The minimiser of the local quadratic, and the fall in the objective that it promises."""
    if not (np.isfinite(point.value) and np.isfinite(hessian[0, 0])):
        raise FitError("The fit overflowed. Look for extreme values in the response or weights.")
    matrix, gradient = penalty.added_to(hessian), point.gradient - penalty.gradient(point.coef)
    if penalty.l1 is None:
        step = solve(matrix, gradient)
        return point.coef + step, float(gradient @ step / 2)
    signs = np.zeros(len(gradient)) if penalty.signs is None else penalty.signs
    target = matrix @ point.coef + gradient
    goal, solved = solve_signed_lasso(matrix, target, penalty.l1, signs, point.coef)
    if not solved:
        raise FitError("The lasso step did not settle. Remove terms that repeat others.")
    step = goal - point.coef
    lasso = penalty.l1 @ (np.abs(goal) - np.abs(point.coef))
    return goal, float(gradient @ step - step @ matrix @ step / 2 - lasso)


def _corrected(hessian: Matrix, before: Point, after: Point) -> Matrix:
    """BFGS: the nearest Hessian that has the curvature which this step met.

    A large mismatch is rounding or a long step, and says nothing of the curvature here. A wide
    Hessian is left alone, since the correction would fill in its diagonal blocks.
    """
    if len(hessian) > WIDE:
        return hessian
    step, met = after.coef - before.coef, before.gradient - after.gradient
    expected = hessian @ step
    if not 0 < step @ expected / 2 < step @ met < 2 * step @ expected:
        return hessian
    added, removed = met / np.sqrt(step @ met), expected / np.sqrt(step @ expected)
    return hessian + np.outer(added, added) - np.outer(removed, removed)


def _line_search(
    objective: Objective, penalty: Penalty, point: Point, goal: Vector, gain: float
) -> Point:
    step = goal - point.coef
    share = min(1.0, objective.loss.longest_step / np.abs(step).max())
    current = point.value + penalty(point.coef) + _ROUNDING * objective.loss.scale
    for _ in range(50):
        trial = objective.at(goal if share == 1 else point.coef + share * step)
        if trial.value + penalty(trial.coef) <= current - 0.1 * share * gain:
            return trial
        share /= 2
    raise FitError("No step improves the fit, yet it has not converged. Look for extreme values.")
