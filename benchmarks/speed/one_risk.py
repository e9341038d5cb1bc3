"""The time that `Tariff.price` takes for one risk: python -m benchmarks.speed.one_risk [DEMO].

The tariff is the demo's, which is run here unless its folder is given. Each call has another of
its quotes, with all its columns, and gives every figure.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.timing import COMMAND, call, require
from insurance_assets import Tariff

RISKS = 50_000
TARGET_MICROSECONDS = 100


def main(demo: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(demo or scratch)
        if not demo:
            call(COMMAND, "demo", folder, "--store", folder / "store")
        tariff = Tariff.load(folder / "report")
        quotes = pl.read_csv(folder / "quotes.csv", n_rows=RISKS)
    tariff.price(quotes.row(0, named=True))  # the first call compiles the steps
    times, premiums = [], []
    for risk in quotes.to_dicts():
        start = time.perf_counter()
        premiums.append(tariff.price(risk)["premium"])
        times.append(1e6 * (time.perf_counter() - start))
    same = np.allclose(premiums, tariff.score(quotes)["premium"], rtol=1e-12, atol=0)
    require(same, "One risk's premium differs from the same risk's in a frame.")
    median, slow = np.percentile(times, [50, 99])
    print(f"{len(times):,} risks: median {median:.0f} µs, 99th percentile {slow:.0f} µs")
    require(median < TARGET_MICROSECONDS, f"That is over {TARGET_MICROSECONDS} µs.")


if __name__ == "__main__":
    main(*sys.argv[1:])
