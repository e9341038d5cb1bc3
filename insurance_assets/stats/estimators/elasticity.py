"""The public estimator of price effects."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import BookError
from insurance_assets.stats.design.frames import refuse_dates, refuse_rows
from insurance_assets.stats.effects.elasticity import PriceModel
from insurance_assets.stats.estimators.base import Estimator
from insurance_assets.stats.estimators.folds import cross_fitting_folds
from insurance_assets.stats.estimators.inputs import (
    as_clusters,
    as_frame,
    as_vector,
    require_aligned,
)
from insurance_assets.stats.estimators.selected import as_seen, where_seen
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.nuisance.learners import Learner, link_for
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.bounds import GAMMAS
from insurance_assets.stats.sample_selection.propensity import propensity_floor


class SelectionCorrectedElasticity(Estimator):
    """The average effect of price on an outcome, over all quotes and not only those that bound.

    X must hold whatever moves both the price and the outcome, and nothing that the price itself
    moves, such as rank. Buying may depend on X and the price, but not on hidden risk:
    `sensitivity` shows what would follow if it did.

    Parameters
    ----------
    log_price : bool, default True
        The effect is for a unit of log price, so a 1% rise moves the outcome by a hundredth of it.
    boosted : bool, default True
        Add trees to the additive nuisance models, to find interactions.
    cv : int or splitter, default 5
        The folds for cross-fitting. A splitter must test each row once.
    clip_quantile : float, default 0.005
        Estimated chances are raised to this quantile of them, so that no weight explodes.
    confidence : float, default 0.95
        The intervals' coverage.
    random_state : int or None, default 0
        For the folds.

    Attributes
    ----------
    effect_, std_error_ : float
    mean_ : float
        The market's outcome.
    elasticity_ : float
        The effect over the mean.
    feature_names_in_ : ndarray of str
    n_features_in_ : int
    """

    __metadata_request__fit = dict.fromkeys(("price", "bound", "exposure", "groups"), True)

    def __init__(
        self,
        *,
        log_price: bool = True,
        boosted: bool = True,
        cv: Any = 5,
        clip_quantile: float = 0.005,
        confidence: float = 0.95,
        random_state: int | None = 0,
    ) -> None:
        self.log_price = log_price
        self.boosted = boosted
        self.cv = cv
        self.clip_quantile = clip_quantile
        self.confidence = confidence
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        price: Any,
        bound: Any = None,
        exposure: Any = None,
        groups: Any = None,
    ) -> Self:
        """Cross-fit the nuisance models, and estimate the effect.

        Parameters
        ----------
        X : frame, array or sparse matrix
            Every quote, bound or not.
        y : array-like
            The outcome, where it is seen. For the effect on conversion, the bind flag.
        price : array-like
            As quoted.
        bound : array-like, optional
            Flags the rows that were selected. By default, those with a y.
        exposure : array-like, optional
            With it, y is a total and the effect is on its rate.
        groups : array-like, optional
            Each row's customer, for clustered errors.

        Returns
        -------
        self
        """
        self._begin_fit()
        require_aligned(X=X, y=y, price=price, bound=bound, exposure=exposure, groups=groups)
        frame = as_frame(X)
        refuse_dates(frame)
        rows = frame.height
        seen = as_seen(y, bound, rows)
        y, price = where_seen(y, "y", seen), as_vector(price, "price", rows)
        years = np.ones(rows) if exposure is None else where_seen(exposure, "exposure", seen)
        refuse_rows(seen & (years <= 0), "exposure is not above zero")
        if self.log_price:
            refuse_rows(price <= 0, "price has no log (see log_price), being zero or less,")
            price = np.log(price)
        clusters = as_clusters(groups, rows)
        folds = cross_fitting_folds(
            self.cv, seen, clusters, np.random.default_rng(self.random_state)
        )

        model = PriceModel.fit(
            Predictors.of(frame, rows), price, folds, clusters, boosted=self.boosted
        )
        learner = Learner(link_for(y[seen] / years[seen]), self.boosted)
        if seen.all() and exposure is None:
            effect = model.effect_on_all(y, *model.surface(learner, y))
        else:
            propensity = np.ones(rows)
            if not seen.all():
                propensity, _ = model.surface(Learner("logit", self.boosted), seen.astype(float))
                propensity = propensity.clip(propensity_floor(propensity, self.clip_quantile))
            own = np.flatnonzero(seen)
            effect = model.effect_on_buyers(learner, own, y[own], years[own], propensity[own])
        self._rows, self._relative_std_error = effect, effect.relative_std_error
        self.effect_, self.std_error_ = effect.estimate, effect.std_error
        self.mean_, self.elasticity_ = effect.mean, effect.relative
        return self._end_fit(frame)

    def summary(self) -> pl.DataFrame:
        """Two rows: `effect`, in the outcome's units, and `elasticity`.

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper` and `pvalue`.
        """
        check_is_fitted(self)
        coef = np.array([self.effect_, self.elasticity_])
        std_error = np.array([self.std_error_, self._relative_std_error])
        return coefficient_table(["effect", "elasticity"], coef, std_error, self.confidence)

    def sensitivity(self, gammas: Sequence[float] = GAMMAS) -> pl.DataFrame:
        """Bounds on the effect, if something hidden changes the odds of buying.

        Where y is seen on every row, it is the odds of being quoted that price instead.

        Parameters
        ----------
        gammas : sequence of float
            The most by which the odds are multiplied or divided.

        Returns
        -------
        polars.DataFrame
            `gamma`, `lower` and `upper`.
        """
        check_is_fitted(self)
        if min(gammas) < 1:
            raise BookError(f"gammas must be 1 or more, not {min(gammas)}.")
        if self._rows is None:
            raise BookError("The bounds need the rows that drop_rows() let go. Fit again.")
        rows = [(float(gamma), *self._rows.bounds(gamma)) for gamma in gammas]
        return pl.DataFrame(rows, ["gamma", "lower", "upper"], orient="row")
