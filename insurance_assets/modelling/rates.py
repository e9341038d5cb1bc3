"""A fit as log relativities by level, which the book's overrides and the loadings then move."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from insurance_assets.modelling.by_level import ByLevel
from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by
from insurance_assets.stats.design.terms import Columns, Factor
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.overrides import overridden
from insurance_assets.stats.penalised.problem import TariffFit


@dataclass(frozen=True)
class Rates:
    """What is priced: no intercept and no controls. `effects` has a value for each layout row."""

    layout: ByLevel
    effects: Vector
    tables: Mapping[Pair, Matrix]
    credibility: Mapping[str, Vector]

    @classmethod
    def of(cls, fit: TariffFit, slopes: pl.DataFrame, columns: Columns, weight: Vector) -> Self:
        """Each found table is centred on both margins, so the one-way tables are average effects.

        An average of monotone curves is monotone, so this keeps a constraint visible.
        """
        terms, layout = fit.terms, ByLevel.of(fit.terms, slopes)
        raw = terms.to_raw_units @ (terms.steps_to_levels @ fit.coef)
        rates = cls(layout, layout.spread(raw * terms.penalised), {}, fit.credibility)
        tables = {}
        for (a, b), table in fit.tables.items():
            first, second = (
                sum_by(columns[name], weight / weight.sum(), size)
                for name, size in zip((a, b), table.shape, strict=True)
            )
            by_first, by_second = (table * second).sum(axis=1), (table.T * first).sum(axis=1)
            tables[a, b] = table - by_first[:, None] - by_second + first @ by_first
            rates = rates.moved(a, by_first).moved(b, by_second)
        return replace(rates, tables=tables)

    def places(self, name: str) -> Index:
        return np.flatnonzero(self.layout.rows["factor"] == name)

    def own(self, name: str) -> Vector:
        return self.effects[self.places(name)]

    def moved(self, name: str, change: Vector) -> Self:
        """With a change to each of a factor's rows. Its base stays at zero."""
        feature, effects = self.layout.terms.feature(name), self.effects.copy()
        effects[self.places(name)] += change - (
            change[feature.base] if isinstance(feature, Factor) else 0
        )
        return replace(self, effects=effects)

    def overridden(self, name: str, given: Mapping[str, float], direction: int) -> Self:
        """If the factor is monotone, its other levels give way to the overrides."""
        factor = self.layout.terms.feature(name)
        assert isinstance(factor, Factor)
        effects = self.effects.copy()
        effects[self.places(name)] = overridden(factor, self.own(name), given, direction)
        return replace(self, effects=effects)

    def predictor(self, columns: Columns, rows: int) -> Vector:
        """The log of the product of each row's relativities."""
        terms, positions = self.layout.terms, self.layout.positions
        raw = np.zeros(len(terms))
        raw[positions[positions >= 0]] = self.effects[positions >= 0]
        contrasts = terms.from_raw_units @ raw
        eta = terms.design(columns, rows).matvec(contrasts)
        for (a, b), table in self.tables.items():
            eta += table[columns[a], columns[b]]
        for name, effects in self.credibility.items():
            eta += effects[columns[name]]
        return eta
