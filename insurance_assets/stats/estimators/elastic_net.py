"""ElasticNetGLM, and the settings that the estimators built on it share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.utils.validation import check_is_fitted

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.dispersion.double_glm import estimate_power
from insurance_assets.stats.estimators.base import (
    PRICING_FAMILIES,
    Data,
    LogLinearModel,
    choose,
    variance_power,
    warn,
)
from insurance_assets.stats.estimators.summary import coefficient_table
from insurance_assets.stats.glm.identify import identify
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.elastic_net import ElasticNet, Rule, random_folds
from insurance_assets.stats.penalised.revalidation import Choice


class PenalisedModel(LogLinearModel):
    """The elastic net's settings, and its fit."""

    def __init__(
        self,
        family: str = "poisson",
        *,
        power: float | None = None,
        alpha: float | Sequence[float] | None = None,
        l1_ratio: float = 0.9,
        rule: Rule = "min",
        cv: int = 5,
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

    def _sample(self, X: Any, y: Any, exposure: Any, sample_weight: Any, groups: Any) -> Sample:
        choose("rule", self.rule, ("min", "1se"))
        if not 0 <= self.l1_ratio <= 1:
            raise ValueError(f"l1_ratio must lie from 0 to 1, not {self.l1_ratio}.")
        if self.alpha is not None and not np.all(
            np.isfinite(self.alpha) & (np.asarray(self.alpha) >= 0)
        ):
            raise ValueError(f"alpha must be zero or more, not {self.alpha}.")
        if self.cv < 2 or self.n_alphas < 1:
            raise ValueError("cv must be 2 or more, and n_alphas 1 or more.")
        power = variance_power(self.family, self.power, PRICING_FAMILIES)
        data = Data.check(X, y, power, exposure, sample_weight, groups)
        self._remember(data.frame)
        sample = data.sample(
            data.terms(
                categorical=self.categorical,
                ordered=self.ordered,
                controls=self.controls,
                interactions=self.interactions,
            )
        )
        if self.family == "tweedie" and self.power is None:
            sample = replace(sample, power=estimate_power(sample))
        self.power_ = sample.power
        return sample

    def _penalise(self, sample: Sample) -> tuple[ElasticNet, Vector, Choice | None]:
        """The net and its step-coded fit, at the penalty given or cross-validated."""
        net, start, choice = ElasticNet(sample, self.l1_ratio, self.standardize), None, None
        self.path_: pl.DataFrame | None = None
        if self.alpha is not None and np.ndim(self.alpha) == 0:
            self.alpha_ = float(np.asarray(self.alpha))
        else:
            grid = int(self.n_alphas) if self.alpha is None else np.asarray(self.alpha, float)
            folds = random_folds(sample.customers, self.cv, self.random_state)
            path = net.cross_validate(folds, grid)
            choice = Choice(path, folds, self.rule)
            self.path_, chosen = path.table(sample.terms.penalised), path.chosen(self.rule)
            self.alpha_, start = float(path.alphas[chosen]), path.coefs[chosen]
        return net, net.fit(self.alpha_, start), choice


class ElasticNetGLM(PenalisedModel):
    """A Poisson, Gamma or Tweedie GLM with a log link and an elastic-net penalty.

    `alpha` is a penalty, or a grid to cross-validate; by default `n_alphas` are tried. Text
    columns are factors, and so are those in `categorical`. Those in `ordered` are penalised by
    their steps, so neighbouring levels can merge. `controls` are not penalised. With
    `standardize`, numbers are penalised per standard deviation; levels and flags never are.
    """

    def fit(
        self, X: Any, y: Any, exposure: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """`y` is each row's total. `groups` are customers, whom the folds keep whole."""
        sample = self._sample(X, y, exposure, sample_weight, groups)
        coef = self._penalise(sample)[1]
        self._keep(sample.terms, sample.terms.steps_to_levels @ coef)
        warn(*identify(sample).aliasing())
        return self

    def summary(self) -> pl.DataFrame:
        """Penalised coefficients have no valid errors, so those columns are null."""
        check_is_fitted(self)
        coef = np.append(self.intercept_, self.coef_)
        table = coefficient_table(
            ["intercept", *self.term_names_], coef, np.full(len(coef), np.nan)
        )
        return table.with_columns(selected=self._coef != 0)
