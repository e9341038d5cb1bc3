"""Models with hundreds of levels, against dense linear algebra and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from insurance_assets.errors import DataError, FitError
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import MAX_BINS, Factor, Number, Terms
from insurance_assets.stats.glm.arrowhead import Blocked
from insurance_assets.stats.glm.identify import independent
from insurance_assets.stats.glm.losses import glm_loss
from insurance_assets.stats.glm.quadratic import solve_lasso
from insurance_assets.stats.glm.sandwich import invert, solve, wald_test
from insurance_assets.stats.glm.solver import Objective, minimise

ROWS = 4000
SHAPES = {"one factor": [260], "three factors": [230, 120, 110], "steps": [-220], "twins": [230, 0]}


def model(sizes):
    """A negative size is a step-coded factor, and zero one that nearly repeats the one before."""
    rng = np.random.default_rng(0)
    blocks = [Coded(rng.integers(4, size=ROWS), np.tri(4)[:, 1:])]
    for size in sizes:
        if size:
            contrast = (np.eye if size > 0 else np.tri)(abs(size))[:, 1:]
            blocks.append(Coded(rng.permutation(ROWS) % abs(size), contrast))
        else:
            codes, contrast = blocks[-1].codes, blocks[-1].contrast
            moved = np.arange(ROWS) < ROWS // 3
            blocks.append(Coded((codes + moved) % len(contrast), contrast))
    number = rng.normal(size=ROWS)
    dense = np.column_stack([np.ones(ROWS), *(b.contrast[b.codes] for b in blocks), number])
    return Design.of(ROWS, [*blocks, number]), dense


@pytest.mark.parametrize("shape", SHAPES)
def test_solves_and_inverses_are_numpys(shape):
    (design, dense), rng = model(SHAPES[shape]), np.random.default_rng(1)
    weight, target = rng.gamma(2, size=ROWS), rng.normal(size=design.width)
    gram = design.gram(weight)
    assert_allclose(gram, dense.T * weight @ dense, atol=1e-9)
    assert len(Blocked.of(gram).blocks) == sum(size >= 0 for size in SHAPES[shape])
    assert_allclose(solve(gram, target), np.linalg.solve(gram, target), atol=1e-7)
    assert_allclose(invert(gram), np.linalg.inv(gram), atol=1e-9)
    with pytest.raises(FitError, match="singular"):
        invert(gram - 10 * np.diag(np.arange(len(gram)) == 0) * gram[0, 0])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_lasso_recovers_a_solution_from_which_its_problem_was_built(shape):
    (_, dense), rng = model(SHAPES[shape]), np.random.default_rng(2)
    matrix, size = dense.T @ dense, dense.shape[1]
    l1 = rng.uniform(1, 5, size) * (np.arange(size) > 0)
    coef = rng.normal(size=size) * (rng.random(size) < 0.9)
    target = matrix @ coef + l1 * np.where(coef, np.sign(coef), rng.uniform(-1, 1, size))
    found, solved = solve_lasso(matrix, target, l1, rng.normal(size=size))
    assert solved
    assert_allclose(found, coef, atol=1e-6)


def test_the_fit_is_statsmodels():
    design, dense = model([260])
    y = np.random.default_rng(3).poisson(np.exp(1 + 0.3 * dense[:, -1])).astype(float)
    ours = minimise(Objective(design, glm_loss(y, np.ones(ROWS), 1))).coef
    assert_allclose(ours, sm.GLM(y, dense, sm.families.Poisson()).fit().params, atol=1e-6)


def test_repeated_terms_are_found_wherever_they_are():
    dense, repeats = model([260])[1], [5, 128, 200]
    dense[:, repeats] = dense[:, [4, 127, 10]] + dense[:, :3]
    assert np.flatnonzero(~independent(dense.T @ dense)).tolist() == repeats


@pytest.mark.parametrize("rank", [6, 4])
def test_a_wald_test_has_the_degrees_of_freedom_of_its_covariance(rank):
    rng = np.random.default_rng(4)
    root, z = rng.normal(size=(6, rank)), rng.normal(size=rank)
    assert wald_test(root @ z, root @ root.T)[:2] == (pytest.approx(z @ z), rank)


def test_the_limit_on_terms_is_kept_by_a_part_of_the_model():
    factors = tuple(Factor(name, tuple(map(str, range(1001)))) for name in "abcdef")
    assert len(Terms(factors, limit=MAX_BINS).without(["a"])) == 5001
    with pytest.raises(DataError, match="6,000 terms and the limit is 4,000"):
        Terms(factors)


def test_raw_units_can_be_undone():
    terms = Terms((Number("a", 3.0, 2.0, has_missing=True), Number("b", -1.0, 0.5)))
    assert_allclose(terms.from_raw_units @ terms.to_raw_units, np.eye(4), atol=1e-12)
