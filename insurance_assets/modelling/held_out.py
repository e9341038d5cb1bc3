"""A model's hold-out, with what the tariff and each of its rivals expected of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.pipeline.keys import matched
from insurance_assets.stats.actuarial import holdout
from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.dispersion import predictive

MODELS = ("tariff", "uncorrected", "shapes", "flat", "current", "boosted")


@dataclass(frozen=True)
class HeldOut:
    """`size` is years or claims. `fitted_share` is the part of all such that was fitted on."""

    rows: pl.DataFrame
    family: predictive.Family
    power: float
    rate: Vector
    size: Vector
    sampling: Vector
    customers: Index
    fitted_share: float
    means: dict[str, Vector]
    dispersions: dict[str, Vector]

    @classmethod
    def of(cls, frame: ModelFrame) -> Self:
        inputs, spec, rows = frame.inputs, frame.spec, frame.holdout
        fitted, spread, smooth = (
            matched(inputs.table(spec.asset(name), "holdout"), rows["row"])
            for name in ("relativities", "dispersion", "shapes")
        )
        means = {name: fitted[name].to_numpy() for name in ("tariff", "uncorrected")}
        if frame.method == "none":
            del means["uncorrected"]
        means |= {"shapes": smooth["shapes"].to_numpy(), **_yardsticks(frame)}
        size, trained = rows["weight"].to_numpy(), frame.training["weight"].to_numpy().sum()
        return cls(
            rows=rows,
            family=spec.family,
            power=inputs.headlines(spec.asset("dispersion"))["power"],
            rate=rows["y"].to_numpy(),
            size=size,
            sampling=fitted["weight"].to_numpy(),
            customers=np.unique(rows["customer"].to_numpy(), return_inverse=True)[1],
            fitted_share=trained / (trained + size.sum()),
            means=means,
            dispersions={
                "coverage": spread["dispersion"].to_numpy(),
                "coverage_constant": spread["constant"].to_numpy(),
            },
        )

    @cached_property
    def weight(self) -> Vector:
        return self.size * self.sampling

    def totals(self, model: str, group: Index | None = None) -> holdout.Totals:
        """For each group that has rows, in order; or for the whole hold-out.

        The variance is the larger of the customers' residuals' and the dispersion model's: the
        first misses a thin group's absent claims, the second repeat customers. It is widened for
        the error in the expected total, which was itself fitted to a sample.
        """
        weight, customers, mean = self.weight, self.customers, self.means[model]
        group = np.zeros(len(mean), np.intp) if group is None else group
        actual, expected = (np.bincount(group, weight * rate) for rate in (self.rate, mean))
        ratio = actual / expected

        residuals, owner = weight * (self.rate - ratio[group] * mean), group
        if customers.max() + 1 < len(customers):
            pairs, pair = np.unique(customers * len(ratio) + group, return_inverse=True)
            residuals, owner = sum_by(pair, residuals), pairs % len(ratio)
        observed = np.bincount(owner, residuals**2)
        variance = self.dispersions["coverage"] * mean**self.power / self.size
        modelled = np.bincount(group, weight**2 * variance)
        # Where tails are heavier than the model's, a group may just not have had its large claim.
        modelled *= max(observed.sum() / (modelled @ ratio), 1)
        lump = np.maximum(observed / np.where(actual > 0, actual, 1), modelled / expected)
        return holdout.Totals(actual, expected, lump / self.fitted_share)

    def ranks(self, dispersion: Vector) -> tuple[Vector, Vector]:
        """The tariff's P(Y < y) and P(Y ≤ y) for each outcome."""

        def cdf(rate: Vector) -> Vector:
            mean = self.means["tariff"]
            return predictive.cdf(self.family, rate, mean, dispersion, self.size, self.power)

        up_to = cdf(self.rate)
        counted = self.family == "poisson"
        below = cdf(np.maximum(self.rate - 1 / self.size, 0)) if counted else up_to
        return np.where(self.rate > 0, below, 0.0), up_to


def _yardsticks(frame: ModelFrame) -> dict[str, Vector]:
    """One rate for all; the premium in force; and a boosted model, if the book asks for it."""
    training, held = frame.training, frame.holdout
    means = {"flat": _rescaled(pl.lit(1.0), training, held)}
    if "current" in training.columns and (training["current"] > 0).any():
        known = pl.when(pl.col("current") > 0).then("current")
        usual = training.select(known.mean()).item()
        means["current"] = _rescaled(known.fill_null(usual), training, held)
    if frame.inputs.book.tariff.challenger:
        eta = matched(frame.inputs.table(frame.spec.asset("challenger")), held["row"])["eta"]
        means["boosted"] = frame.sample(holdout=True).for_buyers(eta.to_numpy())
    return means


def _rescaled(rate: pl.Expr, training: pl.DataFrame, held: pl.DataFrame) -> Vector:
    """A rate for the hold-out, at the level that gives the training rows their claims."""
    if "offset" in training.columns:
        rate = rate * pl.col("offset").exp()
    weight = pl.col("weight") * pl.col("sampling_weight")
    scale = training.select((weight * pl.col("y")).sum() / (weight * rate).sum()).item()
    return held.with_columns(rescaled=scale * rate)["rescaled"].to_numpy()
