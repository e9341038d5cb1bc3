"""From a run's stored tables to the price of a risk. `prices` and `score` both come here."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import polars as pl

from insurance_assets.prepare.levels import Coding
from insurance_assets.tariff.rating import Rating, Rows

PERCENTILE = 0.995
_ROWS_AT_ONCE = 2**15  # few enough for the intermediate arrays to stay in cache
# With fewer claims expected than this, the percentile is a year without a claim.
_FEWEST_CLAIMS = -np.log(PERCENTILE)
# The percentile is tabulated against the log of the expected claims beyond that number.
_GRID = np.arange(-24, 18, 1 / 64)


class Tables(Protocol):
    """A finished run, or a stage's inputs."""

    def table(self, key: str, /, detail: str | None = None) -> pl.DataFrame: ...

    def headlines(self, key: str, /) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class Model:
    """One response's mean and dispersion, for capped cost, and the loading for the rest."""

    mean: Rating
    dispersion: Rating
    fitted_rate: float
    large_loss_loading: float
    base_dispersion: float
    power: float

    @classmethod
    def read(cls, run: Tables, response: str, large_loss_loading: float) -> Self:
        mean, spread = f"{response}/relativities", f"{response}/dispersion"
        rate, found = run.headlines(mean)["base_rate"], run.headlines(spread)
        dispersion, power = found["base_dispersion"], found["power"]
        loading = 1.0 if response == "frequency" else large_loss_loading
        return cls(
            mean=Rating.of(rate * loading, run.table(mean), "tariff"),
            # The loading scales the whole distribution, so it scales the variance by its square.
            dispersion=Rating.of(dispersion * loading ** (2 - power), run.table(spread), "fitted"),
            fitted_rate=rate,
            large_loss_loading=loading,
            base_dispersion=dispersion,
            power=power,
        )

    @property
    def base_rate(self) -> float:
        return self.mean.base

    def variance(self, rows: Rows, mean: np.ndarray) -> np.ndarray:
        return self.dispersion(rows) * mean**self.power


@dataclass(frozen=True)
class Tariff:
    """`curve` is the log of the percentile over the mean, on the grid; None without a cost."""

    models: Mapping[str, Model]
    risk_loading: float
    curve: np.ndarray | None

    @classmethod
    def build(
        cls, run: Tables, responses: tuple[str, ...], large_loss_loading: float, risk_loading: float
    ) -> Self:
        from insurance_assets.stats.dispersion.predictive import quantile

        models = {r: Model.read(run, r, large_loss_loading) for r in responses}
        if not has_cost(responses):
            return cls(models, risk_loading, None)
        power = _cost_power(models)
        dispersion = 1 / ((2 - power) * (_FEWEST_CLAIMS + np.exp(_GRID)))
        percentile = quantile("tweedie", PERCENTILE, 1.0, dispersion, power=power)
        return cls(models, risk_loading, np.log(np.maximum(percentile, 1e-300)))

    @classmethod
    def read(cls, run: Tables) -> Self:
        """The tariff that a run's `prices` were made with."""
        loadings = run.table("prices", "base_rates").select("response", "large_loss_loading")
        models = {r: Model.read(run, r, loading) for r, loading in loadings.rows()}
        curve = run.table("prices", "curve").to_series() if has_cost(tuple(models)) else None
        risk_loading = run.headlines("prices")["risk_loading"]
        return cls(models, risk_loading, None if curve is None else curve.to_numpy())

    def price(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One year's figures for rows with `factor.` and `value.` columns.

        A row that is far outside the data can come to zero or infinity: see `unpriceable`.
        """
        slices = rows.select(r"^(factor|value)\..*$").iter_slices(_ROWS_AT_ONCE)
        with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
            return pl.concat(threads.map(self._price, map(Rows, slices)))

    @np.errstate(all="ignore")
    def _price(self, rows: Rows) -> pl.DataFrame:
        means = {response: model.mean(rows) for response, model in self.models.items()}
        if self.curve is None:
            return pl.DataFrame(means)
        if "pure_premium" in means:
            cost = means["pure_premium"]
            variance = self.models["pure_premium"].variance(rows, cost)
        else:
            count, size = means["frequency"], means["severity"]
            cost = count * size
            variance = count * self.models["severity"].variance(rows, size)
            variance += size**2 * self.models["frequency"].variance(rows, count)
        # A Tweedie's percentile over its mean depends only on its expected number of claims.
        claims = cost**2 / (variance * (2 - _cost_power(self.models)))
        return pl.DataFrame(
            means
            | {
                "pure_premium": cost,
                "variance": variance,
                "premium": cost + self.risk_loading * np.sqrt(variance),
                "percentile_99_5": cost * _look_up(self.curve, claims),
            }
        )


def unpriceable(prices: pl.DataFrame) -> pl.Series:
    """The places of the rows whose figures overflowed, or whose mean vanished."""
    means = pl.col("^(frequency|severity|pure_premium)$")
    return (
        prices.select(pl.any_horizontal(~pl.all().is_finite(), means == 0)).to_series().arg_true()
    )


def read_coding(run: Tables) -> Coding:
    return Coding(*(run.table("factor_levels", detail) for detail in (None, "bins", "members")))


def has_cost(responses: tuple[str, ...]) -> bool:
    """Whether these models give a year's cost."""
    return "pure_premium" in responses or {"frequency", "severity"} <= set(responses)


def _cost_power(models: Mapping[str, Model]) -> float:
    """The Tweedie model's power, else that of a Poisson number of the base level's claims."""
    if "pure_premium" in models:
        return models["pure_premium"].power
    shape = np.clip(1 / models["severity"].base_dispersion, 0.02, 50)
    return float((shape + 2) / (shape + 1))


def _look_up(curve: np.ndarray, claims: np.ndarray) -> np.ndarray:
    """Interpolate on the even grid, which needs no search and is the same for every batch."""
    beyond = claims - _FEWEST_CLAIMS
    place = np.log(np.fmax(beyond, np.exp(_GRID[0])))
    place = np.minimum((place - _GRID[0]) / (_GRID[1] - _GRID[0]), len(_GRID) - 1)
    index = np.minimum(place.astype(np.intp), len(_GRID) - 2)
    return np.exp(curve[index] + (place - index) * np.diff(curve)[index]) * (beyond > 0)
