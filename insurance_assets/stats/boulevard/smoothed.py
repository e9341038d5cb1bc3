"""Inference on a fit that was smoothed by a penalty P: its covariance, and tests of flatness."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.boulevard.smoothing import Block
from insurance_assets.stats.glm.sample import Linearised, Sample
from insurance_assets.stats.glm.sandwich import invert

_ALLOWANCE = 0.3  # the share of φP that is added to Ω for smoothing bias
_BEYOND_DOUBT = 1e-6  # a p-value too small to be worth another pass over the rows
_NO_EFFECT = 1e-9  # what rounding leaves of a pair that is wholly additive


@dataclass(frozen=True)
class Smoothed:
    """The model linearised at `coef`, with (G + P)⁻¹, Ω and the allowance for smoothing bias."""

    at: Linearised
    coef: Vector
    penalty: Matrix
    bread: Matrix
    meat: Matrix
    allowance: Matrix

    @classmethod
    def of(cls, sample: Sample, coef: Vector, penalty: Matrix) -> Self:
        at = sample.linearise(sample.design, coef)
        bread = invert(at.gram + penalty)
        meat = at.meat(bread)
        return cls(at, coef, penalty, bread, meat.matrix, _ALLOWANCE * meat.dispersion * penalty)

    @property
    def covariance(self) -> Matrix:
        return self.bread @ (self.meat + self.allowance) @ self.bread

    def test_flatness(self, block: Block, to_effect: Matrix) -> float:
        """The p-value that a component is flat.

        At the fit, a bin with chance claims also has more weight, and a thin book's noise is
        flagged 9% of the time. So the test is repeated with the component flat, as a score
        test, and the larger p-value stands.
        """
        own = block.positions
        if not len(own) or np.abs(to_effect[:, own]).max() < _NO_EFFECT:
            return np.nan
        p_value = self._p_value(block, to_effect)
        if p_value < _BEYOND_DOUBT:
            return p_value
        flat = self.coef.copy()
        flat[0] += block.weight[1:] @ flat[own] / block.weight.sum()
        flat[own] = 0
        return max(p_value, self.of(self.at.sample, flat, self.penalty)._p_value(block, to_effect))

    def _p_value(self, block: Block, to_effect: Matrix) -> float:
        """A q chosen from the data would make noise look significant, so a few broad leaves are
        fitted instead. Their weighted sum of squares is a sum of scaled χ²s, whose tail comes from
        the χ² with the same three moments.
        """
        own, at = block.positions, self.at
        statistic = at.gram @ self.coef + at.design.rmatvec(at.score)
        information, share = block.given_the_rest(self.bread)
        smoother = invert(information + replace(block, q=block.trees.coarse).penalty)
        weight = np.diagonal(at.gram)[own]
        weight = np.append(max(at.gram[0, 0] - weight.sum(), 0), weight)
        reading = np.sqrt(weight)[:, None] * to_effect[:, own] @ smoother
        noise = share @ (self.meat + self.allowance) @ share.T - self.allowance[np.ix_(own, own)]
        spread = np.linalg.eigvalsh(reading @ noise @ reading.T)
        if spread[-1] <= 0:
            return np.nan
        observed = np.sum((reading @ share @ statistic) ** 2) / spread[-1]
        first, second, third = (np.sum((spread / spread[-1]) ** k) for k in (1, 2, 3))
        df = second**3 / third**2
        return float(special.chdtrc(df, max(df + (observed - first) * np.sqrt(df / second), 0)))
