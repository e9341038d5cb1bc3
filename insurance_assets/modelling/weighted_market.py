"""The whole market by weighting: one peril's buyers, each standing for the quotes like them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from insurance_assets.book import Book, Response
from insurance_assets.modelling.quote_log import Shopping
from insurance_assets.modelling.spec import spec_of
from insurance_assets.pipeline.keys import looked_up, matched
from insurance_assets.prepare.lazy import LazyTable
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

    quotes: LazyTable
    buyers: Buyers

    @classmethod
    def of(cls, shopping: Shopping, peril: str | None) -> Self:
        """With the stored propensity, clipped as it was there, and claims at ultimate."""
        portfolio, inputs = shopping.portfolio, shopping.portfolio.inputs
        book = inputs.book
        quotes = shopping.quotes
        quotes = quotes.filter(quotes[f"covered.{peril}"]) if peril else quotes
        known: dict[Response, bool] = {
            "frequency": book.has_counts,
            "pure_premium": book.has_amounts,
        }
        rows = np.flatnonzero(quotes["bound"] & (quotes["exposure"] > 0))
        keys, exposure, totals = quotes["row"].gather(rows), None, {}
        for response in (response for response, has in known.items() if has):
            spec = spec_of(book, response, peril)
            own = matched(portfolio.covered(spec).select("row", spec.total, "exposure"), keys)
            years = own["exposure"].to_numpy()
            # Counts and cost develop at their own pace, and are put on one measure of time.
            exposure = years if exposure is None else exposure
            scale = np.divide(exposure, years, out=np.zeros(len(years)), where=years > 0)
            totals[str(response)] = own[spec.total].fill_null(0).to_numpy() * scale
        assert exposure is not None
        earned = exposure > 0
        weight = looked_up(inputs.scan("propensity"), keys, "weight")["weight"].to_numpy()
        described = [*predictor_columns(book), *["renewal"] * ("renewal" in quotes.columns)]
        buyers = Buyers.fit(
            Predictors.of(quotes.select(*described), quotes.height).without_columns(),
            rows[earned],
            exposure[earned],
            {name: total[earned] for name, total in totals.items()},
            portfolio.quotes["bound"].to_numpy().mean() / weight[earned],
            quotes["fold"].to_numpy(),
        )
        return cls(quotes, buyers)
