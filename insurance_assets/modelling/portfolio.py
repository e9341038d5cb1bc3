"""From stored tables to what the estimators take: terms, and a response's corrected sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Columns, Factor, Feature, Number, Terms
from insurance_assets.stats.glm.correction import ControlFunction, Correction
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.sample_selection.control_function import FirstStage, at_theta, roles

FAMILIES = {"frequency": "poisson", "severity": "gamma", "pure_premium": "tweedie"}
SETTINGS = ("factors", "models.interactions")
"""The book's keys that shape every model's terms."""

_IS_BUYER = pl.col("bound") & (pl.col("exposure") > 0)


def sample_inputs(book: Book) -> tuple[str, ...]:
    """The assets that `Portfolio.sample` reads."""
    correction = ("propensity", "selection_test") if book.has_selection else ()
    return ("experience", "factor_levels", *correction)


def outcome_lineage(book: Book, response: str) -> list[tuple[str, str]]:
    """The columns that a response's fit is computed from."""
    outcome = {
        "frequency": ["claim_count", "exposure"],
        "severity": ["claim_amount", "claim_count"],
        "pure_premium": ["claim_amount", "exposure"],
    }[response]
    outcome += [
        f"{'value' if f.kind == 'linear' else 'factor'}.{n}" for n, f in book.factors.items()
    ]
    correction = [("propensity", "fit_weight"), ("selection_test", "theta")] * book.has_selection
    return [("experience", name) for name in outcome] + correction


def _require_varying(severity: Vector) -> None:
    if not len(severity) or np.ptp(severity) < 1e-9 * severity.max():
        raise DataError(
            "Outside the hold-out no two claims differ in cost, so there is no severity to model. "
            'For a fixed benefit, set responses = ["frequency"] in [models]. Otherwise check the '
            "amounts and large_loss_cap."
        )


def title(response: str) -> str:
    return response.replace("_", " ").capitalize()


def columns_of(terms: Terms, rows: pl.DataFrame, *prefixes: str) -> Columns:
    """The codes and values that the terms need, from rows of `experience`.

    A factor's codes come from the first of `prefixes` that it has, else from its levels.
    """
    columns = {}
    for f in terms.features:
        kinds = ("value.",) if isinstance(f, Number) else (*prefixes, "factor.")
        names = [kind + f.name for kind in kinds] + [f.name]
        columns[f.name] = rows[next(n for n in names if n in rows.columns)].to_physical().to_numpy()
    return columns


def model_terms(inputs: Inputs) -> tuple[Terms, Columns]:
    """The book's terms, and their columns for every quote."""
    portfolio = Portfolio(inputs)
    return portfolio.terms, columns_of(portfolio.terms, portfolio.quotes)


