"""BoulevardEBM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets import plots
from insurance_assets.errors import BookError, suggestion
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.boulevard.model import Shape, fit_boulevard
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, Terms, paired
from insurance_assets.stats.dispersion.double_glm import estimate_power
from insurance_assets.stats.estimators.base import ROUTED, Model
from insurance_assets.stats.estimators.data import Data
from insurance_assets.stats.estimators.inputs import weights_of
from insurance_assets.stats.estimators.settings import PRICING_FAMILIES, variance_power
from insurance_assets.stats.glm.sandwich import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    Parameters
    ----------
    family : {"poisson", "gamma", "tweedie", "gaussian"}, default "poisson"
    power : float, optional
        The Tweedie power. By default it is estimated.
    max_bins : int, default 64
        The most bins for a number, up to 256.
    n_estimators : int, optional
        Rounds of boosting. By default, their exact limit.
    cut_probability : float, optional
        The chance that a tree cuts between two bins. By default it is chosen from the data.
    categorical, ordered : sequence of str
        Numbers that are codes, and factors whose levels have an order.
    interactions : sequence of (str, str)
        Pairs of columns that get a shape together.
    confidence : float, default 0.95
        The intervals' coverage.
    random_state : int or None, default 0
        For the trees.

    Attributes
    ----------
    intercept_, power_, dispersion_ : float
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Zhou and Hooker (2022), Boulevard: regularized stochastic gradient boosted trees and their
    limiting distribution.
    """

    __metadata_request__fit = ROUTED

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
        self,
        X: Any,
        y: Any,
        exposure: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Self:
        """Choose the smoothing, and fit every shape.

        Parameters
        ----------
        X, y, exposure, sample_weight, groups, offset
            As for `ElasticNetGLM.fit`. With `groups`, errors are clustered by customer.

        Returns
        -------
        self
        """
        self._begin_fit()
        power = variance_power(self.family, self.power, ("gaussian", *PRICING_FAMILIES))
        data = Data.check(X, y, power, exposure, sample_weight, groups, offset)
        paired_names = [name for pair in self.interactions for name in pair]
        frames.require_columns(data.frame, [*self.categorical, *self.ordered, *paired_names])
        frames.refuse_dates(data.frame, [*self.categorical, *self.ordered])
        data.warn_of_guessed_order(X, self.ordered)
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
        self._exposure_varied = bool(np.ptp(data.exposure))
        self.power_, self.intercept_ = sample.power, self._model.intercept
        self.dispersion_ = self._model.dispersion
        return self._end_fit(data.frame)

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

    def _rate(self, frame: pl.DataFrame, offset: Vector) -> Vector:
        eta = self._model.predictor(self._encode(frame), frame.height) + offset
        return np.exp(eta) if self.power_ else eta

    def predict_interval(
        self, X: Any, exposure: Any = None, confidence: float = 0.9, offset: Any = None
    ) -> pl.DataFrame:
        """Where each row's total should fall, with the fit's own error. For Gaussian data only.

        Parameters
        ----------
        X, exposure, offset
            As for `predict`.
        confidence : float, default 0.9
            The share of totals that the intervals should hold.

        Returns
        -------
        polars.DataFrame
            `prediction`, `lower` and `upper`.
        """
        frame = self._frame(X)
        if self.power_:
            raise BookError(
                "Prediction intervals need family='gaussian'. For claims, use DoubleGLM."
            )
        centre = self.predict(X, exposure, offset)
        exposure = weights_of(exposure, "exposure", frame.height)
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
            raise BookError(
                f"The model has no shape {name!r}.{suggestion(name, self._model.shapes)}"
            )
        return self._model.shapes[name]

    def shape_ci(self, feature: str | tuple[str, str]) -> pl.DataFrame:
        """Each bin's effect on the link's scale, its interval, and the band for the whole curve.

        Parameters
        ----------
        feature : str or (str, str)
            A column, or a pair, whose effect is what is left after its two factors' own.

        Returns
        -------
        polars.DataFrame
            `level`, `effect`, `std_error`, `lower`, `upper`, `band_lower`, `band_upper` and
            `exposure`; for a number, each bin's `x_min`, `x` and `x_max` too.
        """
        table = self._shape(feature).table(self.confidence)
        if isinstance(feature, str) and feature in self._bins:
            return table.join(
                self._bins[feature].table, on="level", how="left", maintain_order="left"
            )
        return table

    def significance_table(self) -> pl.DataFrame:
        """For each shape, the test that the whole of it is flat.

        Returns
        -------
        polars.DataFrame
            `feature`, `pvalue`, `edf`, `cut_probability` and `significant`.
        """
        check_is_fitted(self)
        table = self._model.significance().rename({"factor": "feature", "p_value": "pvalue"})
        return table.with_columns(
            significant=(pl.col("pvalue") < 1 - self.confidence).fill_null(False)
        )

    def plot_shape(self, feature: str | tuple[str, str]) -> "Figure":
        """One shape with its intervals, band and exposure."""
        return plots.shapes(self.shape_ci(feature), title="Shape", ratio=bool(self.power_))
