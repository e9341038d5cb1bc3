"""A treatment's effect on an outcome that is seen only after several selections.

After Dolgikh and Potanin (arXiv:2511.12640). The chance of passing each selection, given the
treatment D, the columns X and the instruments, is a control P. Each training fold fits the
controls, and then μ = E[Y | D, X, P] and q = P(D | X, P) on the rows seen. Trees overfit the
controls, so with them half of the fold does each job, and the halves swap. With α = 1(D = d)/q_d −
1(D = 0)/q_0, the score for treatment d against the first is

    τ + [S (μ_d − μ_0 − τ) + S α (Y − μ) − π(D, X, P) α Σ ∂μ/∂P (I − P)] / π(X),

where S marks the rows seen, π is its chance, τ is μ_d − μ_0 at typical controls, and I is the event
that a control predicts: the last term carries the controls' own error. The effect is assumed not to
depend on P, so rows are weighted to everyone's X but not to everyone's P. Weights of 1/π(D, X, P)
would aim at the same effect, but a strong instrument makes them explode.

The score's bias is the product of the errors in μ and in the weights, which are clipped, so μ must
be nearly right. It lets each treatment's effect vary with X. And it takes P as λ, aλ and (a² − 1)λ,
for a = Φ⁻¹(P) and the inverse Mills ratio λ(a): the first is exact for normal errors, and the
others are the next terms of a Gram–Charlier series, for errors that are not.

Each π is a product, of the chance of each selection among those who passed the ones before. So a
selection that is asked only of them (renew, then claim) is handled too.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.frames import refuse_rows
from insurance_assets.stats.glm.losses import mills
from insurance_assets.stats.nuisance.learners import Learner, Link, Model
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.propensity import propensity_floor

_MOST_LEVELS = 20
_EDGE = 1e-3  # controls stay this far from 0 and 1
_STEP = 0.1  # in a control's index, for a derivative: wide enough to span a tree's bin
_FREE, _SMALL = 10.0, 0.3  # prior spreads on a link's scale: of a main term, and of a refinement
_MOST_TERMS = (
    1000  # past this, interactions with the treatment cost too much, and are left to trees
)


@dataclass(frozen=True)
class Selection:
    """Whom one equation applies to, who passed it, and who is on the passing side of each cut."""

    asked: Mask
    passed: Mask
    events: tuple[Mask, ...]


def read_selections(columns: Mapping[str, Vector], seen: Mask) -> tuple[Selection, ...]:
    """A level passes if y is ever seen at it. NaN marks those who failed an earlier selection."""
    selections, through = [], np.ones(len(seen), bool)
    for name, values in columns.items():
        missing = np.isnan(values)
        refuse_rows(missing & through, f"{name!r} is missing, though no earlier selection failed,")
        levels = np.unique(values[~missing])
        if len(levels) > _MOST_LEVELS:
            raise DataError(f"The selection {name!r} must be a flag or a few ordered numbers.")
        passes = np.isin(levels, values[seen])
        cuts = np.flatnonzero(passes[:-1] != passes[1:])
        events = tuple(values <= levels[k] if passes[k] else values > levels[k] for k in cuts)
        asked = through if missing.any() else np.ones(len(seen), bool)
        passed = np.isin(values, levels[passes])
        selections.append(Selection(asked, passed, events))
        through = through & passed
    refuse_rows(through & ~seen, "y is missing, though every selection was passed,")
    return tuple(selections)


@dataclass(frozen=True)
class Scores:
    """τ, and the bracket over π(X), each with a column for each treatment but the first."""

    typical: Matrix
    correction: Matrix
    residual_variance: float


class _Parts(NamedTuple):
    """A fold's share of the score, with a column for each treatment."""

    usual: Matrix  # μ at typical controls
    departure: Matrix  # S (μ − usual)
    weight: Matrix  # S 1(D = d)/q
    missed: Matrix  # the terms in α
    squares: Matrix  # S (Y − μ)², in the column of the treatment had


