"""Which segments are more volatile than their mean implies: the double GLM."""

import contextlib
from dataclasses import replace

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.errors import FitError
from insurance_assets.modelling.by_level import LEVEL_COLUMNS, ByLevel, base_value, ratio
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import OUTCOME, model_stage
from insurance_assets.modelling.terms import columns_of, from_table
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Output, Stage
from insurance_assets.progress import phase
from insurance_assets.stats.dispersion.constancy import likelihood_ratio, robust_score
from insurance_assets.stats.dispersion.double_glm import DoubleFit, DoubleModel
from insurance_assets.stats.glm.sample import Sample

SCHEMA = pa.DataFrameSchema(
    {**LEVEL_COLUMNS, "fitted": col.amount("The dispersion relativity that prices use")},
    strict=True,
)
CONVERGED = Check("convergence", "The double GLM settled with its dispersion factors in.")
DETAILS = {
    "holdout": pa.DataFrameSchema(
        {
            "row": col.row_key(),
            "dispersion": col.amount("The buyer's dispersion"),
            "constant": col.amount("The same, from the model with one dispersion for all"),
        }
    )
}


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "dispersion",
            "A level of a factor, and its dispersion against the base's, with a 95% interval.",
            SCHEMA,
            dispersion,
            after=("elastic_net",),
            checks=(CONVERGED,),
            lineage=dict.fromkeys(("relativity", "lower", "upper"), OUTCOME),
            details=DETAILS,
        )
        for spec in specs(book)
    ]


def dispersion(frame: ModelFrame) -> Output:
    spec = frame.spec
    sample = frame.sample(FittedModel.load(frame.inputs, spec).power)
    terms = from_table(frame.detail("dispersion_terms"))
    columns = columns_of(terms, frame.training)
    model = DoubleModel.of(sample, spec.family, terms, columns, free_power=spec.power is None)
    constant = model.with_constant_dispersion().fit("ml")
    try:
        fit, problem = model.fit("reml", constant.state), ""
    except FitError:
        fit, problem = (
            constant,
            "It did not settle, so one dispersion is used. Name fewer [models] dispersion factors.",
        )

    estimate = fit.dispersion_estimate()
    layout = ByLevel.of(terms, frame.detail("slopes"))
    effect = ratio(layout.spread(terms.to_raw_units @ estimate.coef))
    table = layout.table(estimate).with_columns(
        fitted=np.where(layout.rows["control"], 1.0, effect)
    )
    details = {}
    if frame.inputs.book.has_holdout:
        held = frame.sample(fit.state.power, holdout=True)
        held = replace(held, columns={**held.columns, **columns_of(terms, frame.holdout)})
        details["holdout"] = pl.DataFrame(
            {
                "row": frame.holdout["row"],
                "dispersion": _for_buyers(fit, held),
                "constant": _for_buyers(constant, held, fit.state.power),
            }
        )
    return Output(
        table,
        details,
        {"dispersion": plots.forest(table, title=f"{spec.title}: dispersion relativities")},
        headlines={
            "base_dispersion": base_value(terms, columns, estimate.coef, sample.fit_weight),
            "power": fit.state.power,
            **_tests_of_constancy(fit, constant),
        },
        findings=[CONVERGED.at_least(not problem, 1, problem)],
        notes=[] if problem else estimate.identified.remarks(terms, lacking="too few claims"),
    )


def _for_buyers(fit: DoubleFit, held: Sample, power: float | None = None) -> np.ndarray:
    """Each row's dispersion. With `power`, restated for that power at the same variance."""
    model, state = fit.model, fit.state
    eta = held.design.select(model.identified.fitted).matvec(state.mean)
    design = model.terms.design(held.columns, len(held)).select(model.dispersion_identified.fitted)
    market = np.exp(design.matvec(state.dispersion))
    size = held.weight * np.exp((2 - state.power) * eta)
    offset = held.correction.dispersion_offset(market, size, state.power)
    buyers = market if offset is None else market * np.exp(offset)
    return buyers * held.for_buyers(eta) ** (state.power - (power or state.power))


@phase("testing for one dispersion")
def _tests_of_constancy(fit: DoubleFit, constant: DoubleFit) -> dict[str, float | None]:
    """Sampling weights leave no likelihood to test, and nor does an ML fit that does not exist."""
    likelihood = np.nan
    if np.ptp(fit.model.sample.correction.weight) == 0:
        with contextlib.suppress(FitError):
            likelihood = likelihood_ratio(fit, constant)[2]
    robust = robust_score(fit.model, constant)[2]
    found = {"lr_p_value": likelihood, "robust_p_value": robust}
    return {name: None if np.isnan(value) else value for name, value in found.items()}
