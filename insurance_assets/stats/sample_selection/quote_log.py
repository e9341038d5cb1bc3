"""A quote log as arrays: all that the model of buying, and its checks, read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design.terms import Columns, Factor, Feature, Terms

TIME = "(time)"
"""The name of the linear trend that goes with review periods."""

LEVEL = 0.01
"""Of each test of the model's assumptions: five of them then disturb one sound book in twenty."""


@dataclass(frozen=True)
class Taken(Mapping[str, np.ndarray]):
    """Some rows of each column, gathered when it is asked for, so that they are not held twice."""

    columns: Columns
    rows: Index

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name][self.rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


@dataclass(frozen=True)
class QuoteLog:
    """The quotes from which the market is estimated.

    Attributes
    ----------
    terms
        The rating factors and their interactions.
    instruments
        What moves the sale and not the risk.
    columns
        Codes and values for both.
    bound
        Whether each quote was bought.
    customers
        Each quote's customer, if they are known.
    shoppers
        The same, with a customer's risks told apart.
    day
        Each quote's date in days, NaN where it is missing.
    episode_days
        The longest gap within an episode; 0 takes each quote alone.
    periods
        Each quote's review period.
    price_test
        The instrument that is the log of a multiplier on the price.
    """

    terms: Terms
    instruments: tuple[Feature, ...]
    columns: Columns
    bound: Mask
    customers: Index | None = None
    shoppers: Index | None = None
    day: Vector | None = None
    episode_days: int = 0
    periods: Index | None = None
    price_test: str | None = None

    def __len__(self) -> int:
        return len(self.bound)

    @property
    def factors(self) -> list[Factor]:
        """The rating factors that have more than one level."""
        return [f for f in self.terms.features if isinstance(f, Factor) and len(f.levels) > 1]

    def take(self, rows: Index) -> Self:
        """These rows, given in order."""
        if len(rows) == len(self):
            return self

        def some(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[rows]

        customers = some(self.customers)
        return replace(
            self,
            columns=Taken(self.columns, rows),
            bound=self.bound[rows],
            customers=customers,
            shoppers=customers if self.shoppers is self.customers else some(self.shoppers),
            day=some(self.day),
            periods=some(self.periods),
        )

    def time(self) -> Vector:
        """The mean date of each quote's review period; without dates, its place among them."""
        assert self.periods is not None
        if self.day is None or np.isnan(self.day).all():
            return self.periods.astype(float)
        day = np.nan_to_num(self.day, nan=float(np.nanmean(self.day)))
        quotes = np.bincount(self.periods)
        return (np.bincount(self.periods, day) / np.maximum(quotes, 1))[self.periods]
