"""How far one claim moves a model: the elastic net refitted without it, at the same penalty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from insurance_assets.modelling.by_level import ratio
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.elastic_net import ElasticNet

# A smaller move in a log relativity would not show in two decimals.
_NOTICEABLE = 1e-3


@dataclass(frozen=True)
class ClaimInfluence:
    frame: ModelFrame

    @cached_property
    def _model(self) -> FittedModel:
        return FittedModel.load(self.frame.inputs, self.frame.spec)

    @cached_property
    def _sample(self) -> Sample:
        return self.frame.sample(self._model.power)

    def of(self, row: int, amount: float, excess: float) -> dict[str, Any]:
        """For a claim on the quote `row`: the relativity that it moves most, and its own price."""
        training, sample, model = self.frame.training, self._sample, self._model
        place = training["row"].index_of(row)
        if place is None:
            return {"holdout": row in self.frame.holdout["row"], "price_change": 0.0}
        net = ElasticNet(
            self._without(place, amount - excess), self.frame.inputs.book.models.l1_ratio
        )
        refitted = replace(model, coef=net.fit(model.penalty, model.coef))

        cost = (
            sample.correction.weight
            @ (training["claim_amount"] + training["claim_excess"]).to_numpy()
        )
        share = sample.correction.weight[place] * amount / cost
        with_it, without = (self._share_of_cost(fit, place) for fit in (model, refitted))
        found = {"holdout": False, "price_change": with_it / without / max(1 - share, 1e-6) - 1}
        layout = self.frame.layout
        after, before = (self._effects(fit) for fit in (model, refitted))
        moves = np.abs(after - before) * ~layout.rows["control"].to_numpy()
        if not moves.max(initial=0) > _NOTICEABLE:
            return found
        most = int(moves.argmax())
        figures = {"relativity": ratio(after)[most], "relativity_without": ratio(before)[most]}
        return found | layout.keys.row(most, named=True) | figures

    def _without(self, place: int, capped: float) -> Sample:
        sample = self._sample
        y, weight = sample.y.copy(), sample.weight.copy()
        rest = max(y[place] * weight[place] - capped, 0.0)
        weight[place] -= self.frame.spec.per_claim
        if weight[place] <= 0:
            return sample.take(np.arange(len(sample)) != place)
        y[place] = rest / weight[place]
        return replace(sample, y=y, weight=weight)

    def _share_of_cost(self, fit: FittedModel, place: int) -> float:
        """A row's rate over the book's expected total, which balancing then sets."""
        expected = self._sample.for_buyers(self._sample.design.matvec(fit.contrasts))
        return float(expected[place] / (self._sample.fit_weight @ expected))

    def _effects(self, fit: FittedModel) -> Vector:
        return self.frame.layout.spread(fit.terms.to_raw_units @ fit.contrasts)