@dataclass(frozen=True)
class Portfolio:
    """A book's quotes, the buyers among them, and the correction for who they are."""

    inputs: Inputs

    @cached_property
    def quotes(self) -> pl.DataFrame:
        return self.inputs.table("experience")

    @cached_property
    def is_buyer(self) -> Mask:
        return self.quotes.select(_IS_BUYER).to_series().to_numpy()

    @cached_property
    def buyers(self) -> pl.DataFrame:
        return self.quotes.drop("^id\\..*$").filter(_IS_BUYER)

    @cached_property
    def customers(self) -> Index:
        """Each buyer's customer, numbered among buyers alone."""
        cluster = self.buyers["cluster"].to_numpy()
        return (np.cumsum(np.bincount(cluster) > 0) - 1)[cluster]

    @cached_property
    def terms(self) -> Terms:
        book, levels = self.inputs.book, self.inputs.table("factor_levels")
        features: list[Feature] = []
        for name, factor in book.factors.items():
            if factor.kind == "linear":
                features.append(self._number(name, f"value.{name}", control=factor.control))
                continue
            own = levels.filter(pl.col("factor") == name)
            base, ordered = int(own["base"].to_numpy().argmax()), factor.kind == "ordered"
            features.append(Factor(name, tuple(own["level"]), base, ordered, factor.control))
        return Terms(tuple(features), book.models.interactions)

    @cached_property
    def first_stage_terms(self) -> Terms:
        """The probit's: the model's own and the instruments, never the covariates."""
        instruments: list[Feature] = []
        for name in self.inputs.book.selection.instruments:
            column = self.quotes[f"instrument.{name}"]
            if isinstance(column.dtype, pl.Enum):
                instruments.append(Factor(column.name, tuple(column.dtype.categories)))
            else:
                instruments.append(self._number(column.name, column.name))
        return replace(self.terms, features=(*self.terms.features, *instruments))

    def _number(self, name: str, column: str, *, control: bool = False) -> Number:
        rows = self.buyers if self.buyers.height else self.quotes
        weight = rows["exposure"].to_numpy() if self.buyers.height else None
        training = ~rows["holdout"].to_numpy()
        values = rows[column].to_numpy()[training]
        number = Number.fit(
            name, values, None if weight is None else weight[training], control=control
        )
        return replace(number, has_missing=self.quotes[column].has_nulls())

    def rows(self, response: str | None = None, *, holdout: bool = False) -> Index:
        """Positions among the buyers. Severity is fitted on those with a claim."""
        chosen = self.buyers["holdout"].to_numpy() == holdout
        if response == "severity" and not holdout:
            chosen &= self.buyers["claim_count"].to_numpy() > 0
        return np.flatnonzero(chosen)

    def folds(self, response: str) -> Index:
        return self.buyers["fold"].to_numpy()[self.rows(response)]

    def plain_sample(
        self, response: str, power: float | None = None, *, holdout: bool = False
    ) -> Sample:
        """Uncorrected. `power` is pure premium's; any gives a consistent fit of the mean."""
        rows = self.rows(response, holdout=holdout)
        exposure, count, cost = (
            self.buyers[name].to_numpy()[rows]
            for name in ("exposure", "claim_count", "claim_amount")
        )
        total, weight, power = {
            "frequency": (count, exposure, 1.0),
            "severity": (cost, np.maximum(count, count == 0), 2.0),
            "pure_premium": (cost, exposure, power or self.inputs.book.models.tweedie_power or 1.5),
        }[response]
        if response == "severity" and not holdout:
            _require_varying(total / weight)
        columns = {name: c[rows] for name, c in columns_of(self.terms, self.buyers).items()}
        counts = count if response == "pure_premium" and self.inputs.book.has_counts else None
        none = Correction(np.ones(len(rows)))
        return Sample(
            self.terms, columns, total / weight, weight, power, self.customers[rows], none, counts
        )

    def sample(self, response: str, power: float | None = None, *, holdout: bool = False) -> Sample:
        """With the correction that `selection_test` settled on."""
        sample = self.plain_sample(response, power, holdout=holdout)
        rows = self.rows(response, holdout=holdout)
        if self.method == "weighting":
            weight = self.inputs.table("propensity")["fit_weight"].to_numpy()[self.is_buyer]
            return replace(sample, correction=Correction(weight[rows]))
        if self.method == "control_function":
            return replace(
                sample, correction=self.control_function(response, sample.power).take(rows)
            )
        return sample

    @cached_property
    def method(self) -> str:
        if not self.inputs.book.has_selection:
            return "none"
        return self.inputs.table("selection_test")["method"][0]

    @cached_property
    def first_stage_design(self) -> Design:
        """On the buyers."""
        terms = self.first_stage_terms
        return terms.design(columns_of(terms, self.buyers), self.buyers.height)

    def control_function(
        self, response: str, power: float, theta: float | None = None
    ) -> ControlFunction:
        """On the buyers, as `selection_test` stored it; or at a fixed θ, with no instrument."""
        stored = self.inputs.table("selection_test", "first_stage")
        first = FirstStage(
            stored["coef"].to_numpy(), np.array(stored["covariance"].to_list()), np.nan
        )
        frequency = None
        if response != "frequency" and self.inputs.book.has_counts:
            frequency = self.control_function(
                "frequency", 1.0, None if "frequency" in stored else 0.0
            )
        known = self.starting_correction(response, power, first, frequency, theta or 0.0)
        if theta is not None:
            return known
        influence = self.inputs.table("selection_test", "influence")[response].to_numpy()
        return replace(
            known,
            theta=np.append(
                known.theta[:-1], self.inputs.headlines("selection_test")[f"theta_{response}"]
            ),
            influence=np.column_stack([known.influence[:, :-1], influence]),
            gradient=np.vstack([known.gradient[:-1], stored[response].to_numpy()]),
        )

    def starting_correction(
        self,
        response: str,
        power: float,
        first: FirstStage,
        frequency: ControlFunction | None,
        theta: float = 0.0,
    ) -> ControlFunction:
        parts = roles(response, power, after_frequency=frequency is not None)
        customers = int(self.customers.max()) + 1
        return at_theta(theta, parts, first, self.first_stage_design, customers, frequency)
