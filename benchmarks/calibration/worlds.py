"""Simulated books with known truth, shaped like insurance."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import optimize, special

POWER = 1.5
FAMILY = {
    "poisson": "poisson",
    "overdispersed": "poisson",
    "frailty": "poisson",
    "gamma": "gamma",
    "lognormal": "gamma",
    "tweedie": "tweedie",
    "gaussian": "gaussian",
    "inverse_gaussian": "inverse_gaussian",
}
BASE_RATE = {
    "poisson": 0.07,
    "gamma": 2500.0,
    "tweedie": 300.0,
    "gaussian": 50.0,
    "inverse_gaussian": 2500.0,
}
BASE_DISPERSION = {
    "poisson": 1.0,
    "overdispersed": 1.5,
    "frailty": 1.0,
    "gamma": 0.6,
    "lognormal": 0.6,
    "tweedie": 200.0,
    "gaussian": 100.0,
    "inverse_gaussian": 2e-4,
}
BY_CHANNEL = np.array([1.0, 1.5, 2.0])

# Each level's log relativity. The first level of each is the most common, and so the base.
EFFECTS = {
    "region": [0, 0.3, -0.2, 0.15, -0.35, 0.4],
    "cover": [0, -0.25, 0.2, 0.35],
    "channel": [0, 0.2, -0.15],
    "colour": [0] * 6,
    "device": [0] * 4,
}
MORE_NOISE = {"job": [0] * 7, "payment": [0] * 5}
SLOPES = {"value": 0.15, "mileage": 0.0}


@dataclass(frozen=True)
class Claims:
    total: np.ndarray
    count: np.ndarray | None


def draw_claims(rng, noise, rate, exposure, dispersion, customers=None):
    """Totals with mean rate × exposure. For "lognormal", `dispersion` is the log's variance."""
    mean = rate * exposure
    if noise == "poisson":
        return Claims(rng.poisson(mean), None)
    if noise == "overdispersed":
        return Claims(rng.poisson(rng.gamma(mean / (dispersion - 1), dispersion - 1)), None)
    if noise == "frailty":
        risk = rng.gamma(1 / dispersion, dispersion)
        return Claims(rng.poisson(mean * (risk if customers is None else risk[customers])), None)
    if noise == "gamma":
        return Claims(rng.gamma(exposure / dispersion, rate * dispersion), None)
    if noise == "lognormal":
        return Claims(mean * rng.lognormal(-dispersion / 2, np.sqrt(dispersion)), None)
    if noise == "gaussian":
        return Claims(rng.normal(mean, np.sqrt(dispersion * exposure)), None)
    if noise == "inverse_gaussian":
        return Claims(exposure * rng.wald(rate, exposure / dispersion), None)
    count = rng.poisson(exposure * rate ** (2 - POWER) / (dispersion * (2 - POWER)))
    scale = dispersion * (POWER - 1) * rate ** (POWER - 1)
    return Claims(rng.gamma(count * (2 - POWER) / (POWER - 1), scale), count)


def draw_exposure(rng, noise, rows):
    """Half of the policies run a full year. A severity is of one claim."""
    if FAMILY[noise] == "gamma":
        return np.ones(rows)
    return np.minimum(rng.uniform(0.05, 2.0, rows), 1.0)


def correlated_normals(rng, rows, columns, correlation):
    shared = np.sqrt(correlation) * rng.normal(size=rows)
    return shared + np.sqrt(1 - correlation) * rng.normal(size=(columns, rows))


def gamma_dispersion_of_lognormal(variance):
    """What a Gamma likelihood estimates on lognormal claims: log ν − ψ(ν) = σ²/2, φ = 1/ν."""
    return 1 / optimize.brentq(
        lambda nu: np.log(nu) - special.digamma(nu) - variance / 2, 1e-3, 1e3
    )


@dataclass(frozen=True)
class Book:
    X: pl.DataFrame
    claims: Claims
    exposure: np.ndarray
    groups: np.ndarray | None
    truth: dict[str, float]
    dispersion_truth: dict[str, float]


@dataclass(frozen=True)
class World:
    noise: str
    rows: int = 12_000
    correlation: float = 0.0
    strength: float = 1.0
    rows_per_customer: int = 1
    more_noise: bool = False
    counts_known: bool = True

    @property
    def family(self):
        return FAMILY[self.noise]

    @property
    def dispersion_family(self):
        return "negative_binomial" if self.noise == "frailty" else self.family

    def draw(self, rng):
        effects = EFFECTS | (MORE_NOISE if self.more_noise else {})
        customers = np.arange(self.rows) // self.rows_per_customer
        latent = correlated_normals(rng, self.rows, len(effects) + len(SLOPES), self.correlation)[
            :, customers
        ]
        columns, codes, truth, eta = {}, {}, {}, np.zeros(self.rows)
        for (name, by_level), z in zip(effects.items(), latent, strict=False):
            shares = np.append(2.5, np.linspace(1.4, 0.7, len(by_level) - 1))
            codes[name] = np.searchsorted(np.cumsum(shares / shares.sum())[:-1], special.ndtr(z))
            labels = list("ABCDEFG"[: len(by_level)])
            columns[name] = pl.Series(labels, dtype=pl.Enum(labels)).gather(codes[name])
            eta += self.strength * np.array(by_level)[codes[name]]
            truth |= {
                f"{name}[{k}]": self.strength * b
                for k, b in zip(labels[1:], by_level[1:], strict=True)
            }
        for (name, slope), z in zip(SLOPES.items(), latent[len(effects) :], strict=True):
            columns[name], truth[name] = z, self.strength * slope
            eta += truth[name] * z

        constant = self.noise == "poisson" or self.rows_per_customer > 1
        by_channel = BASE_DISPERSION[self.noise] * (np.ones(3) if constant else BY_CHANNEL)
        rate = BASE_RATE[self.family] * np.exp(
            eta - 0.15 * self.strength * (self.family == "poisson")
        )
        rate *= 4 if self.rows_per_customer > 1 else 1  # so that customers' risks show
        exposure = draw_exposure(rng, self.noise, self.rows)
        groups = customers if self.rows_per_customer > 1 else None
        claims = draw_claims(rng, self.noise, rate, exposure, by_channel[codes["channel"]], groups)
        if self.noise == "lognormal":
            by_channel = np.array([gamma_dispersion_of_lognormal(v) for v in by_channel])
        first, *others = np.log(by_channel)
        spread = {
            "intercept": first,
            "channel[B]": others[0] - first,
            "channel[C]": others[1] - first,
        }
        claims = claims if self.counts_known else Claims(claims.total, None)
        return Book(pl.DataFrame(columns), claims, exposure, groups, truth, spread)


WORLDS = {
    "7% frequency": World("poisson"),
    "Overdispersed counts": World("overdispersed"),
    "Gamma near 2,500": World("gamma", 4_000),
    "Lognormal severity": World("lognormal", 4_000),
    "Tweedie, 90% zeros": World("tweedie"),
    "Tweedie without counts": World("tweedie", counts_known=False),
    "Correlated factors": World("poisson", correlation=0.7),
    "Repeat customers": World("frailty", 8_000, rows_per_customer=4),
    "Thin book": World("poisson", 3_000, more_noise=True),
    "Weak effects": World("poisson", strength=0.2),
}


def power_of(family):
    """Only a Tweedie takes one."""
    return POWER if family == "tweedie" else None
