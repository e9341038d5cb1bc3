"""Quote logs that each break one assumption of the control function, with their truth.

In the clean one, a shopper quotes once and buys if a + v > 0, where a is linear in the factors and
in a random loading, and v is normal and multiplies claims by exp(θv − θ²/2).
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import special

from insurance_assets.stats.design.terms import Factor, Terms

DAYS, QUARTERS = 1096, 12
FREQUENCY, SEVERITY, LOSS_RATIO = 0.25, 2_000.0, 0.5
THETA, SEVERITY_THETA, SLOPE, LOADING = 0.4, 0.1, -6.0, 0.1
RISKY = 0.15  # of shoppers, where hidden risk is of two types
# By level: the log effect on frequency, and the effect on the buying index.
LEVELS = {
    "age": np.array([[0.0, -0.3, -0.45, -0.5], [0.0, 0.2, 0.3, 0.4]]),
    "channel": np.array([[0.0, 0.2, -0.15], [0.0, -0.4, 0.2]]),
    "region": np.array([[0.0, 0.25, -0.2, 0.1], [0.0, -0.2, 0.2, 0.0]]),
}
TERMS = Terms(
    tuple(Factor(n, tuple("ABCD"[: len(by[0])]), ordered=n == "age") for n, by in LEVELS.items())
)
RELATIVITIES = np.concatenate([by[0, 1:] for by in LEVELS.values()])
MEAN = FREQUENCY * np.prod([np.exp(by[0]).mean() for by in LEVELS.values()])


@dataclass(frozen=True)
class Log:
    """How a market departs from the clean one. Age A is the young."""

    shoppers: int = 40_000
    requotes: bool = False  # each shopper quotes 3 to 10 times
    stop: bool = False  # and takes the first offer that is good enough
    weather: float | None = None  # the loading is set each quarter, and claims have this shock
    trend: float = 0.0  # in both the loading and the claims
    slope: float = SLOPE
    young_theta: float = THETA
    young_slope: float = 1.0  # their slope over the others'
    interaction: float = 0.0  # in buying, for the young in channel B
    shape: str = "normal"  # of hidden risk
    renewals: bool = False
    rank: bool = False  # our price sees risk that the factors miss, and rank moves the sale

    def draw(self, rng):
        """A row for each quote, with its claims and the hidden `rate` and `size` behind them."""
        quotes = self._new_business(rng)
        if self.renewals:
            quotes = pl.concat([quotes, self._renewals(quotes, rng)])
        bound = quotes["bound"].to_numpy()
        exposure = bound * np.minimum(rng.uniform(0.05, 5, len(bound)), 1)
        count = rng.poisson(exposure * quotes["rate"].to_numpy())
        amount = rng.gamma(2 * count, quotes["size"].to_numpy() / 2)
        return quotes.with_columns(exposure=exposure, count=count, amount=amount).sort(
            "day", maintain_order=True
        )

    def _new_business(self, rng):
        n = self.shoppers
        codes = {name: rng.integers(len(by[0]), size=n) for name, by in LEVELS.items()}
        effect, appeal = (sum(by[k][codes[f]] for f, by in LEVELS.items()) for k in (0, 1))
        young, day = codes["age"] == 0, rng.integers(DAYS, size=n)
        v, theta = rng.standard_normal(n), np.where(young, self.young_theta, THETA)
        risky = rng.random(n) < RISKY
        if self.shape == "two types":  # the risky are keener, and claim three times as often
            v = 0.7 * v + 2 * (risky - RISKY)
        quarter, loading = day * QUARTERS // DAYS, rng.normal(0, LOADING, n)
        rate = FREQUENCY * np.exp(effect) * self._hidden(v, theta, risky)
        if self.weather is not None:
            time = np.linspace(-1, 1, QUARTERS)
            loading = (rng.normal(0, LOADING, QUARTERS) + self.trend * time)[quarter]
            drift = np.exp(self.trend * time)
            rate *= (rng.lognormal(0, self.weather, QUARTERS) * drift / drift.mean())[quarter]
            appeal += rng.normal(0, self.weather, QUARTERS)[quarter]  # competitors move too
        appeal += self.interaction * (young & (codes["channel"] == 1)) - 0.7

        unrated = rng.normal(0, 0.3, n) if self.rank else np.zeros(n)
        rate *= np.exp(unrated - unrated.var() / 2)
        dearer = (unrated + loading + rng.normal(0, 0.3, n)) / 0.5
        rank = 1 + rng.binomial(19, special.ndtr(dearer))
        slope = self.slope * np.where(young, self.young_slope, 1)
        if self.rank:
            appeal, slope = appeal - 0.12 * (rank - 10.5), 0.5 * slope
        technical = FREQUENCY * SEVERITY * np.exp(effect + unrated) / LOSS_RATIO
        quotes = pl.DataFrame(
            {
                "customer": np.arange(n),
                "day": day,
                "quarter": quarter,
                **codes,
                "loading": loading,
                "rank": rank,
                "technical": technical,
                "renewal": False,
                "appeal": appeal,
                "slope": slope,
                "v": v,
                "theta": theta,
                "mean": FREQUENCY * SEVERITY * np.exp(effect),
                "rate": rate,
                "size": SEVERITY * np.exp(SEVERITY_THETA * (v - theta - SEVERITY_THETA / 2)),
            }
        )
        if self.requotes:
            rows = np.repeat(np.arange(n), rng.integers(3, 11, n))
            quotes = quotes[rows].with_columns(
                pl.col("day") + rng.integers(7, size=len(rows)),
                pl.col("appeal") - 0.7,
                loading=rng.normal(0, LOADING, len(rows)),
            )
        return _sell_at_once(quotes) if self.stop else _sell(quotes)

    def _hidden(self, v, theta, risky):
        """A multiplier on claims with mean one."""
        if self.shape == "two types":
            return (1 + 2 * risky) / (1 + 2 * RISKY)
        if self.shape == "step":
            return (1 + 1.5 * (v > 0)) / 1.75
        if self.shape == "skewed":  # its log is exponential
            return 0.7 * special.ndtr(-v) ** -0.3
        return np.exp(theta * v - theta**2 / 2)

    def _renewals(self, quotes, rng):
        """Buyers are offered another year, and another. They keep their risk, and most stay."""
        offers = []
        for _ in range(2):
            quotes = quotes.filter("bound", pl.col("day") < DAYS - 365)
            loading = rng.normal(0, LOADING, quotes.height)
            quotes = quotes.with_columns(
                pl.col("day") + 365,
                loading=loading,
                price=pl.col("technical") * np.exp(loading),
                renewal=True,
                bound=1 - 3 * loading + rng.standard_normal(quotes.height) > 0,
            )
            offers.append(quotes)
        return pl.concat(offers)


def _sell(quotes):
    """A shopper takes the best offer, if it is good enough."""
    index = pl.col("appeal") + pl.col("slope") * pl.col("loading")
    best = index == index.max().over("customer")
    return quotes.with_columns(
        bound=best & (index + pl.col("v") > 0),
        price=pl.col("technical") * pl.col("loading").exp(),
    )


def _sell_at_once(quotes):
    """A shopper takes the first offer that is good enough, and asks for no more."""
    good = pl.col("appeal") + pl.col("slope") * pl.col("loading") + pl.col("v") > 0
    quotes = _sell(quotes.sort("day", maintain_order=True)).with_columns(bound=good)
    return quotes.filter(pl.col("bound").cum_sum().over("customer") <= pl.col("bound"))


def rerun(quotes, change):
    """What the same new business would bring if each log price moved by `change`, for a quote."""
    moved = _sell(quotes.with_columns(pl.col("loading") + change))
    sold = moved.filter("bound")
    premium, cost = sold["price"].sum(), (sold["rate"] * sold["size"]).sum()
    totals = {"conversion": sold.height, "premium": premium, "claims_cost": cost}
    return {name: total / moved.height for name, total in totals.items()} | {
        "loss_ratio": cost / premium
    }


CLEAN = Log()
LOGS = {
    "Clean": CLEAN,
    "Re-quotes": Log(shoppers=12_000, requotes=True),
    "Re-quotes that stop at a sale": Log(shoppers=20_000, requotes=True, stop=True),
    "Quarterly loading, weather and trend": Log(weather=0.06, trend=0.1),
    "Quarterly loading that moves nothing": Log(weather=0.06, slope=0.0),
    "θ larger for the young": Log(young_theta=0.9),
    "Slopes differ, θ in proportion": Log(young_slope=1.8, young_theta=1.8 * THETA),
    "Slopes differ, θ constant": Log(young_slope=1.8),
    "Interaction in buying": Log(interaction=1.2),
    "Hidden risk of two types": Log(shape="two types"),
    "Hidden risk that steps up in the keener half": Log(shape="step"),
    "Skewed hidden risk": Log(shape="skewed"),
    "Renewals": Log(renewals=True),
    "Rank as an instrument": Log(rank=True),
    "F near 10": Log(slope=-0.25),
}
