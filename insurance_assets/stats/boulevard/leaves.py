"""Random trees whose leaves do not depend on the response, and what they average to.

A tree splits with probability q. With c the bins' weights, H[i, j] is the expectation of
1(i and j share a leaf)/(the leaf's weight), so the average tree maps bin totals r to Hr.
"""

from dataclasses import dataclass

import numpy as np

from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.kernels import compiled
from insurance_assets.stats.glm.sandwich import invert

# Missing values are a leaf of their own all but always, which keeps a bin with no claims finite.
_MISSING_APART = 0.999

# A leaf at the end of a range averages over one side only, which flattens a slope just where the
# young drivers are. Within this share of either end, the odds of a cut rise towards the end.
_EDGE_SHARE = 0.25
_FEWEST_CUTS = 10  # on average. Fewer flatten a curve that the data is too thin to show


@dataclass(frozen=True)
class Cuts:
    """Ordered bins: each boundary is cut on its own. A last bin may hold the missing values."""

    size: int
    has_missing: bool = False

    @property
    def coarse(self) -> float:
        """The q of the broadest leaves allowed."""
        return min(0.5, _FEWEST_CUTS / max(self.size - 1, 1))

    def _chances(self, q: float) -> Vector:
        ranked = self.size - self.has_missing
        from_end = np.minimum(np.arange(1, self.size), np.abs(ranked - np.arange(1, self.size)))
        odds = q / (1 - q) * np.maximum(_EDGE_SHARE * ranked / np.maximum(from_end, 1), 1)
        chances = odds / (1 + odds)
        if self.has_missing:
            chances[-1:] = _MISSING_APART
        return chances

    def expected(self, weight: Vector, q: float) -> Matrix:
        return _shared_leaves(_leaf_chances(self._chances(q)), weight)

    def draw(self, rng: np.random.Generator, q: float) -> Index:
        return np.concatenate([[0], np.cumsum(rng.random(self.size - 1) < self._chances(q))])

    def enumerate(self, q: float) -> tuple[Matrix, Vector]:
        """Every possible leaf as a row of zeros and ones, and its probability."""
        first, last = np.triu_indices(self.size)
        bins = np.arange(self.size)
        members = (first[:, None] <= bins) & (bins <= last[:, None])
        return members.astype(float), _leaf_chances(self._chances(q))[first, last]


@compiled
def _leaf_chances(cut: Vector) -> Matrix:
    """[l, r] is the probability that bins l to r are a leaf, given each boundary's of a cut."""
    size = len(cut) + 1
    chances = np.zeros((size, size))
    for first in range(size):
        unbroken = cut[first - 1] if first else 1.0
        for last in range(first, size):
            ends = cut[last] if last < size - 1 else 1.0
            chances[first, last] = unbroken * ends
            unbroken *= 1 - ends
            if unbroken < 1e-100:  # subnormal numbers would slow all that follows
                break
    return chances


@compiled
def _shared_leaves(chances: Matrix, weight: Vector) -> Matrix:
    """H. Bins i ≤ j share the leaves that start at or before i and end at or after j."""
    size = len(weight)
    shared = np.zeros((size, size))
    for i in range(size):
        held, starting_here = np.cumsum(weight[i:]), 0.0
        for j in range(size - 1, i - 1, -1):
            starting_here += chances[i, j] / held[j - i]
            shared[i, j] = shared[j, i] = starting_here + (shared[i - 1, j] if i else 0.0)
    return shared


@dataclass(frozen=True)
class Levels:
    """Unordered levels, which must be exchangeable: a tree parts all of them or none."""

    size: int
    coarse = 0.5

    def expected(self, weight: Vector, q: float) -> Matrix:
        return np.diag(q / weight) + (1 - q) / weight.sum()

    def draw(self, rng: np.random.Generator, q: float) -> Index:
        return np.arange(self.size) * (rng.random() < q)

    def enumerate(self, q: float) -> tuple[Matrix, Vector]:
        members = np.vstack([np.eye(self.size), np.ones(self.size)])
        return members, np.append(np.full(self.size, q), 1 - q)


@dataclass(frozen=True)
class Rectangles:
    """A pair of factors, split independently. `cells` are those with data, counted row by row."""

    first: Cuts | Levels
    second: Cuts | Levels
    cells: Index
    coarse = 0.4

    def expected(self, weight: Vector, q: float) -> Matrix:
        (a, chance_a), (b, chance_b) = self.first.enumerate(q), self.second.enumerate(q)
        members = np.kron(a, b)[:, self.cells]
        held = members @ weight
        return (members.T * (np.kron(chance_a, chance_b) / np.where(held > 0, held, 1))) @ members

    def draw(self, rng: np.random.Generator, q: float) -> Index:
        a, b = self.first.draw(rng, q), self.second.draw(rng, q)
        return np.unique(
            (a[:, None] * self.second.size + b).ravel()[self.cells], return_inverse=True
        )[1]


Trees = Cuts | Levels | Rectangles


def roughness(trees: Trees, weight: Vector, q: float) -> Matrix:
    """P = H⁻¹ − diag(c). Boosting stops where f = H(cf + score), that is, where Pf = score."""
    if isinstance(trees, Levels):
        return (1 - q) / q * (np.diag(weight) - np.outer(weight, weight) / weight.sum())
    return invert(trees.expected(weight, q)) - np.diag(weight)
