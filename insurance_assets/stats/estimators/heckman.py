"""The public Heckman two-step estimator."""

from typing import Any, Literal, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.frames import design_for, encode, learn_terms
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.estimators.base import Estimator
from insurance_assets.stats.estimators.inputs import as_clusters, as_frame, require_aligned, warn
from insurance_assets.stats.estimators.selected import as_seen, where_seen, with_instruments
from insurance_assets.stats.estimators.settings import choose
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT
from insurance_assets.stats.sample_selection.heckman import second_step
from insurance_assets.stats.sample_selection.probit import fit_first_stage

_RIDGE = 1e-5  # keeps a level that is never or always selected at a finite index


class Heckman(Estimator):
    """A linear model of an outcome that is seen only on selected rows, by Heckman's two steps.

    The errors of the outcome and of the selection are taken to be jointly normal, so use it for
    something like log severity. The selection probit has X and the instruments.

    Parameters
    ----------
    confidence : float, default 0.95
        The intervals' coverage.

    Attributes
    ----------
    intercept_, coef_ : float, ndarray
        The outcome's; NaN if aliased.
    feature_names_ : list of str
        The names of `coef_`.
    sigma_, rho_ : float
        The outcome's noise, and its correlation with the selection's.
    first_stage_f_ : float
        The instruments' strength. Under 10 is weak.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Heckman (1979), Sample selection bias as a specification error.
    """

    __metadata_request__fit = dict.fromkeys(("instruments", "bound", "groups"), True)

    def __init__(self, *, confidence: float = 0.95) -> None:
        self.confidence = confidence

    def fit(
        self, X: Any, y: Any, *, instruments: Any = None, bound: Any = None, groups: Any = None
    ) -> Self:
        """Fit the selection, and then the outcome.

        Parameters
        ----------
        X : frame, array or sparse matrix
            Every quote, bound or not.
        y : array-like
            The outcome, where it is seen.
        instruments : frame or array-like, optional
            Columns that move the selection but not the outcome.
        bound : array-like, optional
            Flags the rows that were selected. By default, those with a y.
        groups : array-like, optional
            Each row's customer, for clustered errors.

        Returns
        -------
        self
        """
        self._begin_fit()
        require_aligned(X=X, y=y, instruments=instruments, bound=bound, groups=groups)
        frame = as_frame(X)
        seen = as_seen(y, bound, frame.height)
        if seen.all():
            raise DataError("Every row is selected. Include those that were not, with y missing.")
        y, clusters = where_seen(y, "y", seen), as_clusters(groups, frame.height)
        wide = frame if instruments is None else with_instruments(frame, instruments)

        self._terms, chooser = learn_terms(frame, seen.astype(float)), learn_terms(wide)
        probit = chooser.design(encode(chooser, wide), frame.height)
        tested = np.arange(len(chooser)) >= len(self._terms)
        first = fit_first_stage(
            probit, seen, tested, clusters, ridge=_RIDGE, robust=clusters is not None
        )
        coef, covariance = np.where(first.aliased, np.nan, first.coef), first.covariance
        self.first_stage_f_ = strength = first.f_statistic or np.nan
        if not strength >= STRONG_INSTRUMENT:
            weak = f"The instruments are weak (F = {strength:.1f})"
            lack = "There is no instrument" if np.isnan(strength) else weak
            warn(f"{lack}, so the correction rests on normal errors alone.")

        fitted = second_step(
            self._terms.design(encode(self._terms, frame), frame.height).take(seen),
            y[seen],
            probit.take(seen),
            probit.matvec(np.nan_to_num(coef))[seen],
            covariance,
            clusters=None if clusters is None else clusters[seen],
        )
        self._equations = {
            "outcome": _in_raw_units(self._terms, fitted.coef, fitted.covariance, "inverse_mills"),
            "selection": _in_raw_units(chooser, coef, covariance),
        }
        names, raw, _ = self._equations["outcome"]
        self.feature_names_, self.intercept_, self.coef_ = names[1:-1], float(raw[0]), raw[1:-1]
        self.sigma_, self.rho_, self._coef = fitted.sigma, fitted.rho, fitted.coef[:-1]
        if abs(self.rho_) > 1:
            warn(f"The correlation comes out at {self.rho_:.2f}: the model does not fit.")
        return self._end_fit(frame)

    def predict(self, X: Any) -> Vector:
        """The mean outcome of everyone with these columns, selected or not."""
        frame = self._frame(X)
        return design_for(self._terms, frame).matvec(np.nan_to_num(self._coef))

    def summary(self, equation: Literal["outcome", "selection"] = "outcome") -> pl.DataFrame:
        """A row for each term. The outcome's last row, `inverse_mills`, tests for selection.

        Parameters
        ----------
        equation : {"outcome", "selection"}, default "outcome"

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper` and `pvalue`.
        """
        check_is_fitted(self)
        choose("equation", equation, self._equations)
        return coefficient_table(*self._equations[equation], self.confidence)


def _in_raw_units(
    terms: Terms, coef: Vector, covariance: Matrix, *extra: str
) -> tuple[list[str], Vector, Vector]:
    units = np.eye(len(coef))
    units[: len(terms), : len(terms)] = terms.to_raw_units
    raw = np.where(np.isnan(coef), np.nan, units @ np.nan_to_num(coef))
    std_error = np.where(np.isnan(coef), np.nan, np.sqrt(np.diagonal(units @ covariance @ units.T)))
    return [*(term.name for term in terms), *extra], raw, std_error
