"""BoulevardEBM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets import plots
from insurance_assets.errors import suggestion
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.boulevard.model import Shape, fit_boulevard
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, Terms, paired
from insurance_assets.stats.dispersion.double_glm import estimate_power
from insurance_assets.stats.estimators.base import (
    PRICING_FAMILIES,
    Data,
    Model,
    exposure_of,
    variance_power,
)
from insurance_assets.stats.glm.sandwich import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BINS = 256


@dataclass(frozen=True)
class _Bins:
    """A number's bins. Each starts at its edge; `table` has its least, mean and greatest value."""

    edges: Vector
    table: pl.DataFrame

    @classmethod
    def learn(cls, values: Vector, weight: Vector, most: int) -> Self:
        """Each distinct value if there are few enough, else about equal weights."""
        known = ~np.isnan(values)
        distinct, which = np.unique(values[known], return_inverse=True)
        held = np.bincount(which, weight[known])
        starts = np.arange(len(distinct))
        if len(distinct) > most:
            band = ((np.cumsum(held) - held / 2) / held.sum() * most).astype(int)
            starts = np.flatnonzero(np.diff(band, prepend=-1))
        low, high = distinct[starts], distinct[np.append(starts, len(distinct))[1:] - 1]
        mean = np.add.reduceat(distinct * held, starts) / np.add.reduceat(held, starts)
        for digits in (4, 8, 17):
            labels = [
                " to ".join(
                    dict.fromkeys(
                        np.format_float_positional(end, digits, fractional=False, trim="-")
                        for end in ends
                    )
                )
                for ends in zip(low, high, strict=True)
            ]
            if len(set(labels)) == len(labels):
                break
        table = pl.DataFrame(
            {"level": pl.Series(labels, dtype=pl.String), "x_min": low, "x": mean, "x_max": high}
        )
        return cls(low[1:], table)

    def codes(self, values: Vector) -> Index:
        return np.where(
            np.isnan(values), len(self.table), np.searchsorted(self.edges, values, "right")
        )


