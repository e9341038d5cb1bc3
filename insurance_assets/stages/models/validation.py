"""Validation: what buyers in the hold-out claimed, against what each model expected of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import OUTCOME, model_stage
from insurance_assets.modelling.terms import enum_levels
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Check, Output, Stage
from insurance_assets.stats.actuarial import holdout
from insurance_assets.stats.dispersion import predictive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BANDS = 10
LEVEL = 0.9

SCHEMA = pa.DataFrameSchema(
    {
        "model": columns.text("What predicts", "tariff", "uncorrected", "shapes"),
        "actual": columns.amount("Claims, or their capped cost, of buyers in the hold-out"),
        "expected": columns.amount("What the model expected of those buyers"),
        "ratio": columns.amount("Actual over expected"),
        "lower": columns.amount("Lower end of the ratio's 95% interval"),
        "upper": columns.amount("Upper end of the ratio's 95% interval"),
        "deviance": columns.number("Mean deviance; less is better"),
        "gini": columns.number("How well risks are ranked; 0 is no better than chance"),
    }
)
HAS_CLAIMS = Check("holdout_claims", "The hold-out has enough claims to judge a model by.")
BALANCE = Check("holdout_balance", "Actual and expected differ by at most three standard errors.")


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "validation",
            "A row is a model, judged on the buyers in the hold-out.",
            SCHEMA,
            validate,
            after=("relativities", "dispersion", "shapes"),
            checks=(HAS_CLAIMS, BALANCE),
            lineage={"actual": OUTCOME, "expected": ("relativities.tariff", "shapes.effect")},
        )
        for spec in (specs(book) if book.has_holdout else ())
    ]


@dataclass(frozen=True)
class _Sample:
    """The hold-out's buyers who have this response, with each model's prediction for them."""

    rows: pl.DataFrame
    family: predictive.Family
    power: float
    rate: np.ndarray
    size: np.ndarray  # exposure, or claim count for severity
    sampling: np.ndarray
    customers: np.ndarray
    fitted_share: float  # of all the buyers' exposure or claims, the part outside the hold-out
    means: dict[str, np.ndarray]
    dispersions: dict[str, np.ndarray]

    @property
    def weight(self) -> np.ndarray:
        return self.size * self.sampling


def validate(frame: ModelFrame) -> Output:
    sample, name = _sample(frame), frame.spec.name
    claims = int((sample.rate > 0).sum())
    enough = HAS_CLAIMS.at_least(claims, 30, f"{claims:,} policies in the hold-out have a claim.")
    if not claims:
        return Output(
            pl.DataFrame(schema={name: c.dtype.type for name, c in SCHEMA.columns.items()}),
            findings=[enough, BALANCE.at_most(0, 3, "There is nothing to compare.")],
            notes=["Nothing was validated: the hold-out has no claim."],
        )

    rankings = {m: holdout.Ranking.by(mean, sample.weight) for m, mean in sample.means.items()}
    totals = {model: _totals(sample, mean) for model, mean in sample.means.items()}
    table = pl.concat(
        _ratios(totals[model]).select(
            pl.lit(model).alias("model"),
            pl.all(),
            deviance=holdout.mean_deviance(sample.rate, mean, sample.weight, sample.power),
            gini=rankings[model].gini(sample.rate),
        )
        for model, mean in sample.means.items()
    )
    inside = {name: _covered(sample, values) for name, values in sample.dispersions.items()}
    details = {
        "levels": _by_level(sample, inside, [f.name for f in frame.terms.features]),
        "lift": _bands(sample, rankings["tariff"], expected=sample.means["tariff"]),
        "double_lift": _double_lift(sample),
    }
    tariff = table.row(0, named=True)
    message = f"The hold-out's actual {name} is {tariff['ratio']:.1%} of expected."
    return Output(
        table,
        details=details,
        plots={"lift": _plot(name, details["lift"], details["double_lift"])},
        headlines={
            "policies": sample.rows.height,
            "actual_over_expected": tariff["ratio"],
            "gini": tariff["gini"],
            "deviance": tariff["deviance"],
            **{name: float(np.average(c, weights=sample.sampling)) for name, c in inside.items()},
        },
        findings=[enough, BALANCE.at_most(totals["tariff"].surprise()[0], 3, message)],
    )


def _sample(frame: ModelFrame) -> _Sample:
    inputs, spec, rows = frame.inputs, frame.spec, frame.holdout
    fitted, spread, smooth = (
        matched(inputs.table(spec.asset(name), "holdout"), rows["row"])
        for name in ("relativities", "dispersion", "shapes")
    )
    size, trained = rows["weight"].to_numpy(), frame.training["weight"].to_numpy().sum()
    means = {name: fitted[name].to_numpy() for name in ("tariff", "uncorrected")}
    if np.allclose(means["tariff"], means["uncorrected"], rtol=1e-9, atol=0):
        del means["uncorrected"]  # no correction was applied
    return _Sample(
        rows=rows,
        family=spec.family,
        power=inputs.headlines(spec.asset("dispersion"))["power"],
        rate=rows["y"].to_numpy(),
        size=size,
        sampling=fitted["weight"].to_numpy(),
        customers=np.unique(rows["customer"].to_numpy(), return_inverse=True)[1],
        fitted_share=trained / (trained + size.sum()),
        means=means | {"shapes": smooth["shapes"].to_numpy()},
        dispersions={
            "coverage": spread["dispersion"].to_numpy(),
            "coverage_constant": spread["constant"].to_numpy(),
        },
    )


def _totals(sample: _Sample, mean: np.ndarray, group: np.ndarray | None = None) -> holdout.Totals:
    """For each group that has rows, in order; or for the whole hold-out.

    The variance is the larger of the customers' residuals' and the dispersion model's: the first
    misses a thin group's absent claims, the second repeat customers. It is widened for the
    error in the expected total, which was itself fitted to a sample.
    """
    weight, customers = sample.weight, sample.customers
    group = np.zeros(len(mean), np.intp) if group is None else group
    actual, expected = (np.bincount(group, weight * rate) for rate in (sample.rate, mean))
    ratio = actual / expected

    residuals, owner = weight * (sample.rate - ratio[group] * mean), group
    if customers.max() + 1 < len(customers):
        pairs, pair = np.unique(customers * len(ratio) + group, return_inverse=True)
        residuals, owner = np.bincount(pair, residuals), pairs % len(ratio)
    observed = np.bincount(owner, residuals**2)
    variance = sample.dispersions["coverage"] * mean**sample.power / sample.size
    modelled = np.bincount(group, weight**2 * variance)
    # Where claims have heavier tails than the model's, a group may just not have had its large one.
    modelled *= max(observed.sum() / (modelled @ ratio), 1)
    lump = np.maximum(observed / np.where(actual > 0, actual, 1), modelled / expected)
    return holdout.Totals(actual, expected, lump / sample.fitted_share)


def _ratios(totals: holdout.Totals) -> pl.DataFrame:
    lower, upper = totals.interval(0.95)
    return pl.DataFrame({"actual": totals.actual, "expected": totals.expected}).with_columns(
        ratio=totals.actual / totals.expected, lower=lower, upper=upper
    )


def _covered(sample: _Sample, dispersion: np.ndarray) -> np.ndarray:
    def cdf(rate: np.ndarray) -> np.ndarray:
        mean = sample.means["tariff"]
        return predictive.cdf(sample.family, rate, mean, dispersion, sample.size, sample.power)

    up_to = cdf(sample.rate)
    below = (
        cdf(np.maximum(sample.rate - 1 / sample.size, 0)) if sample.family == "poisson" else up_to
    )
    return holdout.covered(np.where(sample.rate > 0, below, 0.0), up_to, LEVEL)


def _by_level(sample: _Sample, inside: dict[str, np.ndarray], factors: list[str]) -> pl.DataFrame:
    """The tariff's actual against expected, and its intervals' coverage, for every level."""
    tables = []
    for factor in factors:
        column = sample.rows[f"factor.{factor}"]
        codes = column.to_physical().to_numpy()
        policies = np.bincount(codes)
        present = np.flatnonzero(policies)
        group = (np.cumsum(policies > 0) - 1)[codes]
        coverage = {
            name: np.bincount(group, sample.sampling * share) / np.bincount(group, sample.sampling)
            for name, share in inside.items()
        }
        tables.append(
            _ratios(_totals(sample, sample.means["tariff"], group)).select(
                pl.lit(factor).alias("factor"),
                pl.Series("level", enum_levels(column)).gather(present),
                pl.Series("policies", policies[present]),
                pl.all(),
                **coverage,
            )
        )
    return pl.concat(tables)


def _bands(sample: _Sample, ranking: holdout.Ranking, **means: np.ndarray) -> pl.DataFrame:
    rates = {"actual": sample.rate, **means}
    return pl.DataFrame(
        {"band": range(1, BANDS + 1)} | {k: ranking.band_means(v, BANDS) for k, v in rates.items()}
    )


def _double_lift(sample: _Sample) -> pl.DataFrame:
    """Bands in order of the tariff over a rival: the ends are where the two disagree most."""
    tariff = sample.means["tariff"]
    return pl.concat(
        _bands(
            sample, holdout.Ranking.by(tariff / rival, sample.weight), tariff=tariff, rival=rival
        ).select(pl.lit(model).alias("against"), pl.all())
        for model, rival in sample.means.items()
        if model != "tariff"
    )


def _plot(name: str, lift: pl.DataFrame, double_lift: pl.DataFrame) -> "Figure":
    rivals = double_lift.partition_by("against", maintain_order=True)
    drawn, axes = plots.figure(
        1, 1 + len(rivals), title=f"Lift and double lift: {name}", size=(9.0, 2.9), top=0.65
    )
    axes[0].plot(lift["band"], lift["actual"], label="actual", **plots.series(0))
    axes[0].plot(lift["band"], lift["expected"], label="tariff", **plots.series(1))
    axes[0].set(xlabel="Tenths, by the tariff", ylabel=name.capitalize())
    for index, (ax, bands) in enumerate(zip(axes[1:], rivals, strict=True)):
        rival = bands["against"][0]
        ax.plot(bands["band"], bands["actual"], **plots.series(0))
        ax.plot(bands["band"], bands["tariff"], **plots.series(1))
        ax.plot(bands["band"], bands["rival"], label=rival, **plots.series(1 + len(rivals) - index))
        ax.set_xlabel(f"Tenths, by tariff ÷ {rival}")
    for ax in axes:
        ax.set_xticks([1, 4, 7, 10])
    plots.legend(drawn)
    return drawn
