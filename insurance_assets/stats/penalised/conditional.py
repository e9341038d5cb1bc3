"""Exact inference given what the elastic net selected.

At the penalised fit, s = Gβ + X′u is about normal with covariance Ω, and the quadratic elastic net
in (G, s) has the same solution. For a target t = η′s, the part of s that is independent of t is
held fixed, and s moves along Ωη. The solution is piecewise linear in t, so the values of t that
give the same selection are a union of intervals, and t is a normal truncated to them.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from insurance_assets.errors import FitError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.kernels import compiled
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value, invert, two_sided
from insurance_assets.stats.glm.solver import minimise
from insurance_assets.stats.penalised.elastic_net import ElasticNet, fold_threads
from insurance_assets.stats.penalised.revalidation import Choice, Revalidation

Condition = Literal["selected", "active_set"]

# The path is followed this many standard errors past the estimate and past zero. Beyond that the
# normal density underflows, and the last piece is taken to go on for ever.
_REACH = 40.0
_OFFSETS = np.sinh(np.linspace(-11, 11, 45))  # an interval's end past these is taken as infinite


@dataclass(frozen=True)
class Tests:
    """For the terms at `positions`, in step coding, with slopes per unit."""

    positions: Index
    coef: Vector
    std_error: Vector
    lower: Vector
    upper: Vector
    p_value: Vector


def conditional_tests(
    net: ElasticNet,
    alpha: float,
    coef: Vector,
    condition: Condition,
    confidence: float,
    choice: Choice | None = None,
) -> Tests:
    """Test each selected term. Those with few claims have no normal score, and are left out.

    Given only that the term was `selected`, the target is its coefficient in the full model.
    Given the whole `active_set`, it is its coefficient in the selected model.
    The first allows for the `choice` of the penalty; the second takes the penalty as fixed.
    """
    coef, (l1, ridge) = coef[net.free], net.strengths(alpha)
    at = net.sample.linearise(net.design, coef)
    robust = at.meat()
    meat = robust.matrix
    statistic = at.gram @ coef + net.design.rmatvec(at.score)
    active = (coef != 0) | (l1 == 0)
    lasso = _Lasso(_swept(at.gram + np.diag(ridge), active), statistic, l1, np.sign(coef), active)

    model = active if condition == "active_set" else np.ones_like(active)
    targets = np.zeros_like(meat)
    targets[np.ix_(model, model)] = invert(at.gram[np.ix_(model, model)])
    claims = net.design.rmatvec(net.sample.y)
    positions = np.flatnonzero(net.free)
    tested = np.flatnonzero(
        active & (l1 > 0) & (claims != 0) & ~at.too_thin_for_normal(robust.pooled)
    )
    revalidation = None
    if choice and condition == "selected" and len(tested):
        revalidation = Revalidation.of(net, choice, at, coef, robust.dispersion)

    def test(j: int) -> tuple[float, ...]:
        error = np.sqrt(targets[j] @ meat @ targets[j])
        z, direction = targets[j] @ statistic / error, meat @ targets[j] / error
        watched = np.arange(len(coef)) == j if condition == "selected" else l1 > 0
        down = z - lasso.follow(-direction, watched, _REACH + max(z, 0))
        up = z + lasso.follow(direction, watched, _REACH + max(-z, 0))
        region = np.vstack([down[:, ::-1], up])
        if revalidation:
            region = revalidation.narrow(region, z, j, direction)
        lower, upper, p_value = truncated_normal_test(z, region, confidence)
        unit = error / net.sample.terms.terms[positions[j]].scale
        return z * unit, unit, lower * unit, upper * unit, p_value

    with fold_threads(len(net.sample)) as pool:
        results = np.reshape(list(pool.map(test, tested)), (len(tested), 5))
    return Tests(positions[tested], *results.T)


def refit_tests(sample: Sample, selected: Mask, confidence: float) -> Tests:
    """Ordinary tests in the selected model: valid only on rows that did not select it."""
    kept = selected | ~sample.terms.penalised
    kept[kept] = independent_terms(sample.step_design.select(kept))
    design = sample.step_design.select(kept)
    coef = minimise(sample.objective(design)).coef
    at = sample.linearise(design, coef)
    scale = np.array([term.scale for term in sample.terms])[kept]
    robust = at.meat()
    tested = sample.terms.penalised[kept] & (design.rmatvec(sample.y) != 0)
    tested &= ~at.too_thin_for_normal(robust.pooled)
    error = (np.sqrt(np.diagonal(at.bread @ robust.matrix @ at.bread)) / scale)[tested]
    coef, margin = (coef / scale)[tested], critical_value(confidence) * error
    return Tests(
        np.flatnonzero(kept)[tested],
        coef,
        error,
        coef - margin,
        coef + margin,
        two_sided(coef, error),
    )


def truncated_normal_test(
    z: float, region: Matrix, confidence: float
) -> tuple[float, float, float]:
    """The interval for the mean, and the p-value for zero, of a unit normal seen in `region`."""
    below = np.minimum(region[region[:, 0] < z], z)
    above = np.maximum(region[region[:, 1] > z], z)

    def log_odds_above(means: Vector) -> Vector:
        return _log_mass(above, means) - _log_mass(below, means)

    def mean_at(odds: float) -> float:
        """The odds rise with the mean, so each grid brackets the answer for a finer one."""
        grid = z + _OFFSETS
        for _ in range(3):
            found = log_odds_above(grid)
            k = int(np.argmax(found >= odds))
            if not k:
                return np.copysign(np.inf, odds)
            ends, values = grid[k - 1 : k + 1], found[k - 1 : k + 1]
            grid = np.linspace(ends[0], ends[1], 33)
        return float(np.interp(odds, values, ends))

    tail, at_zero = special.logit((1 - confidence) / 2), log_odds_above(np.zeros(1))[0]
    return mean_at(tail), mean_at(-tail), float(2 * special.expit(-abs(at_zero)))


def _log_mass(intervals: Matrix, means: Vector) -> Vector:
    """The log of each unit normal's mass, from whichever tail keeps its digits."""
    ends = intervals - means[:, None, None]
    logs = special.log_ndtr(np.where(ends[..., :1] > 0, -ends[..., ::-1], ends))
    with np.errstate(divide="ignore"):
        masses = logs[..., 1] + np.log(-np.expm1(logs[..., 0] - logs[..., 1]))
    return np.logaddexp.reduce(masses, axis=1)


