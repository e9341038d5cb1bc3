"""What the estimator classes share: checked settings and data, and prediction."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import DataError, InferenceWarning, suggestion
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import Columns, Terms
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.debias import Estimate
from insurance_assets.stats.glm.losses import Link
from insurance_assets.stats.glm.sample import Sample

POWERS = {
    "gaussian": 0.0,
    "poisson": 1.0,
    "negative_binomial": 1.0,
    "gamma": 2.0,
    "inverse_gaussian": 3.0,
}
PRICING_FAMILIES = ("poisson", "gamma", "tweedie")


def choose(name: str, value: Any, allowed: Collection[Any]) -> None:
    if value not in allowed:
        nearest = suggestion(value, filter(None, allowed)) if isinstance(value, str) else ""
        raise ValueError(f"{name} is {value!r}, but must be one of {list(allowed)}.{nearest}")


def variance_power(family: str, power: float | None, allowed: Collection[str]) -> float:
    """The family's power. A Tweedie's that is still to be estimated starts at 1.5."""
    choose("family", family, allowed)
    if family != "tweedie":
        return POWERS[family]
    if power is not None and not 1 < power < 2:
        raise ValueError(f"A Tweedie power must lie between 1 and 2, not {power}.")
    return power or 1.5


def warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, InferenceWarning, stacklevel=3)


def exposure_of(exposure: Any, rows: int) -> Vector:
    return (
        np.ones(rows)
        if exposure is None
        else frames.as_vector(exposure, "exposure", rows, minimum=0)
    )


@dataclass(frozen=True)
class Data:
    """What a user passed to `fit`, on the rows that carry weight. `kept` marks those rows."""

    frame: pl.DataFrame
    total: Vector
    exposure: Vector
    sampling: Vector
    customers: Index
    power: float
    kept: Mask

    @classmethod
    def check(
        cls, X: Any, y: Any, power: float, exposure: Any, sample_weight: Any, groups: Any
    ) -> Self:
        frame = frames.as_frame(X)
        rows = frame.height if frame.width else len(y)
        total = frames.as_vector(y, "y", rows, minimum=0 if power else None)
        exposure = exposure_of(exposure, rows)
        sampling = np.ones(rows)
        if sample_weight is not None:
            sampling = frames.as_vector(sample_weight, "sample_weight", rows, minimum=0)
        frames.refuse_rows((exposure == 0) & (total != 0), "y is not zero though exposure is")
        if empty := np.sum((exposure == 0) & (sampling > 0)):
            warn(f"{empty:,} rows have no exposure and no claims, and are left out.")
        kept = exposure * sampling > 0
        if not kept.any():
            raise DataError("There are no rows with exposure to fit on.")
        if power >= 2:
            frames.refuse_rows(
                kept & (total == 0), "y, which this family needs above zero, is zero"
            )
        if power and not total[kept].any():
            raise DataError("There are no claims at all, so there is nothing to model.")
        customers = frames.as_clusters(groups, rows)
        customers = np.arange(rows) if customers is None else customers
        frame = frame if kept.all() or not frame.width else frame.filter(kept)
        sampling = sampling[kept] / sampling[kept].mean()
        return cls(frame, total[kept], exposure[kept], sampling, customers[kept], power, kept)

    def terms(self, frame: pl.DataFrame | None = None, **options: Any) -> Terms:
        claims = self.total if self.power else None
        frame = self.frame if frame is None else frame
        return frames.learn_terms(frame, self.exposure * self.sampling, claims=claims, **options)

    def sample(self, terms: Terms, columns: Columns | None = None, link: Link = "log") -> Sample:
        columns = frames.encode(terms, self.frame) if columns is None else columns
        rate, correction = self.total / self.exposure, Correction(self.sampling)
        return Sample(
            terms, columns, rate, self.exposure, self.power, self.customers, correction, link=link
        )


def estimate_table(estimate: Estimate, confidence: float) -> pl.DataFrame:
    found = estimate.inference(confidence)
    table = coefficient_table([term.name for term in estimate.terms], found.coef, found.std_error)
    return table.with_columns(
        ci_lower=found.lower,
        ci_upper=found.upper,
        pvalue=found.p_value,
        status=pl.Series(estimate.status.tolist()),
    ).fill_nan(None)


def relativity_table(terms: Terms, summary: pl.DataFrame) -> pl.DataFrame:
    """A summary's terms as multipliers, without the intercept."""
    return summary.select(
        factor=pl.Series([term.factor for term in terms]),
        level=pl.Series([term.level or "per unit" for term in terms]),
        relativity=pl.col("coef").exp(),
        lower=pl.col("ci_lower").exp(),
        upper=pl.col("ci_upper").exp(),
        pvalue="pvalue",
        status="status",
    )[1:]


class Model(RegressorMixin, BaseEstimator):
    """Remembers the columns that it was fitted on."""

    def _remember(self, frame: pl.DataFrame) -> None:
        self.feature_names_in_ = np.array(frame.columns, dtype=object)
        self.n_features_in_ = frame.width

    def _frame(self, X: Any) -> pl.DataFrame:
        check_is_fitted(self)
        return frames.as_frame(X, list(self.feature_names_in_))


class LogLinearModel(Model):
    """A log-link model whose coefficients set each level against its base."""

    def _keep(self, terms: Terms, coef: Vector) -> None:
        self._terms, self._coef = terms, coef
        raw = terms.to_raw_units @ coef
        self.intercept_, self.coef_ = float(raw[0]), raw[1:]
        self.term_names_: Sequence[str] = [term.name for term in terms][1:]

    def predict(self, X: Any, exposure: Any = None) -> Vector:
        """The expected total for each row: for one unit of exposure unless it is given."""
        frame = self._frame(X)
        design = self._terms.design(frames.encode(self._terms, frame), frame.height)
        return np.exp(design.matvec(self._coef)) * exposure_of(exposure, frame.height)
