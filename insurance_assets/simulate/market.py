"""Prices, sales and claims in a comparison-site market where hidden risk affects buying.

A quote binds when a + v > 0. The index a is linear in the factors and in a randomised rate-review
loading; v is standard normal and multiplies the expected claims by exp(θv − θ²/2), as in Terza
(1998). Competitors see part of v and charge for it, so we win the risks that they turn away.
Most of v is seen by nobody, so weighting cannot find the market, and the control function can.
"""

from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.special import ndtr

from insurance_assets.simulate.risks import draw_risks, true_risk

PRICE_SENSITIVITY = 6.0  # fall in the probit index for a unit of log price
LOADING_SD = 0.09  # of the log loading: a wide test, so that a small book can measure θ
FREQUENCY_THETA, SEVERITY_THETA = 0.35, 0.12  # buyers then cost about a third more than the market
SEEN_BY_COMPETITORS = 0.55  # correlation of v with their price
COMPETITORS = 7  # beside us on the comparison site
LOSS_RATIO = 0.55  # of the technical price, on the whole market
CANCELLED = 0.15  # of policies, at a uniform time in their year


def book_text(form: Literal["csv", "parquet"] = "csv") -> str:
    """The book file that describes a market's two files."""
    return _in_form(
        files("insurance_assets.simulate").joinpath("book.toml").read_text("utf-8"), form
    )


def _in_form(book: str, form: str) -> str:
    return book.replace('.csv"', f'.{form}"')


@dataclass(frozen=True)
class Market:
    """The insurer's two files, and the truth that it cannot see.

    Attributes
    ----------
    quotes, claims
        The files.
    truth
        A row for each quote: the market's `frequency`, `severity` and `pure_premium` for its
        factors, the Gamma `dispersion` of one claim, and `conversion`, the chance of a sale given
        the factors and the loading, with `price_effect`, its slope in log price. Where shoppers
        quote again, `share` is the part of a shopper that the row stands for.
    book
        The text of their book file.
    """

    quotes: pl.DataFrame
    claims: pl.DataFrame
    truth: pl.DataFrame
    book: str = field(default_factory=book_text)

    @property
    def means(self) -> dict[str, float]:
        """Each response over the market: for a year of cover or, for severity, for a claim."""
        share = self.truth["share"].to_numpy() if "share" in self.truth.columns else None
        frequency, cost = (
            float(np.average(self.truth[name].to_numpy(), weights=share))
            for name in ("frequency", "pure_premium")
        )
        return {"frequency": frequency, "severity": cost / frequency, "pure_premium": cost}

    def write(self, folder: Path, form: Literal["csv", "parquet"] = "csv") -> Path:
        """Write the quotes, the claims and their book into a folder, and return the book's path."""
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "book.toml"
        path.write_text(_in_form(self.book, form), "utf-8")
        for name, table in (("quotes", self.quotes), ("claims", self.claims)):
            write = table.write_csv if form == "csv" else table.write_parquet
            write(folder / f"{name}.{form}")
        return path


def simulate_market(
    quotes: int,
    seed: int = 0,
    *,
    conversion: float = 0.3,
    frequency_theta: float = FREQUENCY_THETA,
    severity_theta: float = SEVERITY_THETA,
) -> Market:
    """Three years of quotes, in which buying is exactly as the control function assumes.

    Parameters
    ----------
    quotes
        The number of rows.
    seed
        Of the random numbers.
    conversion
        The share that bind.
    frequency_theta, severity_theta
        The strength of hidden selection. With both at 0, buyers are like other risks with their
        factors.

    Returns
    -------
    Market
    """
    rng = np.random.default_rng(seed)
    risks = draw_risks(quotes, rng)
    seen, hidden = draw_hidden(risks, rng)
    loading = rng.normal(0, LOADING_SD, quotes).round(3)
    index = buying_index(true_risk(risks), loading, conversion)
    thetas = frequency_theta, severity_theta
    return settle(risks, seen, hidden, loading, index, index + hidden > 0, thetas, rng)


