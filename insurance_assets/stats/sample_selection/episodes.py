"""Shopping episodes: a customer who quotes many times makes one decision, and buys at most once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Vector


def find_episodes(shopper: Index, day: Vector, gap: int) -> Index:
    """Number each run of a shopper's quotes that has no gap of more than `gap` days.

    A quote whose day is NaN stands alone.
    """
    order = np.lexsort((day, shopper))
    follows = (np.diff(shopper[order]) == 0) & (np.diff(day[order]) <= gap)
    episode = np.empty(len(order), np.intp)
    episode[order] = np.cumsum(np.append(True, ~follows)) - 1
    return episode


@dataclass(frozen=True)
class Decisions:
    """The chances to buy. Each is an episode, judged by its best offer.

    Attributes
    ----------
    offer
        For each quote, the position of the best offer in its episode.
    extra_sales
        How many bound quotes were not the first in their episode. Each is an episode of its own.
    by_first
        Whether the first offer has had to stand in for the best.
    """

    offer: Index
    extra_sales: int = 0
    by_first: bool = False

    @classmethod
    def of(cls, episode: Index, bound: Mask, day: Vector, appeal: Vector) -> Self:
        """The best offer has the most `appeal`; among equals, it is the earliest."""
        sold = np.flatnonzero(bound)
        extra = np.setdiff1d(sold, sold[_first(episode[sold], day[sold])], assume_unique=True)
        episode = episode.copy()
        episode[extra] = episode.max() + 1 + np.arange(len(extra))
        return cls(_first(episode, day, -appeal)[episode], len(extra))

    @cached_property
    def rows(self) -> Index:
        """The best offers, in order."""
        return np.flatnonzero(self.offer == np.arange(len(self.offer)))

    @cached_property
    def share(self) -> Vector:
        """The part of its episode that each quote is."""
        return 1 / np.bincount(self.offer)[self.offer]

    def sold(self, bound: Mask) -> Mask:
        """For each of `rows`, whether any quote of its episode bound."""
        return np.bincount(self.offer, bound, len(bound))[self.rows] > 0


def _first(groups: Index, *keys: Vector) -> Index:
    """The position of each group's least row, by the last key first."""
    order = np.lexsort((*keys, groups))
    return order[np.diff(groups[order], prepend=-1) > 0]
