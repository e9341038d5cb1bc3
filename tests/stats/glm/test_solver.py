import numpy as np
import pytest
import statsmodels.api as sm

from insurance_assets.errors import FitError
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm import losses
from insurance_assets.stats.glm.quadratic import solve_lasso
from insurance_assets.stats.glm.solver import Objective, minimise

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 3))
WEIGHT = RNG.uniform(0.2, 2, 500)
POSITIVE = RNG.gamma(4, np.exp(1 + 0.1 * X[:, 0]) / 4)
SPARSE = POSITIVE * (RNG.random(500) < 0.3)
BINARY = (X[:, 0] + RNG.normal(size=500) > 0.5).astype(float)
F, L = sm.families, sm.families.links
CASES = {
    "poisson": (SPARSE, losses.glm_loss(SPARSE, WEIGHT, 1), F.Poisson()),
    "tweedie": (SPARSE, losses.glm_loss(SPARSE, WEIGHT, 1.4), F.Tweedie(var_power=1.4)),
    "gamma": (POSITIVE, losses.glm_loss(POSITIVE, WEIGHT, 2), F.Gamma(L.Log())),
    "gaussian": (POSITIVE, losses.glm_loss(POSITIVE, WEIGHT, 0, "identity"), F.Gaussian()),
    "inverse": (POSITIVE, losses.glm_loss(POSITIVE, WEIGHT, 3), F.InverseGaussian(L.Log())),
    "logit": (BINARY, losses.LogitLoss(BINARY, WEIGHT), F.Binomial()),
    "probit": (BINARY, losses.ProbitLoss(BINARY, WEIGHT), F.Binomial(L.Probit())),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_and_its_deviance_match_statsmodels(name):
    y, loss, family = CASES[name]
    ours = minimise(Objective(Design.of(500, list(X.T)), loss))
    theirs = sm.GLM(y, sm.add_constant(X), family=family, var_weights=WEIGHT).fit(tol=1e-13)
    np.testing.assert_allclose(ours.coef, theirs.params, atol=1e-6)
    assert 2 * ours.point.value == pytest.approx(theirs.deviance)


@pytest.mark.parametrize("name", ["poisson", "tweedie", "gamma", "logit", "probit"])
def test_score_and_curvature_are_the_derivatives_of_the_loss(name):
    loss, eta, step = CASES[name][1], X[:, 1], 1e-5
    (up, score_up), (down, score_down) = loss.evaluate(eta + step), loss.evaluate(eta - step)
    assert loss.evaluate(eta)[1].sum() == pytest.approx((down - up) / (2 * step))
    np.testing.assert_allclose(loss.curvature(eta), (score_down - score_up) / (2 * step), rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_the_lasso_recovers_a_solution_from_which_its_problem_was_built(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 25)).cumsum(axis=1)
    matrix, l1 = x.T @ x, rng.uniform(1, 50, 25) * (rng.random(25) < 0.9)
    coef = rng.normal(size=25) * (rng.random(25) < 0.5)
    target = matrix @ coef + l1 * np.where(coef, np.sign(coef), rng.uniform(-1, 1, 25))
    found, solved = solve_lasso(matrix, target, l1, rng.normal(size=25))
    assert solved
    np.testing.assert_allclose(found, coef, atol=1e-9)


def test_a_fit_that_cannot_converge_says_so():
    loss = losses.glm_loss(SPARSE, WEIGHT, 1)
    with pytest.raises(FitError, match="overflowed"), np.errstate(all="ignore"):
        minimise(Objective(Design.of(500, [X[:, 0]]), loss, offset=1e4 * X[:, 1]))
