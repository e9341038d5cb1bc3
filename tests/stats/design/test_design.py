import numpy as np
import pytest

from insurance_assets.stats import blocks as by_block
from insurance_assets.stats.design.matrix import Coded, Design


@pytest.fixture(autouse=True, params=[by_block.ROWS, 64], ids=["whole", "in blocks"])
def block_rows(request, monkeypatch):
    monkeypatch.setattr(by_block, "ROWS", request.param)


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
    value, gradient = design.through(coef, lambda rows, eta: (eta @ v[rows], eta))
    close([value, *gradient], [x @ coef @ v, *(x.T @ x @ coef)])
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


def test_a_design_stacked_from_runs_of_rows_is_the_design_of_them_all():
    rng, rows = np.random.default_rng(0), 1_100_000
    codes, number = rng.integers(7, size=(3, rows)), rng.normal(size=rows)

    def part(run):
        factors = [Coded(own[run], np.eye(7)[:, 1:]) for own in codes]
        return Design.of(len(number[run]), [*factors, number[run]])

    coef = rng.normal(size=20)
    expected = coef[0] + number * coef[-1]
    for own, effects in zip(codes, coef[1:-1].reshape(3, 6), strict=True):
        expected += np.append(0, effects)[own]
    close(Design.stacked(rows, part).matvec(coef), expected)
