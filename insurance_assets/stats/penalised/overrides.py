"""Relativities that replace fitted ones."""

from collections.abc import Mapping

import numpy as np

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.terms import MISSING, Factor


def overridden(
    factor: Factor, fitted: Vector, given: Mapping[str, float], direction: int = 0
) -> Vector:
    """A factor's log relativity at each level. If it is monotone, the other levels give way."""
    imposed = np.log([given.get(level, np.nan) for level in factor.levels])
    imposed[factor.base] = 0
    values = np.where(np.isnan(imposed), fitted, imposed)
    if direction:
        ranked = slice(len(values) - (factor.levels[-1] == MISSING))
        anchors = direction * imposed[ranked]
        floor, ceiling = np.fmax.accumulate(anchors), np.fmin.accumulate(anchors[::-1])[::-1]
        values[ranked] = direction * np.fmin(np.fmax(direction * values[ranked], floor), ceiling)
    return values
