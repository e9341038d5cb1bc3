"""What a reviewer asks of a tariff: each table's gain, each constraint's cost, each credibility."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling.by_level import TERM_COLUMNS, ratio
from insurance_assets.modelling.search import codes_of, parent_names
from insurance_assets.modelling.tariff import FittedTariff
from insurance_assets.pipeline import columns as col
from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.design.terms import paired
from insurance_assets.stats.glm.losses import unit_deviance
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.penalised.problem import TariffFit

_TABLE = col.text("The rating table.")
SCHEMAS = {
    "tables": pa.DataFrameSchema(
        {
            "table": col.text("A two-way table that the search found."),
            "cells": col.count("Its size."),
            "cv_gain": col.number("The fall in total cross-validated deviance that it brings."),
            "holdout_gain": col.number("The same on the hold-out.", nullable=True),
        }
    ),
    "constraints": pa.DataFrameSchema(
        {
            "factor": TERM_COLUMNS["factor"],
            "constraint": col.text(
                "What the book imposes.", "monotone", "fixed", "override", "groups"
            ),
            "deviance": col.number("What that adds to the total deviance of the training rows."),
        }
    ),
    "credibility": pa.DataFrameSchema(
        {
            **TERM_COLUMNS,
            "relativity": col.amount("Against the mean of the levels."),
            "lower": col.amount("Lower end of the 95% interval."),
            "upper": col.amount("Upper end of the 95% interval."),
            "weight": col.probability("The share of the estimate that is the level's own."),
            "exposure": col.amount("Years, outside the hold-out."),
            "claim_count": col.amount("Claims, outside the hold-out."),
        }
    ),
    "new_levels": pa.DataFrameSchema(
        {
            "table": _TABLE,
            "parent": col.text(
                "A value of the `within` column; null for any other.", nullable=True
            ),
            "relativity": col.amount("What a new level with that parent takes."),
        }
    ),
    "sites": pa.DataFrameSchema(
        {
            "table": _TABLE,
            "level": TERM_COLUMNS["level"],
            "x": col.number("Its first coordinate."),
            "y": col.number("Its second."),
        }
    ),
    "path": pa.DataFrameSchema(
        {
            "penalty": col.amount("A penalty that the search tried, per unit of weight."),
            "cv_deviance": col.number("Mean deviance on the held-out folds."),
            "std_error": col.amount("Of that mean, between folds."),
        }
    ),
}


def details(tariff: FittedTariff) -> dict[str, pl.DataFrame]:
    """A table for each of SCHEMAS; most are empty for a plain tariff."""
    rows: dict[str, list[tuple]] = {name: [] for name in SCHEMAS}
    rows["constraints"] = _constraints(tariff)
    if found := tariff.found:
        path = found.path
        rows["path"] = list(zip(path.alphas, path.deviance, path.std_error, strict=True))
        rows["tables"] = _tables(tariff)
        for name, effects in found.fit.credibility.items():
            rows["credibility"] += _credibility(tariff, name)
            parents = parent_names(tariff.frame, name)
            inherited = zip(parents, ratio(effects[len(effects) - len(parents) :]), strict=True)
            rows["new_levels"] += [(name, None, 1.0), *((name, p, r) for p, r in inherited if p)]
            rows["sites"] += tariff.frame.levels(name, "sites").drop_nulls().rows()
    return {n: pl.DataFrame(own, col.dtypes(SCHEMAS[n]), orient="row") for n, own in rows.items()}


def _deviance(sample: Sample, mean: Vector) -> float:
    return float(sample.fit_weight @ unit_deviance(sample.y, mean, sample.power))


def _mean(tariff: FittedTariff, fit: TariffFit, sample: Sample, rows: pl.DataFrame) -> Vector:
    return sample.for_buyers(fit.predictor(tariff.columns(rows), rows.height))


def _tables(tariff: FittedTariff) -> list[tuple]:
    assert tariff.found
    rows, found = tariff.frame.holdout, []

    def on_holdout(fit: TariffFit) -> float:
        held = tariff.frame.sample(tariff.sample.power, holdout=True)
        return _deviance(held, _mean(tariff, fit, held, rows))

    for pair, without in tariff.found.without.items():
        gain = on_holdout(without) - on_holdout(tariff.fit) if rows.height else None
        first, second = tariff.axes(pair)
        size = len(first.labels) * len(second.labels)
        found.append((paired(*pair), size, tariff.found.gains[pair], gain))
    return found


def _constraints(tariff: FittedTariff) -> list[tuple]:
    """Monotone is judged by a refit without it; the others with the rest of the tariff held."""
    frame, sample, rows = tariff.frame, tariff.sample, tariff.frame.training
    factors = frame.spec.factors
    if not any(f.monotone or f.fixed or f.override or f.groups for f in factors.values()):
        return []
    mean, flat = _mean(tariff, tariff.fit, sample, rows), np.zeros(len(sample), int)
    fitted, costs = _rescaled(sample, mean, flat), []
    for name, free in tariff.found.unconstrained.items() if tariff.found else ():
        cost = fitted - _rescaled(sample, _mean(tariff, free, sample, rows), flat)
        costs.append((name, "monotone", max(cost, 0.0)))
    for name, factor in factors.items():
        if not (factor.fixed or factor.override or factor.groups):
            continue
        codes = codes_of(rows, f"factor.{name}")
        by_level = _rescaled(sample, mean, codes)
        if name in tariff.overrides:
            change = (tariff.imposed.own(name) - tariff.fitted.own(name))[codes]
            costs.append(
                (name, "override", _rescaled(sample, mean * np.exp(change), flat) - fitted)
            )
        elif factor.fixed or factor.override:
            costs.append((name, "fixed" if factor.fixed else "override", fitted - by_level))
        if factor.groups:
            apart = _rescaled(sample, mean, codes_of(rows, f"fine.{name}"))
            costs.append((name, "groups", by_level - apart))
    return costs


def _rescaled(sample: Sample, mean: Vector, codes: Index) -> float:
    """The deviance once the rows of each code are multiplied by what suits them best."""
    weight = sample.fit_weight * mean ** (1 - sample.power)
    best = sum_by(codes, weight * sample.y)[codes] / sum_by(codes, weight * mean)[codes]
    return _deviance(sample, mean * np.maximum(best, 1e-100))  # a code may have no claim


def _credibility(tariff: FittedTariff, name: str) -> list[tuple]:
    assert tariff.found
    sample, labels = tariff.sample, tariff.frame.levels(name)["level"]
    mean = _mean(tariff, tariff.fit, sample, tariff.frame.training)
    weight, deviation = tariff.found.fields[name].posterior(
        sample, mean, tariff.fit.credibility[name]
    )
    effects, margin = tariff.fit.credibility[name][: len(labels)], critical_value(0.95) * deviation
    claims = tariff.frame.covered["claim_count"]
    volumes = (
        sum_by(tariff.covered_columns[name], values, len(labels))
        for values in (tariff.exposure, claims.fill_null(0).to_numpy())
    )
    columns = labels, ratio(effects), ratio(effects - margin), ratio(effects + margin), weight
    return [(name, *row) for row in zip(*columns, *volumes, strict=True)]
