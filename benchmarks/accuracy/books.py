"""The public books, split into rows to fit on and rows to judge by."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from scipy import special

_MOST_CLAIMS = 5  # the published cleaning takes a policy with more for a data error
_BELGIAN_FOLDS = 5


@dataclass(frozen=True)
class Split:
    """Rows with `claims`, `exposure` and the factors, which are given as a book file gives them."""

    name: str
    factors: Mapping[str, str | dict]
    training: pl.DataFrame
    test: pl.DataFrame

    def of_kind(self, kind: str) -> list[str]:
        return [name for name, factor in self.factors.items() if factor == kind]

    @property
    def coordinates(self) -> list[str]:
        placed = (f["coordinates"] for f in self.factors.values() if isinstance(f, dict))
        return [name for pair in placed for name in pair]

    def deviance(self, rate: np.ndarray) -> float:
        """The test rows' mean Poisson deviance, times 100 as it is published."""
        claims, exposure = self.test["claims", "exposure"].to_numpy().T
        return float(200 * special.kl_div(claims, rate * exposure).mean())


def _read(name: str) -> pl.DataFrame:
    return pl.read_parquet(Path(os.environ["INSURANCE_ASSETS_PUBLIC_DATA"], f"{name}.parquet"))


def french() -> Iterator[Split]:
    """freMTPL2, cleaned and split as by Wüthrich and Merz (2023)."""
    policy = pl.col("IDpol").cast(pl.Float64).cast(pl.Int64)
    counts = _read("freMTPL2sev").group_by(policy).len("claims")
    labels = ["Area", "VehBrand", "VehGas", "Region"]
    numbers = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
    rows = (
        _read("freMTPL2freq")
        .select(policy, pl.col(labels).cast(pl.String), *numbers, exposure="Exposure")
        .join(counts, "IDpol", "left", maintain_order="left")
        .with_columns(pl.col("claims").fill_null(0), pl.col("exposure").clip(upper_bound=1))
        .filter(pl.col("claims") <= _MOST_CLAIMS)
        .rename({"IDpol": "id"})
    )
    tested = pl.col("id").is_in(_read("freMTPL2test").select(policy).to_series().implode())
    factors = dict.fromkeys(labels, "categorical") | dict.fromkeys(numbers, "ordered")
    yield Split("freMTPL2", factors, rows.filter(~tested), rows.filter(tested))


def belgian() -> Iterator[Split]:
    """beMTPL97, with each fifth held out in turn."""
    labels = ["coverage", "sex", "fuel", "use", "fleet"]
    numbers = ["ageph", "bm", "power", "agec"]
    rows = _read("beMTPL97").select(
        "id",
        pl.col(*labels, "postcode").cast(pl.String),
        *numbers,
        "long",
        "lat",
        claims="nclaims",
        exposure="expo",
    )
    factors = dict.fromkeys(labels, "categorical") | dict.fromkeys(numbers, "ordered")
    postcode = {"postcode": {"kind": "credibility", "coordinates": ["long", "lat"]}}
    folds = np.random.default_rng(0).integers(0, 25, rows.height) // _BELGIAN_FOLDS
    for k in range(_BELGIAN_FOLDS):
        training, test = rows.filter(folds != k), rows.filter(folds == k)
        yield Split(f"beMTPL97, fold {k + 1}", factors | postcode, training, test)
