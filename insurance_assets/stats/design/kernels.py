"""The loops over rows. `codes` is n × groups, and its entries index one shared table of levels."""

import numpy as np
from numba import njit

from insurance_assets.stats.arrays import Index, Matrix, Vector

compiled = njit(cache=True, nogil=True)


@compiled
def gather(codes: Index, effects: Vector, out: Vector) -> None:
    """Add each row's level effects to `out`."""
    for i in range(codes.shape[0]):
        total = out[i]
        for g in range(codes.shape[1]):
            total += effects[codes[i, g]]
        out[i] = total


@compiled
def level_sums(codes: Index, values: Vector, size: int) -> Vector:
    sums = np.zeros(size)
    for i in range(codes.shape[0]):
        value = values[i]
        for g in range(codes.shape[1]):
            sums[codes[i, g]] += value
    return sums


@compiled
def cross_tabulate(codes: Index, dense: Matrix, weight: Vector, size: int) -> tuple[Matrix, Matrix]:
    """Weighted sums for each pair of levels (upper triangle), and of each dense column by level."""
    table = np.zeros((size, size))
    mixed = np.zeros((size, dense.shape[1]))
    for i in range(codes.shape[0]):
        w = weight[i]
        for g in range(codes.shape[1]):
            level = codes[i, g]
            for h in range(g, codes.shape[1]):
                table[level, codes[i, h]] += w
            for k in range(dense.shape[1]):
                mixed[level, k] += w * dense[i, k]
    return table, mixed


@compiled
def gather_pairs(codes: Index, dense: Matrix, table: Matrix, mixed: Matrix, out: Vector) -> None:
    """Add each row's quadratic form to `out`: the transpose of `cross_tabulate`."""
    for i in range(codes.shape[0]):
        total = 0.0
        for g in range(codes.shape[1]):
            level = codes[i, g]
            total += table[level, level] / 2
            for h in range(g + 1, codes.shape[1]):
                total += table[level, codes[i, h]]
            for k in range(dense.shape[1]):
                total += mixed[level, k] * dense[i, k]
        out[i] += 2 * total


@compiled
def cluster_outer(
    codes: Index, dense: Matrix, score: Vector, order: Index, starts: Index, size: int
) -> Matrix:
    """The sum of outer products of each cluster's score totals, over levels and dense columns."""
    width = size + dense.shape[1]
    table = np.zeros((width, width))
    totals = np.zeros(width)
    seen_in = np.full(size, -1)
    touched = np.arange(width)[::-1].copy()  # the dense columns come first and always stay
    for cluster in range(len(starts) - 1):
        count = dense.shape[1]
        for i in order[starts[cluster] : starts[cluster + 1]]:
            for level in codes[i]:
                if seen_in[level] != cluster:
                    seen_in[level] = cluster
                    touched[count] = level
                    count += 1
                totals[level] += score[i]
            for k in range(dense.shape[1]):
                totals[size + k] += score[i] * dense[i, k]
        for a in touched[:count]:
            for b in touched[:count]:
                table[a, b] += totals[a] * totals[b]
        for a in touched[:count]:
            totals[a] = 0.0
    return table
