import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from insurance_assets.errors import BookError, DataError, FitError, InferenceWarning
from insurance_assets.stats import (
    BoulevardEBM,
    DebiasedGLM,
    DoubleGLM,
    ElasticNetGLM,
    PostSelectionGLM,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_polars_gives_what_pandas_does(case):
    as_polars = {name: pl.from_pandas(value) for name, value in case.arguments.items()}
    assert_allclose(case.result(**as_polars), case.result())
    assert case.fit().feature_names_in_.tolist() == ["value", "zone"]


def test_a_duration_is_an_exposure_in_years(exposed):
    days = pd.to_timedelta((exposed.arguments["exposure"] * 365.25).round(), unit="D")
    expected = exposed.result()
    numpy_days = days.to_numpy().astype("timedelta64[D]")
    for form in (days, pl.from_pandas(days), numpy_days, pl.from_pandas(days).to_list()):
        assert_allclose(exposed.result(exposure=form), expected, rtol=1e-6)


def test_dates_are_refused_by_name(case):
    dates = pd.Series(pd.date_range("2020-01-01", periods=len(case.arguments["y"])))
    for X in (case.arguments["X"].assign(start=each) for each in (dates, dates.dt.date)):
        for frame in (X, pl.from_pandas(X)):
            with pytest.raises(DataError, match="'start' is a Date"):
                case.fit(X=frame)
    numbers = {"y", "exposure", "sample_weight", "offset", "price", "bound"} & set(case.arguments)
    for name in numbers:
        with pytest.raises(DataError, match=f"{name} must be numbers"):
            case.fit(**{name: dates})


def test_any_argument_in_another_order_is_refused(case):
    for name, value in case.arguments.items():
        with pytest.raises(DataError, match=rf"indexes of .*\b{name}\b.* different orders"):
            case.fit(**{name: value[::-1]})


def test_prediction_and_scoring_refuse_another_order_too(regression):
    model, given = regression.fit(), regression.arguments
    with pytest.raises(DataError, match="different orders"):
        model.predict(given["X"], given["exposure"][::-1])
    with pytest.raises(DataError, match="different orders"):
        model.score(given["X"], given["y"][::-1])


def test_other_labels_are_paired_by_position_with_a_warning_unless_they_only_count():
    X, y = pd.DataFrame({"x": [1.0, 2, 3]}, index=[4, 6, 8]), pd.Series([1, 2, 4])
    assert ElasticNetGLM(alpha=0).fit(X, y).coef_ == pytest.approx(np.log(2))
    with pytest.warns(InferenceWarning, match="indexes of X and y differ"):
        ElasticNetGLM(alpha=0).fit(X, y.set_axis([6, 8, 10]))


def test_a_sparse_matrix_is_its_dense_self(case):
    X = pd.get_dummies(case.arguments["X"], drop_first=True).to_numpy(float)
    assert_allclose(case.result(X=sparse.csr_matrix(X)), case.result(X=X))


def test_a_whole_number_is_one_category_however_it_is_typed(log_linear):
    X = log_linear.arguments["X"]
    typed = [X.astype({"zone": kind}) for kind in (int, float)]
    typed += [each.astype({"zone": "category"}) for each in typed]
    for fitted_on in (typed[0], typed[3]):
        model = log_linear.fit({"categorical": ["zone"]}, X=fitted_on)
        for other in (X, *typed):
            assert_allclose(model.predict(other), model.predict(fitted_on))


def test_text_that_was_fitted_may_be_predicted_as_a_number(predictor):
    X, model = predictor.arguments["X"], predictor.fit()
    for kind in (int, float):
        assert_allclose(model.predict(X.astype({"zone": kind})), model.predict(X))


def test_a_count_that_was_0_or_1_may_be_2(predictor):
    X = predictor.arguments["X"].assign(past=lambda X: (X["value"] > 0).astype(int))
    model = predictor.fit(X=X[["past", "zone"]])
    none, one, two = model.predict(pd.DataFrame({"past": [0, 1, 2], "zone": "1"}))
    expected = {"Heckman": 2 * one - none, "BoulevardEBM": one}.get(type(model).__name__)
    assert two == pytest.approx(expected or one**2 / none)
    assert one > none


def test_a_true_or_false_may_not_be_2():
    model = ElasticNetGLM(alpha=0).fit({"young": [True, False] * 5}, [2, 1] * 5)
    with pytest.raises(DataError, match="'young', a flag in the fit"):
        model.predict({"young": [2]})


def test_a_known_offset_is_an_exposure_for_counts(log_linear):
    X, years = log_linear.arguments["X"], log_linear.arguments["exposure"]
    parameters = log_linear.make().get_params()
    settings = {"alpha": 0} if "alpha" in parameters else {}
    by_exposure = log_linear.fit(settings, offset=None).predict(X, years)
    by_offset = log_linear.fit(settings, exposure=None, offset=np.log(years))
    binned = "max_bins" in parameters  # bins hold equal exposure, so theirs differ
    predicted = by_offset.predict(X, offset=np.log(years))
    assert np.mean(np.abs(predicted / by_exposure - 1)) < (0.02 if binned else 1e-5)


def test_the_market_mean_carries_the_offset(case_of):
    case = case_of("ControlFunctionGLM")
    model = case.fit()
    rates = model.predict(case.arguments["X"], offset=case.arguments["offset"])
    assert model.market_mean()["estimate"].item() == pytest.approx(rates.mean())


def test_an_offset_that_is_no_log_is_refused(log_linear):
    with pytest.raises(DataError, match="must be a log"):
        log_linear.fit(offset=500 * log_linear.arguments["exposure"])


@pytest.mark.parametrize("formula", ["~ zone", "~ C(zone) + value", "~ zone * value"])
def test_a_formula_reads_a_column_as_the_fit_did(case_of, formula):
    case = case_of("DoubleGLM")
    X, model = case.arguments["X"], case.fit({"mean": formula})
    for kind in (int, float, "category"):
        assert_allclose(model.predict(X.astype({"zone": kind})), model.predict(X))
    with pytest.raises(DataError):
        model.predict(X.assign(zone=5))


def test_missing_values_in_a_formula_are_terms_as_they_are_in_a_list(case_of):
    case = case_of("DoubleGLM")
    X = case.arguments["X"]
    X = X.assign(value=X["value"].mask(X.index % 7 == 0), zone=X["zone"].mask(X.index % 9 == 0))
    expected = case.fit(X=X).predict(X)
    assert_allclose(case.fit({"mean": "~ value + zone"}, X=X).predict(X), expected, rtol=1e-5)
    coded = X.astype({"zone": float})
    by_code = case.fit({"mean": "~ value + C(zone)"}, X=coded)
    assert_allclose(by_code.predict(coded), expected, rtol=1e-5)
    with pytest.raises(DataError, match="'value', complete in the fit, is missing"):
        case.fit({"mean": "~ I(value > 0)"}).predict(X)


def test_a_formula_refuses_a_bare_date_but_may_compute_with_one(case_of):
    case = case_of("DoubleGLM")
    X = case.arguments["X"].assign(start=pd.date_range("2020-01-01", periods=800))
    assert len(case.fit({"mean": "~ I(start.dt.year)"}, X=X).coef_) == 1
    for formula in ("~ start", "~ value + (zone + start)"):
        with pytest.raises(DataError, match="'start' is a Date"):
            case.fit({"mean": formula, "dispersion": []}, X=X)


def test_a_power_that_is_ignored_is_warned_of(log_linear):
    with pytest.warns(InferenceWarning, match="power=1.3 is ignored"):
        log_linear.fit({"power": 1.3})


def test_the_released_default_power_is_not_warned_of(case_of):
    case = case_of("ControlFunctionGLM")
    assert_allclose(case.result({"power": 1.5}), case.result())


@pytest.mark.parametrize("estimator", [ElasticNetGLM, DebiasedGLM, PostSelectionGLM, BoulevardEBM])
def test_ordered_text_needs_an_order(estimator):
    levels = ["low", "mid", "high"]
    model, y = estimator(ordered=["band"]), np.tile([1, 2, 3, 2, 2, 4], 20)
    text = pd.DataFrame({"band": levels * 40})
    for X in (text, text.astype("category"), pl.from_pandas(text)):
        with pytest.warns(InferenceWarning, match="high < low < mid"):
            model.fit(X, y)
    ranked = text.astype(pd.CategoricalDtype(levels, ordered=True))
    for X in (ranked, pl.from_pandas(text).cast(pl.Enum(levels))):
        model.fit(X, y)
        if estimator is BoulevardEBM:
            assert model.shape_ci("band")["level"].to_list() == levels
        else:
            names = [name[5:-1] for name in model.term_names_]
            assert names == [level for level in levels if level in names]


@pytest.mark.parametrize("wrong", ["nonsense", -1.5, [[None]], float("nan")], ids=repr)
def test_every_wrong_setting_gets_our_own_error(case, wrong):
    for name in case.make().get_params():
        if wrong == -1.5 and name in ("theta", "power"):
            continue  # a theta may be negative, and a power that is ignored has its own test
        with pytest.raises((BookError, DataError), match=f"{name}|formula"):
            case.fit({name: wrong})


def test_a_list_of_rows_keeps_its_numbers_beside_text():
    model = DoubleGLM(dispersion=[]).fit([[k, "ab"[k % 2]] for k in range(40)], np.arange(40) + 9)
    assert model.summary()["feature"].to_list() == ["intercept", "x0", "x1[b]"]


def test_fixed_benefits_have_a_mean_and_no_dispersion():
    X = {"plan": ["basic", "full"] * 10}
    with pytest.warns(InferenceWarning, match="dispersion is zero"):
        model = DoubleGLM().fit(X, [1000, 5000] * 10)
    assert_allclose(model.predict(X)[:2], [1000, 5000], rtol=1e-6)
    assert model.predict_variance(X).max() < 1e-12


def test_a_default_dispersion_that_cannot_be_fitted_is_constant_with_a_warning():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 10)), rng.gamma(2, 500, 20)  # 22 terms for 20 rows
    with pytest.warns(InferenceWarning) as caught:
        model = DoubleGLM().fit(X, y)
    assert "held constant" in str(caught[0].message)
    assert np.ptp(model.predict_dispersion(X)) == 0
    with pytest.raises(FitError):
        DoubleGLM(dispersion=[f"x{j}" for j in range(10)]).fit(X, y)
