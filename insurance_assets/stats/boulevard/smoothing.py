"""How often Boulevard's trees cut: each component's q, chosen from the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from insurance_assets.progress import phase
from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.boulevard.leaves import Trees, roughness
from insurance_assets.stats.glm.sample import Linearised
from insurance_assets.stats.glm.sandwich import invert

# REML's q predicts best, but leaves a bias where the curve bends most. Intervals that hold there
# need a rougher fit, so its odds are multiplied, and q never falls below the trees' `coarse`.
_ROUGHER = 2.5
# A few levels say little about q, and an effect that came out small by chance would be shrunk out
# of its own interval. So q starts from the top of its 95% interval, though doubt alone takes it
# no higher than this.
_MOST_FOR_DOUBT = 0.95
_PLAUSIBLE = special.chdtri(1, 0.05)
_CANDIDATES = special.expit(np.arange(-4.25, 7.0, 0.75))  # 1.4% to 99.8%, about doubling the odds


@dataclass(frozen=True)
class Block:
    """A component's place in the fit. Its first bin is the base, so P loses its first row."""

    trees: Trees
    positions: Index
    weight: Vector
    q: float

    @cached_property
    def penalty(self) -> Matrix:
        return roughness(self.trees, self.weight, self.q)[1:, 1:]

    def given_the_rest(self, bread: Matrix) -> tuple[Matrix, Matrix]:
        """Its information once the others are fitted, and the map from s to its share of s."""
        precision = invert(bread[np.ix_(self.positions, self.positions)])
        return precision - self.penalty, precision @ bread[self.positions]


def joint_penalty(blocks: list[Block]) -> Matrix:
    return linalg.block_diag(np.zeros((1, 1)), *(b.penalty for b in blocks if len(b.positions)))


@phase("choosing the smoothing")
def choose_smoothing(blocks: list[Block], at: Linearised, coef: Vector) -> list[Block]:
    """Each q by REML on the quadratic approximation, with the others held at the pilot's."""
    bread = invert(at.gram + joint_penalty(blocks))
    statistic = at.gram @ coef + at.design.rmatvec(at.score)
    statistic /= np.sqrt(at.meat(bread).dispersion or 1.0)
    return [_choose(block, bread, statistic) if len(block.positions) else block for block in blocks]


def _choose(block: Block, bread: Matrix, statistic: Vector) -> Block:
    information, share = block.given_the_rest(bread)
    pull = share @ statistic
    priors = np.array([replace(block, q=q).penalty for q in _CANDIDATES])
    posteriors = priors + information
    fit = np.linalg.solve(posteriors, pull) @ pull
    cost = np.linalg.slogdet(posteriors)[1] - np.linalg.slogdet(priors)[1]
    misfit = cost - fit
    rougher = special.expit(special.logit(_CANDIDATES) + np.log(_ROUGHER))
    doubted = min(rougher[misfit <= misfit.min() + _PLAUSIBLE].max(), _MOST_FOR_DOUBT)
    return replace(block, q=float(max(rougher[misfit.argmin()], doubted, block.trees.coarse)))
