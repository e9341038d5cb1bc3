import numpy as np
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from insurance_assets.errors import BookError, InferenceWarning
from insurance_assets.stats import DevianceScorer, ElasticNetGLM, GiniScorer

pytestmark = pytest.mark.filterwarnings("error")

GRID = [0.3, 0.03, 0.003, 0.0]


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.fixture(scope="module")
def short_when_risky():
    """Every policy expects the same count, so only a score with exposure sees the risk."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 12))
    return X, rng.poisson(0.3, 1500), 0.5 * np.exp(-0.5 * X[:, 0]), np.arange(1500) // 3


def test_score_is_deviance_explained_given_exposure_and_r2_without(regression):
    model, given = regression.fit(), regression.arguments
    X, y, years, weight = (given[k] for k in ("X", "y", "exposure", "sample_weight"))
    rate = model.predict(X)
    theirs = metrics.d2_tweedie_score(y / years, rate, sample_weight=years * weight, power=1)
    assert model.score(X, y, weight, exposure=years) == pytest.approx(theirs)
    with pytest.warns(InferenceWarning, match="scored without it"):
        plain = model.score(X, y, weight)
    assert plain == pytest.approx(metrics.r2_score(y, rate, sample_weight=weight))


@pytest.mark.parametrize("scoring", [None, DevianceScorer()], ids=["score", "deviance"])
def test_a_grid_search_chooses_our_own_penalty(routing, short_when_risky, scoring):
    X, y, years, customers = short_when_risky
    own = ElasticNetGLM(alpha=GRID, cv=GroupKFold(3)).fit(X, y, years, groups=customers)
    pipeline = make_pipeline(FunctionTransformer(), ElasticNetGLM())
    grid = {"elasticnetglm__alpha": GRID}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(3), scoring=scoring, error_score="raise")
    search.fit(X, y, exposure=years, groups=customers)
    assert search.best_params_["elasticnetglm__alpha"] == own.alpha_ == 0.03
    assert_allclose(search.best_estimator_.predict(X, exposure=years), own.predict(X, years), 1e-5)


def test_a_grid_search_does_not_pick_the_flat_model(routing, penalised, short_when_risky):
    X, y, years, _ = short_when_risky
    search = GridSearchCV(penalised.make(l1_ratio=1), {"alpha": [10, 0.01]}, cv=2, refit=False)
    scores = search.fit(X[:, :2], y, exposure=years).cv_results_["mean_test_score"]
    assert search.best_score_ > 0.05
    assert scores[1] >= scores[0] - 1e-6  # debiasing undoes any penalty


def test_a_search_that_cannot_score_with_exposure_says_so(short_when_risky):
    X, y, years, _ = short_when_risky
    with pytest.warns(InferenceWarning, match="enable_metadata_routing"):
        GridSearchCV(ElasticNetGLM(), {"alpha": GRID[:2]}, cv=2).fit(X, y, exposure=years)


def test_every_row_argument_is_routed(routing, regression):
    given = dict(regression.arguments)
    X, y = given.pop("X"), given.pop("y")
    train, test = np.arange(500), np.arange(500, 800)
    scoring = {"deviance": DevianceScorer(), "gini": GiniScorer()}
    found = cross_validate(
        regression.make(), X, y, cv=[(train, test)], params=given, scoring=scoring
    )
    model = regression.fit(**{k: v.iloc[train] for k, v in regression.arguments.items()})
    rate, weight = (
        model.predict(X, offset=given["offset"]),
        given["exposure"] * given["sample_weight"],
    )
    theirs = metrics.mean_poisson_deviance(
        (y / given["exposure"])[test], rate[test], sample_weight=weight[test]
    )
    assert found["test_deviance"] == pytest.approx(-theirs)
    assert found["test_gini"] > 0.1


def test_gini_is_the_mean_difference_of_rates_when_they_are_predicted_exactly():
    X = pl.DataFrame({"zone": list("aabcc")})
    rate, years = np.array([1, 1, 2, 5, 5]), np.array([1, 0.5, 2, 0.25, 1])
    model = ElasticNetGLM(alpha=0).fit(X, rate * years, years)
    pairs = years @ np.abs(rate[:, None] - rate) @ years
    gini = GiniScorer()(model, X, rate * years, exposure=years)
    assert gini == pytest.approx(pairs / (2 * years.sum() * (years @ rate)))
    flat = model.set_params(alpha=100, l1_ratio=1).fit(X, rate * years, years)
    assert GiniScorer()(flat, X, rate * years, exposure=years) == pytest.approx(0)


@pytest.mark.filterwarnings("ignore:cv does not test each row once")
@pytest.mark.parametrize(
    "cv", [KFold(3), TimeSeriesSplit(2), ShuffleSplit(1, test_size=0.3, random_state=0)], ids=str
)
def test_any_splitter_judges_the_penalty_on_its_own_rows(penalised, cv):
    given = penalised.arguments | {"sample_weight": None, "offset": None}
    for name in ("y", "exposure"):  # so that the rows fitted are not the rows split
        given[name] = given[name].mask(given[name].index < 50, 0)
    with pytest.warns(InferenceWarning) as caught:
        path = penalised.fit({"alpha": [1, 0.0], "cv": cv}, **given).path_
    assert "50 rows have no exposure" in str(caught[0].message)
    X, y, years = given["X"], given["y"], given["exposure"]
    deviances, weights = [], []
    for train, test in ((a[a >= 50], b[b >= 50]) for a, b in cv.split(X)):
        model = ElasticNetGLM(alpha=0).fit(X.iloc[train], y[train], years[train])
        deviances.append(-DevianceScorer()(model, X.iloc[test], y[test], exposure=years[test]))
        weights.append(years[test].sum())
    assert path["cv_deviance"][1] == pytest.approx(np.average(deviances, weights=weights), 1e-4)


def test_cross_fitting_takes_a_splitter_that_tests_each_row_once(cross_fitted):
    given = cross_fitted.arguments
    listed = list(GroupKFold(2).split(given["X"], groups=given["groups"]))
    by_splitter = cross_fitted.result({"cv": GroupKFold(2)})
    assert_allclose(cross_fitted.result({"cv": listed}), by_splitter)
    assert cross_fitted.result({"cv": KFold(2)})[0] != by_splitter[0]
    with pytest.raises(BookError, match="tests every row once"):
        cross_fitted.fit({"cv": ShuffleSplit(2)})


def test_a_best_penalty_past_the_grid_is_reached_or_warned_of(penalised):
    ridge = penalised.fit({"alpha": None, "l1_ratio": 0, "n_alphas": 12})
    assert ridge.alpha_ < 0.1
    with pytest.warns(InferenceWarning, match="smallest tried"):
        penalised.fit({"alpha": [100, 10], "l1_ratio": 0})
