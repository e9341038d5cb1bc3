"""DoubleGLM."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import polars as pl
from scipy import special
from sklearn.utils.validation import check_is_fitted

from insurance_assets import plots
from insurance_assets.errors import BookError, FitError
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import Columns, Terms
from insurance_assets.stats.dispersion import predictive, residuals
from insurance_assets.stats.dispersion.constancy import constancy_tests
from insurance_assets.stats.dispersion.double_glm import (
    POWER_LIMITS,
    DoubleFit,
    DoubleModel,
    Method,
)
from insurance_assets.stats.dispersion.likelihoods import LIKELIHOODS
from insurance_assets.stats.estimators import inputs
from insurance_assets.stats.estimators.base import ROUTED, Model
from insurance_assets.stats.estimators.data import Data
from insurance_assets.stats.estimators.deferred import Deferred
from insurance_assets.stats.estimators.formula import Selector
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.settings import choose, variance_power
from insurance_assets.stats.estimators.summary import estimate_table, relativity_table, without_rows
from insurance_assets.stats.glm.debias import Debiased, Errors, Estimate, debias
from insurance_assets.stats.glm.identify import Identified
from insurance_assets.stats.glm.losses import Link, mean_and_slope
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Part = Literal["mean", "dispersion"]

_NO_DISPERSION = 1e-30  # zero to any precision of the amounts, with a log that is finite
_EXACT = 1e-6  # the solver leaves an exact fit this close


class DoubleGLM(Model):
    """A GLM for the mean together with a log-linear model for the dispersion φ.

    A total on exposure e at rate μ has variance eφμ^p. For "negative_binomial" it is m + φm²,
    with m = eμ.

    Parameters
    ----------
    family : str, default "gamma"
        Or "poisson", "tweedie", "gaussian", "inverse_gaussian" or "negative_binomial".
    mean, dispersion : sequence of str or str, optional
        A list of columns or a formula. By default both take every column.
    link : {"log", "identity", "inverse"}, optional
        The mean's. By default the log, but the identity for "gaussian".
    power : float, optional
        The Tweedie power. By default it is estimated.
    method : {"reml", "ml"}, default "reml"
        REML allows for the mean having been fitted.
    errors : {"robust", "model"}, default "robust"
    categorical : sequence of str
        Numbers that are codes.
    confidence : float, default 0.95
        The intervals' coverage.

    Attributes
    ----------
    intercept_, coef_ : float, ndarray
        Of the mean, in the order of `summary()`.
    dispersion_intercept_, dispersion_coef_ : float, ndarray
        Of log φ.
    power_, log_likelihood_, aic_ : float
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Smyth and Jørgensen (2002), Fitting Tweedie's compound Poisson model to insurance claims data:
    dispersion modelling.
    """

    __metadata_request__fit = ROUTED | {"claim_count": True}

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
        self.family: predictive.Family = family
        self.mean, self.dispersion = mean, dispersion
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
        offset: Any = None,
    ) -> Self:
        """Fit the mean and the dispersion in turn.

        Parameters
        ----------
        X, y, exposure, sample_weight, groups, offset
            As for `ElasticNetGLM.fit`. With `groups`, errors are clustered by customer.
        claim_count : array-like, optional
            Makes a Tweedie fit sharper. For severity, pass the counts as `exposure` instead.

        Returns
        -------
        self
        """
        self._begin_fit()
        power = variance_power(self.family, self.power, LIKELIHOODS)
        self._link: Link = self.link or ("identity" if self.family == "gaussian" else "log")
        choose("link", self._link, ("log",) if 1 <= power < 2 else ("log", "identity", "inverse"))
        inputs.require_aligned(X=X, y=y, exposure=exposure, claim_count=claim_count)
        data = Data.check(X, y, power, exposure, sample_weight, groups, offset)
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
        self._exposure_varied = bool(np.ptp(data.exposure))
        try:
            self._keep(self._fit_both(sample, *parts["dispersion"]), data)
        except FitError:
            if (exact := _fixed_amounts(sample)) is None:
                raise
            self._keep_exact(exact, parts["dispersion"][0])
        eta, log_dispersion = (
            e.terms.design(parts[part][1], len(sample)).matvec(e.coef)
            for part, e in self._estimates.items()
        )
        rate = mean_and_slope(eta + inputs.offset_of(data.offset, len(eta)), self._link)[0]
        self._rows = data.kept, (sample.y, rate, np.exp(log_dispersion), data.exposure)
        mean, spread = (e.terms.to_raw_units @ e.coef for e in self._estimates.values())
        self.intercept_, self.coef_ = float(mean[0]), mean[1:]
        self.dispersion_intercept_, self.dispersion_coef_ = float(spread[0]), spread[1:]
        return self._end_fit(data.frame)

    def _fit_both(self, sample: Sample, terms: Terms, columns: Columns) -> DoubleFit:
        free_power = self.family == "tweedie" and self.power is None
        model = DoubleModel.of(sample, self.family, terms, columns, free_power=free_power)
        try:
            return model.fit(self.method)
        except FitError:
            if self.dispersion is not None or model.dispersion_design.width == 1:
                raise
        fit = model.with_constant_dispersion().fit(self.method)
        warn(
            "The rows cannot support a dispersion that varies with every column, so it is held "
            "constant. Name a few columns as dispersion."
        )
        return fit

    def _keep(self, fit: DoubleFit, data: Data) -> None:
        model, self.power_ = fit.model, fit.state.power
        self._constancy: Deferred[pl.DataFrame] | None = Deferred(partial(constancy_tests, fit))
        self._estimates: dict[str, Estimate] = {
            "mean": without_rows(fit.mean_estimate(self.errors)),
            "dispersion": without_rows(fit.dispersion_estimate(self.errors)),
        }
        # The fit's likelihood is of rates; a total's density is less by its exposure.
        has_density = (data.power != 1) & ((data.total != 0) | (data.power == 0))
        jacobian = data.sampling @ (np.log(data.exposure) * has_density)
        self.log_likelihood_ = fit.log_likelihood - jacobian
        self.aic_ = 2 * fit.parameters - 2 * self.log_likelihood_
        warn(*model.identified.remarks(model.sample.terms))
        warn(*model.dispersion_identified.remarks(model.terms, "too few claims for a dispersion"))
        if model.free_power and self.power_ in POWER_LIMITS:
            warn(f"The Tweedie power ran to its limit of {self.power_}. Consider another family.")

    def _keep_exact(self, fit: Debiased, terms: Terms) -> None:
        alone = np.arange(len(terms)) == 0
        unknown = Identified(np.empty(0, bool), alone, np.full(len(terms), "not_estimable"), {})
        nothing = Estimate.of(terms, unknown, np.log([_NO_DISPERSION]), np.zeros((1, 1)))
        self._estimates = {"mean": without_rows(fit.estimate), "dispersion": nothing}
        self.power_, self._constancy = fit.at.sample.power, None
        self.log_likelihood_ = self.aic_ = np.nan
        warn("The columns fix y exactly, as with fixed benefits, so the dispersion is zero.")

    def _counts(self, data: Data, claim_count: Any) -> Vector | None:
        if claim_count is None:
            return None
        if self.family != "tweedie":
            raise BookError(
                "claim_count is for family='tweedie'. For severity, pass it as exposure."
            )
        counts = inputs.as_vector(claim_count, "claim_count", len(data.kept), minimum=0)[data.kept]
        frames.refuse_rows(
            (counts > 0) != (data.total > 0), "Only one of y and claim_count is zero"
        )
        return counts

    def summary(self, part: Part = "mean") -> pl.DataFrame:
        """The coefficients of the mean, or of log φ.

        Parameters
        ----------
        part : {"mean", "dispersion"}, default "mean"

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper`, `pvalue` and `status`.
        """
        check_is_fitted(self)
        choose("part", part, ("mean", "dispersion"))
        estimate = self._estimates[part]
        return estimate_table(estimate, estimate.inference(self.confidence))

    def relativities(self, part: Part = "mean") -> pl.DataFrame:
        """Each term's multiplier, with its interval.

        Parameters
        ----------
        part : {"mean", "dispersion"}, default "mean"

        Returns
        -------
        polars.DataFrame
            `factor`, `level`, `relativity`, `lower`, `upper`, `pvalue` and `status`.
        """
        summary = self.summary(part)
        if part == "mean" and self._link != "log":
            raise BookError("Only a log link has relativities. Use summary().")
        return relativity_table(self._estimates[part].terms, summary)

    def test_constant_dispersion(self) -> pl.DataFrame:
        """The likelihood-ratio test, too eager on heavy tails, and the robust score test.

        Returns
        -------
        polars.DataFrame
            `test`, `statistic`, `df` and `pvalue`.
        """
        check_is_fitted(self)
        if self._constancy is None:
            raise FitError("The dispersion is zero, so there is nothing to test.")
        return self._constancy.get()

    def _predictor(self, part: Part, frame: pl.DataFrame) -> Vector:
        estimate = self._estimates[part]
        chosen = self._selectors[part](frame)
        if not chosen.width:
            return np.full(frame.height, estimate.coef[0])
        return frames.design_for(estimate.terms, chosen).matvec(estimate.coef)

    def _rate(self, frame: pl.DataFrame, offset: Vector) -> Vector:
        return mean_and_slope(self._predictor("mean", frame) + offset, self._link)[0]

    def _parameters(self, X: Any, exposure: Any, offset: Any) -> tuple[Vector, Vector, Vector]:
        """Each row's rate, dispersion and exposure."""
        inputs.require_aligned(X=X, exposure=exposure)
        rate, dispersion = self.predict(X, offset=offset), self.predict_dispersion(X)
        return rate, dispersion, inputs.weights_of(exposure, "exposure", len(rate))

    def predict_dispersion(self, X: Any) -> Vector:
        """Each row's φ."""
        return np.exp(self._predictor("dispersion", self._frame(X)))

    def predict_variance(self, X: Any, exposure: Any = None, offset: Any = None) -> Vector:
        """The variance of each row's total."""
        rate, dispersion, exposure = self._parameters(X, exposure, offset)
        if self.family == "negative_binomial":
            return rate * exposure * (1 + dispersion * rate * exposure)
        return exposure * dispersion * rate**self.power_

    def predict_interval(
        self, X: Any, exposure: Any = None, confidence: float = 0.9, offset: Any = None
    ) -> pl.DataFrame:
        """Where each row's total should fall, taking the fitted model as true.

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
        tail = special.ndtr(-critical_value(confidence))
        rate, dispersion, exposure = self._parameters(X, exposure, offset)
        held = np.where(exposure > 0, exposure, 1)
        lower, upper = (
            exposure * predictive.quantile(self.family, q, rate, dispersion, held, self.power_)
            for q in (tail, 1 - tail)
        )
        return pl.DataFrame({"prediction": rate * exposure, "lower": lower, "upper": upper})

    def residuals(self, kind: residuals.Kind = "quantile", random_state: int | None = 0) -> Vector:
        """For the rows of the fit, each scaled by its dispersion.

        Parameters
        ----------
        kind : {"quantile", "pearson", "deviance"}, default "quantile"
        random_state : int or None, default 0
            Quantile residuals are drawn at random where the outcome is discrete.

        Returns
        -------
        ndarray
            NaN where a row has no weight.
        """
        check_is_fitted(self)
        choose("kind", kind, ("pearson", "deviance", "quantile"))
        if self._rows is None:
            raise BookError("Residuals need the rows that drop_rows() let go. Fit again.")
        kept, (y, rate, dispersion, exposure) = self._rows
        out = np.full(len(kept), np.nan)
        out[kept] = residuals.residuals(
            kind, self.family, y, rate, dispersion, exposure, self.power_, random_state
        )
        return out

    def plot_qq(self) -> "Figure":
        """Quantile residuals against the normal, which they follow if the model is right."""
        return plots.normal_quantiles(self.residuals()[self._rows[0]], title="Quantile residuals")

    def plot_dispersion(self) -> "Figure":
        """The dispersion relativities."""
        return plots.forest(self.relativities("dispersion"), title="Dispersion relativities")


def _fixed_amounts(sample: Sample) -> Debiased | None:
    """The mean's fit, if it is exact as y has only a few values. With many, X has leaked it."""
    if len(np.unique(sample.y)) > len(sample.terms):
        return None
    fit = debias(sample, errors="model")
    if not np.allclose(fit.at.mean, fit.at.sample.y, rtol=_EXACT):
        return None
    return replace(fit, estimate=replace(fit.estimate, pivot=None))
