"""The demo's quote log: the simulated market, with the re-quotes and renewals of a real one."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import polars as pl
from scipy.special import ndtr

from insurance_assets.simulate.market import (
    FREQUENCY_THETA,
    LOADING_SD,
    PRICE_SENSITIVITY,
    SEVERITY_THETA,
    Market,
    buying_index,
    draw_hidden,
    settle,
)
from insurance_assets.simulate.risks import draw_risks, true_risk

REQUOTING = 0.15  # of shoppers, who come back one to three times within a week
CONVERSION = 0.3  # of first quotes
RETENTION_INDEX = 0.85  # about four in five renew
RENEWAL_SENSITIVITY = 3.0  # half a shopper's, since staying takes no effort

_SHOPPERS_A_QUOTE = 0.8  # enough, with their re-quotes and renewals, to fill the log


def demo_book_text() -> str:
    """The book file that describes the demo's two files, with the recommended settings."""
    return files("insurance_assets.simulate").joinpath("shopping.toml").read_text("utf-8")


def demo_market(quotes: int, seed: int = 0) -> Market:
    """Three years of a market in which shoppers quote again, and buyers are offered a second year.

    A shopper buys their best offer or none, and a renewal keeps the buyer's hidden risk.

    Parameters
    ----------
    quotes
        The number of rows, re-quotes and renewal offers included.
    seed
        Of the random numbers.

    Returns
    -------
    Market
        Its `means` are those of new business, with each shopper counted once.
    """
    rng = np.random.default_rng(seed)
    risks = draw_risks(int(_SHOPPERS_A_QUOTE * quotes), rng)
    seen, hidden = draw_hidden(risks, rng)
    loading = _loadings(risks.height, rng)
    index = buying_index(true_risk(risks), loading, CONVERSION)
    first = risks.with_columns(
        seen=seen, hidden=hidden, loading=loading, index=index, renewal=False
    )

    best = pl.col("index").rank("ordinal", descending=True).over("quote_id") == 1
    new = pl.concat([first, _requotes(first, rng)]).with_columns(
        bound=best & (pl.col("index") + pl.col("hidden") > 0), share=1 / pl.len().over("quote_id")
    )
    log = pl.concat([new, _renewals(new, rng)])
    # Customers are numbered at random, so the last of them can go without bias.
    log = log.sort("customer_id", maintain_order=True).head(quotes)
    log = log.sort("quote_date", maintain_order=True).with_columns(
        quote_id=1 + pl.int_range(pl.len())
    )

    seen, hidden, loading, index = log.select("seen", "hidden", "loading", "index").to_numpy().T
    bound, thetas = log["bound"].to_numpy(), (FREQUENCY_THETA, SEVERITY_THETA)
    risks = log.select(*risks.columns, pl.col("renewal").cast(pl.Int32))
    market = settle(risks, seen, hidden, loading, index, bound, thetas, rng)
    milder = np.where(log["renewal"], RENEWAL_SENSITIVITY / PRICE_SENSITIVITY, 1)
    truth = market.truth.with_columns(pl.col("price_effect") * milder, share=log["share"])
    return replace(market, truth=truth, book=demo_book_text())


def _loadings(size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(0, LOADING_SD, size).round(3)


def _requotes(first: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    times = (rng.random(first.height) < REQUOTING) * rng.integers(1, 4, first.height)
    again = first[np.repeat(np.arange(first.height), times)]
    loading, later = _loadings(again.height, rng), pl.Series(rng.integers(7, size=again.height))
    return again.with_columns(
        pl.col("quote_date") + pl.duration(days=pl.lit(later)),
        index=again["index"] + PRICE_SENSITIVITY * (again["loading"] - pl.Series(loading)),
        loading=loading,
    )


def _renewals(new: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    due = new.filter("bound", pl.col("year") < pl.col("year").max())
    loading = _loadings(due.height, rng)
    index = RETENTION_INDEX - RENEWAL_SENSITIVITY * loading
    return due.with_columns(
        pl.col("quote_date").dt.offset_by("1y"),
        pl.col("year", "driver_age", "vehicle_age") + 1,
        loading=loading,
        index=index,
        renewal=True,
        bound=rng.random(due.height) < ndtr(index),
        share=0.0,
    )
