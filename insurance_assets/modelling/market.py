"""The whole market by the control function: each model's θ, and its mean over all who quoted."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from insurance_assets.modelling import correction
from insurance_assets.modelling.by_level import ratio
from insurance_assets.modelling.quote_log import Shopping
from insurance_assets.modelling.sample import sample_of
from insurance_assets.modelling.spec import ModelSpec, spec_of
from insurance_assets.modelling.terms import enum_levels, from_table
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.arrays import Index, Mask
from insurance_assets.stats.design.crosstab import Crosstab
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.glm.debias import Estimate
from insurance_assets.stats.glm.population import population_means
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.sample_selection.buying import Buying
from insurance_assets.stats.sample_selection.buying_search import fit_buying
from insurance_assets.stats.sample_selection.claim_checks import FEWEST_CLAIMS
from insurance_assets.stats.sample_selection.episodes import Decisions
from insurance_assets.stats.sample_selection.hidden_risk import HiddenRisk, Outcome


@dataclass(frozen=True)
class Market:
    """The quotes that stand for the market, with the model of how they were bought."""

    shopping: Shopping
    buying: Buying
    _outcomes: dict[str, Outcome] = field(default_factory=dict)
    _risks: dict[str | None, HiddenRisk] = field(default_factory=dict)
    _designs: dict[tuple[str | None, Terms], Design] = field(default_factory=dict)
    _frequencies: dict[tuple[str | None, Terms], Estimate] = field(default_factory=dict)

    @classmethod
    def fit(cls, shopping: Shopping) -> Self:
        """With buying modelled afresh."""
        return cls(shopping, fit_buying(shopping.log))

    @classmethod
    def stored(cls, shopping: Shopping) -> Self:
        """With buying as `selection_test` modelled it."""
        inputs, log, keys = shopping.portfolio.inputs, shopping.log, shopping.quotes["row"]
        offers = matched(inputs.table("selection_test", "offers"), keys)["offer"]
        pairs = from_table(inputs.table("selection_test", "probit_terms")).interactions
        by_first = inputs.headlines("selection_test")["offer"] == "first"
        places = np.searchsorted(keys.to_numpy(), offers.to_numpy()).astype(np.int32)
        decisions = Decisions(places, by_first=by_first)
        first = correction.first_stage(inputs.table("selection_test", "first_stage"))
        return cls(shopping, Buying(log, decisions, pairs[len(log.terms.interactions) :], first))

    @property
    def inputs(self) -> Inputs:
        return self.shopping.portfolio.inputs

    @cached_property
    def theta_factor(self) -> str | None:
        """The factor across which θ differs."""
        slopes = (factor for factor, _ in self.buying.slopes)
        return self.inputs.book.selection.theta_by or next(slopes, None)

    def outcome(self, spec: ModelSpec) -> Outcome:
        """The training buyers. The market's figures are the data's, so no relativity is imposed."""
        if spec.key not in self._outcomes:
            portfolio = self.shopping.portfolio
            rows = portfolio.modelled(spec).filter(~pl.col("holdout")).drop("fixed", strict=False)
            rows, places = self.shopping.among_buyers(rows)
            features = tuple(f for f in portfolio.terms.features if f.name in spec.factors)
            sample = sample_of(spec, Terms(features, spec.interactions), rows)
            self._outcomes[spec.key] = Outcome(spec.response, sample, places)
        return self._outcomes[spec.key]

    def risk(self, spec: ModelSpec) -> HiddenRisk:
        """The control function for this model's peril."""
        if spec.peril not in self._risks:
            segments = self.buying.segments(self.inputs.book.selection.theta_by, self.thin(spec))
            customers = int(self.shopping.portfolio.buyers["customer"].to_numpy().max()) + 1
            risk = HiddenRisk(self.buying, self.shopping.buyers, customers, segments)
            self._risks[spec.peril] = risk
        return self._risks[spec.peril]

    def thin(self, spec: ModelSpec) -> Mask | None:
        """The levels of `theta_by` with too few claims of this peril for a θ of their own."""
        if not (name := self.inputs.book.selection.theta_by):
            return None
        outcome = self.outcome(correction.depends_on(self.inputs.book, spec)[0])
        column = self.shopping.quotes[f"factor.{name}"]
        claimed = self.shopping.buyers[outcome.places[outcome.sample.y > 0]]
        codes = column.to_physical().to_numpy()[claimed]
        return np.bincount(codes, minlength=len(enum_levels(column))) < FEWEST_CLAIMS

    def is_estimated(self, spec: ModelSpec) -> bool:
        """Whether `selection_test` has this model's θ."""
        return spec.key in self.inputs.table("selection_test", "thetas")["model"]

    def correction(self, spec: ModelSpec, theta: float | None = None) -> ControlFunction:
        """On the buyers, as `selection_test` estimated it; or at a fixed θ, with no instrument."""
        if theta is None:
            buyers = matched(
                self.inputs.table("selection_test", "buyers"), self.shopping.buyer_keys
            )
            tables = correction.model_tables(self.inputs, spec)
            return correction.control_function(spec, buyers, tables.__getitem__, spec.working_power)
        frequency = None
        for counts in correction.depends_on(self.inputs.book, spec)[:-1]:
            frequency = self._best_known(counts)
        return self.risk(spec).at(self.outcome(spec), theta, frequency)

    def covered(self, spec: ModelSpec) -> Mask:
        """The quotes that have this model's cover."""
        if spec.peril:
            return self.shopping.quotes[spec.column("covered")].to_numpy()
        return np.ones(len(self.buying.log), bool)

    def means(
        self, spec: ModelSpec, *, by: Iterable[str] = (), theta: float | None = None
    ) -> pl.DataFrame:
        """Over the quotes with cover, an episode counting once.

        The first row is overall, with no factor or level. The levels of `by` follow.
        """
        risk, outcome = self.risk(spec), self.outcome(spec)
        model = risk.fit(outcome, self.correction(spec, theta), risk.market_terms(outcome))
        return self._means(spec, model, by)

    def means_by_shape(self, spec: ModelSpec) -> pl.DataFrame:
        """Overall, if hidden risk is not normal: as its curve carries on, then as it levels off."""
        risk, outcome = self.risk(spec), self.outcome(spec)
        models = risk.fit_other_shapes(outcome, self.correction(spec), risk.market_terms(outcome))
        return pl.concat(self._means(spec, model) for model in models)

    def _means(self, spec: ModelSpec, model: Estimate, by: Iterable[str] = ()) -> pl.DataFrame:
        rows = np.flatnonzero(self.covered(spec)) if spec.peril else slice(None)
        terms, design = model.terms, self._design(spec, model.terms, rows)
        labels: list[tuple[str | None, str | None]] = [(None, None)]
        coded = {}
        for name in by:
            column = self.shopping.quotes[f"factor.{name}"]
            levels = enum_levels(column)
            labels += [(name, level) for level in levels]
            coded[name] = column.to_physical().to_numpy()[rows], len(levels)
        mean, error = population_means(
            model,
            design,
            Crosstab.of(len(design), coded).design if coded else None,
            self._frequency(spec, terms) if spec.per_claim else None,
            self.buying.decisions.share[rows],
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

    def _best_known(self, spec: ModelSpec) -> ControlFunction:
        return self.correction(spec, None if self.is_estimated(spec) else 0.0)

    def _design(self, spec: ModelSpec, terms: Terms, rows: Index | slice) -> Design:
        if (spec.peril, terms) not in self._designs:
            self._designs[spec.peril, terms] = self.risk(spec).market_design(terms).take(rows)
        return self._designs[spec.peril, terms]

    def _frequency(self, spec: ModelSpec, terms: Terms) -> Estimate:
        if (spec.peril, terms) not in self._frequencies:
            counts = spec_of(self.inputs.book, "frequency", spec.peril)
            found = self.risk(spec).fit(self.outcome(counts), self._best_known(counts), terms)
            self._frequencies[spec.peril, terms] = found
        return self._frequencies[spec.peril, terms]
