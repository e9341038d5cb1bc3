"""What the estimator classes share: their place in scikit-learn, prediction and scoring."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.estimators import inputs
from insurance_assets.stats.estimators.deferred import Deferred
from insurance_assets.stats.estimators.scoring import Outcomes, warn_if_exposure_mattered
from insurance_assets.stats.estimators.settings import check_settings

ROUTED = dict.fromkeys(("exposure", "sample_weight", "groups", "offset"), True)
"""What a regression's `fit` asks a pipeline or a search for, without being told to."""


class Estimator(BaseEstimator):
    """Checks its settings, and remembers the columns that it was fitted on."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _begin_fit(self) -> None:
        """A fit that fails must not leave parts of two models to predict with."""
        self.__dict__.pop("n_features_in_", None)
        check_settings(self)

    def _end_fit(self, frame: pl.DataFrame) -> Self:
        self._flags = [name for name, dtype in frame.schema.items() if dtype == pl.Boolean]
        self.feature_names_in_ = np.array(frame.columns, dtype=object)
        self.n_features_in_ = frame.width
        return self

    def _frame(self, X: Any) -> pl.DataFrame:
        check_is_fitted(self)
        frame = inputs.as_frame(X, list(self.feature_names_in_), type(self).__name__)
        for name in self._flags:
            if name in frame.columns and frame[name].dtype.is_numeric():
                other = ~frame[name].cast(pl.Float64).fill_nan(0).fill_null(0).is_in([0.0, 1.0])
                frames.refuse_rows(other.to_numpy(), f"{name!r}, a flag in the fit, is not 0 or 1")
        return frame

    def drop_rows(self) -> Self:
        """Let go of everything that is kept for each row of the fit.

        Only `DoubleGLM.residuals`, `DoubleGLM.plot_qq` and
        `SelectionCorrectedElasticity.sensitivity` stop working.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        for kept in vars(self).values():
            if isinstance(kept, Deferred):
                kept.settle()
        self._rows: Any = None
        return self


class Model(RegressorMixin, Estimator):
    """A regression of each row's total."""

    __metadata_request__predict = {"exposure": True, "offset": True}  # noqa: RUF012
    __metadata_request__score = {**__metadata_request__predict, "sample_weight": True}  # noqa: RUF012

    family: str
    power_: float
    _exposure_varied = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def _rate(self, frame: pl.DataFrame, offset: Vector) -> Vector:
        raise NotImplementedError

    def predict(self, X: Any, exposure: Any = None, offset: Any = None) -> Vector:
        """The expected total for each row.

        Parameters
        ----------
        X : frame, array or sparse matrix
            The columns of the fit. A level that it never saw is refused.
        exposure : array-like, optional
            By default, one unit.
        offset : array-like, optional
            Added to the linear predictor; by default zero, whatever the fit had.

        Returns
        -------
        ndarray
        """
        inputs.require_aligned(X=X, exposure=exposure, offset=offset)
        frame = self._frame(X)
        rate = self._rate(frame, inputs.offset_of(offset, frame.height))
        return rate * inputs.weights_of(exposure, "exposure", frame.height)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None, offset: Any = None
    ) -> float:
        """Given `exposure`, the share of a flat rate's deviance that is explained; else R².

        Parameters
        ----------
        X, y, sample_weight, exposure, offset
            As for `fit`.

        Returns
        -------
        float
            At most one. The share is NaN if every row has the same rate, as with no claims.
        """
        inputs.require_aligned(
            X=X, y=y, sample_weight=sample_weight, exposure=exposure, offset=offset
        )
        outcomes = Outcomes.of(y, self.predict(X, offset=offset), exposure, sample_weight)
        if exposure is not None:
            return outcomes.explained(self.power_)
        warn_if_exposure_mattered(self)
        return float(r2_score(outcomes.observed, outcomes.predicted, sample_weight=outcomes.weight))


class LogLinearModel(Model):
    """A log-link model whose coefficients set each level against its base."""

    def _keep(self, terms: Terms, coef: Vector) -> None:
        self._terms, self._coef = terms, coef
        raw = terms.to_raw_units @ coef
        self.intercept_, self.coef_ = float(raw[0]), raw[1:]
        self.term_names_: Sequence[str] = [term.name for term in terms][1:]

    def _rate(self, frame: pl.DataFrame, offset: Vector) -> Vector:
        return np.exp(frames.design_for(self._terms, frame).matvec(self._coef) + offset)
