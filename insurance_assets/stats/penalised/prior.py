"""A prior that keeps a thin level near the level that it is measured against.

Cross-validation cannot see a level of one claim: no fold both fits it and judges it. So each term
has a ridge worth k(1 − n/100) claims, with n the claims that its volume leads one to expect. A
level then moves about n/(n + k) of the way to its own experience, as in Bühlmann's credibility,
and one with a hundred claims is left to the cross-validated penalty alone.
"""

import numpy as np

from insurance_assets.stats.arrays import Vector, sum_by
from insurance_assets.stats.design.terms import MISSING, Factor
from insurance_assets.stats.glm.sample import Sample

# A standard deviation of 1/√10 on the log scale: 19 relativities in 20 lie from 0.54 to 1.86.
PRIOR_CLAIMS = 10.0
_THICK = 100.0  # claims: such a level is known to within a fifth from its own experience


def claim_information(sample: Sample) -> tuple[float, float]:
    """The curvature of half the deviance in the intercept, and what one claim is worth of it.

    A claim is worth the dispersion where that is more, so that where costs vary widely it takes
    more of them to move a price.
    """
    weight, power = sample.fit_weight, sample.power
    mean = float(np.average(sample.y, weights=weight))
    information = float(weight.sum() * mean ** (2 - power))
    if not information > 0:
        return 1.0, 1.0
    if power == 1:
        return information, information / float(sample.weight @ sample.y)
    if power == 2:
        claims = sample.weight.sum()
    else:
        claims = np.count_nonzero(sample.y) if sample.counts is None else sample.counts.sum()
    pearson = weight @ (sample.y - mean) ** 2 / mean**power / len(sample)
    return information, float(max(information / max(claims, 1), pearson))


def prior_ridge(expected: Vector, claims: float = PRIOR_CLAIMS) -> Vector:
    """The prior's worth in claims, for levels that are expected to have so many."""
    return claims * np.maximum(1 - expected / _THICK, 0)


def thin_level_ridge(sample: Sample, claims: float = PRIOR_CLAIMS) -> Vector:
    """Each step-coded term's ridge, in the units of half the deviance."""
    terms = sample.terms
    if not claims:
        return np.zeros(len(terms))
    information, one_claim = claim_information(sample)
    expected = sample.fit_weight * (information / one_claim / sample.fit_weight.sum())
    volume, reach = sample.design.rmatvec(expected), np.ones(len(terms))
    for f in terms.features:
        own, column = terms.by_factor[f.name], sample.columns[f.name]
        if isinstance(f, Factor):
            by_level = sum_by(column, expected, len(f.levels))
            volume[own] = np.minimum(by_level[f.others], by_level[_references(f)])
            continue
        low, high = np.fmin.reduce(column), np.fmax.reduce(column)
        at_low, at_high = column == low, column == high
        is_flag = np.all(at_low | at_high | np.isnan(column))  # a level, written as a number
        volume[own[0]] = min(expected @ at_low, expected @ at_high) if is_flag else np.inf
        reach[own[0]] = np.nan_to_num((high - low) / f.scale)
    for pair, name in zip(
        terms.interactions, list(terms.by_factor)[len(terms.features) :], strict=True
    ):
        if not all(isinstance(terms.feature(each), Factor) for each in pair):
            volume[terms.by_factor[name]] = np.inf  # slopes, which rest on all their rows
    return one_claim * prior_ridge(volume, claims) * reach**2 * terms.penalised


def _references(f: Factor) -> list[int]:
    """For each term, the level that it is a step from."""
    ranked = len(f.levels) - (f.levels[-1] == MISSING)
    stepped = f.ordered and f.base < ranked
    return [k + (1 if k < f.base else -1) if stepped and k < ranked else f.base for k in f.others]
