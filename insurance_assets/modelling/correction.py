"""The correction for who bought: from what the selection stages stored, into a model's frame."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling import terms as stored_terms
from insurance_assets.modelling.portfolio import Portfolio
from insurance_assets.modelling.spec import ModelSpec, spec_of
from insurance_assets.modelling.terms import columns_of, enum_levels
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Factor, Feature, Terms
from insurance_assets.stats.glm.correction import ControlFunction, Correction
from insurance_assets.stats.sample_selection.control_function import FirstStage, at_theta, roles

INPUTS = ("propensity", "selection_test")
"""The assets that `for_frame` reads, in a book that knows who bought."""

_BY_MODEL = r"^(\w+/)?(frequency|severity|pure_premium)$"
_GRADIENT = "How a model's theta moves with the coefficient."
FIRST_STAGE = pa.DataFrameSchema(
    {
        "term": col.text("A term of the probit for buying."),
        "coef": col.number("Its coefficient."),
        "covariance": col.numbers("Its row of the coefficients' covariance."),
        _BY_MODEL: pa.Column(pl.Float64, regex=True, required=False, description=_GRADIENT),
    }
)
INFLUENCE = pa.DataFrameSchema(
    {
        "customer": col.count("A customer who bought."),
        _BY_MODEL: pa.Column(pl.Float64, regex=True, description="Their share of theta's error."),
    }
)
THETAS = pa.DataFrameSchema(
    {
        "model": col.text("A model whose theta this one depends on; its own comes last."),
        "theta": col.number("Log effect of one standard deviation of hidden keenness to buy."),
    }
)
FRAME_DETAILS = {
    "probit_terms": stored_terms.SCHEMA,
    "first_stage": FIRST_STAGE,
    "influence": INFLUENCE,
    "thetas": THETAS,
}


@dataclass(frozen=True)
class Framed:
    """A correction as a frame stores it: its rows, with `sampling_weight`, and detail tables."""

    method: str
    rows: pl.DataFrame
    details: dict[str, pl.DataFrame] = field(default_factory=dict)


def for_frame(portfolio: Portfolio, spec: ModelSpec, rows: pl.DataFrame) -> Framed:
    """The correction that `selection_test` settled on, for some of `Portfolio.modelled`."""
    inputs = portfolio.inputs
    method = inputs.headlines("selection_test")["method"] if spec.corrected else "none"
    if method == "weighting":
        weight = matched(inputs.table("propensity").select("row", "fit_weight"), rows["row"])
        return Framed(method, rows.with_columns(sampling_weight=weight["fit_weight"]))
    rows = rows.with_columns(sampling_weight=1.0)
    if method == "none":
        return Framed(method, rows)

    probit = Probit(portfolio)
    needed = columns_of(probit.terms, portfolio.buyers)
    coded = [c for c in portfolio.buyers.columns if c in needed or c.partition(".")[2] in needed]
    extra = [c for c in coded if c not in rows.columns and not c.startswith(("bin.", "fine."))]
    rows = rows.hstack(matched(portfolio.buyers.select("row", *extra), rows["row"]).drop("row"))
    models = [other.key for other in _depends_on(portfolio, spec)]
    thetas = [inputs.headlines("selection_test")[f"theta_{model}"] for model in models]
    first_stage = inputs.table("selection_test", "first_stage")
    details = {
        "probit_terms": stored_terms.to_table(probit.terms),
        "first_stage": first_stage.select("term", "coef", "covariance", *models),
        "influence": inputs.table("selection_test", "influence").select("customer", *models),
        "thetas": pl.DataFrame({"model": models, "theta": thetas}),
    }
    return Framed(method, rows, details)


def restore(
    method: str,
    spec: ModelSpec,
    rows: pl.DataFrame,
    detail: Callable[[str], pl.DataFrame],
    power: float,
) -> Correction:
    """The correction for some rows of a stored frame."""
    if method != "control_function":
        return Correction(rows["sampling_weight"].to_numpy())
    terms, thetas = stored_terms.from_table(detail("probit_terms")), detail("thetas")
    probit = matched(detail("first_stage"), pl.Series("term", [term.name for term in terms]))
    first, models = _first_stage(probit), thetas["model"].to_list()
    design = terms.design(columns_of(terms, rows), rows.height)
    return ControlFunction(
        np.ones(rows.height),
        design.matvec(first.coef),
        thetas["theta"].to_numpy(),
        roles(spec.response, power, after_frequency=len(models) > 1),
        design,
        first.covariance,
        detail("influence").sort("customer").select(models).to_numpy(order="c"),
        probit.select(models).to_numpy(order="fortran").T,
    )


def _depends_on(portfolio: Portfolio, spec: ModelSpec) -> list[ModelSpec]:
    """The models whose θ enters this one's offset, itself last. A cost follows its claim count."""
    if spec.is_cost and spec.has_counts:
        return [spec_of(portfolio.inputs.book, "frequency", spec.peril), spec]
    return [spec]


def _first_stage(stored: pl.DataFrame) -> FirstStage:
    return FirstStage(stored["coef"].to_numpy(), np.array(stored["covariance"].to_list()), np.nan)


@dataclass(frozen=True)
class Probit:
    """The model of who buys, as the selection stages estimate and explore it."""

    portfolio: Portfolio

    @cached_property
    def terms(self) -> Terms:
        """The book's own and the instruments, never the covariates."""
        portfolio = self.portfolio
        instruments: list[Feature] = []
        for name in portfolio.inputs.book.selection.instruments:
            column = portfolio.quotes[f"instrument.{name}"]
            if isinstance(column.dtype, pl.Enum):
                instruments.append(Factor(column.name, enum_levels(column)))
            else:
                instruments.append(portfolio.number(column.name, column.name))
        return replace(portfolio.terms, features=(*portfolio.terms.features, *instruments))

    @cached_property
    def design(self) -> Design:
        """On the buyers."""
        buyers = self.portfolio.buyers
        return self.terms.design(columns_of(self.terms, buyers), buyers.height)

    def at(
        self, spec: ModelSpec, first: FirstStage, frequency: ControlFunction | None, theta: float
    ) -> ControlFunction:
        """On the buyers, with this model's θ taken as known."""
        parts = roles(spec.response, spec.working_power, after_frequency=frequency is not None)
        customers = int(self.portfolio.buyers["customer"].to_numpy().max()) + 1
        return at_theta(theta, parts, first, self.design, customers, frequency)

    def stored(self, spec: ModelSpec, theta: float | None = None) -> ControlFunction:
        """On the buyers, as `selection_test` estimated it; or at a fixed θ, with no instrument."""
        inputs = self.portfolio.inputs
        stored = inputs.table("selection_test", "first_stage")
        frequency = None
        for counts in _depends_on(self.portfolio, spec)[:-1]:
            frequency = self.stored(counts, None if counts.key in stored else 0.0)
        known = self.at(spec, _first_stage(stored), frequency, theta or 0.0)
        if theta is not None:
            return known
        influence = inputs.table("selection_test", "influence").sort("customer")[spec.key]
        estimate = inputs.headlines("selection_test")[f"theta_{spec.key}"]
        return replace(
            known,
            theta=np.append(known.theta[:-1], estimate),
            influence=np.column_stack([known.influence[:, :-1], influence.to_numpy()]),
            gradient=np.vstack([known.gradient[:-1], stored[spec.key].to_numpy()]),
        )
