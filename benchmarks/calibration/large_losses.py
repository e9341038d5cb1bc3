"""How far the pure premium tariff is from the true cost, on books with heavy tails.

Each book goes through the pipeline's own stages, with no cap and with `large_loss_cap = "auto"`.
The error is the mean absolute difference from the true cost, over the mean true cost.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.calibration.harness import repeat
from insurance_assets.stages.results import prices
from tests.support import run_stages, write_book

TAILS = {
    "lognormal, σ = 1.2": lambda rng, n: rng.lognormal(-(1.2**2) / 2, 1.2, n),
    "lognormal, σ = 1.8": lambda rng, n: rng.lognormal(-(1.8**2) / 2, 1.8, n),
    "Pareto, shape 2.5": lambda rng, n: 1.5 * rng.pareto(2.5, n),
    "Pareto, shape 1.5": lambda rng, n: 0.5 * rng.pareto(1.5, n),
}
SIZES = (5_000, 20_000, 100_000)
FACTORS = {"age": "ordered", **dict.fromkeys(("region", "make", "cover", "noise"), "categorical")}
_PIPELINE_SHARE = 25  # a book here is two whole fits, so it has this share of the repetitions


def simulate(rng, tail, size):
    """Policies and their true yearly cost. The rarest makes have a handful of policies."""
    age, region = rng.integers(18, 80, size), rng.integers(0, 8, size)
    popularity = 1 / np.arange(1, 26) ** 2
    make, cover = rng.choice(25, size, p=popularity / popularity.sum()), rng.integers(0, 3, size)
    rate = 0.09 * np.exp(
        0.8 * np.exp((18 - age) / 8) + rng.normal(0, 0.2, 8)[region] + rng.normal(0, 0.15, 25)[make]
    )
    mean = 2000 * np.exp(0.25 * cover + 0.2 * (age < 30))
    count = rng.poisson(rate)
    owner = np.repeat(np.arange(size), count)
    columns = {"age": age, "region": region, "make": make, "cover": cover}
    quotes = pl.DataFrame(columns | {"noise": rng.integers(0, 12, size), "id": np.arange(size)})
    paid = (mean[owner] * TAILS[tail](rng, len(owner))).round(2) + 0.01
    return quotes, pl.DataFrame({"id": owner, "paid": paid}), rate * mean


def priced(quotes, claims, cap):
    with tempfile.TemporaryDirectory() as folder:
        book = write_book(
            Path(folder),
            quotes,
            claims,
            quotes={"id": "id"},
            claims={"id": "id", "amount": "paid"},
            factors=FACTORS,
            models={"large_loss_cap": cap, "responses": ["pure_premium"], "dispersion": []},
        )
        return run_stages(book, prices)["prices"].table["pure_premium"].to_numpy()


def trial(tail, size, rng):
    quotes, claims, truth = simulate(rng, tail, size)
    rates = {
        "flat rate": claims["paid"].sum() / size,
        "no cap": priced(quotes, claims, None),
        "auto": priced(quotes, claims, "auto"),
    }
    return {name: np.abs(rate - truth).mean() / truth.mean() for name, rate in rates.items()}


def study(repetitions, pool):
    books = max(repetitions // _PIPELINE_SHARE, 2)
    results = {
        (name := f"{tail}, {size:,} policies"): repeat(
            name, partial(trial, tail, size), books, pool
        )
        for tail in TAILS
        for size in SIZES
    }
    return {"Error of the tariff against the true cost, in per cent": results}
