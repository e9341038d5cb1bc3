"""The correction for who bought, from the propensity to the last model."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.simulate import simulate_market
from insurance_assets.stages.models import (
    dispersion,
    elastic_net,
    factor_tests,
    relativities,
    shapes,
)
from insurance_assets.stages.selection import (
    market_means,
    price_effects,
    propensity,
    selection_test,
    sensitivity,
)
from tests.support import SMALL_BOOK, finding, run_stages, small_market, write_book

SELECTION = (propensity, selection_test)
MODELS = (*SELECTION, elastic_net, relativities, factor_tests, dispersion, shapes)


def small(folder, quotes, claims, *modules, **sections):
    return run_stages(write_book(folder, quotes, claims, **SMALL_BOOK | sections), *modules)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    market = simulate_market(120_000, frequency_theta=0.6)
    book = Book.load(market.write(tmp_path_factory.mktemp("market"), "parquet"))
    return market, run_stages(book, *SELECTION, market_means, sensitivity, price_effects)


def test_the_control_function_finds_the_market_where_buyers_alone_do_not(simulated):
    market, run = simulated
    assert run["selection_test"].headlines["method"] == "control_function"
    test = run["selection_test"].table.row(0, named=True)
    assert abs(test["theta"] - 0.6) < 3 * test["std_error"]
    assert test["p_value"] < 1e-4
    means = run["market_means"].table.with_columns(
        error=(pl.col("estimate") - pl.col("response").replace_strict(market.means))
        / pl.col("std_error")
    )
    assert means.filter(estimator="control_function")["error"].abs().max() < 3
    assert means.filter(estimator="naive", response="pure_premium")["error"].item() > 6


def test_the_curve_over_theta_passes_through_the_estimate(simulated):
    _, run = simulated
    for response, theta in run["selection_test"].table["response", "theta"].rows():
        curve = run["sensitivity"].table.filter(response=response).drop_nulls("theta")
        mean = run["market_means"].table.filter(response=response, estimator="control_function")
        assert curve["estimate"].is_sorted(descending=True)
        if curve["theta"].min() < theta < curve["theta"].max():
            between = np.interp(theta, curve["theta"], curve["estimate"])
            assert between == pytest.approx(mean["estimate"].item(), rel=0.02)


def test_the_price_effect_on_conversion_is_the_markets(simulated):
    market, run = simulated
    effect = run["price_effects"].table.filter(outcome="conversion").row(0, named=True)
    assert abs(effect["estimate"] - market.truth["price_effect"].mean()) < 3 * effect["std_error"]


@pytest.fixture(scope="module")
def by_method(tmp_path_factory):
    """Claims are doubled where the premium, and so the chance of a sale, is low."""
    quotes, claims = small_market(6000)
    quotes = quotes.with_columns(premium=(pl.col("loading") * 0.3 + 6).exp() + pl.col("premium"))
    keen = claims.join(quotes.filter(pl.col("loading") > 0), on="quote_id", how="semi")
    claims = pl.concat([claims, keen.with_columns(pl.col("paid") * 2)])
    return {
        method: small(
            tmp_path_factory.mktemp(method),
            quotes,
            claims,
            *MODELS,
            selection=SMALL_BOOK["selection"] | {"method": method},
            models={"folds": 3, "dispersion": ["region"]},
        )
        for method in ("none", "weighting", "control_function")
    }


@pytest.mark.parametrize("method", ["weighting", "control_function"])
@pytest.mark.parametrize("response", ["frequency", "severity", "pure_premium"])
def test_the_correction_reaches_every_model(by_method, method, response):
    plain, corrected = by_method["none"], by_method[method]
    for asset, column in {
        "elastic_net": "coef",
        "relativities": "relativity",
        "factor_tests": "coef",
        "dispersion": "relativity",
        "shapes": "effect",
    }.items():
        before, after = (run[f"{response}/{asset}"].table[column] for run in (plain, corrected))
        assert before.is_empty() or abs(before.abs().sum() - after.abs().sum()) > 1e-3, asset
    if response != "pure_premium":  # whose power is estimated under the correction
        before, after = (run[f"{response}/relativities"].table for run in (plain, corrected))
        np.testing.assert_allclose(after["uncorrected"], before["relativity"], rtol=1e-6)


def test_a_weak_instrument_falls_back_to_weighting_and_says_why(tmp_path):
    quotes, claims = small_market()
    quotes = quotes.with_columns(pl.col("loading").shuffle(0))
    test = small(tmp_path, quotes, claims, *SELECTION)["selection_test"]
    assert set(test.table["method"]) == {"weighting"}
    assert not finding(test, "instrument_strength").passed
    assert "weak" in finding(test, "instrument_strength").message


def test_an_absent_instrument_is_said_plainly(tmp_path):
    test = small(tmp_path, *small_market(), *SELECTION, selection={})["selection_test"]
    assert set(test.table["method"]) == {"weighting"}
    assert test.table["theta"].is_null().all()
    assert "No instrument" in finding(test, "instrument_strength").message


def test_an_instrument_that_repeats_a_factor_cannot_be_used(tmp_path):
    quotes, claims = small_market()
    quotes = quotes.with_columns(loading=pl.col("region").eq("North").cast(pl.Int8))
    asked = {"instruments": ["loading"], "method": "control_function"}
    with pytest.raises(DataError, match="varies apart from the factors"):
        small(tmp_path, quotes, claims, *SELECTION, selection=asked)


def test_a_segment_that_never_binds_is_named_and_weights_stay_finite(tmp_path):
    quotes, claims = small_market(4000)
    sold = pl.col("bound") & (pl.col("region") != "East")
    quotes = quotes.with_columns(bound=sold, exposure=pl.col("exposure") * sold)
    claims = claims.join(quotes.filter("bound"), on="quote_id", how="semi")
    run = small(tmp_path, quotes, claims, *MODELS, market_means, sensitivity, models={"folds": 2})
    assert run["propensity"].table["weight"].is_finite().all()
    overlap = finding(run["propensity"], "overlap")
    assert not overlap.passed
    assert "region = East" in overlap.message
    east = run["frequency/relativities"].table.filter(level="East")
    assert east["status"].item() == "not_estimable"


def test_when_every_quote_binds_nothing_is_corrected(tmp_path):
    quotes, claims = small_market()
    modules = (*SELECTION, market_means, sensitivity, elastic_net, relativities)
    run = small(tmp_path, quotes.filter("bound"), claims, *modules, models={"folds": 2})
    assert set(run["propensity"].table["weight"]) == {1}
    assert "Every quote bound" in run["selection_test"].notes[0]
    table = run["frequency/relativities"].table
    assert table["uncorrected"].equals(table["relativity"])


def test_renewals_have_a_propensity_of_their_own(tmp_path):
    rng = np.random.default_rng(0)
    renewal, north = rng.random((2, 8000)) < 0.5
    truth = np.where(renewal, np.where(north, 0.9, 0.7), np.where(north, 0.1, 0.3))
    quotes = pl.DataFrame(
        {"id": range(8000), "renewal": renewal, "north": north, "bound": rng.random(8000) < truth}
    )
    roles = {name: name for name in ("id", "renewal", "bound")}
    book = write_book(tmp_path, quotes, quotes=roles, factors={"north": "categorical"})
    fitted = run_stages(book, propensity)["propensity"].table["propensity"]
    np.testing.assert_allclose(fitted, truth, atol=0.04)


def test_a_book_of_lapses_has_a_price_effect_like_that_of_least_squares(public_data):
    book = Book.load("data/eudirectlapse.toml")
    assert not selection_test.stages(book)
    table = run_stages(book, propensity, price_effects)["price_effects"].table
    (effect,) = table.iter_rows(named=True)
    prices = [f"np.log({name})" for name in (book.quotes.price, *book.selection.covariates)]
    offers = pl.read_parquet(public_data / "eudirectlapse.parquet").to_pandas()
    linear = smf.ols(f"lapse ~ {' + '.join([*prices, *book.factors])}", offers).fit()
    assert effect["estimate"] < 0
    assert abs(effect["estimate"] + linear.params[prices[0]]) < effect["std_error"]
