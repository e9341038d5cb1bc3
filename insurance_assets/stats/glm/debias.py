"""Debiased estimates: from the penalised fit, repeat b ← b + G⁻¹X′u until it stops moving.

The limit is the unpenalised quasi-likelihood fit of every term, so no interval depends on what the
penalty selected. Its covariance is G⁻¹ΩG⁻¹.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl
from scipy import special

from insurance_assets.errors import DataError
from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Mask, Matrix, Vector
from insurance_assets.stats.glm.estimate import Estimate as Estimate
from insurance_assets.stats.glm.estimate import claims_by_term
from insurance_assets.stats.glm.identify import Identified, identify
from insurance_assets.stats.glm.pivot import THIN_CLAIMS, Pivot
from insurance_assets.stats.glm.sample import Linearised, Sample
from insurance_assets.stats.glm.sandwich import wald_test
from insurance_assets.stats.glm.solver import minimise
from insurance_assets.stats.threads import fold_threads

CROWDING_LIMIT = 0.25
"""Past this p²/n, the normal approximation behind the intervals is in doubt."""

_BEYOND_DOUBT = 1e-15  # a p-value too small to be worth another fit

Errors = Literal["robust", "model"]


@dataclass(frozen=True)
class Debiased:
    """An unpenalised fit.

    Attributes
    ----------
    estimate : Estimate
        Its coefficients and their covariance.
    at : Linearised
        The fit, on the identified rows and terms.
    errors : {"robust", "model"}
        Where the covariance came from.
    """

    estimate: Estimate
    at: Linearised
    errors: Errors

    def factor_tests(self) -> pl.DataFrame:
        """For each factor, the test that all its terms are zero.

        Returns
        -------
        polars.DataFrame
            `factor`, `statistic` (χ²), `df` and `p_value`.
        """
        estimate = self.estimate
        p_values, factors = estimate.inference().p_value, estimate.terms.by_factor

        def test(factor: str) -> tuple[str, float, int, float]:
            own = factors[factor]
            tested = np.isin(np.arange(len(p_values)), own) & estimate.identified.estimated
            levels = int(np.sum(estimate.status[own] != "aliased"))
            return factor, *self._joint_test(tested, p_values[tested], levels)

        with fold_threads(len(self.at.sample), len(p_values)) as pool:
            rows = list(progress(pool.map(test, factors), "factor", len(factors)))
        names = ["factor", "statistic", "df", "p_value"]
        return pl.DataFrame(rows, names, orient="row").fill_nan(None)

    def _joint_test(self, tested: Mask, p_values: Vector, levels: int) -> tuple[float, int, float]:
        """A score test: the step that the terms would take from the fit without them.

        A thin level that missed the large claims has a low estimate and a low error, so over many
        levels a Wald test flags a fifth of noise factors. It stands only where no level is thin
        and the answer is beyond doubt.

        A level that expects very few claims has no normal score, so it brings its own p-value.
        Those and the score test of the rest are joined by Bonferroni's rule, over all `levels`:
        the ones without claims had the same chance to stand out.
        """
        fitted, design, sample = self.estimate.identified.fitted, self.at.design, self.at.sample
        coef, covariance = self.estimate.coef, self.estimate.covariance[np.ix_(tested, tested)]
        wald = _, df, _ = wald_test(coef[tested], covariance)
        coef, tested = coef[fitted], tested[fitted]
        filled = np.all(np.diagonal(covariance) < 1 / THIN_CLAIMS)
        if not df or (filled and wald[2] < _BEYOND_DOUBT):
            return wald
        if levels == 1:
            return _as_chi_square(p_values[0], df)
        without = np.zeros(len(coef))
        objective = sample.objective(design.select(~tested))
        without[~tested] = minimise(objective, start=coef[~tested]).coef
        at = sample.linearise(design, without)
        step = at.bread[tested] @ design.rmatvec(at.score)
        covariance, dispersion = _covariance(at, self.errors, tested)
        # Without the factor, its own effect would pass for dispersion and make every level thin.
        thin = at.too_thin_for_normal(min(dispersion, self.at.pearson_dispersion()))
        normal = ~thin[tested]
        score = wald_test(step[normal], covariance[np.ix_(normal, normal)])
        if normal.all():
            return score
        shares = [*p_values[~normal], *([score[2] / score[1]] if score[1] else [])]
        return _as_chi_square(min(levels * min(shares), 1.0), df)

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
    """Fit every term without a penalty.

    Parameters
    ----------
    sample : Sample
        The rows.
    start : ndarray, optional
        The penalised fit, with each level against its base.
    errors : {"robust", "model"}
        The sandwich, or the family's own variance.

    Returns
    -------
    Debiased
    """
    identified, coef, at = fit_unpenalised(sample, start)
    covariance, dispersion = _covariance(at, errors, slice(None))
    estimate = Estimate.of(sample.terms, identified, coef, covariance)
    pivot = Pivot.of(at, identified.fitted, dispersion)
    return Debiased(replace(estimate, pivot=pivot, claims=claims_by_term(sample)), at, errors)


def _covariance(at: Linearised, errors: Errors, terms: Mask | slice) -> tuple[Matrix, float]:
    """Of some terms, with the pooled dispersion."""
    if errors == "robust":
        return at.robust_covariance(terms)
    dispersion = 1.0 if at.sample.power == 1 else at.pearson_dispersion()
    return at.bread[terms] @ at.model_meat(dispersion) @ at.bread[terms].T, dispersion


def _as_chi_square(p_value: float, df: int) -> tuple[float, int, float]:
    return float(special.chdtri(df, max(p_value, np.finfo(float).tiny))), df, float(p_value)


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
    totals = sample.design.rmatvec(sample.y)
    is_level = np.array([term.scale == 1 for term in sample.terms])
    fitted = estimate.identified.fitted
    model_covariance = fit.at.bread * dispersion * sample.correction.weight.mean()
    for j in np.flatnonzero(unknown & is_level & (totals == 0)):
        own = expected * silent.design.matvec(np.eye(1, len(bounds), int(j))[0])
        if own.sum() > 0:
            x = silent.design.rmatvec(own) / own.sum() * (2 - power)
            v = max(x @ estimate.covariance @ x, x[fitted] @ model_covariance @ x[fitted])
            most = -v * np.log(1 - confidence)
            bounds[j] = (most + np.log(-np.expm1(-most) / (v * own.sum()))) / (2 - power)
    return bounds
