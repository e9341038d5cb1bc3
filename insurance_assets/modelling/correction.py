"""The correction for who bought, as tables: stored by selection, held by a frame, and restored.

A model's θ has one parameter, named by the model's key. Where θ differs by segment it has more,
named `<key>#1` and so on, and the first is their mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import terms as stored_terms
from insurance_assets.modelling.portfolio import Portfolio
from insurance_assets.modelling.spec import ModelSpec, spec_of
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import looked_up
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.design.matrix import Coded
from insurance_assets.stats.glm.correction import ControlFunction, Correction, Periods
from insurance_assets.stats.sample_selection.buying import Buying
from insurance_assets.stats.sample_selection.control_function import FirstStage, roles

INPUTS = ("propensity", "selection_test")
"""The assets that `for_frame` reads, in a book that knows who bought."""

Details = Callable[[str], pl.DataFrame]

_PARAMETER = r"^(.+/)?(frequency|severity|pure_premium)(#\d+)?$"
FRAME_DETAILS = {
    "probit_terms": stored_terms.SCHEMA,
    "first_stage": pa.DataFrameSchema(
        {
            "term": col.text("A term of the probit for buying, in the order of probit_terms."),
            "coef": col.number("Its coefficient."),
            "covariance": col.numbers("Its row of the coefficients' covariance."),
            _PARAMETER: pa.Column(
                pl.Float64, regex=True, required=False, description="How theta moves with it."
            ),
        }
    ),
    "influence": pa.DataFrameSchema(
        {
            "customer": col.count("A customer who bought."),
            _PARAMETER: pa.Column(pl.Float64, regex=True, description="Their share of its error."),
        }
    ),
    "thetas": pa.DataFrameSchema(
        {
            "model": col.text("The model whose theta it is."),
            "parameter": col.text("The parameter of that theta."),
            "theta": col.number("Its estimate."),
            "by_segment": col.numbers("Its multiplier in each segment; empty without segments."),
            "by_period": col.numbers("Its error from each review period's shock, if any."),
            "shock": col.amount("The standard deviation of those shocks to the model's claims."),
        }
    ),
}
DETAILS = FRAME_DETAILS | {
    "offers": pa.DataFrameSchema(
        {
            "row": col.row_key(),
            "offer": col.count("The row of the best offer in this quote's episode."),
        }
    ),
    "buyers": pa.DataFrameSchema(
        {
            "row": col.row_key(),
            r"^offer\..+$": pa.Column(
                None, regex=True, nullable=True, description="A code or value of the best offer."
            ),
            "segment": pa.Column(pl.Int32, required=False, description="Theta's segment."),
            "period": pa.Column(pl.Int32, required=False, description="The review period."),
        }
    ),
}
"""What `to_tables` gives. `offers` and `buyers` have only the quotes that stand for the market."""


def to_tables(
    buying: Buying, keys: pl.Series, buyers: np.ndarray, fitted: Mapping[str, ControlFunction]
) -> dict[str, pl.DataFrame]:
    """`keys` has the `row` of each quote in the log, and `fitted` each model's correction."""
    first, offers = buying.first, buying.decisions.offer
    own = {f"offer.{f.name}": buying.columns[f.name][offers[buyers]] for f in buying.terms.features}
    gradients, influences, thetas = {}, {}, []
    for model, correction in fitted.items():
        segments, periods = correction.segments, correction.periods
        for name, by_row in ("segment", segments), ("period", periods):
            if by_row is not None:
                own[name] = by_row.codes.astype(np.int32)
        for k, j in enumerate(range(len(correction.theta))[correction.own]):
            name = f"{model}#{k}" if k else model
            gradients[name], influences[name] = correction.gradient[j], correction.influence[:, j]
            thetas.append(
                {
                    "model": model,
                    "parameter": name,
                    "theta": correction.theta[j],
                    "by_segment": segments.contrast[:, k].tolist() if segments else [],
                    "by_period": periods.influence[:, j].tolist() if periods else [],
                    "shock": periods.spread if periods else 0.0,
                }
            )
    names = [term.name for term in buying.terms]
    tables = {
        "offers": pl.DataFrame({"row": keys, "offer": keys.gather(offers)}),
        "buyers": pl.DataFrame({"row": keys.gather(buyers), **own}, nan_to_null=True),
        "probit_terms": stored_terms.to_table(buying.terms),
        "first_stage": pl.DataFrame(
            {
                "term": names,
                "coef": first.coef,
                "covariance": first.covariance.tolist(),
                **gradients,
            }
        ),
        "thetas": pl.DataFrame(thetas, col.dtypes(DETAILS["thetas"])),
    }
    if fitted:
        tables["influence"] = pl.DataFrame(influences).with_columns(customer=pl.int_range(pl.len()))
    return tables