class BoulevardEBM(Model):
    """An additive model of binned factors, boosted by averaging, with intervals for its shapes.

    By default it is the boosting's exact limit; `n_estimators` runs that many rounds instead.
    Numbers are cut into at most `max_bins` (up to 256). Text columns are unordered unless in
    `ordered`, and so are those in `categorical`. Smoothing is chosen from the data unless
    `cut_probability` fixes it. `interactions` names pairs of columns.
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        power: float | None = None,
        max_bins: int = 64,
        n_estimators: int | None = None,
        cut_probability: float | None = None,
        categorical: Sequence[str] = (),
        ordered: Sequence[str] = (),
        interactions: Sequence[tuple[str, str]] = (),
        confidence: float = 0.95,
        random_state: int | None = 0,
    ) -> None:
        self.family, self.power, self.max_bins = family, power, max_bins
        self.n_estimators, self.cut_probability = n_estimators, cut_probability
        self.categorical, self.ordered, self.interactions = categorical, ordered, interactions
        self.confidence, self.random_state = confidence, random_state

    def fit(
        self, X: Any, y: Any, exposure: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """`y` is each row's total. `groups` are customers. Sample weights are not counts."""
        self._check_settings()
        power = variance_power(self.family, self.power, ("gaussian", *PRICING_FAMILIES))
        data = Data.check(X, y, power, exposure, sample_weight, groups)
        paired_names = [name for pair in self.interactions for name in pair]
        frames.require_columns(data.frame, [*self.categorical, *self.ordered, *paired_names])
        self._bins: dict[str, _Bins] = {}
        self._factors = tuple(
            self._learn(column, data.exposure * data.sampling) for column in data.frame
        )
        sample = data.sample(
            Terms(self._factors), self._encode(data.frame), "log" if power else "identity"
        )
        if self.family == "tweedie" and self.power is None:
            sample = replace(sample, power=estimate_power(sample))
        self._model = fit_boulevard(
            sample,
            self.interactions,
            cut_probability=self.cut_probability,
            rounds=self.n_estimators,
            seed=self.random_state,
        )
        self._remember(data.frame)
        self.power_, self.intercept_ = sample.power, self._model.intercept
        self.dispersion_ = self._model.dispersion
        return self

    def _check_settings(self) -> None:
        critical_value(self.confidence)
        if not 2 <= self.max_bins <= _MOST_BINS:
            raise ValueError(f"max_bins must be from 2 to {_MOST_BINS}, not {self.max_bins}.")
        if self.n_estimators is not None and self.n_estimators < 1:
            raise ValueError(f"n_estimators must be 1 or more, not {self.n_estimators}.")
        if self.cut_probability is not None and not 0 < self.cut_probability < 1:
            raise ValueError(
                f"cut_probability must lie between 0 and 1, not {self.cut_probability}."
            )

    def _learn(self, column: pl.Series, weight: Vector) -> Factor:
        name = column.name
        if name in self.categorical or not column.dtype.is_numeric():
            return Factor(name, frames.levels_of(column), ordered=name in self.ordered)
        values = frames.numbers_of(column)
        self._bins[name] = _Bins.learn(values, weight, self.max_bins)
        missing = [MISSING] * bool(np.isnan(values).any())
        return Factor(name, (*self._bins[name].table["level"], *missing), ordered=True)

    def _encode(self, frame: pl.DataFrame) -> Columns:
        frames.require_columns(frame, [f.name for f in self._factors])
        columns = {}
        for f in self._factors:
            if f.name in self._bins:
                codes = self._bins[f.name].codes(frames.numbers_of(frame[f.name]))
                frames.refuse_rows(
                    codes == len(f.levels), f"{f.name!r}, complete in the fit, is missing"
                )
            else:
                codes = frames.codes_of(frame[f.name], f.levels)
            columns[f.name] = codes
        return columns

    def predict(self, X: Any, exposure: Any = None) -> Vector:
        """The expected total for each row: for one unit of exposure unless it is given."""
        frame = self._frame(X)
        eta = self._model.predictor(self._encode(frame), frame.height)
        return (np.exp(eta) if self.power_ else eta) * exposure_of(exposure, frame.height)

    def predict_interval(
        self, X: Any, exposure: Any = None, confidence: float = 0.9
    ) -> pl.DataFrame:
        """Where each row's total should fall, with the fit's own error. For Gaussian data only."""
        frame = self._frame(X)
        if self.power_:
            raise ValueError(
                "Prediction intervals need family='gaussian'. For claims, use DoubleGLM."
            )
        centre, exposure = self.predict(frame, exposure), exposure_of(exposure, frame.height)
        uncertainty = self._model.predictor_variance(self._encode(frame), frame.height)
        margin = critical_value(confidence) * np.sqrt(
            exposure * (self.dispersion_ + exposure * uncertainty)
        )
        return pl.DataFrame(
            {"prediction": centre, "lower": centre - margin, "upper": centre + margin}
        )

    def _shape(self, feature: str | tuple[str, str]) -> Shape:
        check_is_fitted(self)
        name = feature if isinstance(feature, str) else paired(*feature)
        if name not in self._model.shapes:
            raise ValueError(
                f"The model has no shape {name!r}.{suggestion(name, self._model.shapes)}"
            )
        return self._model.shapes[name]

    def shape_ci(self, feature: str | tuple[str, str]) -> pl.DataFrame:
        """Each bin's effect on the link's scale, its interval, and the band for the whole curve.

        A pair's effect is what is left after its two factors' own.
        """
        table = self._shape(feature).table(self.confidence)
        if isinstance(feature, str) and feature in self._bins:
            return table.join(
                self._bins[feature].table, on="level", how="left", maintain_order="left"
            )
        return table

    def significance_table(self) -> pl.DataFrame:
        """For each shape, the test that the whole of it is flat."""
        check_is_fitted(self)
        table = self._model.significance().rename({"factor": "feature", "p_value": "pvalue"})
        return table.with_columns(
            significant=(pl.col("pvalue") < 1 - self.confidence).fill_null(False)
        )

    def plot_shape(self, feature: str | tuple[str, str]) -> "Figure":
        """One shape with its intervals, band and exposure."""
        return plots.shapes(self.shape_ci(feature), title="Shape", ratio=bool(self.power_))
