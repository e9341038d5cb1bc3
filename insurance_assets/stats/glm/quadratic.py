"""The lasso on a quadratic: minimise ½β′Aβ − s′β + Σ λ|β|. Everything here is p × p."""

import numpy as np

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.kernels import compiled
from insurance_assets.stats.glm.arrowhead import WIDE, Blocked

_MAX_SWEEPS = 200  # each ends at the minimum for its terms, and under ten are usual
_ROUNDING = 1e-9  # of λ: a gradient that passes it by less lets no term in


def solve_lasso(matrix: Matrix, target: Vector, l1: Vector, start: Vector) -> tuple[Vector, bool]:
    """The minimiser, and whether it was reached."""
    return solve_signed_lasso(matrix, target, l1, np.zeros(len(l1)), start)


def solve_signed_lasso(
    matrix: Matrix, target: Vector, l1: Vector, signs: Vector, start: Vector
) -> tuple[Vector, bool]:
    """The same, where a penalised term with a sign of 1 or −1 may not take the other.

    A sweep of coordinate descent lets terms in. Descent alone crawls on step-coded factors, whose
    terms are nearly collinear, so the active terms are then solved for exactly.
    """
    solver = _solve_wide if len(l1) > WIDE else _solve_narrow
    return solver(matrix, target, l1, signs, start.copy())


@compiled
def _solve_narrow(
    matrix: Matrix, target: Vector, l1: Vector, signs: Vector, coef: Vector
) -> tuple[Vector, bool]:
    for sweep in range(_MAX_SWEEPS):
        if not _sweep(matrix, target - matrix @ coef, l1, signs, coef) and sweep:
            return coef, True
        while not _step_on_active_set(matrix, target, l1, coef):
            pass
    return coef, False


def _solve_wide(
    matrix: Matrix, target: Vector, l1: Vector, signs: Vector, coef: Vector
) -> tuple[Vector, bool]:
    blocked = Blocked.of(matrix)
    for sweep in range(_MAX_SWEEPS):
        if not _sweep(matrix, target - blocked.matvec(coef), l1, signs, coef) and sweep:
            return coef, True
        coef = _minimum_on_active_set(blocked, target, l1, coef)
    return coef, False


@compiled
def _sweep(matrix: Matrix, slack: Vector, l1: Vector, signs: Vector, coef: Vector) -> bool:
    """One pass of coordinate descent, given s − Aβ. True if a penalised term entered."""
    entered = False
    for j in range(len(coef)):
        pull = slack[j] + matrix[j, j] * coef[j]
        excess = abs(pull) - l1[j]
        new = np.sign(pull) * excess / matrix[j, j] if excess > _ROUNDING * l1[j] else 0.0
        if new * signs[j] < 0:
            new = 0.0
        entered |= coef[j] == 0 and new != 0 and l1[j] > 0
        if new != coef[j]:
            change, coef[j] = new - coef[j], new
            later, row = slack[j + 1 :], matrix[j, j + 1 :]
            for k in range(len(later)):
                later[k] -= row[k] * change
    return entered


def _minimum_on_active_set(matrix: Blocked, target: Vector, l1: Vector, coef: Vector) -> Vector:
    """The minimum with today's signs. Terms that cross zero all leave at once, if that gains."""

    def objective(at: Vector) -> float:
        return float(at @ (matrix.matvec(at) / 2 - target) + l1 @ np.abs(at))

    while True:
        goal = matrix.solve((coef != 0) | (l1 == 0), target - l1 * np.sign(coef), coef)
        crossing = np.flatnonzero((l1 > 0) & (goal * coef < 0))
        if not len(crossing):
            return goal
        shares = coef[crossing] / (coef - goal)[crossing]
        to_first = coef + shares.min() * (goal - coef)
        to_first[crossing[shares.argmin()]] = goal[crossing] = 0.0
        coef = min(goal, to_first, key=objective)


@compiled
def _step_on_active_set(matrix: Matrix, target: Vector, l1: Vector, coef: Vector) -> bool:
    """Move towards the minimum with today's signs. False if a term reached zero on the way."""
    active = np.flatnonzero((coef != 0) | (l1 == 0))
    count = len(active)
    if count == 0:
        return True
    block, goal = np.empty((count, count)), np.empty(count)
    for a, j in enumerate(active):
        goal[a] = target[j] - l1[j] * np.sign(coef[j])
        for b, k in enumerate(active):
            block[a, b] = matrix[j, k]
    root = np.linalg.cholesky(block)
    for a in range(count):
        for b in range(a):
            goal[a] -= root[a, b] * goal[b]
        goal[a] /= root[a, a]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            goal[a] -= root[b, a] * goal[b]
        goal[a] /= root[a, a]
    share, leaving = 1.0, -1
    for a, j in enumerate(active):
        if l1[j] > 0 and goal[a] * coef[j] < 0 and coef[j] / (coef[j] - goal[a]) < share:
            share, leaving = coef[j] / (coef[j] - goal[a]), int(j)
    for a, j in enumerate(active):
        coef[j] += share * (goal[a] - coef[j])
    if leaving >= 0:
        coef[leaving] = 0.0
    return leaving < 0
