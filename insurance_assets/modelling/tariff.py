"""A model's tariff: its fit, the book's hand on it, and the tables that result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from insurance_assets.book.factors import fine_factors
from insurance_assets.modelling import cells
from insurance_assets.modelling.by_level import TERM_COLUMNS, ratio
from insurance_assets.modelling.cells import Axis
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.rates import Rates
from insurance_assets.modelling.search import (
    bands_of_steps,
    coded,
    is_searched,
    monotone_factors,
    problem_of,
)
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.stats.arrays import Matrix, Vector, sum_by
from insurance_assets.stats.design.terms import Columns, paired
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.search import Found, TariffFit, search

_NO_EFFECT = 1e-10  # in a log relativity: what rounding leaves of zero


@dataclass(frozen=True)
class FittedTariff:
    """`found` is None where the tariff is the elastic net's. `sample` has the fit's own terms."""

    frame: ModelFrame
    sample: Sample
    fit: TariffFit
    found: Found | None

    @classmethod
    def of(cls, frame: ModelFrame) -> Self:
        book, model = frame.inputs.book, FittedModel.load(frame.inputs, frame.spec)
        if not is_searched(book, frame.spec):
            return cls(frame, frame.sample(model.power), TariffFit(model.terms, model.coef), None)
        problem = problem_of(frame, model.power)
        found = search(problem, frame.folds, book.models.penalty_rule)
        return cls(frame, problem.sample, found.fit, found)

    @cached_property
    def fine(self) -> list[str]:
        return [n for n in fine_factors(self.frame.inputs.book) if n in self.frame.spec.factors]

    @cached_property
    def exposure(self) -> Vector:
        return self.frame.covered["exposure"].to_numpy()

    @cached_property
    def covered_columns(self) -> Columns:
        return self.columns(self.frame.covered)

    def columns(self, rows: pl.DataFrame) -> Columns:
        return coded(self.frame, self.fit.terms, rows)

    @cached_property
    def fitted(self) -> Rates:
        return Rates.of(self.fit, self.frame.detail("slopes"), self.covered_columns, self.exposure)

    @cached_property
    def overrides(self) -> dict[str, dict[str, float]]:
        spec = self.frame.spec
        return {
            name: dict(self.frame.levels(name, "overrides")["level", "relativity"].rows())
            for name, factor in spec.factors.items()
            if factor.override and not spec.per_claim
        }

    @cached_property
    def imposed(self) -> Rates:
        """With the overrides."""
        rates = self.fitted
        for name, given in self.overrides.items():
            rates = rates.overridden(name, given, self.frame.spec.factors[name].direction)
        return rates

    def loaded(self, rates: Rates) -> Rates:
        """With the loadings for large losses."""
        for (name,), own in self.frame.detail("loadings").group_by("factor", maintain_order=True):
            change = np.log(
                matched(own, self.frame.layout.keys.filter(factor=name))["loading"].to_numpy()
            )
            rates = rates.moved(
                name, change[bands_of_steps(self.frame, name)] if name in self.fine else change
            )
        return rates

    def predictor(self, rows: pl.DataFrame) -> Vector:
        """For capped cost, with the controls and the overrides, and before balancing."""
        columns, size = self.columns(rows), rows.height
        eta = self.fit.predictor(columns, size)
        if self.overrides:
            eta += self.imposed.predictor(columns, size) - self.fitted.predictor(columns, size)
        return eta

    def axis(self, name: str, values: Matrix) -> Axis:
        return Axis.merging(self.frame.levels(name, "bins" if name in self.fine else None), values)

    def axes(self, pair: Pair) -> tuple[Axis, Axis]:
        table = self.fitted.tables[pair]
        return self.axis(pair[0], table), self.axis(pair[1], table.T)

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The tariff's rows, and the axes of the tables that have bands of their own."""
        frame, rates, factors = self.frame, self.loaded(self.imposed), self.frame.spec.factors
        volumes, columns = frame.detail("volumes"), self.covered_columns
        rows = rates.layout.rows.with_columns(
            table="factor",
            relativity=ratio(rates.effects),
            fitted=ratio(self.loaded(self.fitted).effects),
        )
        parts, axes = [], [pl.DataFrame(schema=col.dtypes(cells.AXES))]
        for (name,), own in rows.filter(~pl.col("control")).group_by("factor", maintain_order=True):
            if name in self.fine:
                axis = self.axis(name, rates.own(name)[:, None])
                exposure = sum_by(axis.places[columns[name]], self.exposure, len(axis.labels))
                effects = rates.own(name)[axis.firsts].round(12)
                parts.append(
                    cells.one_way(name, axis.labels, effects, exposure, self._source(name))
                )
                axes.append(axis.described(name, numeric=True))
            else:
                exposure = matched(volumes, own["factor", "level"])["exposure"].to_numpy()
                sources = pl.Series(self._sources(name, own["level"].to_list()))
                parts.append(own.with_columns(exposure=exposure, source=sources))
        for (a, b), table in rates.tables.items():
            first, second = self.axes((a, b))
            codes = columns[a], columns[b]
            parts.append(cells.two_way(paired(a, b), first, second, table, codes, self.exposure))
            axes += [
                axis.described(paired(a, b), numeric=factors[name].is_numeric)
                for name, axis in ((a, first), (b, second))
            ]
        for name, effects in rates.credibility.items():
            labels = frame.levels(name)["level"].to_list()
            exposure = sum_by(columns[name], self.exposure, len(labels))
            parts.append(
                cells.one_way(name, labels, effects[: len(labels)], exposure, "credibility")
            )
        fixed = frame.detail("fixed").with_columns(
            table="factor", kind=pl.lit("level"), fitted="relativity", source=pl.lit("fixed")
        )
        names = list(cells.SCHEMA.columns)
        return pl.concat(part.select(names) for part in (*parts, fixed)), pl.concat(axes)

    def _source(self, name: str) -> str:
        spec = self.frame.spec
        if name in spec.factors and spec.factors[name].override and spec.per_claim:
            return "override"
        return "monotone" if name in monotone_factors(self.frame.inputs.book, spec) else "fitted"

    def _sources(self, name: str, levels: list[str]) -> list[str]:
        factor, special = self.frame.spec.factors.get(name), {}
        if factor and factor.groups:
            grouped = self.frame.levels(name, "members").filter(reason="group")
            special = dict.fromkeys(grouped["level"], "groups")
        special |= dict.fromkeys(self.overrides.get(name, ()), "override")
        usual = self._source(name)
        return [special.get(level, usual) for level in levels]

    def on_bands(self) -> pl.DataFrame:
        """For each level that inference is on: the tariff's mean over it, against the base's."""
        frame, rates = self.frame, self.loaded(self.imposed)
        effects = []
        for name in frame.layout.rows["factor"].unique(maintain_order=True):
            own = rates.own(name)
            if name in self.fine:
                bands = bands_of_steps(frame, name)
                # A band with no buyers has the plain mean of its steps.
                weight = sum_by(self.covered_columns[name], self.exposure, len(own)) + 1e-12
                own = np.log(sum_by(bands, weight * np.exp(own)) / sum_by(bands, weight))
                own -= own[frame.levels(name)["base"].to_numpy().argmax()]
            effects.append(own)
        effect = np.concatenate([np.empty(0), *effects])
        selected = np.abs(effect) > _NO_EFFECT
        return frame.layout.rows.select(
            *TERM_COLUMNS, tariff=ratio(effect * selected), selected=selected
        )
