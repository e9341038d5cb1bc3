"""The search for a tariff: fine steps, two-way tables and credibility, all cross-validated.

Each fold goes down the path of penalties on its own rows and finds its own tables, so the held-out
deviance judges the search and not only the fit. All stop once that deviance has turned.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np

from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.credibility.field import Field
from insurance_assets.stats.glm.solver import Objective, minimise
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.crossed import by_pair
from insurance_assets.stats.penalised.descent import Rows, State
from insurance_assets.stats.penalised.elastic_net import Path, Rule, fold_labels, held_out
from insurance_assets.stats.penalised.problem import Problem, TariffFit
from insurance_assets.stats.threads import fold_threads

__all__ = ["Found", "Problem", "TariffFit", "search"]

_RATIO = 0.75  # between penalties: the held-out deviance is flat over a wider span than this
_STRIDE, _FAR_ABOVE = 0.5, 2.0  # the ratio while a penalty is over this many times the noise
_MOST_PENALTIES = 40  # the last is under 1e-5 of the first, which is no penalty at all
_PATIENCE = 2  # penalties past the best, by when a rise is no accident
_USUAL_LEVEL = 0.1  # of the book, as factors have about ten levels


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


def search(problem: Problem, folds: Index, rule: Rule = "min", grid: Sequence[float] = ()) -> Found:
    """Find a tariff.

    Parameters
    ----------
    problem : Problem
    folds : ndarray
        Each row's fold.
    rule : {"min", "1se"}
        The penalty with the least held-out deviance, or the largest within an error of that.
    grid : sequence of float, optional
        The penalties to choose from, all above zero. By default the search makes its own.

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
    noise, fields = _noise_penalty(full), {}
    if problem.credibility:
        fields = _fields(problem, full.refit(full.start(null), noise, rough=True).state, {})

    with fold_threads(len(sample), full.design.width) as pool:
        everywhere = [full, *training]  # the longest first, so that the threads end together
        iterates = list(pool.map(Rows.start, everywhere, repeat(null)))
        alphas, history, deviances = [], [], []
        for alpha in progress(_penalties(largest, noise, grid), "penalty"):
            iterates = list(
                pool.map(partial(Rows.advance, alpha=alpha, fields=fields), everywhere, iterates)
            )
            if grid and alpha not in grid:
                continue
            alphas.append(alpha)
            history.append([at.state for at in iterates])
            deviances.append(list(pool.map(_deviance, held, history[-1][1:])))
            behind = len(alphas) - 1 - np.argmin(np.sum(deviances, axis=1))
            if behind >= _PATIENCE and alpha < noise and not grid:
                break
        path = Path.of(
            np.array(alphas),
            np.array([states[0].fit(problem).coef for states in history]),
            np.transpose(deviances),
            np.array([rows.total_weight for rows in held]),
        )
        chosen = path.chosen(rule)
        alpha, (state, *states) = alphas[chosen], history[chosen]
        pairs = list(state.fit(problem).tables)
        by_fold = pool.map(partial(_gains, pairs, alpha), training, held, states)
        gains = dict(zip(pairs, np.sum(list(by_fold), axis=0).tolist(), strict=True))

        kept = [pair for pair in pairs if gains[pair] > 0]
        at = full.start(state.select(state.outside(*(problem.grids.keys() - kept))))
        at = full.settle(at, alpha, fields, rough=True)
        fields = _fields(problem, at.state, fields)
        at = full.settle(at, alpha, fields)
        fit = at.state.fit(problem)
        without = pool.map(partial(full.without, at, alpha=alpha), fit.tables)
        return Found(
            fit,
            path,
            alpha,
            {pair: gains[pair] for pair in fit.tables},
            {pair: rest.fit(problem) for pair, rest in zip(fit.tables, without, strict=True)},
            {name: _set_free(name, problem, at.state, alpha) for name in problem.monotone},
            fields,
        )


def _penalties(largest: float, noise: float, grid: Sequence[float]) -> Iterator[float]:
    """In long strides while they are far above the noise, where the least deviance never is."""
    alpha = largest
    for _ in range(_MOST_PENALTIES):
        if alpha <= max(grid, default=0):
            break
        yield alpha
        alpha *= _STRIDE if alpha > _FAR_ABOVE * noise else _RATIO
    yield from sorted(set(grid), reverse=True)


def _deviance(held: Rows, state: State) -> float:
    return held_out(held.loss, held.objective(state).predictor(state.coef))


def _gains(pairs: Sequence[Pair], alpha: float, rows: Rows, held: Rows, state: State) -> Vector:
    """What one fold loses on its held-out rows without each table: nothing, if it found none."""
    gains, own = np.zeros(len(pairs)), by_pair(state.corners).keys() & pairs
    if own:
        at, deviance = rows.start(state), _deviance(held, state)
        for pair in own:
            gains[pairs.index(pair)] = _deviance(held, rows.without(at, pair, alpha)) - deviance
    return gains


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
    main = full.design.main
    objective = Objective(main, full.loss, full.offset)
    coef[unpenalised] = minimise(replace(objective, design=main.select(unpenalised))).coef
    pull = np.abs(objective.at(coef).gradient[~unpenalised]).max(initial=0)
    effects = {name: np.zeros(factor.nodes) for name, factor in problem.credibility.items()}
    largest = max(pull / problem.l1_ratio / full.total_weight, _noise_penalty(full))
    return State(coef, (), effects), float(largest)


def _noise_penalty(full: Rows) -> float:
    """About the standard error of the score of a usual level."""
    return float(
        np.sqrt(_USUAL_LEVEL * full.loss.scale * full.problem.one_claim) / full.total_weight
    )


def _fields(problem: Problem, state: State, near: Mapping[str, Field]) -> dict[str, Field]:
    """Each credibility factor's strength, given the rest of a fit.

    The two are estimated in turn (Ohlsson 2008): before the path, and again at its end.
    """
    sample, fields = problem.sample, {}
    for name, factor in problem.credibility.items():
        eta = state.fit(problem).predictor(problem.columns, len(sample))
        expected = sample.for_buyers(eta - state.effects[name][factor.codes])
        weights = sample.fit_weight * expected ** (2 - sample.power)
        fields[name] = Field.estimate(factor, sample.y / expected, weights, near.get(name))
    return fields


def _set_free(name: str, problem: Problem, state: State, alpha: float) -> TariffFit:
    """The same terms and corners, without one factor's sign constraints."""
    freed = replace(problem, monotone={n: d for n, d in problem.monotone.items() if n != name})
    coef = np.concatenate([state.fit(problem).coef[freed.free], state.coef[state.main :]])
    rows = Rows.of(freed, _first_alike(freed), np.arange(len(problem.sample)))
    return rows.refit(rows.start(replace(state, coef=coef)), alpha).state.fit(freed)
