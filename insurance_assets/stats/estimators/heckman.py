"""The public Heckman two-step estimator."""

import warnings
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import DataError, InferenceWarning
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.frames import as_clusters, as_frame, encode, learn_terms
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.estimators.selected import as_seen, where_seen, with_instruments
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.losses import ProbitLoss
from insurance_assets.stats.glm.sandwich import invert, outer_scores, wald_test
from insurance_assets.stats.glm.solver import Objective, Penalty, minimise
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT
from insurance_assets.stats.sample_selection.heckman import second_step

_RIDGE = 1e-5  # keeps a level that is never or always selected at a finite index


class Heckman(BaseEstimator):
    """A linear model of an outcome that is seen only on selected rows, by Heckman's two steps.

    The errors of the outcome and of the selection are taken to be jointly normal, so use it for
    something like log severity. The selection probit has X and the instruments.

    Attributes: `intercept_` and `coef_` (for `feature_names_`; NaN if aliased), `sigma_`, `rho_`
    (the errors' correlation) and `first_stage_f_`.
    """

    def __init__(self, *, confidence: float = 0.95) -> None:
        self.confidence = confidence

    def fit(
        self, X: Any, y: Any, *, instruments: Any = None, bound: Any = None, groups: Any = None
    ) -> Self:
        """Fit on all rows, selected or not. Without `bound`, the selected are those with a y.

        `groups` labels customers, and gives clustered errors in place of Heckman's own.
        """
        frame = as_frame(X)
        seen = as_seen(y, bound, frame.height)
        if seen.all():
            raise DataError("Every row is selected. Include those that were not, with y missing.")
        y, clusters = where_seen(y, "y", seen), as_clusters(groups, frame.height)
        wide = frame if instruments is None else with_instruments(frame, instruments)

        self._terms, chooser = learn_terms(frame, seen.astype(float)), learn_terms(wide)
        probit = chooser.design(encode(chooser, wide), frame.height)
        coef, covariance = _probit(probit, seen, clusters)
        tested = (np.arange(len(coef)) >= len(self._terms)) & ~np.isnan(coef)
        statistic, df, _ = wald_test(coef[tested], covariance[np.ix_(tested, tested)])
        self.first_stage_f_ = statistic / df if df else np.nan
        if not self.first_stage_f_ >= STRONG_INSTRUMENT:
            lack = f"The instruments are weak (F = {self.first_stage_f_:.1f})"
            message = f"{lack if df else 'There is no instrument'}, so the correction rests on "
            warnings.warn(message + "normal errors alone.", InferenceWarning, stacklevel=2)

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
            message = f"The correlation comes out at {self.rho_:.2f}: the model does not fit."
            warnings.warn(message, InferenceWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> Vector:
        """The mean outcome of everyone with these columns, selected or not."""
        check_is_fitted(self)
        frame = as_frame(X, [feature.name for feature in self._terms.features])
        design = self._terms.design(encode(self._terms, frame), frame.height)
        return design.matvec(np.nan_to_num(self._coef))

    def summary(self, equation: Literal["outcome", "selection"] = "outcome") -> pl.DataFrame:
        """A row for each term. The outcome's last row, `inverse_mills`, tests for selection."""
        check_is_fitted(self)
        if equation not in self._equations:
            raise ValueError(f"equation must be 'outcome' or 'selection', not {equation!r}.")
        return coefficient_table(*self._equations[equation], self.confidence)


def _probit(design: Design, seen: Mask, clusters: Index | None) -> tuple[Vector, Matrix]:
    """Coefficients, NaN where aliased, and their covariance."""
    keep = independent_terms(design)
    used, loss = design.select(keep), ProbitLoss(seen.astype(float))
    ridge = _RIDGE * np.eye(used.width)
    solution = minimise(Objective(used, loss), Penalty(quadratic=ridge))
    eta = solution.point.eta
    own = invert(used.gram(loss.curvature(eta)) + ridge)
    if clusters is not None:
        own = own @ outer_scores(used, loss.evaluate(eta)[1], clusters) @ own
    coef, covariance = np.full(design.width, np.nan), np.zeros((design.width, design.width))
    coef[keep], covariance[np.ix_(keep, keep)] = solution.coef, own
    return coef, covariance


def _in_raw_units(
    terms: Terms, coef: Vector, covariance: Matrix, *extra: str
) -> tuple[list[str], Vector, Vector]:
    units = np.eye(len(coef))
    units[: len(terms), : len(terms)] = terms.to_raw_units
    raw = np.where(np.isnan(coef), np.nan, units @ np.nan_to_num(coef))
    std_error = np.where(np.isnan(coef), np.nan, np.sqrt(np.diagonal(units @ covariance @ units.T)))
    return [*(term.name for term in terms), *extra], raw, std_error
