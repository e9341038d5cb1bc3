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
def cross_tabulate(
    codes: Index, others: Index, dense: Matrix, weight: Vector, table: Matrix, mixed: Matrix
) -> None:
    """Add each row's weight to `table` at each pair of a level and another's, and to `mixed` its
    weighted dense columns at each level.

    Where `others` has no rows, the pairs are among `codes`, and fill the upper triangle.
    """
    among = len(others) == 0
    others = codes if among else others
    for i in range(codes.shape[0]):
        w = weight[i]
        for g in range(codes.shape[1]):
            level = codes[i, g]
            for h in range(g if among else 0, others.shape[1]):
                table[level, others[i, h]] += w
            for k in range(dense.shape[1]):
                mixed[level, k] += w * dense[i, k]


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


def grouped(clusters: Index) -> tuple[Index, Index]:
    """The rows in stable order of cluster, and where each cluster starts there, then the end."""
    order = np.empty(len(clusters), np.int32)
    starts = np.zeros(int(clusters.max(initial=0)) + 2, np.int32)
    _counting_sort(np.require(clusters, np.int32, ["C", "W"]), order, starts)
    return order, starts


@compiled
def _counting_sort(clusters: Index, order: Index, starts: Index) -> None:
    for cluster in clusters:
        starts[cluster] += 1
    for cluster in range(1, len(starts)):
        starts[cluster] += starts[cluster - 1]
    for i in range(len(clusters) - 1, -1, -1):
        starts[clusters[i]] -= 1
        order[starts[clusters[i]]] = i


@compiled
def cluster_outer(
    codes: Index, dense: Matrix, score: Vector, order: Index, starts: Index, size: int
) -> Matrix:
    """The sum of outer products of each cluster's score totals, over levels and dense columns.

    Each product off the diagonal is on one side of it alone.
    """
    width = size + dense.shape[1]
    table = np.zeros((width, width))
    totals = np.zeros(width)
    seen_in = np.full(size, -1)
    touched = np.arange(width - 1, -1, -1)  # the dense columns come first and always stay
    for cluster in range(len(starts) - 1):
        count = dense.shape[1]
        for place in range(starts[cluster], starts[cluster + 1]):
            i = order[place]
            for g in range(codes.shape[1]):
                level = codes[i, g]
                if seen_in[level] != cluster:
                    seen_in[level] = cluster
                    touched[count] = level
                    count += 1
                totals[level] += score[i]
            for k in range(dense.shape[1]):
                totals[size + k] += score[i] * dense[i, k]
        for a in range(count):
            for b in range(a, count):
                table[touched[a], touched[b]] += totals[touched[a]] * totals[touched[b]]
            totals[touched[a]] = 0.0
    return table
