"""Shopping episodes: a customer who quotes many times makes one decision, and buys at most once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Vector, sum_by
from insurance_assets.stats.design.kernels import grouped


def find_episodes(shopper: Index, day: Vector, gap: int) -> Index:
    """Number each run of a shopper's quotes that has no gap of more than `gap` days.

    A quote whose day is NaN stands alone.
    """
    order, follows = in_sequence(shopper, day, gap)
    episode = np.empty(len(order), np.int32)
    episode[order] = np.cumsum(np.append(True, ~follows), dtype=np.int32) - 1
    return episode


def in_sequence(shopper: Index, day: Vector, gap: float) -> tuple[Index, Mask]:
    """The rows by shopper and day, and whether each next row is theirs too, within the gap."""
    order = np.argsort(day, kind="stable").astype(np.int32)  # one pass, if they are in order
    order = order[grouped(shopper[order])[0]]
    return order, (np.diff(shopper[order]) == 0) & (np.diff(day[order]) <= gap)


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
        offer = np.arange(len(episode), dtype=np.int32)
        shared = np.flatnonzero((np.bincount(episode) > 1)[episode])  # only these need sorting
        episode = np.unique(episode[shared], return_inverse=True)[1]
        day, sold = day[shared], np.flatnonzero(bound[shared])
        extra = np.setdiff1d(sold, sold[_first(episode[sold], day[sold])], assume_unique=True)
        episode[extra] = episode.max(initial=0) + 1 + np.arange(len(extra))
        offer[shared] = shared[_first(episode, day, -appeal[shared])[episode]]
        return cls(offer, len(extra))

    @cached_property
    def rows(self) -> Index:
        """The best offers, in order."""
        return self.offer[self.offer == np.arange(len(self.offer), dtype=self.offer.dtype)]

    @cached_property
    def share(self) -> Vector:
        """The part of its episode that each quote is."""
        return 1 / sum_by(self.offer)[self.offer]

    def sold(self, bound: Mask) -> Mask:
        """For each of `rows`, whether any quote of its episode bound."""
        sold = np.zeros(len(bound), bool)
        sold[self.offer[bound]] = True
        return sold[self.rows]


def _first(groups: Index, *keys: Vector) -> Index:
    """The position of each group's least row, by the last key first."""
    order = np.lexsort((*keys, groups))
    return order[np.diff(groups[order], prepend=-1) > 0]
