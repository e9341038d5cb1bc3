"""A fit's coefficients and covariance, and the intervals and tests that follow from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.identify import Identified
from insurance_assets.stats.glm.pivot import Pivot
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value, two_sided


@dataclass(frozen=True)
class Inference:
    """A value for each term, on the link's scale in raw units; NaN where there is no estimate.

    Attributes
    ----------
    coef, std_error : ndarray
        The estimate and its standard error.
    lower, upper : ndarray
        The interval, which for a thin level is not symmetric.
    p_value : ndarray
        For no effect. It is small exactly when the interval leaves out zero.
    claims : ndarray
        The claims in a term's level; for a slope or the intercept, all of them.
    """

    coef: Vector
    std_error: Vector
    lower: Vector
    upper: Vector
    p_value: Vector
    claims: Vector


@dataclass(frozen=True)
class Estimate:
    """Coefficients and their covariance, with zeros for the terms that were not fitted.

    Attributes
    ----------
    terms : Terms
        What the coefficients mean.
    coef, covariance : ndarray
        With numbers standardised.
    identified : Identified
        Which terms have an estimate.
    pivot : Pivot or None
        The distribution of the errors that are not normal.
    claims : ndarray or None
        The claims behind each term.
    """

    terms: Terms
    coef: Vector
    covariance: Matrix
    identified: Identified
    pivot: Pivot | None = None
    claims: Vector | None = None

    @classmethod
    def of(cls, terms: Terms, identified: Identified, coef: Vector, covariance: Matrix) -> Self:
        """From the fitted terms alone."""
        fitted = identified.fitted
        full_coef, full_covariance = np.zeros(len(terms)), np.zeros((len(terms), len(terms)))
        full_coef[fitted] = coef
        full_covariance[np.ix_(fitted, fitted)] = covariance
        return cls(terms, full_coef, full_covariance, identified)

    @property
    def status(self) -> NDArray[np.str_]:
        """For each term: "estimated", "aliased" or "not_estimable"."""
        return self.identified.status

    def in_raw_units(self) -> tuple[Vector, Vector]:
        """Coefficients and standard errors as users read them; NaN where there is no estimate."""
        raw, known = self.terms.to_raw_units, self.identified.estimated
        variance = np.einsum("ij,ij->i", sparse.csr_array(raw) @ self.covariance, raw)
        return np.where(known, raw @ self.coef, np.nan), np.sqrt(np.where(known, variance, np.nan))

    def inference(self, confidence: float = 0.95) -> Inference:
        """Each term's interval and p-value, allowing for the skew of thin levels.

        Parameters
        ----------
        confidence : float
            The intervals' coverage.

        Returns
        -------
        Inference
        """
        coef, error = self.in_raw_units()
        margin = critical_value(confidence) * error
        lower, upper, p_value = coef - margin, coef + margin, two_sided(coef, error)
        if self.pivot is not None:
            own = self.pivot.positions
            lower[own], upper[own] = self.pivot.interval(coef[own], error[own], confidence)
            p_value[own] = self.pivot.p_value(coef[own], error[own])
        claims = np.full(len(coef), np.nan) if self.claims is None else self.claims
        return Inference(coef, error, lower, upper, p_value, claims)


def claims_by_term(sample: Sample) -> Vector:
    """The claims in each term's level, or all of them for a term that is not a level."""
    claims = sample.claims
    is_level = np.array([term.kind != "slope" and term.scale == 1 for term in sample.terms])
    # Rounding undoes a count's trip through a rate.
    return np.where(is_level, sample.design.rmatvec(claims), claims.sum()).round(6)
