"""The time that `Tariff.price` takes for one risk: python -m benchmarks.speed.one_risk [EXPORT].

The tariff is the sample book's, fitted here unless the folder of its export is given. Each call
has another of the book's quotes, with all its columns, and gives every figure.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.timing import COMMAND, call, require
from insurance_assets import Tariff

SAMPLE = Path(__file__).parents[2] / "data" / "motor"
TARGET_MICROSECONDS = 100


def fitted() -> Tariff:
    with tempfile.TemporaryDirectory() as folder:
        store = "--store", Path(folder, "store")
        call(COMMAND, "run", SAMPLE / "book.toml", *store)
        call(COMMAND, "export", folder, *store)
        return Tariff.load(folder)


def main(exported: str | None = None) -> None:
    tariff = Tariff.load(exported) if exported else fitted()
    quotes = pl.read_csv(SAMPLE / "quotes.csv")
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
