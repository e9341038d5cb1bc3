"""Reading a clean CSV, against polars.read_csv with its types given.

Our time covers all that the quotes asset does to a file: hashing it, finding its dialect,
checking each row's width, and typing and checking each cell.
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.timing import alternate, require
from insurance_assets.book import Book
from insurance_assets.ingest.source import read_source


def quotes(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)

    def labels(prefix: str, levels: int) -> pl.Series:
        return pl.Series([f"{prefix}{i}" for i in range(levels)]).gather(
            rng.integers(0, levels, rows)
        )

    bound = rng.random(rows) < 0.3
    return pl.DataFrame(
        {
            "quote_id": "Q" + pl.Series(np.arange(rows)).cast(pl.String).str.zfill(8),
            "quote_date": pl.Series(rng.integers(19_000, 20_000, rows), dtype=pl.Int32).cast(
                pl.Date
            ),
            "bound": bound.astype(int),
            "exposure": (bound * rng.uniform(0.1, 1, rows)).round(4),
            "premium": rng.lognormal(6, 0.4, rows).round(2),
            "claim_count": bound * rng.poisson(0.1, rows),
            "region": labels("region ", 12),
            "channel": labels("channel ", 3),
            "cover": labels("cover ", 3),
            "driver_age": rng.integers(18, 90, rows),
            "vehicle_age": rng.integers(0, 25, rows),
            "vehicle_value": rng.lognormal(9.3, 0.6, rows).astype(int),
        }
    )


def book(folder: Path) -> Book:
    roles = {"id": "quote_id", "date": "quote_date", "price": "premium"}
    roles |= {name: name for name in ("bound", "exposure", "claim_count")}
    factors = dict.fromkeys(["region", "channel", "cover"], "categorical")
    factors |= {"driver_age": "ordered", "vehicle_age": "ordered", "vehicle_value": "linear"}
    settings = {"quotes": {"path": "quotes.csv", **roles}, "factors": factors, "folder": folder}
    return Book.model_validate({"name": "reading", **settings})


def main(rows: int = 5_000_000) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, written = Path(name), quotes(rows)
        written.write_csv(folder / "quotes.csv")
        readers = (
            lambda: pl.read_csv(folder / "quotes.csv", schema=written.schema),
            lambda: read_source(book(folder), "quotes").table,
        )
        for read in readers:
            same = read().select(written.columns).cast(dict(written.schema)).equals(written)
            require(same, "A reader did not return what was written.")
        plain, own = alternate(*readers)
    print(
        f"{rows:,} rows, {written.width} columns: {own:.2f} s, polars.read_csv {plain:.2f} s: "
        f"ratio {own / plain:.2f}"
    )
