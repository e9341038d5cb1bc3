"""The tariff's model: the elastic net along a path of penalties, and at the one chosen."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.by_level import TERM_COLUMNS, term_labels
from insurance_assets.modelling.portfolio import (
    SETTINGS,
    Portfolio,
    outcome_lineage,
    sample_inputs,
    title,
)
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.dispersion.double_glm import estimate_power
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


def stages(book: Book) -> list[Stage]:
    settings = (*SETTINGS, "models.l1_ratio", "models.tweedie_power")
    found = []
    for r in book.responses:
        path, outcome = f"{r}/penalty_path", outcome_lineage(book, r)
        found += [
            Stage(
                path,
                "A penalty on the elastic net's path, with its cross-validated deviance.",
                sample_inputs(book),
                PATH_SCHEMA,
                partial(penalty_path, response=r),
                settings=settings,
                lineage={"cv_deviance": [*outcome, ("experience", "fold")]},
            ),
            Stage(
                f"{r}/elastic_net",
                "A term of the elastic net, at the penalties that cross-validation chose.",
                (*sample_inputs(book), path),
                FIT_SCHEMA,
                partial(elastic_net, response=r),
                (CONVERGED,),
                (*settings, "models.penalty_rule"),
                {"coef": [*outcome, (path, "penalty")]},
            ),
        ]
    return found


def penalty_path(inputs: Inputs, response: str) -> Output:
    models, portfolio = inputs.book.models, Portfolio(inputs)
    sample = portfolio.sample(response)
    if response == "pure_premium" and models.tweedie_power is None:
        sample = replace(sample, power=estimate_power(sample))
    path = ElasticNet(sample, models.l1_ratio).cross_validate(portfolio.folds(response))

    table, penalised = path.table(sample.terms.penalised), path.coefs[:, sample.terms.penalised]
    plot = plots.penalty_path(table, penalised, title=f"{title(response)}: penalty path")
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


def elastic_net(inputs: Inputs, response: str) -> Output:
    models, path = inputs.book.models, f"{response}/penalty_path"
    figures, on_path = inputs.headlines(path), inputs.table(path, "coefficients")
    sample = Portfolio(inputs).sample(response, figures["power"])
    net, coefs = ElasticNet(sample, models.l1_ratio), {}
    for rule in ("min", "1se"):
        alpha = figures[f"penalty_{rule}"]
        near = on_path.filter(pl.col("penalty") == alpha)["standardised"][0].to_numpy()
        coefs[rule] = net.fit(alpha, near)

    alpha, coef = figures[f"penalty_{models.penalty_rule}"], coefs[models.penalty_rule]
    raw = sample.terms.to_raw_units
    table = term_labels(sample.terms, inputs.table("factor_levels")).with_columns(
        coef=raw @ coef,
        coef_min=raw @ coefs["min"],
        coef_1se=raw @ coefs["1se"],
        selected=coef != 0,
    )
    return Output(
        table,
        {"standardised": pl.DataFrame({"coef": coef})},
        headlines={
            "penalty": alpha,
            "rule": models.penalty_rule,
            "power": sample.power,
            "terms": len(coef) - 1,
            "selected": int(np.count_nonzero(coef[1:])),
        },
        findings=[CONVERGED.at_most(net.kkt_violation(alpha, coef), 1e-6)],
    )


def stored_choice(portfolio: Portfolio, response: str) -> Choice:
    inputs, key = portfolio.inputs, f"{response}/penalty_path"
    alphas, deviance, std_error = (
        inputs.table(key)["penalty", "cv_deviance", "std_error"].to_numpy().T
    )
    coefs = np.array(inputs.table(key, "coefficients")["standardised"].to_list())
    path = Path(alphas, coefs, deviance, std_error)
    return Choice(path, portfolio.folds(response), inputs.book.models.penalty_rule)


@dataclass(frozen=True)
class Penalised:
    """A stored elastic net, as the stages after it need it."""

    net: ElasticNet
    alpha: float
    coef: Vector

    @classmethod
    def load(cls, portfolio: Portfolio, response: str) -> "Penalised":
        inputs, key = portfolio.inputs, f"{response}/elastic_net"
        figures = inputs.headlines(key)
        net = ElasticNet(portfolio.sample(response, figures["power"]), inputs.book.models.l1_ratio)
        return cls(net, figures["penalty"], inputs.table(key, "standardised")["coef"].to_numpy())
