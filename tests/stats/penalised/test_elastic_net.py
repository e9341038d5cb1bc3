import numpy as np
import polars as pl
import pytest
from glum import GeneralizedLinearRegressor, TweedieDistribution
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import mean_tweedie_deviance

from benchmarks.calibration import corrections
from insurance_assets.errors import DataError, InferenceWarning
from insurance_assets.stats import ElasticNetGLM
from insurance_assets.stats.penalised.elastic_net import ElasticNet, random_folds
from tests.stats.oracles import dummies


@pytest.mark.parametrize(
    ("family", "power", "alpha"), [("poisson", 1, 1e-3), ("gamma", 2, 4e-3), ("tweedie", 1.5, 0.3)]
)
def test_reaches_glums_objective_on_belgium(belgium, family, power, alpha):
    X, exposure, count, cost = belgium
    total, weight = (count if power == 1 else cost), (count if power == 2 else exposure)
    X, total, weight = X.filter(weight > 0), total[weight > 0], weight[weight > 0]
    ours = ElasticNetGLM(family, power=power, alpha=alpha, standardize=False).fit(X, total, weight)
    matrix, rate = dummies(X, ours.term_names_)[:, 1:], total / weight
    theirs = GeneralizedLinearRegressor(
        family=TweedieDistribution(power), link="log", alpha=alpha, l1_ratio=0.9, gradient_tol=1e-9
    ).fit(matrix, rate, sample_weight=weight)

    def objective(model):
        mean, coef = np.exp(model.intercept_ + matrix @ model.coef_), model.coef_
        deviance = mean_tweedie_deviance(rate, mean, sample_weight=weight, power=power)
        return deviance / 2 + alpha * (0.9 * np.abs(coef).sum() + 0.05 * coef @ coef)

    assert 0 < np.count_nonzero(ours.coef_) < len(ours.coef_)
    assert objective(ours) <= objective(theirs) * (1 + 1e-7)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


def test_cross_validated_deviance_is_that_of_refits_without_each_fold(book):
    b = book("poisson", 4000)
    X, y, exposure = b.X.drop("value", "mileage"), b.claims.total, b.exposure
    model = ElasticNetGLM(alpha=[3e-3, 3e-4], cv=3).fit(X, y, exposure)
    folds, predicted = random_folds(np.arange(len(y)), 3, 0), np.empty(len(y))
    for fold in range(3):
        held = folds == fold
        refit = ElasticNetGLM(alpha=3e-4).fit(X.filter(~held), y[~held], exposure[~held])
        predicted[held] = refit.predict(X.filter(held))
    deviance = mean_tweedie_deviance(y / exposure, predicted, sample_weight=exposure, power=1)
    assert model.path_["cv_deviance"][1] == pytest.approx(deviance, rel=1e-5)


@pytest.mark.parametrize("selection", ["hidden", "observed"])
def test_pooling_like_rows_leaves_a_corrected_path_where_the_rows_put_it(selection):
    market = corrections.draw(selection, 0.8, np.random.default_rng(0))
    if selection == "hidden":
        samples, _ = corrections.by_control_function(market)
    else:
        samples = corrections.by_weighting(market)
    for sample in samples.values():
        net = ElasticNet(sample, l1_ratio=0.9)
        path = net.cross_validate(sample.customers % 3, 8)
        assert_allclose(path.coefs, [net.fit(alpha) for alpha in path.alphas], atol=1e-3)


def test_the_path_starts_empty_and_one_standard_error_keeps_fewer_terms(book):
    b = book("gamma", 3000)
    least, simple = (
        ElasticNetGLM("gamma", rule=r).fit(b.X, b.claims.total) for r in ("min", "1se")
    )
    assert least.path_["terms"][0] == 0
    assert least.path_["terms"][1] > 0
    assert simple.alpha_ > least.alpha_
    assert np.count_nonzero(simple.coef_) < np.count_nonzero(least.coef_)


