"""What the estimators that rest on an elastic net share: its settings, and its penalty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.dispersion.double_glm import estimate_power
from insurance_assets.stats.estimators.base import ROUTED, LogLinearModel
from insurance_assets.stats.estimators.data import Data
from insurance_assets.stats.estimators.folds import Splits, among, as_partition
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.estimators.settings import PRICING_FAMILIES, variance_power
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.elastic_net import (
    ElasticNet,
    Path,
    Rule,
    held_out,
    random_folds,
)
from insurance_assets.stats.penalised.revalidation import Choice


class PenalisedModel(LogLinearModel):
    """The elastic net's settings, which each subclass's constructor sets, and its fit."""

    __metadata_request__fit = ROUTED

    power: float | None
    alpha: float | Sequence[float] | None
    l1_ratio: float
    rule: Rule
    cv: Any
    n_alphas: int
    standardize: bool
    categorical: Sequence[str]
    ordered: Sequence[str]
    controls: Sequence[str]
    interactions: Sequence[tuple[str, str]]
    random_state: int | None

    def _read(
        self, X: Any, y: Any, exposure: Any, sample_weight: Any, groups: Any, offset: Any
    ) -> tuple[Data, Splits | None]:
        self._begin_fit()
        power = variance_power(self.family, self.power, PRICING_FAMILIES)
        data = Data.check(X, y, power, exposure, sample_weight, groups, offset)
        data.warn_of_guessed_order(X, [name for name in self.ordered if name in data.frame.columns])
        self._exposure_varied = bool(np.ptp(data.exposure))
        splits = data.splits(self.cv, groups) if self._cross_validates else None
        return data, splits and among(splits, data.kept)

    @property
    def _chooses_penalty(self) -> bool:
        return self.alpha is None or np.ndim(self.alpha) > 0

    @property
    def _cross_validates(self) -> bool:
        return self._chooses_penalty

    def _terms_of(self, data: Data, banded: Sequence[str]) -> Terms:
        return data.terms(
            categorical=self.categorical,
            ordered=[*self.ordered, *banded],
            controls=self.controls,
            interactions=self.interactions,
        )

    def _sample(self, data: Data, banded: Sequence[str] = ()) -> Sample:
        sample = data.sample(self._terms_of(data, banded))
        if self.family == "tweedie" and self.power is None:
            sample = replace(sample, power=estimate_power(sample))
        self.power_ = sample.power
        return sample

    def _folds(self, sample: Sample, splits: Splits | None) -> Index | None:
        """Each row's fold; None if a splitter's test rows are not folds."""
        if splits is None:
            return random_folds(sample.customers, self.cv, self.random_state)
        return as_partition(splits, len(sample))

    def _penalise(
        self, sample: Sample, splits: Splits | None
    ) -> tuple[ElasticNet, Vector, Choice | None]:
        """The net and its step-coded fit, at the penalty given or cross-validated."""
        net, start, choice = ElasticNet(sample, self.l1_ratio, self.standardize), None, None
        if self.alpha is not None:
            net = replace(net, prior_claims=0.0)  # a penalty that is given is the whole penalty
        self.path_: pl.DataFrame | None = None
        if not self._chooses_penalty:
            self.alpha_ = float(np.asarray(self.alpha))
        else:
            grid = int(self.n_alphas) if self.alpha is None else np.asarray(self.alpha, float)
            if (folds := self._folds(sample, splits)) is None:
                path = _validate_on(net, splits or (), grid)
            else:
                path = net.cross_validate(folds, grid)
                choice = Choice(path, folds, self.rule)
            self.path_, chosen = path.table(sample.terms.penalised), path.chosen(self.rule)
            self.alpha_, start = float(path.alphas[chosen]), path.coefs[chosen]
            _warn_at_edge(path, given=self.alpha is not None)
        return net, net.fit(self.alpha_, start), choice


def _validate_on(net: ElasticNet, splits: Splits, grid: int | Vector) -> Path:
    """The path as judged by any splits, which may overlap or leave rows out."""
    sample = net.sample
    whole = net.cross_validate(np.arange(len(sample)) % 2, grid)  # for its penalties and its fits

    def deviances(train: Index, test: Index) -> list[float]:
        own, held = replace(net, sample=sample.take(train)), sample.take(test)
        objective, coef, found = held.objective(held.step_design), None, []
        for alpha in whole.alphas:
            coef = own.fit(alpha, coef)
            found.append(held_out(objective.loss, objective.predictor(coef)))
        return found

    by_split = np.array([deviances(train, test) for train, test in splits])
    weights = np.array([sample.fit_weight[test].sum() for _, test in splits])
    if len(splits) == 1:  # which shows no spread
        return Path(whole.alphas, whole.coefs, by_split[0] / weights, np.zeros(len(whole.alphas)))
    return Path.of(whole.alphas, whole.coefs, by_split, weights)


def _warn_at_edge(path: Path, *, given: bool) -> None:
    """A grid of our own starts at a flat rate, so only one that is given can start too low."""
    rises_at_once = len(path.alphas) > 1 and path.deviance[0] < path.deviance[1:].min()
    if path.at_edge and path.alphas[-1] > 0:
        warn(
            f"The best penalty is the smallest tried, {path.alphas[-1]:.3g}, and the held-out "
            "deviance is still falling. Give alpha smaller values."
        )
    elif given and rises_at_once and np.any(path.coefs[0, 1:]):
        warn(
            f"The best penalty is the largest tried, {path.alphas[0]:.3g}. Give alpha larger "
            "values, or leave it to be chosen."
        )
