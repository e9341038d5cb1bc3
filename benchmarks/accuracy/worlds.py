"""Simulated books whose true rates are known, for the studies of the search."""

from dataclasses import dataclass

import numpy as np
import polars as pl

_SHARES = np.array([8, 5, 4, 3, 2, 1, 0.7, 0.3]) / 24
_REGIONS = np.array([0, 0.2, -0.15, 0, 0.3, -0.25, 0.1, 0.4])


@dataclass(frozen=True)
class Policies:
    """The factors, the true yearly rate, and what was observed."""

    factors: pl.DataFrame
    rate: np.ndarray
    exposure: np.ndarray
    total: np.ndarray

    @property
    def ordered(self) -> list[str]:
        return [name for name, dtype in self.factors.schema.items() if dtype.is_numeric()]


def motor(
    rng: np.random.Generator, n: int, planted: float = 0.0, *, costs: bool = False
) -> Policies:
    """Smooth curves on correlated factors, and overdispersed claims or lognormal costs.

    `planted` is the log relativity of young drivers of vans, beyond the two main effects.
    """
    age = np.clip(rng.normal(46, 15, n), 18, 85).round()
    vehicle_age = np.minimum(rng.poisson(rng.gamma(3, 2 + (age < 30))), 25)
    value = np.exp(rng.normal(9.8 - 0.08 * vehicle_age, 0.4)).round()
    region, van = rng.choice(len(_SHARES), n, p=_SHARES), rng.random(n) < 0.3
    curves = 0.9 * np.exp((18 - age) / 8) - 0.025 * vehicle_age + 0.2 * np.log(value / 10_000)
    rate = 0.12 * np.exp(curves + _REGIONS[region] + 0.2 * van + planted * van * (age < 35))
    exposure = np.minimum(rng.uniform(0.1, 1.6, n), 1)
    total = rng.poisson(rate * exposure * rng.gamma(2, 0.5, n)).astype(float)
    if costs:
        claims = np.repeat(np.arange(n), total.astype(int))
        total = np.bincount(claims, rng.lognormal(-0.5, 1, len(claims)), n)
    factors = {
        "age": age,
        "vehicle_age": vehicle_age,
        "value": value,
        "region": np.array(list("ABCDEFGH"))[region],
        "body": np.where(van, "van", "car"),
    }
    return Policies(pl.DataFrame(factors), rate, exposure, total)


def tangled(rng: np.random.Generator, n: int) -> Policies:
    """Steep curves on factors that nearly repeat each other, which can pass for interactions."""
    age = np.clip(rng.normal(44, 15, n), 18, 85).round()
    bonus = np.clip(100 - 2.2 * (age - 18) + rng.exponential(15, n), 50, 170).round()
    vehicle_age = np.minimum(rng.poisson(rng.gamma(3, 2.3, n)), 25)
    value = np.exp(rng.normal(9.8 - 0.15 * vehicle_age, 0.3)).round()
    rate = 0.05 * np.exp(0.03 * (bonus - 50) + 0.012 * age + 0.5 * np.log(value / 10_000))
    exposure = np.minimum(rng.uniform(0.1, 1.6, n), 1)
    factors = {"age": age, "vehicle_age": vehicle_age, "value": value, "bonus": bonus}
    return Policies(pl.DataFrame(factors), rate, exposure, rng.poisson(rate * exposure) * 1.0)


def territories(
    rng: np.random.Generator, shape: str, levels: int, n: int, *, costs: bool = False
) -> tuple[Policies, np.ndarray]:
    """Postcodes of very unequal size, and each one's log relativity about their mean.

    Their effects are "independent", "skewed", shared within a "district", "smooth" over the map,
    or raised in a "city" that has a sharp edge.
    """
    sites = rng.random((levels, 2))
    district = (sites * 5).astype(int) @ [5, 1]
    waves = np.cos(sites @ rng.normal(0, 5, (2, 30)) + rng.uniform(0, 2 * np.pi, 30))
    own = rng.normal(0, 0.12, levels)
    effects = {
        "independent": 2 * own,
        "skewed": rng.gamma(2, 0.18, levels),
        "district": rng.normal(0, 0.25, 25)[district] + own,
        "smooth": 0.25 * waves.sum(axis=1) / np.sqrt(15) + own,
        "city": 0.5 * (np.hypot(*(sites - 0.5).T) < 0.25) + own,
    }[shape]
    effects -= effects.mean()
    size = rng.lognormal(0, 1, levels)
    codes, van = rng.choice(levels, n, p=size / size.sum()), rng.random(n) < 0.3
    rate, exposure = 0.15 * np.exp(effects[codes] + 0.2 * van), rng.uniform(0.5, 1, n)
    total = rng.poisson(rate * exposure).astype(float)
    factors = {
        "postcode": codes,
        "district": district[codes],
        "x": sites[codes, 0],
        "y": sites[codes, 1],
        "body": np.where(van, "van", "car"),
    }
    total = rng.gamma(2 * total, 0.5) if costs else total
    return Policies(pl.DataFrame(factors), rate, exposure, total), effects
