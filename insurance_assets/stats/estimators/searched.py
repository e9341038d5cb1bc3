"""ElasticNetGLM's fit where it has fine steps, tables, constraints or credibility."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from insurance_assets.errors import BookError
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.credibility.field import Credibility
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import MISSING, Factor, Feature, Terms
from insurance_assets.stats.estimators.data import Data
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.recoding import (
    Groups,
    Steps,
    Territory,
    companions,
    named_levels,
)
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.overrides import overridden
from insurance_assets.stats.penalised.search import Found, Problem, TariffFit

if TYPE_CHECKING:
    from insurance_assets.stats.estimators.elastic_net import ElasticNetGLM

_DIRECTIONS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True)
class Layout:
    """How a user's columns enter a tariff. It holds no rows."""

    recodings: Mapping[str, Callable[[pl.Series], pl.Series]]
    fixed: Mapping[str, Mapping[str, float]]
    territories: tuple[Territory, ...]

    @classmethod
    def learn(cls, model: "ElasticNetGLM", data: Data) -> tuple[Self, dict[str, Credibility]]:
        """With each credibility factor on the rows."""
        frame = data.frame
        _check(model, frame)
        recodings: dict[str, Callable[[pl.Series], pl.Series]] = {
            name: Steps.learn(frame[name], data.exposure * data.sampling)
            for name in _fine(model, frame)
        }
        for name, groups in (model.level_groups or {}).items():
            recodings[name] = Groups.learn(frame[name], groups, ordered=name in model.ordered)
        recoded, fixed = cls(recodings, {}, ()).recoded(frame), {}
        for name, given in (model.fixed or {}).items():
            levels = frames.levels_of(recoded[name])
            fixed[name] = _by_level("fixed", name, given, levels)
            if lacking := [level for level in levels if level not in fixed[name]]:
                raise BookError(
                    f"fixed has no relativity for the level {lacking[0]!r} of {name!r}, and needs "
                    "one for every level. To set only some, use override."
                )
            _require_monotone(model, name, levels, fixed[name])
        learnt = [Territory.learn(recoded, *each) for each in (model.credibility or {}).items()]
        layout = cls(recodings, fixed, tuple(territory for territory, _ in learnt))
        return layout, {territory.name: factor for territory, factor in learnt}

    def recoded(self, frame: pl.DataFrame) -> pl.DataFrame:
        frames.require_columns(frame, self.recodings)
        return frame.with_columns(recode(frame[name]) for name, recode in self.recodings.items())

    def imposed(self, recoded: pl.DataFrame) -> Vector:
        """The log of each row's fixed relativities."""
        frames.require_columns(recoded, self.fixed)
        logs = (
            np.log(list(given.values()))[frames.codes_of(recoded[name], tuple(given))]
            for name, given in self.fixed.items()
        )
        return sum(logs, np.zeros(recoded.height))

    def for_terms(self, model: "ElasticNetGLM", data: Data) -> Data:
        """The recoded columns that have terms, with the fixed relativities in the offset."""
        frame = self.recoded(data.frame)
        if self.fixed:
            known = 0 if data.offset is None else data.offset
            data = replace(data, offset=self.imposed(frame) + known)
        beside = {name for each in self.territories for name in companions(each.place)}
        beside -= _named(model)
        return replace(data, frame=frame.drop(*self.fixed, *model.credibility or (), *beside))

    def problem(
        self, model: "ElasticNetGLM", sample: Sample, credibility: Mapping[str, Credibility]
    ) -> Problem:
        features = [_rebased(model, sample, f.name) for f in sample.terms.features]
        monotone = {n: _DIRECTIONS[way] for n, way in (model.monotone or {}).items()}
        return Problem(
            replace(sample, terms=replace(sample.terms, features=tuple(features))),
            model.l1_ratio,
            frozenset(name for name, how in self.recodings.items() if isinstance(how, Steps)),
            model.tables,
            {name: way for name, way in monotone.items() if name not in self.fixed},
            credibility,
            uncrossed=frozenset(model.override or ()),
        )

    def predictor(self, fit: TariffFit, frame: pl.DataFrame) -> Vector:
        """Each new row's log rate."""
        frame, terms = self.recoded(frame), fit.terms
        eta = frames.design_for(terms, frame).matvec(terms.steps_to_levels @ fit.coef)
        for pair, table in fit.tables.items():
            codes = frames.encode(Terms(tuple(map(terms.feature, pair))), frame)
            eta += table[codes[pair[0]], codes[pair[1]]]
        for each in self.territories:
            frames.require_columns(frame, [each.name, *companions(each.place)])
            eta += each.effects(frame, fit.credibility[each.name])
        return eta + self.imposed(frame)

    def intervals(self, problem: Problem, found: Found) -> dict[str, pl.DataFrame]:
        """Each credibility level's relativity, 95% interval and weight."""
        sample, tables = problem.sample, {}
        for each in self.territories:
            mean = sample.for_buyers(found.fit.predictor(problem.columns, len(sample)))
            nodes = found.fit.credibility[each.name]
            weight, deviation = found.fields[each.name].posterior(sample, mean, nodes)
            effects, margin = nodes[: len(each.levels)], critical_value(0.95) * deviation
            logs = {"relativity": effects, "lower": effects - margin, "upper": effects + margin}
            ratios = {name: np.exp(values) for name, values in logs.items()}
            tables[each.name] = pl.DataFrame({"level": each.levels, **ratios, "weight": weight})
        return tables


