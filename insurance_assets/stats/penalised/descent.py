"""One set of rows' way down the path of penalties, gathering corners as it goes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from insurance_assets.errors import FitError
from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.credibility.field import Field
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Columns
from insurance_assets.stats.glm.losses import Loss, glm_loss
from insurance_assets.stats.glm.solver import Objective, Penalty, Solution, minimise
from insurance_assets.stats.penalised.corners import Corner, Pair
from insurance_assets.stats.penalised.problem import SMOOTHING, Problem, TariffFit

# A corner's score includes what the penalty left of both main effects, so it must pass by a margin.
_ENTRY = 1.5
_ROUNDS = 2  # of search at each penalty; what they miss is found at the next
_TOLERANCE = 1e-6  # of the loss's scale; the step that this leaves is still taken
_MAX_SWEEPS = 1000  # between the GLM and the credibility levels; tens are usual
_LONGEST_STEP = 1.0  # in a credibility level: a Newton step overshoots on a log scale


@dataclass(frozen=True)
class State:
    """A fit. `coef` has the problem's free terms, and then each pair's corners in turn."""

    coef: Vector
    corners: Mapping[Pair, tuple[Corner, ...]] = field(default_factory=dict)
    effects: Mapping[str, Vector] = field(default_factory=dict)

    def by_pair(self) -> tuple[Vector, dict[Pair, dict[Corner, float]]]:
        """The free terms' coefficients, and each corner's."""
        main = len(self.coef) - sum(map(len, self.corners.values()))
        rest = iter(self.coef[main:].tolist())
        return self.coef[:main], {
            p: {c: next(rest) for c in own} for p, own in self.corners.items()
        }

    def with_corners(self, values: Mapping[Pair, Mapping[Corner, float]]) -> Self:
        kept = {pair: own for pair, own in values.items() if own}
        coef = np.concatenate([self.by_pair()[0], *(list(own.values()) for own in kept.values())])
        return replace(self, coef=coef, corners={pair: tuple(own) for pair, own in kept.items()})

    def without(self, *pairs: Pair) -> Self:
        return self.with_corners({p: own for p, own in self.by_pair()[1].items() if p not in pairs})

    def fit(self, problem: Problem) -> TariffFit:
        main, values = self.by_pair()
        coef = np.zeros(len(problem.sample.terms))
        coef[problem.free] = main
        tables = {
            pair: problem.grids[pair].table(list(own), np.array(list(own.values())))
            for pair, own in values.items()
            if any(own.values())
        }
        return TariffFit(problem.sample.terms, coef, tables, self.effects)


@dataclass(frozen=True)
class Rows:
    """Some of a problem's rows, with like ones pooled. `share` is theirs of the total weight."""

    problem: Problem
    design: Design
    codes: Columns
    y: Vector
    weight: Vector
    offset: Vector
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
        codes = {name: problem.columns[name][kept].astype(np.uint8) for name in crossed}
        codes |= {name: c.codes[kept] for name, c in problem.credibility.items()}
        offset = np.zeros(len(kept)) if sample.offset is None else sample.offset[kept]
        loss = glm_loss(y, weight[kept], sample.power)
        share = weight.sum() / sample.fit_weight.sum()
        return cls(problem, problem.design.take(kept), codes, y, weight[kept], offset, loss, share)

    def predictor(self, state: State) -> Vector:
        """With the offsets."""
        fit = state.fit(self.problem)
        eta = self.design.matvec(fit.coef[self.problem.free]) + self._offset(state)
        for pair, table in fit.tables.items():
            eta += table[self._codes(pair)]
        return eta

    def advance(self, state: State, alpha: float, fields: Mapping[str, Field]) -> State:
        """The fit at the next penalty, with the corners that it lets in."""
        values = state.by_pair()[1]
        state = state.with_corners(
            {p: {c: v for c, v in own.items() if v} for p, own in values.items()}
        )
        state = self.refit(state, alpha, fields, settle=False)
        for _ in range(_ROUNDS):
            grown = self._grown(state, alpha)
            if grown is state:
                break
            state = self.refit(grown, alpha, {})
        return state

    def refit(
        self, state: State, alpha: float, fields: Mapping[str, Field], *, settle: bool = True
    ) -> State:
        """The minimum with these corners. Unless they `settle`, the fields take one step each."""
        design, penalty = self._design(state), self._penalty(state, alpha)
        objective = Objective(design, self.loss, self._offset(state))
        solution = minimise(objective, penalty, state.coef, _TOLERANCE)
        for _ in range(_MAX_SWEEPS):
            state, gain = replace(state, coef=solution.coef), 0.0
            if not fields:
                return state
            for name, prior in fields.items():
                state, promised = self._step(state, name, prior, objective.predictor(state.coef))
                objective, gain = replace(objective, offset=self._offset(state)), gain + promised
            start = Solution(state.coef, objective.at(state.coef), solution.hessian)
            solution = minimise(objective, penalty, start, _TOLERANCE)
            if not settle or gain < _TOLERANCE / 10 * self.loss.scale:
                return replace(state, coef=solution.coef)
        raise FitError(
            f"The levels of {', '.join(map(repr, fields))} did not settle. Look for another factor "
            "that says the same thing."
        )

    def _step(self, state: State, name: str, prior: Field, eta: Vector) -> tuple[State, float]:
        codes, effects = self.codes[name], state.effects[name]
        score = sum_by(codes, self.loss.evaluate(eta)[1], len(effects))
        weight = sum_by(codes, self.loss.curvature(eta), len(effects))
        step, shift, gain = prior.newton_step(effects, score, weight)
        share = _LONGEST_STEP / max(np.abs(step + shift).max(), _LONGEST_STEP)
        coef = np.concatenate([state.coef[:1] + share * shift, state.coef[1:]])
        return replace(
            state, coef=coef, effects={**state.effects, name: effects + share * step}
        ), gain

    def _grown(self, state: State, alpha: float) -> State:
        """With each pair's best corner, where its score passes the penalty and there is room."""
        problem = self.problem
        if not problem.grids:
            return state
        eta = self.predictor(state)
        score, values = self.loss.evaluate(eta)[1], state.by_pair()[1]
        room = len(values) < problem.tables
        found = []
        for pair, grid in problem.grids.items():
            if room or pair in values:
                scores = grid.sums(self._codes(pair), score)
                corner, size = grid.best(scores, state.corners.get(pair, ()))
                if size > _ENTRY * problem.l1_ratio * self._strength(alpha):
                    found.append((size, pair, corner, scores))
        weight = self.weight * np.exp((2 - problem.sample.power) * eta) if room else score
        for _, pair, corner, scores in sorted(found, key=lambda each: -each[0]):
            if pair not in values:
                if not room:
                    continue
                grid, codes = problem.grids[pair], self._codes(pair)
                spread = grid.sums(codes, weight), grid.sums(codes, score**2)
                if grid.evidence(scores, *spread, problem.one_claim) < problem.threshold(grid):
                    continue
                room = False  # the next pair may only repeat this one, which a refit will show
            values.setdefault(pair, {})[corner] = 0.0
        grown = state.with_corners(values)
        return grown if len(grown.coef) > len(state.coef) else state

    def _codes(self, pair: Pair) -> tuple[Index, Index]:
        return self.codes[pair[0]], self.codes[pair[1]]

    def _offset(self, state: State) -> Vector:
        return sum((e[self.codes[name]] for name, e in state.effects.items()), self.offset)

    def _design(self, state: State) -> Design:
        if not state.corners:
            return self.design
        blocks = [self.problem.grids[p].block(c, self._codes(p)) for p, c in state.corners.items()]
        tables = Design.of(len(self.y), blocks)
        return self.design.beside(tables.select(np.arange(tables.width) > 0))

    def _strength(self, alpha: float) -> float:
        return float(alpha * self.weight.sum())

    def _penalty(self, state: State, alpha: float) -> Penalty:
        problem, strength = self.problem, self._strength(alpha)
        signs = [problem.grids[p].sign(c) for p, own in state.corners.items() for c in own]
        lasso = np.full(len(signs), strength * problem.l1_ratio)
        ridge = strength * problem.ridge + self.share * problem.prior
        return Penalty(
            np.concatenate([strength * problem.lasso, lasso]),
            np.diag(np.concatenate([ridge, SMOOTHING * lasso])),
            np.concatenate([problem.signs, signs]),
        )