def depends_on(book: Book, spec: ModelSpec) -> list[ModelSpec]:
    """The models whose θ enters this one's offset, itself last. A cost follows its claim count."""
    if spec.is_cost and spec.has_counts:
        return [spec_of(book, "frequency", spec.peril), spec]
    return [spec]


def model_tables(inputs: Inputs, spec: ModelSpec) -> dict[str, pl.DataFrame]:
    """The part of `selection_test`'s tables that one model's control function needs."""
    stored = {name: inputs.table("selection_test", name) for name in FRAME_DETAILS}
    thetas = pl.concat(stored["thetas"].filter(model=s.key) for s in depends_on(inputs.book, spec))
    parameters = pl.selectors.by_name(thetas["parameter"].to_list())
    return stored | {
        "thetas": thetas,
        "first_stage": stored["first_stage"].select("term", "coef", "covariance", parameters),
        "influence": stored["influence"].select("customer", parameters),
    }


@dataclass(frozen=True)
class Framed:
    """A correction as a frame stores it: its rows, with `sampling_weight`, and detail tables."""

    method: str
    rows: pl.DataFrame
    details: dict[str, pl.DataFrame] = field(default_factory=dict)


def for_frame(portfolio: Portfolio, spec: ModelSpec, rows: pl.DataFrame) -> Framed:
    """The correction that `selection_test` settled on, for some of `Portfolio.modelled`.

    A corrected model is of the market, so it keeps only the buyers who stand for it.
    """
    inputs = portfolio.inputs
    method = inputs.headlines("selection_test")["method"] if spec.corrected else "none"
    rows = rows.with_columns(sampling_weight=1.0)
    if method == "none":
        return Framed(method, rows)
    buyers = inputs.table("selection_test", "buyers")
    if method == "weighting":
        rows = rows.join(buyers, "row", "semi", maintain_order="left")
        weight = looked_up(inputs.scan("propensity"), rows["row"], "fit_weight")
        return Framed(method, rows.with_columns(sampling_weight=weight["fit_weight"]))
    return Framed(
        method, rows.join(buyers, "row", maintain_order="left"), model_tables(inputs, spec)
    )


def restore(
    method: str, spec: ModelSpec, rows: pl.DataFrame, detail: Details, power: float
) -> Correction:
    """The correction for some rows of a stored frame."""
    if method != "control_function":
        return Correction(rows["sampling_weight"].to_numpy())
    return control_function(spec, rows, detail, power)


def control_function(
    spec: ModelSpec, rows: pl.DataFrame, detail: Details, power: float
) -> ControlFunction:
    """From one model's tables, for rows that have the columns of `buyers`."""
    terms, thetas = stored_terms.from_table(detail("probit_terms")), detail("thetas")
    probit, parameters = detail("first_stage"), thetas["parameter"].to_list()
    first, own = first_stage(probit), thetas.filter(model=spec.key)
    columns = {f.name: rows[f"offer.{f.name}"].to_numpy() for f in terms.features}
    design = terms.design(columns, rows.height)
    segments = periods = None
    if "segment" in rows.columns:
        segments = Coded(rows["segment"].to_numpy(), np.array(own["by_segment"].to_list()).T)
    if "period" in rows.columns:
        influence = np.array(thetas["by_period"].to_list()).T
        periods = Periods(rows["period"].to_numpy(), own["shock"][0], influence)
    return ControlFunction(
        np.ones(rows.height),
        design.matvec(first.coef),
        thetas["theta"].to_numpy(),
        roles(spec.response, power, after_frequency=own.height < thetas.height),
        design,
        first.covariance,
        detail("influence").sort("customer")[parameters].to_numpy(),
        probit[parameters].to_numpy().T,
        segments,
        periods,
    )


def first_stage(stored: pl.DataFrame) -> FirstStage:
    """The probit, from its table."""
    return FirstStage(stored["coef"].to_numpy(), np.array(stored["covariance"].to_list()), np.nan)