def _swept(matrix: Matrix, active: Mask) -> Matrix:
    swept = matrix.copy()
    for j in np.flatnonzero(active):
        _sweep(swept, int(j), 1.0)
    return swept


@compiled
def _sweep(matrix: Matrix, j: int, sign: float) -> None:
    """Move term j into (1) or out of (−1) the block that is held as minus its inverse."""
    pivot, row = matrix[j, j], matrix[j].copy()
    for a in range(len(row)):
        share = row[a] / pivot
        for b in range(len(row)):
            matrix[a, b] -= share * row[b]
    for a in range(len(row)):
        matrix[a, j] = matrix[j, a] = sign * row[a] / pivot
    matrix[j, j] = -1 / pivot


@dataclass(frozen=True)
class _Lasso:
    """The quadratic elastic net at the observed s, its matrix swept on the selected terms."""

    swept: Matrix
    statistic: Vector
    l1: Vector
    signs: Vector
    selected: Mask

    def follow(self, direction: Vector, watched: Mask, reach: float) -> Matrix:
        """The stretches of τ ≥ 0 over which s + τ·direction selects the watched terms as s does."""
        swept, signs, active = self.swept.copy(), self.signs.copy(), self.selected.copy()
        stretches: list[list[float]] = []
        position = 0.0
        for _ in range(100 * len(signs)):
            end, term, sign = _next_knot(swept, self.statistic, direction, self.l1, signs, active)
            end = max(end, position) if end < reach else np.inf
            if np.array_equal(active[watched], self.selected[watched]):
                if stretches and stretches[-1][1] == position:
                    stretches[-1][1] = end
                else:
                    stretches.append([position, end])
            if end == np.inf:
                return np.array(stretches)
            _sweep(swept, term, -1.0 if active[term] else 1.0)
            active[term], signs[term], position = not active[term], sign, end
        raise FitError("The selection path did not end. Remove terms that nearly repeat others.")


@compiled
def _next_knot(
    swept: Matrix,
    statistic: Vector,
    direction: Vector,
    l1: Vector,
    signs: Vector,
    active: Mask,
) -> tuple[float, int, float]:
    """Where the next term enters or leaves, which it is, and its new sign.

    One product with the swept matrix gives the active terms' coefficients and the others' pull.
    """
    level = -(swept @ ((statistic - l1 * signs) * active))
    rate = -(swept @ (direction * active))
    noise = 1e-10 * np.abs(direction).max()
    first, term, sign = np.inf, -1, 0.0
    for j in range(len(l1)):
        if l1[j] == 0:
            continue
        if active[j]:
            moving = rate[j] * signs[j] < noise * swept[j, j]
            when, new = (-level[j] / rate[j] if moving else np.inf), 0.0
        else:
            speed = rate[j] + direction[j]
            new = np.sign(speed)
            when = (new * l1[j] - level[j] - statistic[j]) / speed if abs(speed) > noise else np.inf
        if when < first:
            first, term, sign = when, j, new
    return first, term, sign
