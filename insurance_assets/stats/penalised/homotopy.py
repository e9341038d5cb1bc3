"""The solution of a quadratic elastic net, followed as its statistic s moves along a line.

It minimises ½β′Mβ − s′β + Σ λ|β|, and is piecewise linear in s (Osborne, Presnell and Turlach
2000). At each knot a term enters or leaves, which is a principal pivot of a tableau. Pivots are
kept in product form, so the kth costs kp and not p², and one tableau serves every direction.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from insurance_assets.errors import FitError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.kernels import compiled
from insurance_assets.stats.glm.sandwich import invert

_ROUNDING = 1e-10  # of the fastest term's speed: a slower term is standing still
_KNOTS_A_TERM = 100  # a term enters and leaves a few times at most, unless rounding makes it cycle


@dataclass(frozen=True)
class Homotopy:
    """A solution, from which to set out.

    A term's *value* is its coefficient if it is active, and its gradient s − Mβ if not. The other
    of the two is held: at ±λ, or at zero.

    Attributes
    ----------
    tableau : ndarray
        Row j has the derivatives of all the values in what is held of term j.
    curvature : ndarray
        The diagonal of M.
    values, l1, signs : ndarray
        The values, λ and the signs of the coefficients.
    active : ndarray of bool
        The terms that are selected, or not penalised.
    """

    tableau: Matrix
    curvature: Vector
    values: Vector
    l1: Vector
    signs: Vector
    active: Mask

    @classmethod
    def of(cls, matrix: Matrix, statistic: Vector, l1: Vector, coef: Vector) -> Self:
        """`coef` is the solution, of which only the signs are used."""
        active = (coef != 0) | (l1 == 0)
        inside, outside = np.flatnonzero(active), np.flatnonzero(~active)
        rows = matrix.take(inside, 0)
        inverse, border = invert(rows.take(inside, 1)), rows.take(outside, 1)
        shares = inverse @ border
        schur = matrix.take(outside, 0).take(outside, 1) - border.T @ shares
        order = np.argsort(np.concatenate([inside, outside]))
        tableau = np.block([[-inverse, shares], [-shares.T, -schur]]).take(order, 0).take(order, 1)
        pull = statistic - l1 * np.sign(coef)
        values = pull * ~active - (pull * active) @ tableau
        return cls(tableau, np.diagonal(matrix).copy(), values, l1, np.sign(coef), active)

    def rates(self, directions: Matrix) -> Matrix:
        """For each row of directions, how fast the values move before the first knot."""
        return directions * ~self.active - directions[:, self.active] @ self.tableau[self.active]

    def stretches(self, rate: Vector, watched: Mask, reach: float) -> Matrix:
        """The stretches of τ ≥ 0 over which the watched terms are selected as they are at zero.

        The last piece within `reach` is taken to go on for ever.
        """
        knots, terms, _ = self._walk(rate, np.array([reach]))
        changed: set[int] = set()
        ends = [0.0]
        for knot, term in zip(knots[watched[terms]], terms[watched[terms]], strict=True):
            was_same = not changed
            changed ^= {term}
            if was_same or not changed:
                ends.append(knot)
        return np.reshape(ends if changed else [*ends, np.inf], (-1, 2))

    def coefficients(self, rate: Vector, distances: Vector) -> Matrix:
        """The solution at each distance, forwards or backwards."""
        coefs = np.empty((len(distances), len(rate)))
        order = np.argsort(np.abs(distances))
        backwards = distances[order] < 0
        for sign, own in ((1, order[~backwards]), (-1, order[backwards])):
            if len(own):
                coefs[own] = self._walk(sign * rate, sign * distances[own])[2]
        return coefs

    def _walk(self, rate: Vector, stops: Vector) -> tuple[Vector, Index, Matrix]:
        start = self.values, self.signs, self.active
        knots, terms, coefs = _walk(self.tableau, self.curvature, self.l1, *start, rate, stops)
        if len(coefs) < len(stops):
            raise FitError(
                "The selection path did not end. Remove terms that nearly repeat others."
            )
        return knots, terms, coefs


@compiled
def _walk(
    tableau: Matrix,
    curvature: Vector,
    l1: Vector,
    values: Vector,
    signs: Vector,
    active: Mask,
    rate: Vector,
    stops: Vector,
) -> tuple[Vector, Index, Matrix]:
    """The knots up to the last stop, the term of each, and the coefficients at each stop."""
    values, signs, active, rate = values.copy(), signs.copy(), active.copy(), rate.copy()
    size, most = len(l1), _KNOTS_A_TERM * len(l1)
    knots, terms, coefs = np.empty(most), np.empty(most, np.intp), np.empty((len(stops), size))
    pivots = [rate for _ in range(0)]  # empty, of a type that numba can tell
    noise, position, reached = 0.0, 0.0, 0
    for j in range(size):
        noise = max(noise, _ROUNDING * abs(rate[j]) * (curvature[j] if active[j] else 1.0))
    while len(pivots) < most:
        ahead, term = _next_knot(values, rate, l1, signs, active, curvature, noise)
        while reached < len(stops) and stops[reached] <= position + ahead:
            for j in range(size):
                coefs[reached, j] = (values[j] + (stops[reached] - position) * rate[j]) * active[j]
            reached += 1
        if reached == len(stops):
            break
        position += ahead
        for j in range(size):
            values[j] += ahead * rate[j]
        if active[term]:
            values[term] = l1[term] * signs[term]
        else:
            values[term], signs[term] = 0.0, np.sign(rate[term])
        active[term] = not active[term]
        column = tableau[term].copy()
        for k in range(len(pivots)):
            if terms[k] == term:
                column[:] = 0.0
                column[term] = -1.0
            _pivot(column, pivots[k], terms[k])
        _pivot(rate, column, term)
        knots[len(pivots)], terms[len(pivots)] = position, term
        pivots.append(column)
    return knots[: len(pivots)], terms[: len(pivots)], coefs[:reached]


@compiled
def _next_knot(
    values: Vector,
    rate: Vector,
    l1: Vector,
    signs: Vector,
    active: Mask,
    curvature: Vector,
    noise: float,
) -> tuple[float, int]:
    """How far it is until a coefficient reaches zero or a gradient ±λ, and whose it is."""
    first, term = np.inf, -1
    for j in range(len(l1)):
        if active[j]:
            speed, room = -rate[j] * signs[j] * curvature[j], values[j] * signs[j] * curvature[j]
        else:
            speed, room = abs(rate[j]), l1[j] - values[j] * np.copysign(1.0, rate[j])
        if room < first * speed and speed > noise and l1[j] > 0:
            first, term = room / speed, j
    return max(first, 0.0), term


@compiled
def _pivot(derivatives: Vector, column: Vector, term: int) -> None:
    """Restate the values' derivatives once a term's value and what is held of it change places."""
    share = derivatives[term] / column[term]
    for j in range(len(column)):
        derivatives[j] -= share * column[j]
    derivatives[term] = -share
