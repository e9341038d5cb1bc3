"""The lasso on a quadratic: minimise ½β′Aβ − s′β + Σ λ|β|. Everything here is p × p."""

import numpy as np

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.kernels import compiled


@compiled
def solve_lasso(matrix: Matrix, target: Vector, l1: Vector, start: Vector) -> tuple[Vector, bool]:
    """The minimiser, and whether it was reached."""
    return solve_signed_lasso(matrix, target, l1, np.zeros(len(l1)), start)


@compiled
def solve_signed_lasso(
    matrix: Matrix, target: Vector, l1: Vector, signs: Vector, start: Vector
) -> tuple[Vector, bool]:
    """The same, where a penalised term with a sign of 1 or −1 may not take the other.

    A sweep of coordinate descent lets terms in. Descent alone crawls on step-coded factors, whose
    terms are nearly collinear, so the active terms are then solved for exactly.
    """
    coef = start.copy()
    size = len(coef)
    for sweep in range(200):
        slack = target - matrix @ coef
        entered = False
        for j in range(size):
            pull = slack[j] + matrix[j, j] * coef[j]
            excess = abs(pull) - l1[j]
            new = np.sign(pull) * excess / matrix[j, j] if excess > 1e-9 * l1[j] else 0.0
            if new * signs[j] < 0:
                new = 0.0
            entered |= coef[j] == 0 and new != 0 and l1[j] > 0
            if new != coef[j]:
                for k in range(size):
                    slack[k] -= matrix[j, k] * (new - coef[j])
                coef[j] = new
        if sweep and not entered:
            return coef, True
        while not _step_on_active_set(matrix, target, l1, coef):
            pass
    return coef, False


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