def draw_hidden(risks: pl.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """What competitors see of v, and v. Of the rest, half is the customer's own and half is new."""
    customer = risks["customer_id"].to_numpy()
    seen = rng.standard_normal(risks.height)
    missed = rng.standard_normal(customer.max() + 1)[customer] + rng.standard_normal(risks.height)
    return seen, SEEN_BY_COMPETITORS * seen + np.sqrt((1 - SEEN_BY_COMPETITORS**2) / 2) * missed


def buying_index(truth: pl.DataFrame, loading: np.ndarray, conversion: float) -> np.ndarray:
    """Each quote's a, at the level that gives this conversion."""
    index = truth["appeal"].to_numpy() - PRICE_SENSITIVITY * loading
    return index + brentq(lambda shift: ndtr(index + shift).mean() - conversion, -10, 10, xtol=1e-6)


def settle(
    risks: pl.DataFrame,
    seen: np.ndarray,
    hidden: np.ndarray,
    loading: np.ndarray,
    index: np.ndarray,
    bound: np.ndarray,
    thetas: tuple[float, float],
    rng: np.random.Generator,
) -> Market:
    """Price the quotes, and draw the terms and claims of those that bound."""
    quotes, (frequency_theta, severity_theta) = risks.height, thetas
    truth = true_risk(risks).with_columns(pure_premium=pl.col("frequency") * pl.col("severity"))
    technical_price = truth["pure_premium"].to_numpy() / LOSS_RATIO
    their_loading = SEEN_BY_COMPETITORS * seen / PRICE_SENSITIVITY
    undercut = rng.binomial(COMPETITORS, ndtr((loading - their_loading) / 0.1))
    term = np.where(rng.random(quotes) < CANCELLED, rng.uniform(0.05, 1, quotes).round(3), 1.0)
    log = risks.with_columns(
        rate_review=loading,
        premium=(technical_price * np.exp(loading)).round(2),
        competitor_price=(technical_price * np.exp(their_loading)).round(2),
        rank=(1 + undercut).astype(np.int32),
        bound=bound.astype(np.int32),
        exposure=np.where(bound, term, 0.0),
    )

    # Claims come from the high end of v, so severity's multiplier has mean 1 over claims.
    tilt = frequency_theta * severity_theta
    own = truth.select(
        "dispersion",
        frequency=pl.col("frequency") * _multiplier(hidden, frequency_theta),
        severity=pl.col("severity") * _multiplier(hidden, severity_theta) * np.exp(-tilt),
    )
    return Market(
        log,
        _draw_claims(log, own, rng),
        truth.drop("appeal").with_columns(
            conversion=ndtr(index),
            price_effect=-PRICE_SENSITIVITY * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi),
        ),
    )


def _multiplier(hidden: np.ndarray, theta: float) -> pl.Series:
    return pl.Series(np.exp(theta * hidden - theta**2 / 2))


def _draw_claims(log: pl.DataFrame, own: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Poisson counts and Gamma amounts at each buyer's own risk, dated within the cover."""
    exposure = log["exposure"].to_numpy()
    row = np.repeat(np.arange(log.height), rng.poisson(exposure * own["frequency"].to_numpy()))
    dispersion = own["dispersion"].to_numpy()[row]
    paid = rng.gamma(1 / dispersion, own["severity"].to_numpy()[row] * dispersion)
    delay = (rng.random(row.size) * exposure[row] * 365).astype("timedelta64[D]")
    claims = pl.DataFrame(
        {
            "quote_id": log["quote_id"].gather(row),
            "reported": log["quote_date"].to_numpy()[row] + delay,
            "paid": paid.round(2).clip(0.01),
        }
    )
    return claims.sort("reported", maintain_order=True).with_row_index("claim_id", 1)
