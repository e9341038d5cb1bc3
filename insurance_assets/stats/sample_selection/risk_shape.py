"""The market's model if hidden risk is not normal.

At a conversion π = Φ(a), let buyers cost G(π) times what the model's other terms give, with

    log G = log[Φ(a + θ)/Φ(a)] + c·m(a + θ) + δ(1 − π).

The term in c frees θ again, and that in δ bends the curve. The data show G only at the conversions
seen, and the market is at π = 1, so there are two ways on:

- The curve carries on. Then G(1) = 1, and the other terms are the market's.
- It levels off. The last buyer in costs d(πG)/dπ. If everyone less keen costs the same, the market
  costs G·[1 + π(1 − π)·d log G/dπ]. That is the limit if risk moves one way with keenness, and
  is about right where a few keen buyers hold all of the hidden risk.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.terms import Number
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.glm.debias import Estimate, debias
from insurance_assets.stats.glm.losses import mills
from insurance_assets.stats.glm.sample import Sample


def fit_other_shapes(sample: Sample, correction: ControlFunction) -> tuple[Estimate, Estimate]:
    """The market's model if the curve carries on, and if it levels off at the median buyer.

    `correction` is on the sample's rows.
    """
    shift, theta, _ = correction.by_role()
    index, terms = correction.index + shift, sample.terms
    free = [*correction.theta_columns(), ndtr(-index)]
    columns = {f"(shape {k})": column for k, column in enumerate(free)}
    wider = replace(terms, features=(*terms.features, *map(Number, columns)))
    sample = replace(sample, terms=wider, columns={**sample.columns, **columns})
    found = debias(replace(sample, correction=_theta_held(correction))).estimate

    owners = np.array([term.factor for term in wider])
    kept = np.eye(len(wider))[~np.isin(owners, list(columns))]
    # θ's other columns are contrasts among segments, so this is for a segment with the mean θ.
    first, *_, last = (np.flatnonzero(owners == name)[0] for name in columns)
    level, slopes = _levelling(
        float(np.median(index)), float(np.mean(theta)), found.coef[[first, last]]
    )
    levelled = kept.copy()
    levelled[0, [first, last]] = slopes
    coef = kept @ found.coef
    onward = replace(found, terms=terms, coef=coef, covariance=kept @ found.covariance @ kept.T)
    raised = coef + level * np.eye(len(coef))[0]
    return onward, replace(onward, coef=raised, covariance=levelled @ found.covariance @ levelled.T)


def _theta_held(correction: ControlFunction) -> ControlFunction:
    """With no error in this response's θ, since c then carries all of it."""
    others = np.ones(len(correction.theta))
    others[correction.own] = 0
    periods = correction.periods
    return replace(
        correction,
        influence=correction.influence * others,
        gradient=correction.gradient * others[:, None],
        periods=periods and replace(periods, influence=periods.influence * others),
    )


def _levelling(index: float, theta: float, free: Vector) -> tuple[float, Vector]:
    """The log of G·[1 + π(1 − π)·d log G/dπ] at this a, and its slopes in `free`, (c, δ)."""
    chance = ndtr(index)
    own, shifted = mills(np.array([index, index + theta]))
    values = np.array([shifted, 1 - chance])
    # π·d/dπ is d/da over m(a), and m′(x) = −m(x)·(x + m(x)).
    rises = (1 - chance) * np.array([-shifted * (index + theta + shifted) / own, -chance])
    # Even if the last buyer in costs nothing, the market holds the buyers' own claims.
    factor = max(1 + (1 - chance) * (shifted / own - 1) + rises @ free, chance)
    level = log_ndtr(index + theta) - log_ndtr(index) + values @ free + np.log(factor)
    return float(level), values + rises / factor
