"""The search for a tariff: fine steps, two-way tables and credibility, all cross-validated.

Each fold goes down the path of penalties on its own rows and finds its own tables, so the held-out
deviance judges the search and not only the fit. All stop once that deviance has turned.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.credibility.field import Field
from insurance_assets.stats.glm.solver import Objective, minimise
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.descent import Rows, State
from insurance_assets.stats.penalised.elastic_net import (
    Path,
    Rule,
    fold_labels,
    fold_threads,
    held_out,
)
from insurance_assets.stats.penalised.problem import Problem, TariffFit

__all__ = ["Found", "Problem", "TariffFit", "search"]

_RATIO = 0.75  # between penalties: the held-out deviance is flat over a wider span than this
_MOST_PENALTIES = 40  # the last is 1e-5 of the first, which is no penalty at all
_PATIENCE = 3  # penalties past the best, by when a rise is no accident
_TURNS = 3  # between the GLM and the credibility strengths, which by then move by under 1%


@dataclass(frozen=True)
class Found:
    """The tariff at the chosen penalty, and how it was chosen.

    Attributes
    ----------
    fit : TariffFit
    path : Path
        The cross-validated deviance at each penalty tried.
    alpha : float
        The chosen penalty, per unit of weight.
    gains : mapping
        For each table, the rise in total cross-validated deviance if it is taken out.
    without : mapping
        The tariff refitted without each table.
    unconstrained : mapping
        The tariff refitted with each monotone factor set free.
    fields : mapping
        Each credibility factor's prior.
    """

    fit: TariffFit
    path: Path
    alpha: float
    gains: Mapping[Pair, float]
    without: Mapping[Pair, TariffFit]
    unconstrained: Mapping[str, TariffFit]
    fields: Mapping[str, Field]


def search(problem: Problem, folds: Index, rule: Rule = "min") -> Found:
    """Find a tariff.

    Parameters
    ----------
    problem : Problem
    folds : ndarray
        Each row's fold.
    rule : {"min", "1se"}
        The penalty with the least held-out deviance, or the largest within an error of that.

    Returns
    -------
    Found
        A table is kept only if the folds, each searching for itself, gain by it.
    """
    sample, labels, first = problem.sample, fold_labels(folds), _first_alike(problem)
    everyone = np.arange(len(sample))
    full = Rows.of(problem, first, everyone)
    held = [Rows.of(problem, everyone, np.flatnonzero(folds == k)) for k in labels]
    training = [Rows.of(problem, first, np.flatnonzero(folds != k)) for k in labels]
    null, largest = _null_model(full)
    fields = _fields(full, null, min(largest, _noise_penalty(full)))[1]

    with fold_threads(len(sample)) as pool:

        def each(move: Callable[[Rows, State], State], states: Sequence[State]) -> list[State]:
            return list(pool.map(move, [*training, full], states))

        def judged(states: Sequence[State]) -> Vector:
            pairs = zip(held, states[:-1], strict=True)
            return np.array([held_out(rows.loss, rows.predictor(state)) for rows, state in pairs])

        alphas = largest * _RATIO ** np.arange(_MOST_PENALTIES)
        states, history, deviances = [null] * (len(labels) + 1), [], []
        for step, alpha in enumerate(alphas):
            states = each(partial(Rows.advance, alpha=alpha, fields=fields), states)
            history.append(states)
            deviances.append(judged(states))
            turned = step - np.argmin(np.sum(deviances, axis=1)) >= _PATIENCE
            if turned and alpha < _noise_penalty(full):
                break
        path = Path.of(
            alphas[: len(history)],
            np.array([states[-1].fit(problem).coef for states in history]),
            np.transpose(deviances),
            np.array([rows.weight.sum() for rows in held]),
        )
        chosen = path.chosen(rule)
        alpha, states = float(alphas[chosen]), history[chosen]

        def drop(pair: Pair, rows: Rows, state: State) -> State:
            return rows.refit(state.without(pair), alpha, {}) if pair in state.corners else state

        gains = {
            pair: float((judged(each(partial(drop, pair), states)) - deviances[chosen]).sum())
            for pair in states[-1].fit(problem).tables
        }
    state = states[-1].without(*(pair for pair in states[-1].corners if gains.get(pair, 0) <= 0))
    state, fields = _fields(full, state, alpha)
    fit = state.fit(problem)
    return Found(
        fit,
        path,
        alpha,
        {pair: gains[pair] for pair in fit.tables},
        {pair: drop(pair, full, state).fit(problem) for pair in fit.tables},
        {name: _set_free(name, full, state, alpha) for name in problem.monotone},
        fields,
    )


def _first_alike(problem: Problem) -> Index:
    design, offset = problem.sample.step_design, problem.sample.offset
    for column in [c.codes for c in problem.credibility.values()] + [offset]:
        if column is not None:
            design = design.with_column(column)
    return design.first_alike()


def _null_model(full: Rows) -> tuple[State, float]:
    """The fit with unpenalised terms alone, and the least penalty that keeps main effects out."""
    problem = full.problem
    unpenalised, coef = problem.lasso == 0, np.zeros(full.design.width)
    objective = Objective(full.design, full.loss, full.offset)
    coef[unpenalised] = minimise(replace(objective, design=full.design.select(unpenalised))).coef
    pull = np.abs(objective.at(coef).gradient[~unpenalised]).max(initial=1e-9 * full.loss.scale)
    effects = {name: np.zeros(factor.nodes) for name, factor in problem.credibility.items()}
    largest = max(pull / problem.l1_ratio / full.weight.sum(), _noise_penalty(full))
    return State(coef, {}, effects), float(largest)


def _noise_penalty(full: Rows) -> float:
    """About the standard error of the score of a level that is a tenth of the book."""
    return float(np.sqrt(0.1 * full.loss.scale * full.problem.one_claim) / full.weight.sum())


def _fields(full: Rows, state: State, alpha: float) -> tuple[State, dict[str, Field]]:
    """The fit and each credibility factor's strength, estimated in turn (Ohlsson 2008)."""
    problem, sample = full.problem, full.problem.sample
    fields: dict[str, Field] = {}
    state = full.refit(state, alpha, {})
    for _ in range(_TURNS if problem.credibility else 0):
        mean = sample.for_buyers(state.fit(problem).predictor(problem.columns, len(sample)))
        for name, factor in problem.credibility.items():
            expected = mean / np.exp(state.effects[name])[factor.codes]
            weights = sample.fit_weight * expected ** (2 - sample.power)
            fields[name] = Field.estimate(factor, sample.y / expected, weights)
        state = full.refit(state, alpha, fields)
    return state, fields


def _set_free(name: str, full: Rows, state: State, alpha: float) -> TariffFit:
    """The same terms and corners, without one factor's sign constraints."""
    problem = full.problem
    freed = replace(problem, monotone={n: d for n, d in problem.monotone.items() if n != name})
    coef = np.concatenate([state.fit(problem).coef[freed.free], state.coef[len(problem.free) :]])
    rows = Rows.of(freed, _first_alike(freed), np.arange(len(problem.sample)))
    return rows.refit(replace(state, coef=coef), alpha, {}).fit(freed)
