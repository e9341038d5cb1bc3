"""Tests of the selected terms that allow for their having been selected."""

import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.by_level import TERM_COLUMNS, term_labels
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import OUTCOME, SIGNIFICANCE, model_stage
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Output, Stage
from insurance_assets.stages.models.elastic_net import elastic_net_on, stored_choice
from insurance_assets.stats.glm.sandwich import two_sided
from insurance_assets.stats.penalised.conditional import conditional_tests

SCHEMA = pa.DataFrameSchema(
    {
        **TERM_COLUMNS,
        "coef": col.number(
            "Log effect in the full model; for a band, the step from the band nearer the base"
        ),
        "lower": col.number(
            "Lower end of the 95% interval given selection; null if unbounded", nullable=True
        ),
        "upper": col.number(
            "Upper end of the 95% interval given selection; null if unbounded", nullable=True
        ),
        "p_value": col.probability("For no effect, given that the term was selected"),
        "naive_p_value": col.probability("The same test, ignoring the selection"),
    },
    strict=True,
)


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "factor_tests",
            "A term that the elastic net selected, tested given that it was selected.",
            SCHEMA,
            factor_tests,
            after=("penalty_path", "elastic_net"),
            settings=("models.l1_ratio", "models.penalty_rule"),
            lineage={"p_value": (*OUTCOME, "elastic_net.selected")},
        )
        for spec in specs(book)
    ]


def factor_tests(frame: ModelFrame) -> Output:
    fit = FittedModel.load(frame.inputs, frame.spec)
    net = elastic_net_on(frame, frame.sample(fit.power))
    tests = conditional_tests(net, fit.penalty, fit.coef, "selected", 0.95, stored_choice(frame))
    labels = term_labels(frame.terms, frame.detail("slopes"))[tests.positions]
    table = labels.with_columns(
        coef=tests.coef,
        lower=tests.lower,
        upper=tests.upper,
        p_value=tests.p_value,
        naive_p_value=two_sided(tests.coef, tests.std_error),
    ).with_columns(pl.when(pl.col(end).is_finite()).then(end) for end in ("lower", "upper"))
    heading = f"{frame.spec.title}: selected terms, given selection"
    drawn = plots.forest(
        table, title=heading, estimate="coef", ratio=False, axis_label="Log effect"
    )
    return Output(
        table,
        plots={"selected_terms": drawn},
        headlines={
            "tested": table.height,
            "significant": int((tests.p_value < SIGNIFICANCE).sum()),
        },
    )
