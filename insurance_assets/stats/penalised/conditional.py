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

from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value, invert, two_sided
from insurance_assets.stats.glm.solver import minimise
from insurance_assets.stats.penalised.elastic_net import ElasticNet
from insurance_assets.stats.penalised.homotopy import Homotopy
from insurance_assets.stats.penalised.revalidation import Choice, Region, Revalidation
from insurance_assets.stats.threads import fold_threads

Condition = Literal["selected", "active_set"]

# The path is followed this many standard errors past the estimate and past zero. Beyond that the
# normal density underflows, and the last piece is taken to go on for ever.
_REACH = 40.0
_OFFSETS = np.sinh(np.linspace(-11, 11, 45))  # an interval's end past these is taken as infinite
_GRIDS, _GRID_POINTS = 3, 33  # the last is a thousandth as coarse, and as good as straight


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
    statistic = at.gram @ coef + net.design.rmatvec(at.score)
    homotopy = Homotopy.of(at.gram + np.diag(ridge), statistic, l1, coef)
    has_claims = net.design.rmatvec(net.sample.y) != 0
    tested = np.flatnonzero(
        homotopy.active & (l1 > 0) & has_claims & ~at.too_thin_for_normal(robust.pooled)
    )
    bread = at.bread
    if condition == "active_set":
        bread, model = np.zeros_like(bread), np.ix_(homotopy.active, homotopy.active)
        bread[model] = invert(at.gram[model])
    targets = bread[tested]
    directions = targets @ robust.matrix
    errors = np.sqrt(np.einsum("ij,ij->i", directions, targets))
    scores, directions = targets @ statistic / errors, directions / errors[:, None]

    def region_of(term: int, z: float, rate: Vector) -> Region:
        watched = np.arange(len(coef)) == term if condition == "selected" else l1 > 0
        down = z - homotopy.stretches(-rate, watched, _REACH + max(z, 0))
        up = z + homotopy.stretches(rate, watched, _REACH + max(-z, 0))
        return Region(term, z, np.vstack([down[::-1, ::-1], up]))

    with fold_threads(len(net.sample), len(coef)) as pool:
        each_term = pool.map(region_of, tested, scores, homotopy.rates(directions))
        regions = list(progress(each_term, "term", len(tested)))
        intervals = [region.intervals for region in regions]
        if choice and condition == "selected" and regions:
            revalidation = Revalidation.of(net, choice, at, coef, robust.dispersion)
            intervals = revalidation.narrow(regions, directions, pool)
    found = [
        truncated_normal_test(z, own, confidence) for z, own in zip(scores, intervals, strict=True)
    ]
    lower, upper, p_value = np.reshape(found, (len(tested), 3)).T
    positions = np.flatnonzero(net.free)[tested]
    unit = errors / np.array([term.scale for term in net.sample.terms])[positions]
    return Tests(positions, scores * unit, unit, lower * unit, upper * unit, p_value)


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
        for _ in range(_GRIDS):
            found = log_odds_above(grid)
            k = int(np.argmax(found >= odds))
            if not k:
                return np.copysign(np.inf, odds)
            ends, values = grid[k - 1 : k + 1], found[k - 1 : k + 1]
            grid = np.linspace(ends[0], ends[1], _GRID_POINTS)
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
