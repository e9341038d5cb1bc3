"""The public estimator of price effects."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from insurance_assets.stats.design.frames import as_clusters, as_frame, as_vector, refuse_rows
from insurance_assets.stats.effects.elasticity import PriceModel
from insurance_assets.stats.estimators.selected import as_folds, as_seen, where_seen
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.nuisance.learners import Learner, link_for
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.bounds import GAMMAS
from insurance_assets.stats.sample_selection.propensity import propensity_floor


class SelectionCorrectedElasticity(BaseEstimator):
    """The average effect of price on an outcome, over all quotes and not only those that bound.

    X must hold whatever moves both the price and the outcome, and nothing that the price itself
    moves, such as rank. Buying may depend on X and the price, but not on hidden risk:
    `sensitivity` shows what would follow if it did.

    With `log_price` the effect is for a unit of log price, so a 1% rise moves the outcome by a
    hundredth of it. `boosted` adds trees to the additive nuisance models, to find interactions.

    Attributes: `effect_`, `std_error_`, `mean_` (the market's outcome), and `elasticity_`, the
    effect over the mean.
    """

    def __init__(
        self,
        *,
        log_price: bool = True,
        boosted: bool = True,
        cv: int = 5,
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
        """Fit on all quotes. Without `bound`, the buyers are the rows with a y.

        With `exposure`, y is a total and the effect is on its rate. For the effect on conversion,
        pass the bind flag as y.
        """
        frame = as_frame(X)
        rows = frame.height
        seen = as_seen(y, bound, rows)
        y, price = where_seen(y, "y", seen), as_vector(price, "price", rows)
        years = np.ones(rows) if exposure is None else where_seen(exposure, "exposure", seen)
        refuse_rows(seen & (years <= 0), "exposure is not above zero")
        if self.log_price:
            refuse_rows(price <= 0, "price has no log (see log_price), being zero or less,")
            price = np.log(price)
        clusters = as_clusters(groups, rows)
        folds = as_folds(self.cv, rows, clusters, np.random.default_rng(self.random_state))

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
            effect = model.effect_on_buyers(learner, y, years, seen, propensity)
        self._effect = effect
        self.effect_, self.std_error_ = effect.estimate, effect.std_error
        self.mean_, self.elasticity_ = effect.mean, effect.relative
        return self

    def summary(self) -> pl.DataFrame:
        """Two rows: `effect`, in the outcome's units, and `elasticity`."""
        check_is_fitted(self)
        coef = np.array([self.effect_, self.elasticity_])
        std_error = np.array([self.std_error_, self._effect.relative_std_error])
        return coefficient_table(["effect", "elasticity"], coef, std_error, self.confidence)

    def sensitivity(self, gammas: Sequence[float] = GAMMAS) -> pl.DataFrame:
        """Bounds on the effect, if something hidden changes the odds of buying by up to `gamma`.

        Where y is seen on every row, it is the odds of being quoted that price instead.
        """
        check_is_fitted(self)
        if min(gammas) < 1:
            raise ValueError(f"gammas must be 1 or more, not {min(gammas)}.")
        rows = [(float(gamma), *self._effect.bounds(gamma)) for gamma in gammas]
        return pl.DataFrame(rows, ["gamma", "lower", "upper"], orient="row")
