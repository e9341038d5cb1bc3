"""Do the intervals of price scenarios hold what the simulator gives when rerun at those prices?"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import polars as pl

from benchmarks.calibration import quote_logs
from benchmarks.calibration.harness import repeat, split
from benchmarks.calibration.markets import Analysis, Keys

WORLDS = "Clean", "Re-quotes", "Slopes differ, θ in proportion"


def changes(quotes):
    young = quotes["age"].to_numpy() == 0
    return {
        "+10%": np.full(len(young), np.log(1.1)),
        "−10%": np.full(len(young), np.log(0.9)),
        "young −10%": young * np.log(0.9),
    }


@cache
def outcomes(log):
    """The simulator rerun at each price, on thirty times the shoppers so that chance is small."""
    rng, runs = np.random.default_rng(0), []
    for _ in range(30):
        quotes = replace(log, renewals=False).draw(rng)
        runs.append({n: quote_logs.rerun(quotes, c) for n, c in changes(quotes).items()})
    return {n: pl.DataFrame([run[n] for run in runs]).mean().row(0, named=True) for n in runs[0]}


def trial(world, rng):
    log = replace(quote_logs.LOGS[world], shoppers=quote_logs.LOGS[world].shoppers // 2)
    quotes = log.draw(rng)
    forecast, found = Analysis(quotes, Keys()).forecast(), {}
    for name, change in changes(quotes).items():
        figures, truth = forecast.at(change), outcomes(log)[name]
        for measure, figure in figures.items():
            lower, upper = figure.interval()
            found[f"{name}: {measure}"] = lower <= truth[measure] <= upper
        lower, upper = figures["loss_ratio"].interval()
        found[f"{name}: half-width of loss ratio"] = np.log(upper / lower) / 2
        naive = figures["loss_ratio"].ignoring_selection
        found[f"{name}: bias in loss ratio, ignoring who leaves"] = naive / truth["loss_ratio"] - 1
    return found


def study(repetitions, pool, worlds=WORLDS):
    results = {}
    for world in worlds:
        found = {world: repeat(f"{world} prices", partial(trial, world), repetitions, pool)}
        for name in "+10%", "−10%", "young −10%":
            results[f"{world}, {name}"] = split(found, f"{name}: ")[world]
    return {"Price scenarios": results}
