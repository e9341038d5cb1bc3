"""ElasticNetGLM."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.penalised import PenalisedModel
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.glm.identify import identify
from insurance_assets.stats.penalised.elastic_net import Rule


class ElasticNetGLM(PenalisedModel):
    """A Poisson, Gamma or Tweedie GLM with a log link and an elastic-net penalty.

    Parameters
    ----------
    family : {"poisson", "gamma", "tweedie"}, default "poisson"
    power : float, optional
        The Tweedie power, between 1 and 2. By default it is estimated.
    alpha : float or sequence of float, optional
        A penalty for each unit of exposure, or a grid to cross-validate. By default a grid is
        made, and a level with few claims is also held to its base by a prior worth ten.
    l1_ratio : float, default 0.9
        The lasso's share of the penalty. The rest is ridge.
    rule : {"min", "1se"}, default "min"
        The penalty with the least held-out deviance, or the largest within an error of that.
    cv : int, splitter or list of (train, test), default 5
        A number gives random folds that keep each customer whole.
    n_alphas : int, default 50
        The length of the default grid, which is extended while the deviance still falls.
    standardize : bool, default True
        Penalise numbers per standard deviation. Levels and flags never are.
    categorical : sequence of str
        Numbers that are codes. Text columns are always factors.
    ordered : sequence of str
        Factors that are penalised by their steps, so that neighbouring levels can merge.
    controls : sequence of str
        Columns that are not penalised.
    interactions : sequence of (str, str)
        Pairs of columns.
    random_state : int or None, default 0
        For the folds.

    Attributes
    ----------
    intercept_ : float
    coef_ : ndarray
        Log relativities: each level against its base, and each number per unit.
    term_names_ : list of str
        The names of `coef_`.
    alpha_, power_ : float
        The penalty and the variance power that were used.
    path_ : polars.DataFrame or None
        The cross-validated deviance at each penalty.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    References
    ----------
    Zou and Hastie (2005), Regularization and variable selection via the elastic net.

    Examples
    --------
    >>> X = {"region": ["north", "south"] * 50}
    >>> model = ElasticNetGLM(alpha=0).fit(X, [1, 3] * 50, exposure=[2.0] * 100)
    >>> model.predict({"region": ["north", "south"]}).round(2)
    array([0.5, 1.5])
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        power: float | None = None,
        alpha: float | Sequence[float] | None = None,
        l1_ratio: float = 0.9,
        rule: Rule = "min",
        cv: Any = 5,
        n_alphas: int = 50,
        standardize: bool = True,
        categorical: Sequence[str] = (),
        ordered: Sequence[str] = (),
        controls: Sequence[str] = (),
        interactions: Sequence[tuple[str, str]] = (),
        random_state: int | None = 0,
    ) -> None:
        self.family, self.power = family, power
        self.alpha, self.l1_ratio, self.rule = alpha, l1_ratio, rule
        self.cv, self.n_alphas, self.standardize = cv, n_alphas, standardize
        self.categorical, self.ordered = categorical, ordered
        self.controls, self.interactions = controls, interactions
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        exposure: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Self:
        """Choose the penalty, unless it is given, and fit.

        Parameters
        ----------
        X : frame, array or sparse matrix
            A missing value is a level, or a term of its own.
        y : array-like
            Each row's total, not its rate.
        exposure : array-like, optional
            Years, or durations. For severity, the number of claims.
        sample_weight : array-like, optional
            Sampling weights, whose scale does not matter. They are not counts.
        groups : array-like, optional
            Each row's customer.
        offset : array-like, optional
            A known part of the log rate.

        Returns
        -------
        self
        """
        data, splits = self._read(X, y, exposure, sample_weight, groups, offset)
        sample = self._sample(data)
        coef = self._penalise(sample, splits)[1]
        self._keep(sample.terms, sample.terms.steps_to_levels @ coef)
        warn(*identify(sample).aliasing())
        return self._end_fit(data.frame)

    def summary(self) -> pl.DataFrame:
        """A row for each term.

        Returns
        -------
        polars.DataFrame
            `feature`, `coef` and `selected`. Penalised coefficients have no valid errors, so the
            other columns are null.
        """
        check_is_fitted(self)
        coef = np.append(self.intercept_, self.coef_)
        table = coefficient_table(
            ["intercept", *self.term_names_], coef, np.full(len(coef), np.nan)
        )
        return table.with_columns(selected=self._coef != 0)
