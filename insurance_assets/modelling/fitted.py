"""A fitted elastic net, stored as typed tables: all that a later stage needs to predict."""

from dataclasses import dataclass
from typing import Self

import pandera.polars as pa
import polars as pl

from insurance_assets.modelling import terms as stored_terms
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.terms import Terms

DETAILS = {
    "terms": stored_terms.SCHEMA,
    "standardised": pa.DataFrameSchema(
        {
            "term": col.count("The term's number: the intercept, then `terms` in order."),
            "coef": col.number("Its coefficient: for a step of a band, or a standard deviation."),
        },
        strict=True,
    ),
}


@dataclass(frozen=True)
class FittedModel:
    """`coef` is step-coded and standardised, as the penalty saw it."""

    terms: Terms
    coef: Vector
    penalty: float
    power: float

    @classmethod
    def load(cls, inputs: Inputs, spec: ModelSpec) -> Self:
        key = spec.asset("elastic_net")
        terms, figures = stored_terms.from_table(inputs.table(key, "terms")), inputs.headlines(key)
        stored = matched(inputs.table(key, "standardised"), pl.Series("term", range(len(terms))))
        return cls(terms, stored["coef"].to_numpy(), figures["penalty"], figures["power"])

    def details(self) -> dict[str, pl.DataFrame]:
        coefs = pl.DataFrame({"term": range(len(self.coef)), "coef": self.coef})
        return {"terms": stored_terms.to_table(self.terms), "standardised": coefs}

    @property
    def contrasts(self) -> Vector:
        """The coefficients with each level against its base."""
        return self.terms.steps_to_levels @ self.coef

    def predictor(self, rows: pl.DataFrame) -> Vector:
        """The market's linear predictor for coded rows, with the controls and no offset."""
        design = self.terms.design(stored_terms.columns_of(self.terms, rows), rows.height)
        return design.matvec(self.contrasts)