def with_overrides(model: "ElasticNetGLM", problem: Problem, fit: TariffFit) -> TariffFit:
    """The intercept then moves, so that the training rows' expected total does not."""
    if not model.override:
        return fit
    sample, terms = problem.sample, fit.terms
    contrasts = terms.steps_to_levels @ fit.coef
    for name, given in model.override.items():
        factor, own = terms.feature(name), terms.by_factor[name]
        assert isinstance(factor, Factor)
        wanted = _by_level("override", name, given, factor.levels)
        _require_monotone(model, name, factor.levels, {factor.levels[factor.base]: 1} | wanted)
        fitted = np.insert(contrasts[own], factor.base, 0)
        direction = problem.monotone.get(name, 0)
        contrasts[own] = overridden(factor, fitted, wanted, direction)[factor.others]
    coef = np.linalg.solve(terms.steps_to_levels, contrasts).astype(float)
    before, after = (
        sample.fit_weight @ sample.for_buyers(each.predictor(problem.columns, len(sample)))
        for each in (fit, replace(fit, coef=coef))
    )
    coef[0] += np.log(before / after)
    return replace(fit, coef=coef)


def cells(fit: TariffFit, pair: Pair) -> pl.DataFrame:
    """A found table, with a row for each pair of levels."""
    first, second = (f.levels for f in map(fit.terms.feature, pair) if isinstance(f, Factor))
    return pl.DataFrame(
        {
            "first": np.repeat(first, len(second)),
            "second": np.tile(second, len(first)),
            "relativity": np.exp(fit.tables[pair]).ravel(),
        }
    )


def _named(model: "ElasticNetGLM") -> set[str]:
    """The columns that a setting gives terms to."""
    mapped = (model.monotone, model.override, model.level_groups)
    listed = (model.categorical, model.ordered, model.controls, *model.interactions)
    return {name for names in (*mapped, *listed) for name in names or ()}


def _fine(model: "ElasticNetGLM", frame: pl.DataFrame) -> list[str]:
    """The ordered numbers, but for those whose levels another setting refers to."""
    if model.steps != "fine":
        return []
    numbers = [name for name in model.ordered if frame[name].dtype.is_numeric()]
    if not numbers:
        warn("steps='fine' is for numbers that are named in ordered, and there are none.")
    kept = (model.controls, model.fixed, model.override, model.level_groups, *model.interactions)
    return [name for name in numbers if not any(name in (names or ()) for names in kept)]


def _check(model: "ElasticNetGLM", frame: pl.DataFrame) -> None:
    fixed, credibility = set(model.fixed or ()), model.credibility or {}
    beside = [name for place in credibility.values() for name in companions(place)]
    frames.require_columns(frame, [*sorted(_named(model) | fixed), *credibility, *beside])
    override, monotone = set(model.override or ()), set(model.monotone or ())
    crossed = {name for pair in model.interactions for name in pair}
    termed = {*model.ordered, *model.controls} | crossed | monotone | override | fixed
    clashes = {
        "is in both fixed and override": fixed & override,
        "is a control, so it cannot be constrained": (fixed | override | monotone)
        & set(model.controls),
        "has imposed relativities, which an interaction would undo": (fixed | override) & crossed,
        "has credibility, so it cannot be ordered, crossed or constrained": termed & {*credibility},
        "is text, so it must be in ordered to be monotone": {
            name for name in monotone - set(model.ordered) if not frames.is_numeric(frame[name])
        },
    }
    for clash, names in clashes.items():
        if names:
            raise BookError(f"{min(names)!r} {clash}.")


def _by_level(setting: str, name: str, given: Mapping, levels: tuple[str, ...]) -> dict[str, float]:
    return dict(zip(named_levels(setting, name, given, levels), given.values(), strict=True))


def _require_monotone(
    model: "ElasticNetGLM", name: str, levels: tuple[str, ...], given: Mapping[str, float]
) -> None:
    if way := (model.monotone or {}).get(name):
        values = [given[level] for level in levels if level in given and level != MISSING]
        if np.any(_DIRECTIONS[way] * np.diff(values) < 0):
            raise BookError(f"{name!r} is monotone {way}, but its imposed relativities are not.")


def _rebased(model: "ElasticNetGLM", sample: Sample, name: str) -> Feature:
    """A base that can be compared with: not overridden, and with a place in a monotone order."""
    f, given = sample.terms.feature(name), (model.override or {}).get(name, {})
    is_monotone = name in (model.monotone or ())
    if not isinstance(f, Factor) or not (given or is_monotone):
        return f
    wanted = _by_level("override", name, given, f.levels)
    usable = [wanted.get(n, 1) == 1 and not (is_monotone and n == MISSING) for n in f.levels]
    if not any(usable):
        raise BookError(f"No level of {name!r} is left to be its base, with a relativity of 1.")
    size = np.bincount(sample.columns[name], sample.fit_weight, len(f.levels)) * usable
    base = f.base if usable[f.base] else int(size.argmax())
    return replace(f, base=base, ordered=f.ordered or f.levels == frames.INDICATOR)
