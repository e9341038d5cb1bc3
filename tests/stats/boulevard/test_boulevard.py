import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from benchmarks.calibration import shapes
from insurance_assets.errors import DataError
from insurance_assets.stats import BoulevardEBM
from insurance_assets.stats.boulevard.leaves import Cuts, Levels, Rectangles
from tests.stats.oracles import dummies, glm

TREES = [
    Cuts(9),
    Cuts(6, has_missing=True),
    Levels(4),
    Rectangles(Cuts(3), Levels(2), np.arange(6)),
]


@pytest.mark.parametrize("trees", TREES, ids=repr)
def test_the_expected_tree_is_the_average_of_drawn_ones(trees):
    rng = np.random.default_rng(0)
    weight = rng.uniform(0.5, 3, len(trees.draw(rng, 0.3)))
    leaves = np.array([trees.draw(rng, 0.3) for _ in range(5000)])
    shared = leaves[:, :, None] == leaves[:, None, :]
    drawn = (shared / (shared @ weight)[:, :, None]).mean(axis=0)
    assert_allclose(trees.expected(weight, 0.3), drawn, atol=0.02)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "gamma", "tweedie"])
def test_boosting_converges_to_the_limit(noise):
    family, (X, *rest), _ = shapes.draw(shapes.World(noise, 4000), np.random.default_rng(0))
    X = X.select(pl.col("curve", "line") // 4)

    def shape(rounds):
        power = 1.5 if family == "tweedie" else None
        model = BoulevardEBM(family, power=power, cut_probability=0.5, n_estimators=rounds)
        return model.fit(X, *rest).shape_ci("curve")

    limit = shape(None)
    few, many = (
        ((shape(n)["effect"] - limit["effect"]) / limit["std_error"]).abs().max()
        for n in (10, 1500)
    )
    assert many < min(0.25, few / 3)


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
def test_without_smoothing_it_is_the_glm_of_its_bins(book, family):
    b = book(family, 5000)
    X = b.X.select("cover", "channel")
    power = 1.5 if family == "tweedie" else None
    model = BoulevardEBM(family, power=power, cut_probability=1 - 1e-9)
    model.fit(X, b.claims.total, b.exposure)
    names = ["cover[B]", "cover[C]", "cover[D]", "channel[B]", "channel[C]"]
    theirs = glm(family, dummies(X, names), b.claims.total, b.exposure)
    assert_allclose(model.predict(X), theirs.fittedvalues, rtol=1e-5)
    shape = model.shape_ci("cover")
    assert shape["effect"].dot(shape["exposure"]) == pytest.approx(0, abs=1e-8)


def test_doubling_severity_moves_a_pure_premium_shape_by_log_two(book):
    b = book("tweedie", 20_000)
    doubled = b.claims.total * np.where(b.X["device"] == "B", 2, 1)
    before, after = (
        BoulevardEBM("tweedie", power=1.5, cut_probability=0.999)
        .fit(b.X.select("device"), total, b.exposure)
        .shape_ci("device")["effect"]
        for total in (b.claims.total, doubled)
    )
    assert (after[1] - after[0]) - (before[1] - before[0]) == pytest.approx(np.log(2), abs=0.01)


def test_numbers_flags_text_and_missing_values_all_have_shapes():
    rng = np.random.default_rng(0)
    x, flag = rng.random(6000), rng.random(6000) < 0.3
    gone = rng.random(6000) < 0.1
    X = pl.DataFrame(
        {
            "x": np.where(gone, np.nan, x),
            "flag": flag,
            "text": rng.choice(["a", "b"], 6000),
            "same": 1.0,
        }
    )
    y = np.where(gone, -2, x) + flag + rng.normal(size=6000)
    model = BoulevardEBM("gaussian", max_bins=256).fit(X, y)
    curve = model.shape_ci("x")
    assert curve.height == 257
    missing = curve.row(-1, named=True)
    assert missing["level"] == "(missing)"
    assert missing["effect"] - curve["effect"][:-1].mean() == pytest.approx(-2.5, abs=0.15)
    assert (curve["band_upper"] > curve["upper"]).all()
    significant = model.significance_table().filter("significant")["feature"]
    assert significant.to_list() == ["x", "flag"]
    ends = model.predict_interval(X)
    assert pl.Series(y).is_between(ends["lower"], ends["upper"]).mean() == pytest.approx(
        0.9, abs=0.015
    )
    assert model.plot_shape("x").axes[0].has_data()
    with pytest.raises(DataError, match="never saw"):
        model.predict(X.with_columns(text=pl.lit("c")))


def test_a_flag_whose_effect_is_two_standard_errors_is_not_shrunk_out_of_its_interval():
    rng, flag = np.random.default_rng(0), np.arange(400) % 2
    X, held = pl.DataFrame({"flag": flag == 1}), []
    for _ in range(200):
        shape = BoulevardEBM("gaussian").fit(X, rng.normal(0.2 * flag)).shape_ci("flag")
        held.append(shape["lower"][1] <= 0.1 <= shape["upper"][1])
    assert np.mean(held) > 0.9


def test_a_pair_has_what_its_two_factors_leave():
    rng = np.random.default_rng(0)
    X = pl.DataFrame({name: rng.choice(["no", "yes"], 20_000) for name in "abc"})
    both = ((X["a"] == "yes") & (X["b"] == "yes")).to_numpy()
    model = BoulevardEBM(interactions=[("a", "b"), ("a", "c")])
    model.fit(X, rng.poisson(0.5 * np.exp(0.8 * both)))
    pair = model.shape_ci(("a", "b"))
    assert_allclose(pair["effect"], [0.2, -0.2, -0.2, 0.2], atol=3 * pair["std_error"].max())
    p_values = dict(model.significance_table().select("feature", "pvalue").rows())
    assert p_values["a × b"] < 1e-10 < 1e-3 < p_values["a × c"]


def test_near_empty_bins_without_claims_get_intervals_that_hold_the_truth():
    rng = np.random.default_rng(0)
    age = np.append(rng.integers(20, size=30_000), np.arange(20, 40))
    y = rng.poisson(0.1, len(age)) * (age < 20)
    shape = BoulevardEBM().fit(pl.DataFrame({"age": age}), y).shape_ci("age")
    tail = shape[20:]
    assert tail["upper"].min() > 0
    assert tail["effect"].min() > -1
