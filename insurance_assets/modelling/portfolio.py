"""From `experience` to each model's terms and rows, before any correction for who bought."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.modelling.sample import sample_of
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.stats.arrays import Index
from insurance_assets.stats.design.terms import Factor, Feature, Number, Terms
from insurance_assets.stats.glm.sample import Sample

INPUTS = ("experience", "factor_levels")
"""The assets that a `Portfolio` reads."""

_CODED = ("factor", "bin", "fine", "value")


@dataclass(frozen=True)
class Portfolio:
    """A book's quotes, and the buyers among them."""

    inputs: Inputs

    @cached_property
    def quotes(self) -> pl.DataFrame:
        return self.inputs.table("experience")

    @cached_property
    def buyers(self) -> pl.DataFrame:
        """Those with time on risk. `customer` numbers their clusters without gaps."""
        rows = self.quotes.drop(r"^id\..*$").filter("bound", pl.col("exposure") > 0)
        cluster = rows["cluster"].to_numpy()
        return rows.with_columns(customer=(np.cumsum(np.bincount(cluster) > 0) - 1)[cluster])

    @cached_property
    def terms(self) -> Terms:
        """Of all the book's factors."""
        book, levels = self.inputs.book, self.inputs.table("factor_levels")
        features: list[Feature] = []
        for name, factor in book.factors.items():
            if factor.kind == "linear":
                features.append(self.number(name, f"value.{name}", control=factor.control))
                continue
            own = levels.filter(pl.col("factor") == name)
            base, ordered = int(own["base"].to_numpy().argmax()), factor.kind == "ordered"
            features.append(Factor(name, tuple(own["level"]), base, ordered, factor.control))
        return Terms(tuple(features), book.models.interactions)

    def number(self, name: str, column: str, *, control: bool = False) -> Number:
        """A numeric column as a term, standardised on the training buyers."""
        rows = self.buyers if self.buyers.height else self.quotes
        training = ~rows["holdout"].to_numpy()
        weight = rows["exposure"].to_numpy()[training] if self.buyers.height else None
        number = Number.fit(name, rows[column].to_numpy()[training], weight, control=control)
        return replace(number, has_missing=self.quotes[column].has_nulls())

    def terms_of(self, spec: ModelSpec) -> Terms:
        features = tuple(f for f in self.terms.features if f.name in spec.factors)
        return Terms(features, spec.interactions)

    def covered(self, spec: ModelSpec) -> pl.DataFrame:
        """The buyers with this model's cover, and its claims. `buyer` is a place in `buyers`."""
        outcomes = ("exposure", "claim_count", "claim_amount", "claim_excess")
        coded = (f"{kind}.{name}" for name in spec.factors for kind in _CODED)
        rows = self.buyers.select(
            "row",
            "customer",
            "fold",
            "holdout",
            *(pl.col(spec.column(name)).fill_null(0.0).alias(name) for name in outcomes),
            *(name for name in coded if name in self.buyers.columns),
            buyer=pl.int_range(pl.len()),
        )
        return rows.filter(self.buyers[spec.column("covered")]) if spec.peril else rows

    def modelled(self, spec: ModelSpec) -> pl.DataFrame:
        """Those of them on whom the response is seen, with it and its prior weight."""
        rows = self.covered(spec)
        rows = rows.filter(pl.col(spec.size) > 0) if spec.per_claim else rows
        rows = rows.with_columns(y=pl.col(spec.total) / pl.col(spec.size), weight=spec.size)
        if spec.per_claim:
            _require_varying(spec, rows.filter(~pl.col("holdout"))["y"].to_numpy())
        return rows

    def training(self, spec: ModelSpec) -> tuple[Sample, Index]:
        """The uncorrected sample outside the hold-out, and its rows' places among the buyers."""
        rows = self.modelled(spec).filter(~pl.col("holdout"))
        return sample_of(spec, self.terms_of(spec), rows), rows["buyer"].to_numpy()


def _require_varying(spec: ModelSpec, severity: np.ndarray) -> None:
    if not len(severity) or np.ptp(severity) < 1e-9 * severity.max():
        raise DataError(
            f"Outside the hold-out no two claims differ in cost, so there is no {spec.name} to "
            'model. For a fixed benefit, set responses = ["frequency"] in [models]. Otherwise '
            "check the amounts and large_loss_cap."
        )
