"""The public estimator of treatment effects under several selections."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import BookError, DataError
from insurance_assets.stats.arrays import Index, Mask
from insurance_assets.stats.design.frames import (
    codes_of,
    levels_of,
    numbers_of,
    refuse_dates,
    refuse_rows,
)
from insurance_assets.stats.design.terms import MISSING
from insurance_assets.stats.effects.dual_selection import Problem, read_selections
from insurance_assets.stats.estimators.base import Estimator
from insurance_assets.stats.estimators.folds import cross_fitting_folds
from insurance_assets.stats.estimators.inputs import as_clusters, as_frame, require_aligned, warn
from insurance_assets.stats.estimators.selected import (
    as_columns,
    as_seen,
    where_seen,
    with_instruments,
)
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.nuisance.learners import link_for, mean_with_error
from insurance_assets.stats.nuisance.predictors import Predictors

_FEWEST_SEEN = 30
# The calibration study finds no bias where a sixth of the rows are seen, and some at a fortieth.
_RARELY_SEEN = 0.1
_MULTIPLIED = (
    "y is skewed, as claims are. If hidden risk multiplies it, and so the treatment's effect, the "
    "estimate is for hidden risk like that of the rows seen. ControlFunctionGLM allows for that."
)


class DualSelectionDML(Estimator):
    """The effect of a categorical treatment on an outcome that is seen after several selections.

    The treatment must be as good as random given X. With instruments, selection may depend on
    what is hidden, provided that the treatment's effect does not; without them it may not.

    Parameters
    ----------
    estimand : {"ate", "atet"}, default "ate"
        The effect over everyone, or over those who had each treatment.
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
    treatments_ : tuple of str
        The treatment's levels. Each is compared with the first.
    effect_, std_error_ : ndarray
        For each of them but the first.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Dolgikh and Potanin, arXiv:2511.12640.
    """

    __metadata_request__fit = dict.fromkeys(
        ("treatment", "selections", "instruments", "groups"), True
    )

    def __init__(
        self,
        *,
        estimand: Literal["ate", "atet"] = "ate",
        boosted: bool = True,
        cv: Any = 5,
        clip_quantile: float = 0.005,
        confidence: float = 0.95,
        random_state: int | None = 0,
    ) -> None:
        self.estimand = estimand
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
        treatment: Any,
        selections: Any,
        instruments: Any = None,
        groups: Any = None,
    ) -> Self:
        """Cross-fit the controls and the outcome, and estimate each effect.

        Parameters
        ----------
        X : frame, array or sparse matrix
            Every row, selected or not.
        y : array-like
            The outcome; missing where it is not seen.
        treatment : array-like
            Each row's level.
        selections : frame or array
            A column for each: a flag or a few ordered numbers. A later one may be missing where an
            earlier one failed.
        instruments : frame or array-like, optional
            Columns that move the selections but not the outcome.
        groups : array-like, optional
            Each row's customer, for clustered errors.

        Returns
        -------
        self
        """
        self._begin_fit()
        given = {"treatment": treatment, "selections": selections, "instruments": instruments}
        require_aligned(X=X, y=y, groups=groups, **given)
        frame = as_frame(X)
        rows = frame.height
        seen = as_seen(y, None, rows)
        if seen.all():
            raise DataError("y is never missing. Make it NaN on the rows that were not selected.")
        y, clusters = where_seen(y, "y", seen), as_clusters(groups, rows)
        self.treatments_, codes = _treatments(treatment, seen)
        columns = {c.name: numbers_of(c) for c in as_columns(selections, "selections", rows)}
        link = link_for(y[seen])
        if instruments is None:
            warn("There are no instruments, so selection on anything hidden is not corrected.")
        elif link == "log":
            warn(_MULTIPLIED)
        if instruments is not None and seen.mean() < _RARELY_SEEN:
            warn(
                f"Only {seen.mean():.1%} of rows have an outcome. In simulations with so few, the "
                "estimate was very noisy and about a tenth too small, though its interval held. "
                "Quote the interval."
            )
        wide = None if instruments is None else with_instruments(frame, instruments)
        refuse_dates(frame if wide is None else wide)
        problem = Problem(
            Predictors.of(frame, rows),
            None if wide is None else Predictors.of(wide, rows),
            y,
            seen,
            link,
            codes,
            len(self.treatments_),
            read_selections(columns, seen),
            self.boosted,
            self.clip_quantile,
        )
        rng = np.random.default_rng(self.random_state)
        folds, halves = (cross_fitting_folds(count, seen, clusters, rng) for count in (self.cv, 2))
        scores = problem.scores(folds, halves == 1)

        # Each effect is an average over some rows: all of them, or those with its treatment.
        among, correction = np.ones(scores.typical.shape, bool), scores.correction
        if self.estimand == "atet":
            among = codes[:, None] == np.arange(1, problem.levels)
            correction = correction * problem.treatment_chances(folds)
        score = among * scores.typical + correction
        self.effect_ = score.sum(0) / among.sum(0)
        influence = (score - among * self.effect_) / among.mean(0)
        self.std_error_ = np.array([mean_with_error(own, clusters)[1] for own in influence.T])

        ratios, self._shrinkage = problem.mills_ratios()
        self._gap = np.sum(among * (ratios[:, 1:] - ratios[:, :1]), axis=0) / among.sum(0)
        self._variance = scores.residual_variance
        return self._end_fit(frame)

    def summary(self) -> pl.DataFrame:
        """A row for each treatment but the first.

        Returns
        -------
        polars.DataFrame
            `feature`, `coef`, `std_error`, `ci_lower`, `ci_upper` and `pvalue`.
        """
        check_is_fitted(self)
        return self._table(0.0)

    def sensitivity(self, rhos: Sequence[float] = (-0.5, -0.25, 0.0, 0.25, 0.5)) -> pl.DataFrame:
        """The summary if the outcome's noise were still correlated with being seen.

        By Heckman's formula, each treatment's mean is then off by ρσ times its Mills ratio, so an
        effect moves as far as its treatment changes who is seen.

        Parameters
        ----------
        rhos : sequence of float
            The correlations ρ.

        Returns
        -------
        polars.DataFrame
            `rho`, and the columns of `summary`.
        """
        check_is_fitted(self)
        if max(map(abs, rhos)) > 1:
            raise BookError("rhos are correlations, from -1 to 1.")
        return pl.concat(
            self._table(rho).select(pl.lit(float(rho)).alias("rho"), pl.all()) for rho in rhos
        )

    def _table(self, rho: float) -> pl.DataFrame:
        sigma = np.sqrt(self._variance / (1 - rho**2 * self._shrinkage))
        names = [f"{level} against {self.treatments_[0]}" for level in self.treatments_[1:]]
        effect = self.effect_ - rho * sigma * self._gap
        return coefficient_table(names, effect, self.std_error_, self.confidence)


def _treatments(treatment: Any, seen: Mask) -> tuple[tuple[str, ...], Index]:
    frame = as_columns(treatment, "treatment", len(seen))
    if frame.width != 1:
        raise DataError(f"treatment must be one column, not {frame.width}.")
    levels = levels_of(frame.to_series())
    codes = codes_of(frame.to_series(), levels).astype(np.intp)
    if MISSING in levels:
        refuse_rows(codes == levels.index(MISSING), "treatment is missing")
    counts = np.bincount(codes[seen], minlength=len(levels))
    if len(levels) < 2 or counts.min() < _FEWEST_SEEN:
        raise DataError(
            f"The treatment needs two levels or more, each with {_FEWEST_SEEN} outcomes, but "
            f"{levels[counts.argmin()]!r}, of {len(levels):,}, has {counts.min():,}. Group the "
            "levels; for a continuous price, use SelectionCorrectedElasticity."
        )
    return levels, codes
