"""Boulevard's intervals on four correlated factors of 40 values: a curve, a line, a step, noise.

Then on factors with no order or few levels, whose effects are a few standard errors in size.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import special

from benchmarks.calibration import worlds
from benchmarks.calibration.harness import repeat
from insurance_assets.stats import BoulevardEBM

BINS = np.arange(40)
CURVES = {
    "curve": 0.9 * np.exp(-BINS / 4) + 0.2 * ((BINS - 24) / 16) ** 2,
    "line": 0.5 * BINS / 39,
    "step": 0.3 * (BINS >= 25),
    "noise": 0.0 * BINS,
}


@dataclass(frozen=True)
class World:
    noise: str
    rows: int
    strength: float = 1.0
    rows_per_customer: int = 1
    thin_tails: bool = False


WORLDS = {
    "Gaussian": World("gaussian", 5_000),
    "Poisson, overdispersed": World("overdispersed", 50_000),
    "Gamma": World("gamma", 8_000),
    "Lognormal severity": World("lognormal", 8_000),
    "Tweedie": World("tweedie", 40_000),
    "Repeat customers": World("frailty", 24_000, rows_per_customer=4),
    "Thin book": World("poisson", 3_000),
    "Few young drivers": World("poisson", 30_000, thin_tails=True),
    "Weak effects": World("poisson", 30_000, strength=0.2),
}


def draw(world, rng):
    family = worlds.FAMILY[world.noise]
    customers = np.arange(world.rows) // world.rows_per_customer
    latent = worlds.correlated_normals(rng, world.rows, len(CURVES), 0.4)[:, customers]
    shares = np.minimum((BINS + 1) / 12, 1) ** world.thin_tails
    edges = special.ndtri(np.cumsum(shares / shares.sum())[:-1])
    codes = dict(zip(CURVES, np.searchsorted(edges, latent), strict=True))
    scale = world.strength * (10 if family == "gaussian" else 1)
    eta = scale * sum(CURVES[name][code] for name, code in codes.items())
    base = worlds.BASE_RATE[family]
    rate = base + eta if family == "gaussian" else base * np.exp(eta - eta.mean())
    exposure = worlds.draw_exposure(rng, world.noise, world.rows)
    groups = customers if world.rows_per_customer > 1 else None
    dispersion = np.full(world.rows, worlds.BASE_DISPERSION[world.noise])
    total = worlds.draw_claims(rng, world.noise, rate, exposure, dispersion, groups).total
    truth = {
        name: scale * (CURVES[name] - np.average(CURVES[name][code], weights=exposure))
        for name, code in codes.items()
    }
    return family, (pl.DataFrame(codes), total, exposure, None, groups), truth


def trial(world, rng):
    family, data, truth = draw(world, rng)
    model = BoulevardEBM(family, power=worlds.power_of(family)).fit(*data)
    shapes = {name: model.shape_ci(name) for name in CURVES}

    def inside(name, prefix=""):
        low, high = (shapes[name][prefix + end].to_numpy() for end in ("lower", "upper"))
        return (low <= truth[name]) & (truth[name] <= high)

    width = []
    if rng.random() < 0.1:  # widths hardly vary from book to book
        raw = BoulevardEBM(family, power=worlds.power_of(family), cut_probability=1 - 1e-4).fit(
            *data
        )
        width = [shapes[name]["std_error"] / raw.shape_ci(name)["std_error"] for name in CURVES]
    return {
        "all bins": np.concatenate([inside(name) for name in CURVES]),
        **{name: inside(name) for name in CURVES},
        "worst bin of curve": inside("curve"),
        "band holds curve": inside("curve", "band_").all(),
        "width against raw bins": np.ravel(width),
        "noise flagged": model.significance_table().filter(feature="noise")["significant"],
    }


# Each level's share of the book, and its effect.
LEVELS = {
    "flag": (np.ones(2), np.array([0, 0.15])),
    "four levels": (np.array([6, 2, 1, 1]), np.array([0, 0.1, -0.1, 0.2])),
    "four bands": (np.array([6, 2, 1, 1]), np.array([0, 0.1, 0.15, 0.3])),
    "thirty levels": (1 / np.arange(1, 31), 0.25 * np.sin(np.arange(30) ** 2)),
}
LEVEL_WORLDS = {
    "Poisson, overdispersed": World("overdispersed", 20_000),
    "Gamma": World("gamma", 1_000),
    "Tweedie": World("tweedie", 15_000),
}


def levels_trial(world, rng):
    family = worlds.FAMILY[world.noise]
    codes = {
        name: rng.choice(len(shares), world.rows, p=shares / shares.sum())
        for name, (shares, _) in LEVELS.items()
    }
    rate = worlds.BASE_RATE[family] * np.exp(sum(LEVELS[n][1][code] for n, code in codes.items()))
    exposure = worlds.draw_exposure(rng, world.noise, world.rows)
    dispersion = np.full(world.rows, worlds.BASE_DISPERSION[world.noise])
    total = worlds.draw_claims(rng, world.noise, rate, exposure, dispersion).total
    X = pl.DataFrame(codes).with_columns(pl.exclude("four bands").cast(pl.String).str.zfill(2))
    model, found = BoulevardEBM(family, power=worlds.power_of(family)).fit(X, total, exposure), {}
    for name, (_, effects) in LEVELS.items():
        shape = model.shape_ci(name)
        truth = effects[shape["level"].cast(int)] - np.average(
            effects[codes[name]], weights=exposure
        )
        found[name] = (shape["lower"].to_numpy() <= truth) & (truth <= shape["upper"].to_numpy())
    return found


def pair_trial(world, rng):
    """One corner of a three-by-five table is dearer than its two factors explain."""
    family = worlds.FAMILY[world.noise]
    channel, band = rng.choice(3, world.rows, p=[0.5, 0.3, 0.2]), rng.integers(5, size=world.rows)
    eta = 0.1 * band + 0.15 * (channel == 1) + 0.35 * (channel == 2) * (band < 2)
    exposure = worlds.draw_exposure(rng, world.noise, world.rows)
    dispersion = np.full(world.rows, worlds.BASE_DISPERSION[world.noise])
    rate = worlds.BASE_RATE[family] * np.exp(eta)
    total = worlds.draw_claims(rng, world.noise, rate, exposure, dispersion).total
    X = pl.DataFrame({"channel": channel.astype(str), "band": band})
    model = BoulevardEBM(family, power=worlds.power_of(family), interactions=[("channel", "band")])
    shape = model.fit(X, total, exposure).shape_ci(("channel", "band"))

    margins, root = np.hstack([np.eye(3)[channel], np.eye(5)[band]]), np.sqrt(exposure)
    left = eta - margins @ np.linalg.lstsq(margins * root[:, None], eta * root)[0]
    by_cell = {f"{c} × {b}": value for c, b, value in zip(channel, band, left, strict=True)}
    truth = np.array([by_cell[level] for level in shape["level"]])
    return {"pair": (shape["lower"].to_numpy() <= truth) & (truth <= shape["upper"].to_numpy())}


def study(repetitions, pool):
    return {
        "Shapes: coverage of 95% intervals": {
            name: repeat(f"shapes {name}", partial(trial, world), repetitions, pool)
            for name, world in WORLDS.items()
        },
        "Shapes of short and unordered factors, and of a pair": {
            name: repeat(f"levels {name}", partial(levels_trial, world), repetitions, pool)
            | repeat(f"pair {name}", partial(pair_trial, world), repetitions, pool)
            for name, world in LEVEL_WORLDS.items()
        },
    }
