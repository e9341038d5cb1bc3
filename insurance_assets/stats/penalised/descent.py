"""One set of rows' way down the path of penalties, gathering corners as it goes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from insurance_assets.errors import FitError
from insurance_assets.stats.arrays import Index, Mask, Vector, sum_by
from insurance_assets.stats.credibility.field import Field
from insurance_assets.stats.glm.losses import Loss, glm_loss
from insurance_assets.stats.glm.quadratic import solve_signed_lasso
from insurance_assets.stats.glm.solver import Objective, Penalty, Point, Solution, damped, minimise
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.crossed import Corners, Crossed, Curvature, by_pair
from insurance_assets.stats.penalised.problem import SMOOTHING, Problem, TariffFit

# A corner's score includes what the penalty left of both main effects, so it must pass by a margin.
_ENTRY = 1.5
_ROUNDS = 2  # of search at each penalty; what they miss is found at the next
# Both in half the deviance of one claim. The step that they leave is still taken.
_ON_THE_WAY, _SETTLED = 0.25, 1e-3
_FEW_CLAIMS = 1000  # a smaller book has those tolerances cut in proportion
_MAX_SWEEPS = 1000  # between the GLM and the credibility levels; tens are usual
_LONGEST_STEP = 1.0  # in a credibility level: a Newton step overshoots on a log scale
# A pair whose z is this far short of opening a table waits until the penalty has fallen so far.
_FAR_SHORT, _WAIT = 1.0, 0.4


@dataclass(frozen=True)
class State:
    """A fit. `coef` has the problem's free terms, and then the corners."""

    coef: Vector
    corners: Corners = ()
    effects: Mapping[str, Vector] = field(default_factory=dict)

    @property
    def main(self) -> int:
        return len(self.coef) - len(self.corners)

    def select(self, keep: Mask) -> Self:
        corners = tuple(compress(self.corners, keep[self.main :]))
        return replace(self, coef=self.coef[keep], corners=corners)

    def outside(self, *pairs: Pair) -> Mask:
        """The terms that are in none of these pairs' tables."""
        return np.array([True] * self.main + [pair not in pairs for pair, _ in self.corners])

    def fit(self, problem: Problem) -> TariffFit:
        coef = np.zeros(len(problem.sample.terms))
        coef[problem.free], values = self.coef[: self.main], self.coef[self.main :]
        tables = {
            pair: problem.grids[pair].table([self.corners[k][1] for k in own], values[own])
            for pair, own in by_pair(self.corners).items()
            if values[own].any()
        }
        return TariffFit(problem.sample.terms, coef, tables, self.effects)


