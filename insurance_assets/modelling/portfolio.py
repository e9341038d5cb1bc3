"""From `experience` to each model's terms and rows, before any correction for who bought."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling.fixed import fixed_offset
from insurance_assets.modelling.maturity import Maturity, adjustment_inputs
from insurance_assets.modelling.sample import sample_of
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats.arrays import Index
from insurance_assets.stats.design.terms import Factor, Feature, Number, Terms
from insurance_assets.stats.glm.sample import Sample

_CODED = ("factor", "bin", "fine", "value")


def portfolio_inputs(book: Book, *, trended: bool = False) -> tuple[str, ...]:
    """The assets that a `Portfolio` reads."""
    return ("experience", "factor_levels", *adjustment_inputs(book, trended=trended))


@dataclass(frozen=True)
class Portfolio:
    """A book's quotes, and the buyers among them. Stages before `trend` see it without trend."""

    inputs: Inputs
    trended: bool = False

    @cached_property
    def quotes(self) -> LazyTable:
        return self.inputs.scan("experience")

    @cached_property
    def buyers(self) -> pl.DataFrame:
        """Those with time on risk. `customer` numbers their clusters without gaps."""
        quotes, unused = self.quotes, self.quotes.named("id.", "covariate.", "instrument.")
        on_risk = quotes.filter(quotes["bound"] & (quotes["exposure"] > 0))
        rows = on_risk.select(*(name for name in quotes.columns if name not in unused))
        cluster = rows["cluster"].to_numpy()
        return rows.with_columns(customer=(np.cumsum(np.bincount(cluster) > 0) - 1)[cluster])

    @cached_property
    def terms(self) -> Terms:
        """Of all the book's factors but those rated by credibility, which have too many levels."""
        book, levels = self.inputs.book, self.inputs.table("factor_levels")
        features: list[Feature] = []
        for name, factor in book.factors.items():
            if factor.kind == "linear":
                features.append(self.number(name, f"value.{name}", control=factor.control))
                continue
            if factor.kind not in ("categorical", "ordered"):
                continue
            own = levels.filter(pl.col("factor") == name)
            base, ordered = int(own["base"].to_numpy().argmax()), factor.kind == "ordered"
            features.append(Factor(name, tuple(own["level"]), base, ordered, factor.control))
        return Terms(tuple(features), book.models.interactions)

    def number(self, name: str, column: str, *, control: bool = False) -> Number:
        """A numeric column as a term, standardised on the training buyers."""
        rows: pl.DataFrame | LazyTable = self.buyers if self.buyers.height else self.quotes
        training = ~rows["holdout"].to_numpy()
        weight = rows["exposure"].to_numpy()[training] if self.buyers.height else None
        number = Number.fit(name, rows[column].to_numpy()[training], weight, control=control)
        return replace(number, has_missing=self.quotes[column].has_nulls())

    def terms_of(self, spec: ModelSpec) -> Terms:
        fitted = [name for name, factor in spec.factors.items() if not factor.fixed]
        features = tuple(f for f in self.terms.features if f.name in fitted)
        return Terms(features, spec.interactions)

    def dispersion_terms(self, spec: ModelSpec) -> Terms:
        return Terms(tuple(f for f in self.terms.features if f.name in spec.dispersion))

    def covered(self, spec: ModelSpec) -> pl.DataFrame:
        """The buyers with this model's cover, with its claims at ultimate and its known offset.

        `buyer` is a row's place in `buyers`.
        """
        rows = self.buyers.with_columns(buyer=pl.int_range(pl.len()))
        rows = rows.filter(spec.column("covered")) if spec.peril else rows
        adjusted = Maturity(self.inputs, spec.peril, spec.response).adjust(
            rows, trended=self.trended
        )
        offsets = [] if adjusted.offset is None else [pl.Series("offset", adjusted.offset)]
        for k, error in enumerate([] if adjusted.offset_error is None else adjusted.offset_error.T):
            offsets.append(pl.Series(f"offset_error.{k}", error))
        if (fixed := fixed_offset(spec, rows)) is not None:
            offsets.append(pl.Series("fixed", fixed))
        named = dict.fromkeys((*spec.factors, *spec.dispersion))
        coded = (f"{kind}.{name}" for name in named for kind in _CODED)
        return rows.select(
            "row",
            "buyer",
            "customer",
            "fold",
            "holdout",
            pl.col(spec.column("claim_count")).fill_null(0.0).alias("claim_count"),
            pl.Series("exposure", adjusted.exposure),
            pl.Series("claim_amount", adjusted.amount),
            pl.Series("claim_excess", adjusted.excess),
            *offsets,
            *(name for name in coded if name in rows.columns),
        )

    def modelled(self, spec: ModelSpec) -> pl.DataFrame:
        """Those of them on whom the response is seen, with it and its prior weight."""
        rows = self.covered(spec).filter(pl.col(spec.size) > 0)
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