def test_ordered_levels_merge_with_their_neighbours_and_controls_are_not_shrunk():
    rng = np.random.default_rng(0)
    X = pl.DataFrame({"band": rng.integers(6, size=40_000), "year": rng.choice(["a", "b"], 40_000)})
    y = rng.poisson(0.2 * np.where(X["band"] >= 3, 2, 1))
    model = ElasticNetGLM(alpha=8e-3, l1_ratio=1, ordered=["band"], controls=["year"]).fit(X, y)
    prices = model.predict(pl.DataFrame({"band": range(6), "year": "a"}))
    assert_allclose(prices, np.repeat(prices[[0, 5]], 3))
    assert prices[5] / prices[0] > 1.6
    in_year = (X["year"] == "a").to_numpy()
    assert model.predict(X)[in_year].sum() == pytest.approx(y[in_year].sum())


def test_splitting_exposure_over_rows_changes_nothing(book):
    b = book("poisson", 2000)
    whole = ElasticNetGLM(alpha=1e-3).fit(b.X, b.claims.total, b.exposure)
    totals = np.concatenate([b.claims.total, np.zeros(2000)])
    exposures = np.concatenate([b.exposure / 4, b.exposure * 3 / 4])
    split = ElasticNetGLM(alpha=1e-3).fit(pl.concat([b.X, b.X]), totals, exposures)
    assert_allclose(split.coef_, whole.coef_, atol=1e-8)


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_pence_and_millions_give_the_same_selection(book, family):
    b = book(family, 4000)
    model = ElasticNetGLM(family, n_alphas=15)
    pounds = clone(model).fit(b.X, b.claims.total, b.exposure)
    X = b.X.with_columns(pl.col("value") * 1e6 + 5e6, pl.col("mileage") * 1e-3)
    pence = clone(model).fit(X, 100 * b.claims.total, b.exposure)
    assert (pence.coef_ != 0).tolist() == (pounds.coef_ != 0).tolist()
    assert_allclose(pence.predict(X), 100 * pounds.predict(b.X), rtol=1e-5)


def test_pandas_frames_and_arrays_give_the_same_fit(book):
    b = book("poisson", 2000)
    model, y = ElasticNetGLM(alpha=1e-3), b.claims.total
    assert_allclose(clone(model).fit(b.X.to_pandas(), y).coef_, clone(model).fit(b.X, y).coef_)
    numbers = b.X.select("value", "mileage")
    from_array = clone(model).fit(numbers.to_numpy(), y).predict(numbers.to_numpy())
    assert_allclose(from_array, model.fit(numbers, y).predict(numbers))


def test_missing_is_a_level_and_an_unseen_level_is_refused_by_name():
    X = pl.DataFrame({"region": ["a", "a", None, None], "age": [1.0, None, 2.0, 3.0]})
    model = ElasticNetGLM(alpha=0.01).fit(X, [1, 0, 2, 3])
    assert {"region[(missing)]", "age[(missing)]"} <= set(model.term_names_)
    with pytest.raises(DataError, match=r"'region' has levels that the fit never saw.*'z'"):
        model.predict(X.with_columns(region=pl.lit("z")))


@pytest.mark.parametrize(
    ("family", "y", "exposure", "message"),
    [
        ("poisson", [1, -1, 0], None, "y is below 0"),
        ("poisson", [1, np.nan, 0], None, "y is missing or infinite"),
        ("poisson", [0, 0, 0], None, "no claims at all"),
        ("poisson", [1, 1], None, "X has 3 rows"),
        ("poisson", [1, 1, 0], [1, 0, 1], "y is not zero though exposure is"),
        ("poisson", [1, 1, 0], [1, -1, 1], "exposure is below 0"),
        ("gamma", [1, 0, 2], None, "needs above zero"),
    ],
)
def test_bad_data_is_refused_with_its_cause(family, y, exposure, message):
    with pytest.raises(DataError, match=message):
        ElasticNetGLM(family, alpha=0.1).fit([[1.0], [2.0], [3.0]], y, exposure)


def test_rows_without_exposure_are_left_out_with_a_warning():
    with pytest.warns(InferenceWarning, match="1 rows have no exposure"):
        ElasticNetGLM(alpha=0.1).fit([[1.0], [2.0], [3.0]], [1, 2, 0], [1, 1, 0])


def test_a_misspelt_setting_gets_its_nearest_match():
    with pytest.raises(ValueError, match="nearest match is 'poisson'"):
        ElasticNetGLM("poison").fit([[1.0], [2.0]], [1, 2])
