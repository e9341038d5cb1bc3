"""The tariff's model: the elastic net along a path of penalties, and at the one chosen."""

from dataclasses import replace

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling import fitted
from insurance_assets.modelling.by_level import TERM_COLUMNS, term_labels
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.modelling.stage import OUTCOME, model_stage
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Check, Output, Stage
from insurance_assets.stats.dispersion.double_glm import estimate_power
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.elastic_net import ElasticNet, Path
from insurance_assets.stats.penalised.revalidation import Choice

PATH_SCHEMA = pa.DataFrameSchema(
    {
        "penalty": col.amount("The penalty, per unit of weight"),
        "cv_deviance": col.number("Mean deviance on the held-out folds"),
        "std_error": col.amount("Of that mean, between folds"),
        "terms": col.count("Penalised terms in the model"),
        "rule": col.text(
            "The rules that choose this penalty", "min", "1se", "min, 1se", nullable=True
        ),
    },
    strict=True,
)
FIT_SCHEMA = pa.DataFrameSchema(
    {
        **TERM_COLUMNS,
        "coef": col.number(
            "Log effect under the book's rule; for a band, the step from the band nearer the base"
        ),
        "coef_min": col.number("At the penalty with the least held-out deviance"),
        "coef_1se": col.number("At the largest penalty within one standard error of that"),
        "selected": col.flag("Whether coef is not zero"),
    },
    strict=True,
)
CONVERGED = Check("convergence", "The fit meets the conditions for a minimum.", blocking=True)


PATH_DETAILS = {
    "coefficients": pa.DataFrameSchema(
        {
            "penalty": col.amount("The penalty, per unit of weight"),
            "standardised": col.numbers("Each term's coefficient there, as the penalty sees it"),
        }
    )
}
# Of the loss: far under anything that moves a relativity, far over rounding error.
_KKT_TOLERANCE = 1e-6


def stages(book: Book) -> list[Stage]:
    return [stage for spec in specs(book) for stage in _stages(spec)]


def _stages(spec: ModelSpec) -> list[Stage]:
    return [
        model_stage(
            spec,
            "penalty_path",
            "A penalty on the elastic net's path, with its cross-validated deviance.",
            PATH_SCHEMA,
            penalty_path,
            settings=("models.l1_ratio",),
            lineage={"cv_deviance": (*OUTCOME, "frame.fold")},
            details=PATH_DETAILS,
        ),
        model_stage(
            spec,
            "elastic_net",
            "A term of the elastic net, at the penalties that cross-validation chose.",
            FIT_SCHEMA,
            elastic_net,
            after=("penalty_path",),
            checks=(CONVERGED,),
            settings=("models.l1_ratio", "models.penalty_rule"),
            lineage={"coef": (*OUTCOME, "penalty_path.penalty")},
            details=fitted.DETAILS,
        ),
    ]


def penalty_path(frame: ModelFrame) -> Output:
    sample = frame.sample()
    if frame.spec.power is None:
        sample = replace(sample, power=estimate_power(sample))
    path = elastic_net_on(frame, sample).cross_validate(frame.folds)

    table, penalised = path.table(sample.terms.penalised), path.coefs[:, sample.terms.penalised]
    plot = plots.penalty_path(table, penalised, title=f"{frame.spec.title}: penalty path")
    return Output(
        table,
        {
            "coefficients": pl.DataFrame(
                {"penalty": path.alphas, "standardised": path.coefs.tolist()}
            )
        },
        {"penalty_path": plot},
        headlines={
            "power": sample.power,
            "penalty_min": float(path.alphas[path.chosen("min")]),
            "penalty_1se": float(path.alphas[path.chosen("1se")]),
        },
    )


def elastic_net(frame: ModelFrame) -> Output:
    inputs, path = frame.inputs, frame.spec.asset("penalty_path")
    models = inputs.book.models
    figures, on_path = inputs.headlines(path), inputs.table(path, "coefficients")
    sample = frame.sample(figures["power"])
    net, coefs = elastic_net_on(frame, sample), {}
    for rule in ("min", "1se"):
        alpha = figures[f"penalty_{rule}"]
        near = on_path.filter(pl.col("penalty") == alpha)["standardised"][0].to_numpy()
        coefs[rule] = net.fit(alpha, near)

    alpha, coef = figures[f"penalty_{models.penalty_rule}"], coefs[models.penalty_rule]
    raw = sample.terms.to_raw_units
    table = term_labels(sample.terms, frame.detail("slopes")).with_columns(
        coef=raw @ coef,
        coef_min=raw @ coefs["min"],
        coef_1se=raw @ coefs["1se"],
        selected=coef != 0,
    )
    return Output(
        table,
        FittedModel(sample.terms, coef, alpha, sample.power).details(),
        headlines={
            "penalty": alpha,
            "rule": models.penalty_rule,
            "power": sample.power,
            "terms": len(coef) - 1,
            "selected": int(np.count_nonzero(coef[1:])),
        },
        findings=[CONVERGED.at_most(net.kkt_violation(alpha, coef), _KKT_TOLERANCE)],
    )


def elastic_net_on(frame: ModelFrame, sample: Sample) -> ElasticNet:
    """The penalised problem that this model's stages solve, on one of the frame's samples."""
    return ElasticNet(sample, frame.inputs.book.models.l1_ratio)


def stored_choice(frame: ModelFrame) -> Choice:
    inputs, key = frame.inputs, frame.spec.asset("penalty_path")
    path = inputs.table(key)
    alphas, deviance, std_error = path["penalty", "cv_deviance", "std_error"].to_numpy().T
    coefs = matched(inputs.table(key, "coefficients"), path["penalty"])["standardised"]
    stored = Path(alphas, np.array(coefs.to_list()), deviance, std_error)
    return Choice(stored, frame.folds, inputs.book.models.penalty_rule)
