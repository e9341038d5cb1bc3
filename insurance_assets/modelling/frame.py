"""A stored model frame: all that a model's stages know of the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from insurance_assets.modelling import correction
from insurance_assets.modelling.by_level import ByLevel
from insurance_assets.modelling.sample import sample_of
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.modelling.terms import from_table
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.arrays import Index
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.sample import Sample


@dataclass(frozen=True)
class ModelFrame:
    """The asset `<key>/frame`, read back."""

    inputs: Inputs
    spec: ModelSpec

    def detail(self, name: str) -> pl.DataFrame:
        return self.inputs.table(self.spec.asset("frame"), name)

    def levels(self, factor: str, detail: str | None = None) -> pl.DataFrame:
        """A factor's rows of `factor_levels`, or of one of that asset's details."""
        return self.detail(detail or "levels").filter(factor=factor)

    @cached_property
    def figures(self) -> dict:
        return dict(self.inputs.headlines(self.spec.asset("frame")))

    @property
    def method(self) -> str:
        """The correction for who bought."""
        return self.figures["correction"]

    @cached_property
    def terms(self) -> Terms:
        return from_table(self.detail("terms"))

    @cached_property
    def layout(self) -> ByLevel:
        return ByLevel.of(self.terms, self.detail("slopes"))

    @cached_property
    def training(self) -> pl.DataFrame:
        return self.inputs.table(self.spec.asset("frame")).filter(~pl.col("holdout"))

    @cached_property
    def holdout(self) -> pl.DataFrame:
        return self.inputs.table(self.spec.asset("frame")).filter("holdout")

    @cached_property
    def covered(self) -> pl.DataFrame:
        """The exposure, claims and codes of all training buyers, whether or not they claimed."""
        return self.detail("cover") if self.spec.per_claim else self.training

    @property
    def folds(self) -> Index:
        return self.training["fold"].to_numpy()

    def sample(self, power: float | None = None, *, holdout: bool = False) -> Sample:
        """With its correction. `power` is needed only where the specification leaves it open."""
        rows = self.holdout if holdout else self.training
        plain = self.plain_sample(power, holdout=holdout)
        restored = correction.restore(self.method, self.spec, rows, self.detail, plain.power)
        return replace(plain, correction=restored)

    def plain_sample(self, power: float | None = None, *, holdout: bool = False) -> Sample:
        """As if the buyers were the market."""
        return sample_of(self.spec, self.terms, self.holdout if holdout else self.training, power)
