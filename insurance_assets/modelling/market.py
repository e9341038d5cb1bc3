"""The market's mean by the control function: the corrected model, averaged over all quotes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.modelling.by_level import ratio
from insurance_assets.modelling.correction import Probit
from insurance_assets.modelling.portfolio import Portfolio
from insurance_assets.modelling.spec import ModelSpec, spec_of
from insurance_assets.modelling.terms import columns_of, enum_levels
from insurance_assets.stats.arrays import Index
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.debias import Estimate, debias
from insurance_assets.stats.glm.population import population_means
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value


@dataclass(frozen=True)
class Market:
    portfolio: Portfolio
    _designs: dict[Terms, Design] = field(default_factory=dict)
    _frequencies: dict[str | None, Estimate] = field(default_factory=dict)
    _samples: dict[str, tuple[Sample, Index]] = field(default_factory=dict)

    def means(
        self, spec: ModelSpec, *, by: Iterable[str] = (), theta: float | None = None
    ) -> pl.DataFrame:
        """The first row is overall, with no factor or level. The levels of `by` follow."""
        quotes = self.portfolio.quotes
        labels: list[tuple[str | None, str | None]] = [(None, None)]
        blocks = []
        for name in by:
            column = quotes[f"factor.{name}"]
            levels = enum_levels(column)
            labels += [(name, level) for level in levels]
            blocks.append(Coded(column.to_physical().to_numpy(), np.eye(len(levels))))
        terms = self.portfolio.terms_of(spec)
        mean, error = population_means(
            self._fit(spec, theta),
            self._design(terms),
            Design.of(quotes.height, blocks) if blocks else None,
            self._frequency(spec.peril) if spec.per_claim else None,
        )
        centre, margin = np.log(mean), critical_value(0.95) * error / mean
        return (
            pl.DataFrame(labels, schema={"factor": pl.String, "level": pl.String}, orient="row")
            .with_columns(
                estimate=mean,
                std_error=error,
                lower=ratio(centre - margin),
                upper=ratio(centre + margin),
            )
            .fill_nan(None)
        )

    @cached_property
    def _probit(self) -> Probit:
        return Probit(self.portfolio)

    def _design(self, terms: Terms) -> Design:
        if terms not in self._designs:
            quotes = self.portfolio.quotes
            self._designs[terms] = terms.design(columns_of(terms, quotes), quotes.height)
        return self._designs[terms]

    def _frequency(self, peril: str | None) -> Estimate:
        if peril not in self._frequencies:
            spec = spec_of(self.portfolio.inputs.book, "frequency", peril)
            known = spec.key in self.portfolio.inputs.table("selection_test", "first_stage")
            self._frequencies[peril] = self._fit(spec, None if known else 0.0)
        return self._frequencies[peril]

    def _fit(self, spec: ModelSpec, theta: float | None) -> Estimate:
        if spec.key not in self._samples:
            self._samples[spec.key] = self.portfolio.training(spec)
        sample, places = self._samples[spec.key]
        correction = self._probit.stored(spec, theta).take(places)
        return debias(replace(sample, correction=correction)).estimate
