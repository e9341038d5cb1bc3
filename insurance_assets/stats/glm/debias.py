"""Debiased estimates: from the penalised fit, repeat b ← b + G⁻¹X′u until it stops moving.

The limit is the unpenalised quasi-likelihood fit of every term, so no interval depends on what the
penalty selected. Its covariance is G⁻¹ΩG⁻¹.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Mask, Matrix, Vector
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.identify import Identified, identify
from insurance_assets.stats.glm.sample import Linearised, Sample
from insurance_assets.stats.glm.sandwich import wald_test
from insurance_assets.stats.glm.solver import minimise

CROWDING_LIMIT = 0.25
"""Past this p²/n, the normal approximation behind the intervals is in doubt."""

_BEYOND_DOUBT = 1e-15  # a p-value too small to be worth another fit

Errors = Literal["robust", "model"]


@dataclass(frozen=True)
class Estimate:
    """Coefficients and their covariance, with zeros for the terms that were not fitted."""

    terms: Terms
    coef: Vector
    covariance: Matrix
    identified: Identified

    @classmethod
    def of(
        cls, terms: Terms, identified: Identified, coef: Vector, covariance: Matrix
    ) -> "Estimate":
        """From the fitted terms alone."""
        fitted = identified.fitted
        full_coef, full_covariance = np.zeros(len(terms)), np.zeros((len(terms), len(terms)))
        full_coef[fitted] = coef
        full_covariance[np.ix_(fitted, fitted)] = covariance
        return cls(terms, full_coef, full_covariance, identified)

    @property
    def status(self) -> NDArray[np.str_]:
        return self.identified.status

    def in_raw_units(self) -> tuple[Vector, Vector]:
        """Coefficients and standard errors as users read them; NaN where there is no estimate."""
        raw, known = self.terms.to_raw_units, self.identified.estimated
        variance = np.einsum("ij,ij->i", raw @ self.covariance, raw)
        return np.where(known, raw @ self.coef, np.nan), np.sqrt(np.where(known, variance, np.nan))


@dataclass(frozen=True)
class Debiased:
    estimate: Estimate
    at: Linearised  # on the identified rows and terms
    errors: Errors

    def factor_tests(self) -> pl.DataFrame:
        """For each factor, the test that all its terms are zero."""
        found, rows = self.estimate.identified, []
        for factor, own in self.estimate.terms.by_factor.items():
            tested = np.isin(np.arange(len(found.fitted)), own) & found.estimated
            rows.append((factor, *self._joint_test(tested[found.fitted])))
        names = ["factor", "statistic", "df", "p_value"]
        return pl.DataFrame(rows, names, orient="row").fill_nan(None)

    def _joint_test(self, tested: Mask) -> tuple[float, int, float]:
        """A score test: the step that the terms would take from the fit without them.

        A thin level that missed the large claims has a low estimate and a low error, so over many
        levels a Wald test flags a fifth of noise factors. It stands for a single term, to agree
        with that term's interval, and where the answer is beyond doubt.
        """
        fitted, design, sample = self.estimate.identified.fitted, self.at.design, self.at.sample
        coef, covariance = self.estimate.coef[fitted], self.estimate.covariance[fitted][:, fitted]
        wald = wald_test(coef[tested], covariance[tested][:, tested])
        if wald[1] < 2 or wald[2] < _BEYOND_DOUBT:
            return wald
        without = np.zeros(len(coef))
        objective = sample.objective(design.select(~tested))
        without[~tested] = minimise(objective, start=coef[~tested]).coef
        at = sample.linearise(design, without)
        step, covariance = at.bread @ design.rmatvec(at.score), _covariance(at, self.errors)
        return wald_test(step[tested], covariance[tested][:, tested])

    @property
    def next_step(self) -> float:
        """The most that one more step would move a coefficient, in standard errors."""
        step = self.at.bread @ self.at.design.rmatvec(self.at.score)
        variance = np.diagonal(self.estimate.covariance)[self.estimate.identified.fitted]
        return float(np.max(np.abs(step) / np.sqrt(np.maximum(variance, 1e-12))))

    @property
    def crowding(self) -> float:
        """p²/n."""
        return (self.at.design.width - 1) ** 2 / len(self.at.sample)


def fit_unpenalised(
    sample: Sample, start: Vector | None = None
) -> tuple[Identified, Vector, Linearised]:
    identified = identify(sample)
    used = sample.take(identified.rows)
    design = used.design.select(identified.fitted)
    if len(used) <= design.width:
        raise DataError(
            f"Intervals need more rows ({len(used)}) than terms ({design.width}), and severity's "
            "rows are those with a claim. Use fewer factors or levels, or more data."
        )
    start = None if start is None else start[identified.fitted]
    coef = minimise(used.objective(design), start=start).coef
    return identified, coef, used.linearise(design, coef)


def debias(sample: Sample, start: Vector | None = None, errors: Errors = "robust") -> Debiased:
    """`start` is the penalised fit, with each level against its base."""
    identified, coef, at = fit_unpenalised(sample, start)
    estimate = Estimate.of(sample.terms, identified, coef, _covariance(at, errors))
    return Debiased(estimate, at, errors)


def _covariance(at: Linearised, errors: Errors) -> Matrix:
    if errors == "robust":
        meat = at.meat().matrix
    else:
        meat = at.model_meat(1.0 if at.sample.power == 1 else at.pearson_dispersion())
    return at.bread @ meat @ at.bread


def upper_bounds(sample: Sample, fit: Debiased, confidence: float) -> Vector:
    """One-sided bounds, in raw units, for the terms whose rows have no claims; NaN for the rest.

    With λ claims expected at a relativity of one, and v the variance of log λ, the chance of none
    at relativity r is (1 + vλr^(2−p))^(−1/v). For two Poisson levels that is the exact test.
    """
    estimate, power = fit.estimate, sample.power
    bounds = np.full(len(sample.terms), np.nan)
    silent = sample.take(~estimate.identified.rows)
    if not len(silent):
        return bounds
    dispersion = fit.at.pearson_dispersion()
    dispersion = max(dispersion, 1.0) if power == 1 else dispersion
    eta = silent.design.matvec(estimate.coef) + (0.0 if silent.offset is None else silent.offset)
    expected = silent.weight * np.exp((2 - power) * eta) / ((2 - power) * dispersion)
    unknown = ~estimate.identified.estimated & (estimate.status != "aliased")
    # A row that is in two such levels bounds neither.
    expected *= np.isclose(silent.design.matvec(unknown.astype(float)), 1)
    claims_by_term = sample.design.rmatvec(sample.y)
    is_level = np.array([term.scale == 1 for term in sample.terms])
    fitted = estimate.identified.fitted
    model_covariance = fit.at.bread * dispersion * sample.correction.weight.mean()
    for j in np.flatnonzero(unknown & is_level & (claims_by_term == 0)):
        own = expected * silent.design.matvec(np.eye(1, len(bounds), int(j))[0])
        if own.sum() > 0:
            x = silent.design.rmatvec(own) / own.sum() * (2 - power)
            v = max(x @ estimate.covariance @ x, x[fitted] @ model_covariance @ x[fitted])
            most = -v * np.log(1 - confidence)
            bounds[j] = (most + np.log(-np.expm1(-most) / (v * own.sum()))) / (2 - power)
    return bounds
