import numpy as np
import pytest

from insurance_assets.stats.design.matrix import Coded, Design


def random_design(seed):
    """A design, and the matrix that it stands for."""
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([7, 300, 4000]))
    blocks, columns = [], [np.ones((rows, 1))]
    for _ in range(rng.integers(0, 7)):
        if rng.random() < 0.3:
            blocks.append(rng.normal(size=rows))
            columns.append(blocks[-1][:, None])
        else:
            levels = rng.integers(1, 9)
            block = Coded(rng.integers(levels, size=rows), rng.normal(size=(levels, levels - 1)))
            blocks.append(block)
            columns.append(block.contrast[block.codes])
    return rng, Design.of(rows, blocks), np.hstack(columns)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_every_product_equals_that_of_the_explicit_matrix(seed):
    rng, design, x = random_design(seed)
    v, coef = rng.normal(size=len(x)), rng.normal(size=x.shape[1])
    close(design.matvec(coef), x @ coef)
    close(design.rmatvec(v), x.T @ v)
    close(design.gram(v), (x.T * v) @ x)
    close(design.quadratic(np.outer(coef, coef)), (x @ coef) ** 2)
    clusters = rng.integers(len(x) // 2, size=len(x))
    sums = np.zeros_like(x)
    np.add.at(sums, clusters, x * v[:, None])
    close(design.clustered_outer(v, clusters), sums.T @ sums)


@pytest.mark.parametrize("seed", range(10))
def test_rows_and_terms_can_be_picked_and_designs_crossed(seed):
    rng, design, x = random_design(seed)
    keep, rows = rng.random(x.shape[1]) < 0.6, rng.random(len(x)) < 0.7
    keep[0] = True
    v = rng.normal(size=rows.sum())
    part = design.take(rows)
    close(part.cross(part.select(keep), v), (x[rows].T * v) @ x[rows][:, keep])
