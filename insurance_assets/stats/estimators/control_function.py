"""ControlFunctionGLM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import BookError, DataError
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.estimators import inputs
from insurance_assets.stats.estimators.base import LogLinearModel
from insurance_assets.stats.estimators.data import Data
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.selected import as_seen, where_seen, with_instruments
from insurance_assets.stats.estimators.settings import PRICING_FAMILIES, variance_power
from insurance_assets.stats.estimators.summary import estimate_table, without_rows
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.glm.debias import debias
from insurance_assets.stats.glm.estimate import Estimate
from insurance_assets.stats.glm.population import population_means
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.sample_selection.control_function import (
    STRONG_INSTRUMENT,
    THETA_LIMIT,
    FirstStage,
    at_theta,
    estimate_theta,
    fit_first_stage,
    roles,
)


@dataclass(frozen=True)
class _Seen:
    """An outcome, on the quotes at `rows`."""

    data: Data
    rows: Index

    @classmethod
    def on(
        cls,
        seen: Mask,
        frame: pl.DataFrame,
        y: Any,
        exposure: Any,
        power: float,
        customers: Index,
        offset: Vector | None = None,
    ) -> Self:
        exposure = None if exposure is None else where_seen(exposure, "exposure", seen)
        data = Data.check(frame, where_seen(y, "y", seen), power, exposure, seen, offset=offset)
        rows = np.flatnonzero(data.kept)
        return cls(replace(data, customers=customers[rows]), rows)

    def sample(self, terms: Terms, correction: ControlFunction | None = None) -> Sample:
        sample = self.data.sample(terms)
        return replace(sample, correction=correction.take(self.rows)) if correction else sample


class ControlFunctionGLM(LogLinearModel):
    """A log-link GLM for the whole market, fitted on the risks that bought.

    Parameters
    ----------
    family : {"poisson", "gamma", "tweedie"}, default "poisson"
    theta : float, optional
        Fixes the strength of hidden selection, and then no instrument is needed.
    power : float, default 1.5
        The Tweedie power.
    categorical : sequence of str
        Numbers that are codes.
    interactions : sequence of (str, str)
        Pairs of columns.
    confidence : float, default 0.95
        The intervals' coverage.

    Attributes
    ----------
    intercept_, coef_, term_names_, power_
        As for `ElasticNetGLM`, and for the market.
    theta_, theta_std_error_, selection_pvalue_ : float
        The strength of hidden selection, its error, and the test that there is none.
    first_stage_f_ : float
        The instruments' strength. Under 10 is weak.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Terza (1998), Estimating count data models with endogenous switching.
    """

    __metadata_request__fit = dict.fromkeys(
        ("instruments", "bound", "exposure", "groups", "claim_count", "offset"), True
    )

    def __init__(
        self,
        family: str = "poisson",
        *,
        theta: float | None = None,
        power: float = 1.5,
        categorical: Sequence[str] = (),
        interactions: Sequence[tuple[str, str]] = (),
        confidence: float = 0.95,
    ) -> None:
        self.family, self.theta, self.power = family, theta, power
        self.categorical, self.interactions, self.confidence = categorical, interactions, confidence

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        instruments: Any = None,
        bound: Any = None,
        exposure: Any = None,
        groups: Any = None,
        claim_count: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit who buys, and then the buyers' claims.

        Parameters
        ----------
        X : frame, array or sparse matrix
            Every quote, bound or not.
        y : array-like
            The outcome, where it is seen. It is a total, not a rate.
        instruments : frame or array-like, optional
            Columns that move the sale but not the risk.
        bound : array-like, optional
            Flags the rows that were selected. By default, those with a y.
        exposure : array-like, optional
            The buyers' years, or durations.
        groups : array-like, optional
            Each row's customer, for clustered errors.
        claim_count : array-like, optional
            For "gamma". Severity is seen only on buyers who claim, which is then corrected too.
        offset : array-like, optional
            A known part of the log of y's rate, for every quote.

        Returns
        -------
        self
        """
        self._begin_fit()
        power = self.power_ = variance_power(self.family, self.power, PRICING_FAMILIES, default=1.5)
        sale = {"instruments": instruments, "bound": bound, "exposure": exposure, "groups": groups}
        inputs.require_aligned(X=X, y=y, claim_count=claim_count, offset=offset, **sale)
        if claim_count is not None and self.family != "gamma":
            raise BookError("claim_count is for family='gamma' alone.")
        frame = inputs.as_frame(X)
        wide = frame if instruments is None else with_instruments(frame, instruments)
        frames.require_columns(wide, self.categorical)
        bought = as_seen(y if claim_count is None else claim_count, bound, frame.height)
        if bought.all():
            raise DataError("Every row is a buyer. Include the quotes that did not bind.")
        clusters = inputs.as_clusters(groups, frame.height)
        customers = np.arange(frame.height) if clusters is None else clusters
        known = None if offset is None else inputs.offset_of(offset, frame.height)

        if claim_count is None:
            counts, seen = None, _Seen.on(bought, frame, y, exposure, power, customers, known)
        else:
            counts = _Seen.on(bought, frame, claim_count, exposure, 1.0, customers)
            claimed = np.zeros(frame.height, bool)
            claimed[counts.rows] = counts.data.total > 0
            seen = _Seen.on(claimed, frame, y, claim_count, power, customers, known)
        terms = self._learn(frame, counts or seen)
        first, probit = self._first_stage(wide, terms, bought, clusters)

        frequency = per = None
        if counts:
            frequency = at_theta(0.0, roles("frequency", 1.0), first, probit, frame.height)
            if first.f_statistic > 0:
                frequency = estimate_theta(counts.sample(terms), frequency, counts.rows).correction
            per = debias(counts.sample(terms, frequency)).estimate
        parts = roles("severity", power, after_frequency=counts is not None)
        start = at_theta(self.theta or 0.0, parts, first, probit, frame.height, frequency)
        plain = seen.sample(terms)
        correction = self._settle_theta(plain, start, seen.rows)

        self._estimate = without_rows(debias(seen.sample(terms, correction)).estimate)
        self._uncorrected = debias(plain, self._estimate.coef).estimate.in_raw_units()[0]
        market = terms.design(frames.encode(terms, frame), frame.height)
        self._market = _market_mean(self._estimate, market, per, known)
        self._keep(terms, self._estimate.coef)
        warn(*self._estimate.identified.remarks(terms))
        return self._end_fit(frame)

    def _learn(self, rated: pl.DataFrame, seen: _Seen) -> Terms:
        """Levels from every quote, and bases from the buyers."""
        weight, claims = np.zeros((2, rated.height))
        weight[seen.rows], claims[seen.rows] = seen.data.exposure, seen.data.total
        categorical = [name for name in self.categorical if name in rated.columns]
        return frames.learn_terms(
            rated, weight, claims=claims, categorical=categorical, interactions=self.interactions
        )

    def _first_stage(
        self, frame: pl.DataFrame, terms: Terms, bought: Mask, clusters: Index | None
    ) -> tuple[FirstStage, Design]:
        named = frame.drop(pl.selectors.by_name([f.name for f in terms.features]))
        extra = frames.learn_terms(named, categorical=set(self.categorical) & set(named.columns))
        both = replace(terms, features=terms.features + extra.features)
        design = both.design(frames.encode(both, frame), frame.height)
        instruments = np.array([term.factor in named.columns for term in both])
        first = fit_first_stage(design, bought, instruments, clusters)
        self.first_stage_f_ = strength = first.f_statistic
        if self.theta is None and not strength > 0:
            raise DataError(
                "Estimating theta needs an instrument that varies apart from the factors. "
                "Pass one as instruments, or fix theta."
            )
        if strength < STRONG_INSTRUMENT:
            warn(f"The instruments are weak (first-stage F {strength:.1f}): theta is unreliable.")
        return first, design

    def _settle_theta(self, sample: Sample, start: ControlFunction, rows: Index) -> ControlFunction:
        if self.theta is not None:
            self.theta_, self.theta_std_error_, self.selection_pvalue_ = self.theta, 0.0, np.nan
            return start
        found = estimate_theta(sample, start, rows)
        self.theta_, self.theta_std_error_ = found.theta, found.std_error
        self.selection_pvalue_ = found.p_value
        if abs(found.theta) > THETA_LIMIT - 0.01:
            warn(f"theta ran to its limit of {THETA_LIMIT}: the data cannot tell how large it is.")
        return found.correction

    def summary(self) -> pl.DataFrame:
        """The market's coefficients.

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper`, `pvalue`, `status`, and
            `uncorrected`: the coefficient of a plain fit on the buyers.
        """
        check_is_fitted(self)
        table = estimate_table(self._estimate, self._estimate.inference(self.confidence))
        return table.with_columns(uncorrected=self._uncorrected).fill_nan(None)

    def market_mean(self) -> pl.DataFrame:
        """The mean rate over all the quotes of the fit; with `claim_count`, a claim's mean cost.

        Returns
        -------
        polars.DataFrame
            One row: `estimate`, `std_error`, `lower` and `upper`.
        """
        check_is_fitted(self)
        mean: Vector = self._market[0]
        margin = np.exp(critical_value(self.confidence) * self._market[1] / mean)
        ends = {"lower": mean / margin, "upper": mean * margin}
        return pl.DataFrame({"estimate": mean, "std_error": self._market[1], **ends})


def _market_mean(
    model: Estimate, market: Design, per: Estimate | None, offset: Vector | None
) -> tuple[Vector, Vector]:
    """An offset joins the model as one more term, whose coefficient is one and has no error."""
    if offset is None:
        return population_means(model, market, per=per)

    def padded(estimate: Estimate, coef: float) -> Estimate:
        covariance = np.pad(estimate.covariance, (0, 1))
        return replace(estimate, coef=np.append(estimate.coef, coef), covariance=covariance)

    return population_means(
        padded(model, 1), market.with_column(offset), per=per and padded(per, 0)
    )
