"""Names for arrays. n is the number of rows and p the number of terms, the intercept first."""

import numpy as np
from numpy.typing import NDArray

from insurance_assets.stats import blocks

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Index = NDArray[np.integer]
Mask = NDArray[np.bool_]


def sum_by(codes: Index, values: Vector | Mask | None = None, size: int = 0) -> Vector:
    """The total of the values at each code or, without values, the number of rows."""

    def totals(rows: slice) -> Vector:
        weights = None if values is None else values[rows]
        return np.bincount(codes[rows], weights, size).astype(float, copy=False)

    if len(codes) < 2 * blocks.ROWS:
        return totals(slice(None))
    size = max(size, int(codes.max()) + 1)
    return blocks.summed(totals, blocks.split(len(codes), len(codes) // max(blocks.ROWS, 8 * size)))
