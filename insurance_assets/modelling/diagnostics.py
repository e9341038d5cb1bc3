"""The tables behind a model's diagnostic charts: one-ways, lift and residuals."""

import numpy as np
import pandera.polars as pa
import polars as pl
from scipy.special import ndtr, ndtri

from insurance_assets.modelling.by_level import TERM_COLUMNS
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.held_out import HeldOut
from insurance_assets.modelling.terms import enum_levels
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.stats.actuarial.holdout import Ranking, Totals
from insurance_assets.stats.arrays import Vector

BANDS = 10
_QUANTILES = 199  # as many points as a small chart can show

RATIO_COLUMNS = {
    "actual": col.amount("Claims, or their capped cost, of buyers in the hold-out"),
    "expected": col.amount("What the model expected of those buyers"),
    "ratio": col.amount("Actual over expected"),
    "lower": col.amount("Lower end of the ratio's 95% interval"),
    "upper": col.amount("Upper end of the ratio's 95% interval"),
}
_BAND = {"band": col.count("A tenth of the hold-out"), "actual": col.amount("Its mean outcome")}
_COLUMNS = {
    "levels": {
        **TERM_COLUMNS,
        "policies": col.count("In the hold-out"),
        **RATIO_COLUMNS,
        "coverage": col.amount("Of the tariff's 90% prediction intervals"),
        "coverage_constant": col.amount("The same, with one dispersion for all"),
    },
    "lift": {**_BAND, "expected": col.amount("The tariff's mean")},
    "double_lift": {
        "against": col.text("The rival model"),
        **_BAND,
        "tariff": col.amount("The tariff's mean"),
        "rival": col.amount("The rival's"),
    },
    "residuals": {
        "band": _BAND["band"],
        "fitted": col.amount("The tariff's mean"),
        "mean": col.number("Actual over expected, less one"),
        "lower": col.number("Lower end of its 95% interval"),
        "upper": col.number("Upper end of its 95% interval"),
    },
    "qq": {
        "theoretical": col.number("A quantile of the normal distribution"),
        "observed": col.number("The same quantile of the hold-out's quantile residuals"),
    },
}
SCHEMAS = {name: pa.DataFrameSchema(columns) for name, columns in _COLUMNS.items()}
ONE_WAYS = pa.DataFrameSchema(
    {
        **TERM_COLUMNS,
        "exposure": col.amount("Years, or claims for severity, outside the hold-out"),
        "observed": col.amount("Those buyers' rate"),
        "fitted": col.amount("The tariff's rate for them"),
    }
)


def ratios(totals: Totals) -> pl.DataFrame:
    lower, upper = totals.interval(0.95)
    return pl.DataFrame({"actual": totals.actual, "expected": totals.expected}).with_columns(
        ratio=totals.actual / totals.expected, lower=lower, upper=upper
    )


def by_level(held: HeldOut, inside: dict[str, Vector], factors: list[str]) -> pl.DataFrame:
    """The tariff's actual against expected, and its intervals' coverage, for every level."""
    tables = [pl.DataFrame(schema=col.dtypes(SCHEMAS["levels"]))]
    for factor in factors:
        column = held.rows[f"factor.{factor}"]
        codes = column.to_physical().to_numpy()
        policies = np.bincount(codes)
        present = np.flatnonzero(policies)
        group = (np.cumsum(policies > 0) - 1)[codes]
        coverage = {
            name: np.bincount(group, held.sampling * share) / np.bincount(group, held.sampling)
            for name, share in inside.items()
        }
        tables.append(
            ratios(held.totals("tariff", group)).select(
                pl.lit(factor).alias("factor"),
                pl.Series("level", enum_levels(column)).gather(present),
                pl.Series("policies", policies[present]),
                pl.all(),
                **coverage,
            )
        )
    return pl.concat(tables)


def one_ways(frame: ModelFrame) -> pl.DataFrame:
    """Observed against fitted on the training rows, for every level."""
    rows, sample = frame.training, frame.sample()
    eta = matched(frame.inputs.table(frame.spec.asset("tariff"), "predictions"), rows["row"])["eta"]
    weight = sample.fit_weight
    sums = sample.weight, weight, weight * sample.y, weight * sample.for_buyers(eta.to_numpy())
    tables = [pl.DataFrame(schema=col.dtypes(ONE_WAYS))]
    for factor in (name for name, f in frame.spec.factors.items() if f.kind != "credibility"):
        column = rows[f"factor.{factor}"]
        levels, codes = enum_levels(column), column.to_physical().to_numpy().astype(np.intp)
        size, whole, actual, fitted = (np.bincount(codes, v, len(levels)) for v in sums)
        seen = whole > 0
        table = {
            "factor": factor,
            "level": pl.Series(levels).filter(seen),
            "exposure": size[seen],
            "observed": actual[seen] / whole[seen],
            "fitted": fitted[seen] / whole[seen],
        }
        tables.append(pl.DataFrame(table))
    return pl.concat(tables)


def lift(held: HeldOut, ranking: Ranking, **means: Vector) -> pl.DataFrame:
    rates = {"actual": held.rate, **means}
    return pl.DataFrame(
        {"band": range(1, BANDS + 1)} | {k: ranking.band_means(v, BANDS) for k, v in rates.items()}
    )


def double_lift(held: HeldOut) -> pl.DataFrame:
    """Bands in order of the tariff over a rival: the ends are where the two disagree most."""
    tariff = held.means["tariff"]
    return pl.concat(
        lift(held, Ranking.by(tariff / rival, held.weight), tariff=tariff, rival=rival).select(
            pl.lit(model).alias("against"), pl.all()
        )
        for model, rival in held.means.items()
        if model not in ("tariff", "flat")
    )


def residuals(held: HeldOut, ranking: Ranking) -> pl.DataFrame:
    """Binned by the tariff's mean. A single policy's residual shows only whether it claimed."""
    tenth = (ranking.cumulative_weight[:-1] / ranking.cumulative_weight[-1] * BANDS).astype(int)
    bands, group = np.unique(tenth, return_inverse=True)
    group = group[ranking.rank]
    return ratios(held.totals("tariff", group)).select(
        band=bands + 1,
        fitted=pl.col("expected") / np.bincount(group, held.weight),
        mean=pl.col("ratio") - 1,
        lower=pl.col("lower") - 1,
        upper=pl.col("upper") - 1,
    )


def quantile_residuals(below: Vector, up_to: Vector) -> pl.DataFrame:
    """Dunn and Smyth's (1996): normal if the whole distribution is right, and not only its mean."""
    rank = below + np.random.default_rng(0).random(len(below)) * (up_to - below)
    points = min(_QUANTILES, len(rank))
    theoretical = np.linspace(1, -1, points) * ndtri(0.5 / len(rank))
    observed = np.quantile(rank, ndtr(theoretical), method="hazen")
    tiny = np.finfo(float).eps
    return pl.DataFrame(
        {"theoretical": theoretical, "observed": ndtri(observed.clip(tiny, 1 - tiny))}
    )
