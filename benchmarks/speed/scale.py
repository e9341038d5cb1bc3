"""The whole graph on 100 million simulated quotes with twelve factors, and on a tenth as many.

`python -m benchmarks.speed.scale QUOTES` takes another size. The full one needs 24 GiB of memory
and 20 GB of disk.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import polars as pl

from benchmarks.speed.timing import COMMAND, call, require
from insurance_assets import Store
from insurance_assets.simulate.market import book_text, simulate_market

QUOTES = 100_000_000
PART = 2_000_000  # quotes in a file: the simulation itself is not lean


def write_part(folder, quotes, start):
    """A file of quotes and one of claims, with ids of their own. Returns the market's means."""
    market = simulate_market(min(PART, quotes - start), seed=start // PART, conversion=0.1)
    for name, table in ("quotes", market.quotes), ("claims", market.claims):
        (folder / name).mkdir(exist_ok=True)
        table.with_columns(pl.col("^.*_id$") + start).write_parquet(
            folder / name / f"{start:010}.parquet"
        )
    return market.means


def write(folder, quotes):
    """The book, and the market's true means."""
    (folder / "book.toml").write_text(book_text().replace('.csv"', '"'))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        parts = pool.map(partial(write_part, folder, quotes), range(0, quotes, PART))
        return pl.DataFrame(list(parts)).mean().row(0, named=True)


def measure(quotes):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = write(folder, quotes)
        ran = call(COMMAND, "run", folder, "--store", folder / "store")
        size = sum(path.stat().st_size for path in (folder / "store").rglob("*")) / 2**30
        means = Store(folder / "store").table("market_means").filter(estimator="control_function")
    print(f"{ran.answer}\n{quotes:,} quotes: {ran}; a store of {size:.2f} GiB", flush=True)
    for response, estimate, std_error in means["response", "estimate", "std_error"].rows():
        miss = (estimate - truth[response]) / std_error
        print(f"The market's {response} is {miss:+.1f} standard errors from the truth.", flush=True)
        require(abs(miss) < 4, "That is too far.")
    return ran


def main(quotes=QUOTES):
    tenth, whole = measure(quotes // 10), measure(quotes)
    print(f"{whole.seconds / tenth.seconds:.1f} times the tenth")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
