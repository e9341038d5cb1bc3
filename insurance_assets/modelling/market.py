"""The market's mean by the control function: the corrected model, averaged over all quotes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.modelling.by_level import ratio
from insurance_assets.modelling.portfolio import Portfolio, columns_of
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.glm.debias import Estimate, debias
from insurance_assets.stats.glm.population import population_means
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.tariff.rating import enum_levels


@dataclass(frozen=True)
class Market:
    portfolio: Portfolio

    def means(
        self, response: str, *, by: Iterable[str] = (), theta: float | None = None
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
        mean, error = population_means(
            self._fit(response, theta),
            self._design,
            Design.of(quotes.height, blocks) if blocks else None,
            self._frequency if response == "severity" else None,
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
    def _design(self) -> Design:
        terms, quotes = self.portfolio.terms, self.portfolio.quotes
        return terms.design(columns_of(terms, quotes), quotes.height)

    @cached_property
    def _frequency(self) -> Estimate:
        known = "frequency" in self.portfolio.inputs.table("selection_test", "first_stage")
        return self._fit("frequency", None if known else 0.0)

    def _fit(self, response: str, theta: float | None) -> Estimate:
        sample, rows = self.portfolio.plain_sample(response), self.portfolio.rows(response)
        correction = self.portfolio.control_function(response, sample.power, theta)
        return debias(replace(sample, correction=correction.take(rows))).estimate