@dataclass(frozen=True)
class Iterate:
    """A fit, with what the next one starts from.

    `point` is the last that was evaluated, a short step from the fit. `waiting` has the penalty
    under which a pair with no table is next looked at.
    """

    state: State
    point: Point
    curvature: Curvature
    waiting: Mapping[Pair, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """Some of a problem's rows, with like ones pooled. `share` is theirs of the total weight."""

    problem: Problem
    design: Crossed
    weight: Vector
    offset: Vector | None
    loss: Loss
    share: float

    @classmethod
    def of(cls, problem: Problem, first: Index, rows: Index) -> Self:
        """Each row joins the `first` that is like it, which changes the loss by a constant."""
        sample = problem.sample
        weight = sum_by(first[rows], sample.fit_weight[rows])
        kept = np.flatnonzero(weight)
        y = sum_by(first[rows], (sample.fit_weight * sample.y)[rows])[kept] / weight[kept]
        crossed = {name for pair in problem.grids for name in pair}
        codes: dict[str, Index] = {
            name: problem.columns[name][kept].astype(np.uint8) for name in crossed
        }
        codes |= {name: c.codes[kept] for name, c in problem.credibility.items()}
        return cls(
            problem,
            Crossed(problem.design.take(kept), problem.grids, codes),
            weight[kept],
            None if sample.offset is None else sample.offset[kept],
            glm_loss(y, weight[kept], sample.power),
            weight.sum() / sample.fit_weight.sum(),
        )

    @cached_property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    def objective(self, state: State) -> Objective:
        offset = self.offset
        for name, effects in state.effects.items():
            offset = effects[self.design.codes[name]] + (0 if offset is None else offset)
        return Objective(replace(self.design, corners=state.corners), self.loss, offset)

    def start(self, state: State) -> Iterate:
        objective = self.objective(state)
        point = objective.at(state.coef)
        return Iterate(state, point, self._curvature(objective, point))

    def without(self, at: Iterate, pair: Pair, alpha: float) -> State:
        """The fit with one table taken out.

        The other terms first take up what they can of it, on the quadratic approximation.
        """
        keep, gram = at.state.outside(pair), at.curvature.gram
        state, curvature = at.state.select(keep), at.curvature.select(keep)
        target = at.point.gradient + gram @ at.point.coef
        l1, ridge, signs = self._weights(state, alpha)
        matrix = damped(curvature.gram) + np.diag(ridge)
        near = solve_signed_lasso(matrix, target[keep], l1, signs, state.coef)[0]
        start = Iterate(replace(state, coef=near), self.objective(state).at(near), curvature)
        return self.refit(start, alpha, rough=True).state

    def advance(self, at: Iterate, alpha: float, fields: Mapping[str, Field]) -> Iterate:
        """The fit at the next penalty, with the corners that it lets in."""
        at = self.refit(_pruned(at), alpha, rough=True)
        if fields:
            at = self.refit(self._sweep(at, fields)[0], alpha, rough=True)
        for _ in range(_ROUNDS if self.problem.grids else 0):
            known, at = at.state.corners, self._grown(at, alpha)
            if at.state.corners == known:
                break
            at = self.refit(at, alpha, rough=True)
        return at

    def refit(self, at: Iterate, alpha: float, *, rough: bool = False) -> Iterate:
        """The minimum with these corners, and with the credibility levels held."""
        objective, curvature = self.objective(at.state), at.curvature
        if curvature.is_stale(at.point.eta):
            curvature = self._curvature(objective, at.point)
        solution = minimise(
            objective,
            self._penalty(at.state, alpha),
            Solution(at.state.coef, at.point, damped(curvature.gram)),
            self._negligible(_ON_THE_WAY if rough else _SETTLED) / self.loss.scale,
        )
        state = replace(at.state, coef=solution.coef)
        return Iterate(state, solution.point, curvature, at.waiting)

    def settle(
        self, at: Iterate, alpha: float, fields: Mapping[str, Field], *, rough: bool = False
    ) -> Iterate:
        """The minimum with these corners, over the credibility levels too."""
        for _ in range(_MAX_SWEEPS):
            at, gain = self._sweep(at, fields) if fields else (at, 0.0)
            at = self.refit(at, alpha, rough=rough)
            if gain <= self._negligible(_ON_THE_WAY if rough else _SETTLED):
                return at
        raise FitError(
            f"The levels of {', '.join(map(repr, fields))} did not settle. Look for another factor "
            "that says the same thing."
        )

    def _negligible(self, claims: float) -> float:
        """As a fall in the loss. With few claims, even one of them is much of all there is."""
        return claims * min(self.problem.one_claim, self.loss.scale / _FEW_CLAIMS)

    def _curvature(self, objective: Objective, point: Point) -> Curvature:
        weight = self.loss.curvature(point.eta)
        return Curvature(point.eta, weight, objective.design.gram(weight))

    def _sweep(self, at: Iterate, fields: Mapping[str, Field]) -> tuple[Iterate, float]:
        """A Newton step in each credibility factor's levels, and the fall that they promised."""
        coef, effects, gain = at.state.coef.copy(), dict(at.state.effects), 0.0
        eta = self.objective(at.state).predictor(coef)
        for name, prior in fields.items():
            codes, size = self.design.codes[name], len(effects[name])
            score = sum_by(codes, self.loss.evaluate(eta)[1], size)
            weight = sum_by(codes, self.loss.curvature(eta), size)
            step, shift, promised = prior.newton_step(effects[name], score, weight)
            share = _LONGEST_STEP / max(np.abs(step + shift).max(), _LONGEST_STEP)
            effects[name], gain = effects[name] + share * step, gain + promised
            coef[0] += share * shift
            eta += (share * (step + shift))[codes]
        state = replace(at.state, coef=coef, effects=effects)
        value, score = self.loss.evaluate(eta)
        point = Point(coef, eta, value, self.objective(state).design.rmatvec(score))
        return replace(at, state=state, point=point), gain

    def _grown(self, at: Iterate, alpha: float) -> Iterate:
        """With each pair's best corner, where its score passes the penalty and there is room."""
        problem, state, waiting = self.problem, at.state, dict(at.waiting)
        score, held = self.loss.evaluate(at.point.eta)[1], by_pair(state.corners)
        room, entry = len(held) < problem.tables, _ENTRY * problem.l1_ratio * self.total_weight
        found = []
        for pair, grid in problem.grids.items():
            if pair in held or (room and alpha < waiting.get(pair, np.inf)):
                scores = grid.sums(self.design.cells(pair), score)
                corner, size = grid.best(scores, [state.corners[k][1] for k in held.get(pair, ())])
                if size > entry * alpha:
                    found.append((size, pair, corner, scores))
                else:  # a score seldom doubles while the penalty falls
                    waiting[pair] = min(alpha, 2 * size / entry)
        if room and any(pair not in held for _, pair, *_ in found):
            spread = self.weight * np.exp((2 - problem.sample.power) * at.point.eta), score**2
        corners, gradient = state.corners, at.point.gradient
        for _, pair, corner, scores in sorted(found, key=lambda each: -each[0]):
            if pair not in held:
                if not room:
                    continue
                grid = problem.grids[pair]
                weights, squares = (grid.sums(self.design.cells(pair), each) for each in spread)
                evidence = grid.evidence(scores, weights, squares, problem.one_claim)
                short = problem.threshold(grid) - evidence
                if short > 0:
                    waiting[pair] = alpha * (_WAIT if short > _FAR_SHORT else 1)
                    continue
                room = False  # the next pair may only repeat this one, which a refit will show
            corners, gradient = (*corners, (pair, corner)), np.append(gradient, scores[corner])
        added = 0, len(corners) - len(state.corners)
        return Iterate(
            replace(state, coef=np.pad(state.coef, added), corners=corners),
            replace(at.point, coef=np.pad(at.point.coef, added), gradient=gradient),
            at.curvature.extended(replace(self.design, corners=corners)),
            waiting,
        )

    def _penalty(self, state: State, alpha: float) -> Penalty:
        return Penalty(*self._weights(state, alpha))

    def _weights(self, state: State, alpha: float) -> tuple[Vector, Vector, Vector]:
        """The lasso weights, the ridges and the signs."""
        problem, strength = self.problem, alpha * self.total_weight
        signs = [problem.grids[pair].sign(corner) for pair, corner in state.corners]
        lasso = np.full(len(signs), strength * problem.l1_ratio)
        ridge = strength * problem.ridge + self.share * problem.prior
        return (
            np.concatenate([strength * problem.lasso, lasso]),
            np.concatenate([ridge, SMOOTHING * lasso]),
            np.concatenate([problem.signs, signs]),
        )


def _pruned(at: Iterate) -> Iterate:
    """Without the corners that the lasso has put back to zero."""
    keep = (at.state.coef != 0) | (at.point.coef != 0)
    keep[: at.state.main] = True
    point = replace(at.point, coef=at.point.coef[keep], gradient=at.point.gradient[keep])
    return Iterate(at.state.select(keep), point, at.curvature.select(keep), at.waiting)
