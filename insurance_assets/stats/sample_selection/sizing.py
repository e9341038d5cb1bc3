"""How large a price test must be to measure θ, from a book's own volumes.

Half of the quotes are loaded and half are discounted, which moves the buying index a by ±d. θ is
measured by the gap that this opens in m(a), so with c claims expected of an episode's buyer,

    1 / Var(θ) = Σ c · [m(a − d) − m(a + d)]² · Φ(a − d)Φ(a + d) / (2φ[Φ(a − d) + Φ(a + d)]).

It is taken at θ = 0. The test alone would show how customers respond, so d comes from an assumed
elasticity of conversion.
"""

import numpy as np
from scipy.special import ndtr

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.losses import mills


def theta_error(index: Vector, claims: float, change: float, elasticity: float) -> float:
    """θ's standard error, had a test run on all of these quotes.

    Parameters
    ----------
    index
        Each episode's a.
    claims
        The number of claims that its buyers had, over their dispersion φ.
    change
        The test's arms are the price times and over 1 + `change`.
    elasticity
        The slope of log conversion in log price.
    """
    chance = ndtr(index)
    move = elasticity * chance.sum() / (chance @ mills(index)) * np.log1p(change)
    low, high = ndtr(index - move), ndtr(index + move)
    gap = mills(index - move) - mills(index + move)
    information = gap**2 @ (low * high / np.maximum(low + high, 1e-300)) / 2
    return float((claims / chance.sum() * information) ** -0.5)