@dataclass(frozen=True)
class Problem:
    x: Predictors
    instrumented: Predictors | None  # X and the instruments
    y: Vector  # zero where not seen
    seen: Mask
    link: Link
    treatment: Index
    levels: int
    selections: tuple[Selection, ...]
    boosted: bool
    clip_quantile: float

    def scores(self, folds: Index, half: Mask) -> Scores:
        """Where trees fit controls, averaged over both orders of the halves."""
        whole = np.ones(len(folds), bool)
        is_split = self.boosted and self.instrumented is not None
        orders = [(~half, half), (half, ~half)] if is_split else [(whole, whole)]
        parts = np.zeros((len(_Parts._fields), len(folds), self.levels))
        for first, second in orders:
            for fold in range(folds.max() + 1):
                rest, test = folds != fold, np.flatnonzero(folds == fold)
                parts[:, test] += self._score_fold(rest & first, rest & second, test)
        usual, departure, weight, missed, squares = parts / len(orders)

        chance = self._chance_seen(folds)[:, None]
        correction = (departure + missed / np.mean(weight / chance, axis=0)) / chance
        typical, correction = (each[:, 1:] - each[:, :1] for each in (usual, correction))
        return Scores(typical, correction, squares.sum() / self.seen.sum())

    def _chance_seen(self, folds: Index) -> Vector:
        """π(X), clipped."""
        chance, through = np.ones(len(folds)), np.ones(len(folds), bool)
        for selection in self.selections:
            reached = np.flatnonzero(through)
            chance *= self._binary.cross_fit(
                self.x, selection.passed[reached], folds, among=reached
            )
            through = through & selection.passed
        return chance.clip(propensity_floor(chance, self.clip_quantile))

    def treatment_chances(self, folds: Index) -> Matrix:
        """P(D = d | X) for each treatment but the first."""
        had = np.eye(self.levels)[self.treatment].T[1:]
        return np.column_stack([self._binary.cross_fit(self.x, own, folds) for own in had])

    def mills_ratios(self) -> tuple[Matrix, float]:
        """m(a) for being seen under each treatment, and the mean of m(m + a) among those seen."""
        x = self.x if self.instrumented is None else self.instrumented
        model = Learner("probit").fit(self._treated(x), self.seen.astype(float))
        chance = [model.predict(self._treated(x, level)) for level in range(self.levels)]
        index = ndtri(np.column_stack(chance).clip(_EDGE, 1 - _EDGE))
        own = index[self.seen, self.treatment[self.seen]]
        return mills(index), float(np.mean(mills(own) * (mills(own) + own)))

    def _treated(self, x: Predictors, level: int | None = None) -> Predictors:
        codes = self.treatment if level is None else np.full(len(x), level)
        return x.with_factor(codes, self.levels)

    def _by_treatment(
        self, x: Predictors, learner: Learner, level: int | None = None
    ) -> Predictors:
        """X, the treatment, and their interaction."""
        codes = self.treatment if level is None else np.full(len(x), level)
        wide = self._treated(x, level)
        if x.design.width * self.levels <= _MOST_TERMS:
            for d in range(1, self.levels):
                wide = wide.with_interaction(x, codes == d, learner.ridge_for(_SMALL))
        return wide

    def _for_choices(self, controls: list[Vector]) -> Predictors:
        """X and the controls, for models of who is seen and of their treatment."""
        x, ridge = self.x, [self._binary.ridge_for(spread) for spread in (_FREE, _SMALL)]
        for index in map(_index, controls):
            x = x.with_terms([index, mills(index)], ridge, index)
        return x

    @property
    def _binary(self) -> Learner:
        return Learner("logit", self.boosted)

    def _score_fold(self, first: Mask, second: Mask, test: Index) -> _Parts:
        events: list[tuple[int, Mask]] = []
        controls: list[Vector] = []
        if self.instrumented is not None:
            z = self._treated(self.instrumented)
            probit = Learner("probit", self.boosted)
            for j, selection in enumerate(self.selections):
                for event in selection.events:
                    control = _fit(probit, z, event, first & selection.asked).predict(z)
                    if np.ptp(_index(control)):  # else almost everyone is on one side of the cut
                        events.append((j, event))
                        controls.append(control)
        controlled = self._for_choices(controls)
        full, learner = self._treated(controlled), Learner(self.link, self.boosted)
        given = _for_outcome(self._by_treatment(self.x, learner), controls, learner)
        model = _fit(learner, given, self.y, second & self.seen)
        under = [self._by_treatment(self.x.take(test), learner, d) for d in range(self.levels)]

        def outcomes(values: list[Vector]) -> Matrix:
            return np.column_stack([model.predict(_for_outcome(x, values, learner)) for x in under])

        held, had = (
            [control[test] for control in controls],
            np.eye(self.levels)[self.treatment[test]],
        )
        mean, seen = outcomes(held), self.seen[test]
        usual = outcomes([np.full(len(test), np.median(c[self.seen])) for c in controls])
        residual = seen * (self.y[test] - np.sum(had * mean, axis=1))

        missed, onwards = (
            residual.copy(),
            self._chances_onwards(full, second, test) if events else [],
        )
        for k, (j, event) in enumerate(events):
            low, high = (
                ndtr(_index(held[k]) + move).clip(_EDGE, 1 - _EDGE) for move in (-_STEP, _STEP)
            )
            below, above = (outcomes([*held[:k], end, *held[k + 1 :]]) for end in (low, high))
            slope = np.sum(had * (above - below), axis=1) / (high - low)
            asked = self.selections[j].asked
            chance = onwards[0] if asked.all() else asked[test] * onwards[j]
            missed -= chance * slope * (event[test] - held[k])

        weight = had / self._shares_when_seen(controlled, second, test)
        return _Parts(
            usual,
            seen[:, None] * (mean - usual),
            seen[:, None] * weight,
            missed[:, None] * weight,
            residual[:, None] ** 2 * had,
        )

    def _chances_onwards(self, x: Predictors, among: Mask, test: Index) -> list[Vector]:
        """For each selection, the chance of being seen among those who reach it."""
        chances = []
        for selection in self.selections:
            chances.append(_fit(self._binary, x, selection.passed, among).predict(x.take(test)))
            among = among & selection.passed
        return list(np.cumprod(chances[::-1], axis=0)[::-1])

    def _shares_when_seen(self, x: Predictors, among: Mask, test: Index) -> Matrix:
        """q, clipped at a quantile, and higher where few rows could make it extreme by chance."""
        fitted = range(self.levels) if self.levels > 2 else [1]
        models = (_fit(self._binary, x, self.treatment == d, among & self.seen) for d in fitted)
        shares = [model.predict(x) for model in models]
        q = np.array(shares if self.levels > 2 else [1 - shares[0], shares[0]])
        q /= q.sum(axis=0)
        rows = max(int(np.sum(among & self.seen)), 2)
        least = min(10 / (np.sqrt(rows) * np.log(rows)), 0.5) * q[:, self.seen].mean(axis=1)
        floors = [propensity_floor(own[self.seen], self.clip_quantile) for own in q]
        return q.T[test].clip(np.maximum(floors, least))


def _for_outcome(x: Predictors, controls: list[Vector], learner: Learner) -> Predictors:
    """With the series in each control's Mills ratio."""
    ridge = [learner.ridge_for(spread) for spread in (_FREE, _SMALL, _SMALL)]
    for index in map(_index, controls):
        ratio = mills(index)
        x = x.with_terms([ratio, index * ratio, (index**2 - 1) * ratio], ridge, index)
    return x


def _fit(learner: Learner, x: Predictors, y: Vector | Mask, among: Mask) -> Model:
    rows = np.flatnonzero(among)
    if not len(rows):
        raise DataError("Too few customers have an outcome to fill every fold. Lower cv.")
    return learner.fit(x.take(rows), y[rows].astype(float))


def _index(control: Vector) -> Vector:
    return ndtri(control.clip(_EDGE, 1 - _EDGE))
