"""Pricing new risks, against reading them and writing them with polars alone.

The tariff is the simulated market's: three responses and twelve factors. The yardstick reads the
file of risks and writes the priced table, which it is given, so it is the least that any scorer
must do. Our time covers opening the store, checking every cell, coding, pricing and writing.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.timing import COMMAND, alternate, call, require
from insurance_assets import Store
from insurance_assets.report.scoring import score_file
from insurance_assets.report.writers import writer_for
from insurance_assets.simulate import simulate_market

TRAINING_QUOTES = 60_000
FORMATS = {
    "csv": (pl.read_csv, pl.DataFrame.write_csv),
    "parquet": (pl.read_parquet, pl.DataFrame.write_parquet),
}


def score(risks: Path, out: Path, store: Path) -> None:
    writer_for(out)(score_file(str(risks), Store(store).run("latest")).table)


def read_and_write(risks: Path, priced: pl.DataFrame, form: str) -> None:
    read, write = FORMATS[form]
    write(read(risks).hstack(priced), risks.with_stem("plain"))


def measure(folder: Path, form: str, risks: pl.DataFrame, expected: pl.Series) -> None:
    read, write = FORMATS[form]
    path, out = folder / f"risks.{form}", folder / f"priced.{form}"
    write(risks, path)
    ours = partial(score, path, out, folder / "store")
    ours()
    priced = read(out).drop(risks.columns).rechunk()
    same = np.allclose(priced["pure_premium"], expected, rtol=1e-12, atol=0)
    require(same, "The scores differ from the run's own prices.")
    plain, own = alternate(partial(read_and_write, path, priced, form), ours)
    print(f"{form:<8} score {own:.2f} s, read and write {plain:.2f} s: ratio {own / plain:.2f}")


def main(rows: int = 1_000_000) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, market = Path(name), simulate_market(TRAINING_QUOTES)
        book, store = market.write(folder, "parquet"), folder / "store"
        call(COMMAND, "run", book, "--store", store)
        run = Store(store).run("latest")
        drawn = np.random.default_rng(0).integers(0, TRAINING_QUOTES, rows)
        risks = market.quotes.select("quote_id", *run.start.settings["factors"])[drawn]
        print(f"{rows:,} risks, {risks.width} columns")
        for form in FORMATS:
            measure(folder, form, risks, run.table("prices")["pure_premium"].gather(drawn))
