"""DoubleGLM."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import polars as pl
from scipy import special
from sklearn.utils.validation import check_is_fitted

from insurance_assets import plots
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design import frames
from insurance_assets.stats.dispersion import predictive, residuals
from insurance_assets.stats.dispersion.double_glm import (
    POWER_LIMITS,
    DoubleModel,
    Method,
    likelihood_ratio,
    robust_score,
)
from insurance_assets.stats.dispersion.likelihoods import LIKELIHOODS
from insurance_assets.stats.estimators.base import (
    Data,
    Model,
    choose,
    estimate_table,
    exposure_of,
    relativity_table,
    variance_power,
    warn,
)
from insurance_assets.stats.estimators.formula import Selector
from insurance_assets.stats.glm.debias import Errors, Estimate
from insurance_assets.stats.glm.losses import Link, mean_and_slope
from insurance_assets.stats.glm.sandwich import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Part = Literal["mean", "dispersion"]


class DoubleGLM(Model):
    """A GLM for the mean together with a log-linear model for the dispersion φ.

    A total on exposure e at rate μ has variance eφμ^p. For "negative_binomial" it is m + φm²,
    with m = eμ. `mean` and `dispersion` are each a list of columns or a formula; by default both
    take every column. The link is the log, but the identity for "gaussian". A Tweedie `power` is
    estimated unless given.
    """

    def __init__(
        self,
        family: predictive.Family = "gamma",
        *,
        mean: str | Sequence[str] | None = None,
        dispersion: str | Sequence[str] | None = None,
        link: Link | None = None,
        power: float | None = None,
        method: Method = "reml",
        errors: Errors = "robust",
        categorical: Sequence[str] = (),
        confidence: float = 0.95,
    ) -> None:
        self.family, self.mean, self.dispersion = family, mean, dispersion
        self.link, self.power, self.method, self.errors = link, power, method, errors
        self.categorical, self.confidence = categorical, confidence

    def fit(
        self,
        X: Any,
        y: Any,
        exposure: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        claim_count: Any = None,
    ) -> Self:
        """`y` is each row's total. For severity, `exposure` is the row's number of claims.

        A Tweedie fit is sharper with `claim_count`.
        """
        power = variance_power(self.family, self.power, LIKELIHOODS)
        self._link: Link = self.link or ("identity" if self.family == "gaussian" else "log")
        choose("link", self._link, ("log",) if 1 <= power < 2 else ("log", "identity", "inverse"))
        choose("method", self.method, ("ml", "reml"))
        choose("errors", self.errors, ("robust", "model"))
        critical_value(self.confidence)
        data = Data.check(X, y, power, exposure, sample_weight, groups)
        frames.require_columns(data.frame, self.categorical)
        if self.family == "negative_binomial":
            frames.refuse_rows(data.total != np.rint(data.total), "y is not a whole number")

        self._selectors, parts = {}, {}
        for part, wanted in (("mean", self.mean), ("dispersion", self.dispersion)):
            self._selectors[part] = Selector.learn(data.frame, wanted)
            frame = self._selectors[part](data.frame)
            terms = data.terms(frame, categorical=set(self.categorical) & set(frame.columns))
            parts[part] = terms, frames.encode(terms, frame)
        sample = replace(
            data.sample(*parts["mean"], self._link), counts=self._counts(data, claim_count)
        )
        free_power = self.family == "tweedie" and self.power is None
        fit = DoubleModel.of(sample, self.family, *parts["dispersion"], free_power=free_power).fit(
            self.method
        )

        self._remember(data.frame)
        self._data, self._fit, self.power_ = data, fit, fit.state.power
        self._estimates: dict[str, Estimate] = {
            "mean": fit.mean_estimate(self.errors),
            "dispersion": fit.dispersion_estimate(self.errors),
        }
        mean, spread = (e.terms.to_raw_units @ e.coef for e in self._estimates.values())
        self.intercept_, self.coef_ = float(mean[0]), mean[1:]
        self.dispersion_intercept_, self.dispersion_coef_ = float(spread[0]), spread[1:]
        # The fit's likelihood is of rates; a total's density is less by its exposure.
        has_density = (power != 1) & ((data.total != 0) | (power == 0))
        self.log_likelihood_ = fit.log_likelihood - data.sampling @ (
            np.log(data.exposure) * has_density
        )
        self.aic_ = 2 * fit.parameters - 2 * self.log_likelihood_
        warn(*fit.model.identified.remarks(sample.terms))
        warn(
            *fit.model.dispersion_identified.remarks(
                fit.model.terms, "too few claims for a dispersion"
            )
        )
        if free_power and self.power_ in POWER_LIMITS:
            warn(f"The Tweedie power ran to its limit of {self.power_}. Consider another family.")
        return self

    def _counts(self, data: Data, claim_count: Any) -> Vector | None:
        if claim_count is None:
            return None
        if self.family != "tweedie":
            raise ValueError(
                "claim_count is for family='tweedie'. For severity, pass it as exposure."
            )
        counts = frames.as_vector(claim_count, "claim_count", len(data.kept), minimum=0)[data.kept]
        frames.refuse_rows(
            (counts > 0) != (data.total > 0), "Only one of y and claim_count is zero"
        )
        return counts

    def summary(self, part: Part = "mean") -> pl.DataFrame:
        """The coefficients of the mean, or of log φ."""
        check_is_fitted(self)
        choose("part", part, ("mean", "dispersion"))
        return estimate_table(self._estimates[part], self.confidence)

    def relativities(self, part: Part = "mean") -> pl.DataFrame:
        """Each term's multiplier, with its interval."""
        summary = self.summary(part)
        if part == "mean" and self._link != "log":
            raise ValueError("Only a log link has relativities. Use summary().")
        return relativity_table(self._estimates[part].terms, summary)

    def test_constant_dispersion(self) -> pl.DataFrame:
        """The likelihood-ratio test, too eager on heavy tails, and the robust score test."""
        check_is_fitted(self)
        constant = self._fit.model.with_constant_dispersion().fit("ml")
        rows = [
            ("likelihood_ratio", *likelihood_ratio(self._fit, constant)),
            ("robust_score", *robust_score(self._fit.model, constant)),
        ]
        return pl.DataFrame(rows, ["test", "statistic", "df", "pvalue"], orient="row").fill_nan(
            None
        )

    def _predictor(self, part: Part, frame: pl.DataFrame) -> Vector:
        estimate = self._estimates[part]
        columns = frames.encode(estimate.terms, self._selectors[part](frame))
        return estimate.terms.design(columns, frame.height).matvec(estimate.coef)

    def predict(self, X: Any, exposure: Any = None) -> Vector:
        """The expected total for each row: for one unit of exposure unless it is given."""
        rate = mean_and_slope(self._predictor("mean", self._frame(X)), self._link)[0]
        return rate * exposure_of(exposure, len(rate))

    def predict_dispersion(self, X: Any) -> Vector:
        return np.exp(self._predictor("dispersion", self._frame(X)))

    def predict_variance(self, X: Any, exposure: Any = None) -> Vector:
        """The variance of each row's total."""
        rate, dispersion = self.predict(X), self.predict_dispersion(X)
        exposure = exposure_of(exposure, len(rate))
        if self.family == "negative_binomial":
            return rate * exposure * (1 + dispersion * rate * exposure)
        return exposure * dispersion * rate**self.power_

    def predict_interval(
        self, X: Any, exposure: Any = None, confidence: float = 0.9
    ) -> pl.DataFrame:
        """Where each row's total should fall, taking the fitted model as true."""
        tail = special.ndtr(-critical_value(confidence))
        rate, dispersion = self.predict(X), self.predict_dispersion(X)
        exposure = exposure_of(exposure, len(rate))
        held = np.where(exposure > 0, exposure, 1)
        lower, upper = (
            exposure * predictive.quantile(self.family, q, rate, dispersion, held, self.power_)
            for q in (tail, 1 - tail)
        )
        return pl.DataFrame({"prediction": rate * exposure, "lower": lower, "upper": upper})

    def residuals(self, kind: residuals.Kind = "quantile", random_state: int | None = 0) -> Vector:
        """For the rows of the fit, each scaled by its dispersion; NaN where it has no weight."""
        check_is_fitted(self)
        choose("kind", kind, ("pearson", "deviance", "quantile"))
        data = self._data
        fitted = (
            self.predict(data.frame),
            self.predict_dispersion(data.frame),
            data.exposure,
            self.power_,
        )
        out = np.full(len(data.kept), np.nan)
        out[data.kept] = residuals.residuals(
            kind, self.family, data.total / data.exposure, *fitted, random_state
        )
        return out

    def plot_qq(self) -> "Figure":
        """Quantile residuals against the normal, which they follow if the model is right."""
        return plots.normal_quantiles(self.residuals()[self._data.kept], title="Quantile residuals")

    def plot_dispersion(self) -> "Figure":
        """The dispersion relativities."""
        return plots.forest(self.relativities("dispersion"), title="Dispersion relativities")
