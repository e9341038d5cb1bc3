"""How far a mean could move if the odds of selection were off by a factor of up to Γ.

The unseen rows are then the seen ones, each reweighted by between 1/Γ and Γ with the total kept.
The mean is highest with Γ on outcomes above their Γ/(1 + Γ) quantile Q, and 1/Γ on the rest:

    upper = estimate + Σ c (Γ^sign(Y − Q) − 1)(Y − Q),

where c is the share of the mean that a row's unseen twins make up, (1 − π)/(nπ). Q is found within
strata of like rows. The bound is sharp given the strata, and coarser strata only widen it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Vector, sum_by
from insurance_assets.stats.tally import binned, quantiles

GAMMAS = (1.0, 1.5, 2.0, 3.0)

_ROWS_A_STRATUM = 200
_MOST_STRATA = 20


def strata_of(predicted: Vector) -> Index:
    """Groups of equal size, by the predicted outcome."""
    count = np.clip(len(predicted) // _ROWS_A_STRATUM, 1, _MOST_STRATA)
    return binned(predicted, quantiles(predicted, np.arange(1, count) / count))


@dataclass(frozen=True)
class Unseen:
    """The part Σcy of an estimate that rests on unseen rows, sorted by stratum and outcome."""

    y: Vector
    share: Vector
    stratum: Index
    order: Index

    @classmethod
    def of(cls, y: Vector | Mask, share: Vector, strata: Index) -> Self:
        """A share may be negative, as in a slope: there a low outcome raises the estimate."""
        signed = np.multiply(np.where(share < 0, -1.0, 1.0), y, dtype=float)
        strata = 2 * strata + (share < 0)
        order = np.lexsort((signed, strata.astype(np.uint8)))
        return cls(signed[order], np.abs(share)[order], strata[order], order)

    @classmethod
    def of_flags(cls, y: Vector | Mask, share: Vector, strata: Index) -> Self:
        """The same totals for an outcome of yes or no, from a row for each kind of row."""
        shares = sum_by(4 * strata + np.uint8(2) * (share < 0) + y.astype(bool), share)
        kinds = np.flatnonzero(shares)
        return cls.of(kinds % 2 == 1, shares[kinds], kinds // 4)

    def reach(self, gamma: float) -> tuple[Vector, Vector]:
        """Each row's part in the furthest move down, and in the furthest move up."""
        below = self.y - self._quantile(1 / (1 + gamma))
        above = self.y - self._quantile(gamma / (1 + gamma))
        down, up = np.empty((2, len(self.y)))
        down[self.order] = self.share * below * np.where(below < 0, gamma - 1, 1 / gamma - 1)
        up[self.order] = self.share * above * np.where(above > 0, gamma - 1, 1 / gamma - 1)
        return down, up

    def _quantile(self, level: float) -> Vector:
        """Of each row's stratum, weighted by the shares."""
        sizes = np.bincount(self.stratum)
        sizes = sizes[sizes > 0]
        stops = np.cumsum(sizes)
        found = []
        for start, stop in zip(stops - sizes, stops, strict=True):
            running = np.cumsum(self.share[start:stop])
            found.append(self.y[start + np.searchsorted(running, level * running[-1])])
        return np.repeat(found, sizes)
