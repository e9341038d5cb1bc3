"""The whole market by weighting: one peril's buyers, each standing for the quotes like them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from insurance_assets.book import Book, Response
from insurance_assets.modelling.quote_log import Shopping
from insurance_assets.modelling.spec import spec_of
from insurance_assets.pipeline.keys import matched
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.market_means import Buyers


def predictor_columns(book: Book) -> list[str]:
    """The columns of `experience` that describe a risk: factors and covariates, no instruments."""
    return [
        *(f"{'value' if f.kind == 'linear' else 'factor'}.{n}" for n, f in book.factors.items()),
        *(f"covariate.{name}" for name in book.selection.covariates),
    ]


@dataclass(frozen=True)
class WeightedMarket:
    """The market's quotes that have a peril's cover, and the buyers among them."""

    quotes: pl.DataFrame
    buyers: Buyers

    @classmethod
    def of(cls, shopping: Shopping, peril: str | None) -> Self:
        """With the stored propensity, clipped as it was there, and claims at ultimate."""
        portfolio, inputs = shopping.portfolio, shopping.portfolio.inputs
        book = inputs.book
        quotes = shopping.quotes.filter(f"covered.{peril}") if peril else shopping.quotes
        known: dict[Response, bool] = {
            "frequency": book.has_counts,
            "pure_premium": book.has_amounts,
        }
        exposure, totals = None, {}
        for response in (response for response, has in known.items() if has):
            spec = spec_of(book, response, peril)
            own = portfolio.covered(spec).select("row", spec.total, "exposure")
            own = quotes.select("row").join(own, "row", "left", maintain_order="left").fill_null(0)
            years = own["exposure"].to_numpy()
            # Counts and cost develop at their own pace, and are put on one measure of time.
            exposure = years if exposure is None else exposure
            scale = np.divide(exposure, years, out=np.zeros(len(years)), where=years > 0)
            totals[str(response)] = own[spec.total].to_numpy() * scale
        assert exposure is not None
        weight = matched(inputs.table("propensity"), quotes["row"])["weight"].to_numpy()
        buyers = Buyers.fit(
            Predictors.of(quotes.select(*predictor_columns(book), "^renewal$"), quotes.height),
            exposure > 0,
            exposure,
            totals,
            portfolio.quotes["bound"].to_numpy().mean() / weight,
            quotes["fold"].to_numpy(),
        )
        return cls(quotes, buyers)
