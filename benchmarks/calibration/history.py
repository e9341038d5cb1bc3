"""Ultimate, trended cost from a policy system's history, through the pipeline's own stages.

Every world has late reports, larger late claims, payments in parts, 6% inflation and a mix that
drifts towards a dearer channel. The interval for the base cost is that of `relativities`.
"""

import tempfile
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.calibration.harness import repeat, split
from insurance_assets.simulate import history
from tests.histories import LIABILITY, history_book, liability
from tests.support import computed

TRENDS = {"frequency": history.FREQUENCY_TREND, "severity": history.INFLATION}
TRENDS["pure_premium"] = (1 + history.FREQUENCY_TREND) * (1 + history.INFLATION) - 1


@dataclass(frozen=True)
class World:
    """`share` is its part of the study's repetitions; `sections` replace the book's."""

    share: float
    policies: int = 15_000
    truth: history.PerilTruth = LIABILITY
    cap: str | None = None
    sections: dict = field(default_factory=dict)


WORLDS = {
    "As the method assumes": World(1),
    "Seasons, and quarters that differ by 10%": World(
        0.2, truth=replace(LIABILITY, season=0.25, weather=0.1)
    ),
    "Reports 180 days late on average, and an automatic cap": World(
        0.2,
        truth=replace(LIABILITY, report_days=180),
        cap="auto",
    ),
    "Neither development nor trend in the book": World(
        0.05, sections={"development": None, "trend": None}
    ),
}


def trial(world: World, rng: np.random.Generator) -> dict:
    truth = world.truth
    extract = liability(world.policies, rng.integers(2**32), truth)
    models = {"responses": ["pure_premium"], "large_loss_cap": world.cap}
    with tempfile.TemporaryDirectory() as folder:
        book = history_book(
            Path(folder), extract.terms, extract.movements, models=models, **world.sections
        )
        outputs = computed(book, "pure_premium/relativities")
    fit, base = outputs["pure_premium/relativities"], truth.frequency * truth.severity
    levels = fit.table.filter(status="estimated")
    true = [np.prod(truth.relativities.get(key, 1.0)) for key in levels["factor", "level"].rows()]
    levels = levels.with_columns(true=pl.Series(true))
    levels = levels.with_columns(covers=pl.col("true").is_between("lower", "upper"))
    online = levels.filter(level="online").row(0, named=True)
    found = {
        "bias: base cost": fit.headlines["base_estimate"] / base - 1,
        "bias: tariff's base rate": outputs["pure_premium/tariff"].headlines["base_rate"] / base
        - 1,
        "bias: growing channel": online["relativity"] / online["true"] - 1,
        "cover: base cost": fit.headlines["base_lower"] <= base <= fit.headlines["base_upper"],
        "cover: relativities": levels["covers"].to_numpy(),
        "cover: growing channel": online["covers"],
    }
    for row in outputs["trend"].table.iter_rows(named=True) if "trend" in outputs else ():
        name, rate = f"{row['response'].replace('_', ' ')} trend", TRENDS[row["response"]]
        found[f"bias: {name}"] = row["rate"] - rate
        found[f"cover: {name}"] = row["lower"] <= rate <= row["upper"]
    return found


def study(repetitions, pool):
    results = {
        name: repeat(name, partial(trial, world), max(round(repetitions * world.share), 2), pool)
        for name, world in WORLDS.items()
    }
    return {
        "From a history: mean error, in per cent": split(results, "bias: "),
        "From a history: coverage of 95% intervals": split(results, "cover: "),
    }
