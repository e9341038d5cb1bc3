"""ElasticNetGLM."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.errors import BookError
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.estimators.data import Data
from insurance_assets.stats.estimators.folds import Splits
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.penalised import PenalisedModel
from insurance_assets.stats.estimators.recoding import Place
from insurance_assets.stats.estimators.searched import Layout, cells, with_overrides
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.glm.identify import identify
from insurance_assets.stats.penalised.corners import Pair
from insurance_assets.stats.penalised.elastic_net import Rule
from insurance_assets.stats.penalised.search import search

_GRID = 50  # the default length of a grid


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
    steps : {"bands", "fine"}, default "bands"
        With "fine", each number in `ordered` is a smoothed curve that may step at any value, and
        that prices values which the fit never saw. Otherwise each value is a level.
    tables : int, default 0
        The most two-way tables to search for, among the factors. Every fold searches for itself.
    monotone : dict of str to {"increasing", "decreasing"}, optional
        Numbers or ordered factors that may move the prediction one way only, tables included.
    fixed : dict of str to {level: relativity}, optional
        Factors with a relativity imposed for every level. The rest is fitted around them.
    override : dict of str to {level: relativity}, optional
        Relativities to the base that replace fitted ones. The total that is predicted stays.
    level_groups : dict of str to {name: levels}, optional
        Levels that are rated as one.
    credibility : dict of str to None, str or (str, str), optional
        Factors with many levels, each shrunk to the mean, to a parent, or to its neighbours by
        two coordinates. Those other columns get no terms unless another setting names them.
    random_state : int or None, default 0
        For the folds.

    Attributes
    ----------
    intercept_ : float
    coef_ : ndarray
        Log relativities: each level against its base, and each number per unit.
    term_names_ : list of str
        The names of `coef_`.
    tables_ : dict of (str, str) to polars.DataFrame
        Each found table's `relativity` by its `first` and `second` level, on top of `coef_`.
    table_gains_ : dict of (str, str) to float
        The fall in total cross-validated deviance that each brings.
    credibility_ : dict of str to polars.DataFrame
        Each `level`'s `relativity`, its 95% interval (`lower`, `upper`) and its `weight`.
    alpha_, power_ : float
        The penalty and the variance power that were used.
    path_ : polars.DataFrame or None
        The cross-validated deviance at each penalty.
    feature_names_in_ : ndarray of str
    n_features_in_ : int

    Notes
    -----
    The settings from `steps` to `credibility` fit by the search that a book's tariff uses. It
    always cross-validates and keeps the prior on thin levels, even where `alpha` is given.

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

    _layout: Layout | None = None
    tables_: dict[Pair, pl.DataFrame]
    table_gains_: dict[Pair, float]
    credibility_: dict[str, pl.DataFrame]

    def __init__(
        self,
        family: str = "poisson",
        *,
        power: float | None = None,
        alpha: float | Sequence[float] | None = None,
        l1_ratio: float = 0.9,
        rule: Rule = "min",
        cv: Any = 5,
        n_alphas: int = _GRID,
        standardize: bool = True,
        categorical: Sequence[str] = (),
        ordered: Sequence[str] = (),
        controls: Sequence[str] = (),
        interactions: Sequence[tuple[str, str]] = (),
        steps: Literal["bands", "fine"] = "bands",
        tables: int = 0,
        monotone: Mapping[str, str] | None = None,
        fixed: Mapping[str, Mapping[Any, float]] | None = None,
        override: Mapping[str, Mapping[Any, float]] | None = None,
        level_groups: Mapping[str, Mapping[str, Collection]] | None = None,
        credibility: Mapping[str, Place] | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.family, self.power = family, power
        self.alpha, self.l1_ratio, self.rule = alpha, l1_ratio, rule
        self.cv, self.n_alphas, self.standardize = cv, n_alphas, standardize
        self.categorical, self.ordered = categorical, ordered
        self.controls, self.interactions = controls, interactions
        self.steps, self.tables, self.monotone = steps, tables, monotone
        self.fixed, self.override, self.level_groups = fixed, override, level_groups
        self.credibility, self.random_state = credibility, random_state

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
        if self._is_searched:
            self._search(data, splits)
            return self._end_fit(data.frame)
        sample = self._sample(data)
        self._layout, self.tables_, self.table_gains_, self.credibility_ = None, {}, {}, {}
        coef = self._penalise(sample, splits)[1]
        self._keep(sample.terms, sample.terms.steps_to_levels @ coef)
        warn(*identify(sample).aliasing())
        return self._end_fit(data.frame)

    @property
    def _is_searched(self) -> bool:
        mapped = (self.monotone, self.fixed, self.override, self.level_groups, self.credibility)
        return self.steps == "fine" or self.tables > 0 or any(mapped)

    @property
    def _cross_validates(self) -> bool:
        return self._is_searched or self._chooses_penalty

    def _terms_of(self, data: Data, banded: Sequence[str]) -> Terms:
        apart = {*(self.fixed or ()), *(self.credibility or ())}
        return data.terms(
            categorical=[n for n in (*self.categorical, *(self.override or ())) if n not in apart],
            ordered=[n for n in (*self.ordered, *self._ranked, *banded) if n not in apart],
            controls=self.controls,
            interactions=self.interactions,
        )

    @property
    def _ranked(self) -> list[str]:
        """A monotone number whose values are named needs them as levels, in order."""
        named = {*(self.override or ()), *(self.level_groups or ())}
        return [name for name in self.monotone or () if name in named]

    def _search(self, data: Data, splits: Splits | None) -> None:
        grid = [] if self.alpha is None else np.ravel(self.alpha).astype(float).tolist()
        searching = "Fine steps, tables, constraints and credibility need"
        if not (self.l1_ratio > 0 and all(grid) and self.standardize):
            raise BookError(f"{searching} alpha and l1_ratio above 0, and standardize=True.")
        if self.n_alphas != _GRID:
            warn("n_alphas is ignored: the search goes on until the held-out deviance rises.")
        layout, credibility = Layout.learn(self, data)
        problem = layout.problem(self, self._sample(layout.for_terms(self, data)), credibility)
        if (folds := self._folds(problem.sample, splits)) is None:
            raise BookError(f"{searching} a cv that tests each row once, and trains on the rest.")
        found = search(problem, folds, self.rule, grid)
        self._layout, self._fit = layout, with_overrides(self, problem, found.fit)
        terms = found.fit.terms
        self._keep(terms, terms.steps_to_levels @ self._fit.coef)
        self.alpha_, self.path_ = found.alpha, found.path.table(terms.penalised)
        self.tables_ = {pair: cells(found.fit, pair) for pair in found.gains}
        self.table_gains_, self.credibility_ = dict(found.gains), layout.intervals(problem, found)

    def _rate(self, frame: pl.DataFrame, offset: Vector) -> Vector:
        if self._layout is None:
            return super()._rate(frame, offset)
        return np.exp(self._layout.predictor(self._fit, frame) + offset)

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
