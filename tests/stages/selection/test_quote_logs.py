"""Logs that break an assumption: declared, the market is found; else a check names the key."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr
from scipy.stats import norm

from benchmarks.calibration.quote_logs import LEVELS, MEAN, SLOPE, THETA, Log, rerun
from insurance_assets.errors import BookError
from insurance_assets.modelling.selection_checks import CHECKS
from insurance_assets.stages.models import relativities
from insurance_assets.stages.results import scenarios
from insurance_assets.stages.selection import (
    market_means,
    price_effects,
    selection_test,
    sensitivity,
)
from tests.support import finding, run_stages, write_book

ROLES = {
    "bound": "bound",
    "exposure": "exposure",
    "claim_count": "count",
    "customer": "customer",
    "date": "date",
    "price": "price",
}
TEST = {"instruments": ["loading"], "price_test": "loading"}
RENEWAL = {"renewal": "offered_again"}


def draw(**faults):
    quotes = Log(**{"shoppers": 12_000} | faults).draw(np.random.default_rng(0))
    dated = quotes.with_columns(date=(pl.col("day") + 19_000).cast(pl.Date))
    return dated.rename({"renewal": "offered_again"})  # a name that no check knows


def run(folder, log, *modules, quotes=None, selection=None, **sections):
    sections = {
        "quotes": ROLES | (quotes or {}),
        "factors": dict.fromkeys(LEVELS, "categorical"),
        "selection": TEST | (selection or {}),
        "models": {"holdout": 0, "folds": 2},
    } | sections
    return run_stages(write_book(folder, log, **sections), selection_test, *modules)


def failed(outputs):
    found = outputs["selection_test"].findings
    return {f.check.name: f.message for f in found if not f.passed}


def errors_from_truth(outputs):
    mean = outputs["market_means"].table.filter(estimator="control_function").row(0, named=True)
    return abs(mean["estimate"] - MEAN) / mean["std_error"]


def test_a_clean_log_passes_every_check_and_keeps_the_plain_probit(tmp_path):
    test = run(tmp_path, draw())["selection_test"]
    assert {check.name for check in CHECKS} < {f.check.name for f in test.findings if f.passed}
    assert test.details["probit_terms"].filter(kind="interaction").is_empty()


FAULTS = {
    "repeat_quotes": (
        {"requotes": True, "shoppers": 5_000},
        {"selection": {"episode_days": 0}},
        "episode_days",
        {},
    ),
    "instrument_periods": (
        {"weather": 0.06, "trend": 0.1},
        {},
        "review",
        {"selection": {"review": "quarter"}},
    ),
    "theta_constant": (
        {"young_theta": 1.3},
        {},
        'theta_by = "age"',
        {"selection": {"theta_by": "age"}},
    ),
    "renewals_agree": ({"renewals": True}, {}, "renewal", {"quotes": RENEWAL}),
    "instruments_agree": (
        {"rank": True},
        {"selection": {"instruments": ["loading", "rank"]}},
        "technical_premium",
        {"selection": {"instruments": ["loading", "rank"], "covariates": ["technical"]}},
    ),
}


@pytest.mark.parametrize("check", FAULTS)
def test_a_fault_is_named_until_it_is_declared(tmp_path, check):
    fault, undeclared, key, declared = FAULTS[check]
    log = draw(**fault)
    assert key in failed(run(tmp_path, log, **undeclared))[check]
    outputs = run(tmp_path, log, market_means, **declared)
    assert not failed(outputs)
    assert errors_from_truth(outputs) < 3
    assert outputs["experience"].table.height == outputs["propensity"].table.height == log.height


def test_requotes_are_found_without_a_customer_or_a_date(tmp_path):
    log = draw(requotes=True, shoppers=3_000)
    assert "Name customer" in failed(run(tmp_path, log, quotes={"customer": None}))["repeat_quotes"]
    assert "Name date" in failed(run(tmp_path, log, quotes={"date": None}))["repeat_quotes"]


def test_renewals_of_six_months_cover_are_found(tmp_path):
    log = draw(renewals=True, shoppers=3_000)
    first = pl.col("date").min().over("customer")
    log = log.with_columns(date=first + (pl.col("date") - first) / 2)
    assert "as an earlier one expires" in failed(run(tmp_path, log))["renewals_agree"]


def test_without_a_customer_renewals_are_found_by_a_column_that_marks_them(tmp_path):
    log, unlinked = draw(renewals=True, shoppers=3_000), {"customer": None}
    outputs = run(tmp_path, log.rename({"offered_again": "Is Renewal"}), quotes=unlinked)
    assert "'Is Renewal' seems to mark" in failed(outputs)["renewals_agree"]
    log = log.with_columns(
        kind=pl.when("offered_again").then(pl.lit("Renewal")).otherwise(pl.lit("New"))
    )
    outputs = run(tmp_path, log, quotes=unlinked, selection={"covariates": ["kind"]})
    assert "'kind' seems to mark" in failed(outputs)["renewals_agree"]


def test_the_price_effect_is_that_of_moving_all_of_a_shoppers_offers(tmp_path):
    log = draw(requotes=True, shoppers=5_000)
    effects = run(tmp_path, log, price_effects)["price_effects"].table
    effect = effects.filter(outcome="conversion").row(0, named=True)
    index = (pl.col("appeal") + pl.col("slope") * pl.col("loading")).max()
    best = log.group_by("customer").agg(index=index)["index"].to_numpy()
    assert abs(effect["estimate"] - SLOPE * norm.pdf(best).mean()) < 3 * effect["std_error"] < 0.5


def test_shoppers_who_stop_at_a_sale_are_judged_by_their_first_offer(tmp_path):
    log = draw(requotes=True, stop=True, shoppers=8_000)
    outputs = run(tmp_path, log, market_means, scenarios, scenarios={"up": {"change": 0.05}})
    assert outputs["selection_test"].headlines["offer"] == "first"
    assert errors_from_truth(outputs) < 3
    assert "one loading" in finding(outputs["scenarios"], "price_test_strength").message


def test_a_customers_two_cars_are_told_apart_by_risk(tmp_path):
    log = draw(shoppers=4_000).with_columns(
        car=pl.col("customer") % 2, customer=pl.col("customer") // 2
    )
    log = log.with_columns(pl.col("date").min().over("customer"))
    assert "risk under [selection]" in failed(run(tmp_path, log))["repeat_quotes"]
    outputs = run(tmp_path, log, selection={"risk": "car"})
    assert outputs["selection_test"].headlines["episodes"] == log.height


def test_a_rank_under_another_name_disagrees_with_the_price_test(tmp_path):
    log = draw(rank=True, shoppers=25_000).rename({"rank": "standing"})
    outputs = run(tmp_path, log, selection={"instruments": ["loading", "standing"]})
    assert "'standing'" in failed(outputs)["instruments_agree"]


def test_three_review_periods_measure_nothing(tmp_path):
    log = draw(weather=0.0, shoppers=6_000).filter(pl.col("quarter") < 3)
    outputs = run(tmp_path, log, selection={"review": "quarter"})
    assert outputs["selection_test"].headlines["method"] == "weighting"
    assert "too few periods" in failed(outputs)["instrument_periods"]


def test_the_frame_restores_segments_and_periods_and_leaves_renewals_out(tmp_path):
    log = draw(weather=0.15, young_theta=1.0, renewals=True)
    keys = {"selection": {"review": "quarter", "theta_by": "age"}, "quotes": RENEWAL}
    outputs = run(tmp_path, log, relativities, **keys)
    assert (
        outputs["frequency/frame"].table.height == log.filter("bound", offered_again=False).height
    )
    levels = outputs["frequency/relativities"].table.filter(factor="age").sort("level")
    gaps = levels["relativity"].log().to_numpy() - LEVELS["age"][0]
    assert np.ptp(gaps) < 4 * levels["std_error"].max()
    assert np.ptp(levels["uncorrected"].log().to_numpy() - LEVELS["age"][0]) > np.ptp(gaps)


@pytest.mark.parametrize("declared", [None, [["age", "channel"]]])
@pytest.mark.parametrize(
    ("loading", "repeats"),
    [
        (pl.col("age") == 0, "repeats 'age'."),
        ((pl.col("age") == 1) & (pl.col("channel") == 1), "repeats 'age' and 'channel'."),
    ],
)
def test_an_instrument_that_repeats_factors_is_aliased(tmp_path, loading, repeats, declared):
    log = draw(interaction=1.0, shoppers=3_000).with_columns(loading=0.1 * loading)
    outputs = run(tmp_path, log, models={"interactions": declared})
    assert f"'loading' is aliased: it {repeats}" in failed(outputs)["instrument_strength"]
    assert outputs["selection_test"].headlines["method"] == "weighting"


def test_the_points_give_each_quotes_chance_and_theta(tmp_path):
    log = draw(interaction=1.2, young_slope=2.0, young_theta=2 * THETA, shoppers=25_000)
    factors = dict.fromkeys(LEVELS, "categorical") | {"technical": "linear"}
    outputs = run(tmp_path, log, quotes={"claim_amount": "amount"}, factors=factors)
    points, quotes = outputs["selection_test"].details["buying"], outputs["experience"].table
    totals = np.zeros((quotes.height, 2))
    for table, level, kind, *values in points.rows():
        applies = np.ones(quotes.height)
        if kind == "slope":
            applies = quotes[f"value.{table}"].to_numpy()
        elif kind != "intercept":
            for name, own in zip(table.split(" × "), level.split(" × "), strict=True):
                applies = applies * (quotes[f"factor.{name}"] == own).to_numpy()
        totals += np.outer(applies, values)
    assert "cell" in points["kind"]
    assert np.abs(ndtr(totals[:, 0]) - ndtr(log["appeal"].to_numpy())).mean() < 0.015
    young = log["age"].to_numpy() == 0
    assert totals[young, 1].mean() - totals[~young, 1].mean() == pytest.approx(THETA, abs=0.25)


def test_each_peril_has_its_own_theta_and_mean(tmp_path):
    log = draw()
    covered = log["exposure"].to_numpy() * (log["region"].to_numpy() > 0)
    log = log.with_columns(glass=np.random.default_rng(1).poisson(0.3 * covered))
    perils = {
        "crash": {"claim_count": "count"},
        "glass": {"claim_count": "glass", "covered": "region > 0", "factors": ["channel"]},
    }
    outputs = run(
        tmp_path, log, market_means, sensitivity, quotes={"claim_count": None}, perils=perils
    )
    crash, glass = outputs["selection_test"].table.iter_rows(named=True)
    assert (crash["peril"], glass["peril"]) == ("crash", "glass")
    assert crash["p_value"] < 0.01 < glass["p_value"]
    means = outputs["market_means"].table.filter(peril="glass")
    assert ((means["estimate"] - 0.3).abs() < 3 * means["std_error"]).all()
    shapes = outputs["sensitivity"].table.filter(assumption="shape")
    assert shapes["peril"].to_list() == ["crash", "glass"]
    assert shapes["lower"][1] < 0.3 < shapes["upper"][1]


def test_a_weak_instrument_draws_a_warning_and_the_size_of_a_test(tmp_path):
    outputs = run(
        tmp_path, draw(slope=-0.5), market_means, selection={"method": "control_function"}
    )
    assert not finding(outputs["market_means"], "mean_precision").passed
    test = run(tmp_path, draw(), selection={"instruments": [], "price_test": None})[
        "selection_test"
    ]
    assert "A price test would give an instrument" in test.notes[-1]
    assert (
        test.details["price_test"].filter(elasticity=-4)["quotes_needed"].is_sorted(descending=True)
    )


PRICES = {
    "up": {"change": 0.1},
    "young": {"change": -0.1, "where": "age = 0"},
    "far": {"change": 1.0},
}


def test_scenarios_match_the_simulator_at_other_prices(tmp_path):
    log = draw(shoppers=20_000)
    output = run(tmp_path, log, scenarios, quotes={"claim_amount": "amount"}, scenarios=PRICES)
    table = output["scenarios"].table
    young = log["age"].to_numpy() == 0
    for name, change in {"current": 0.0, "up": np.log(1.1), "young": young * np.log(0.9)}.items():
        truth = rerun(log, change)
        for row in table.filter(scenario=name).iter_rows(named=True):
            error = (row["upper"] - row["lower"]) / 4
            assert abs(row["estimate"] - truth[row["measure"]]) < 3 * error < 0.2 * row["estimate"]
    dearer = table.filter(scenario="up", measure="loss_ratio").row(0, named=True)
    assert dearer["ignoring_selection"] < dearer["lower"]
    beyond = finding(output["scenarios"], "within_tested_prices")
    assert not beyond.passed
    assert "alone: far (100% of quotes)." in beyond.message


def test_charging_the_tariff_replaces_the_loading_and_is_within_the_test(tmp_path):
    log = draw(shoppers=5_000)
    sections = {"quotes": ROLES | {"claim_amount": "amount"}, "selection": TEST}
    sections |= {"factors": dict.fromkeys(LEVELS, "categorical")}
    book = write_book(tmp_path, log, scenarios={"new": {"price": "tariff"}}, **sections)
    rows = run_stages(book)["experience"].table.select("row", "price", "instrument.loading")
    tariff = rows.select("row", premium=1.2 * pl.col("price") / pl.col("instrument.loading").exp())
    output = run_stages(book, scenarios, supplied={"prices": tariff})["scenarios"]
    assert finding(output, "within_tested_prices").passed
    truth = rerun(log, np.log(1.2) - log["loading"].to_numpy())
    for row in output.table.filter(scenario="new").iter_rows(named=True):
        assert abs(row["estimate"] - truth[row["measure"]]) < row["upper"] - row["lower"]


def test_scenarios_need_no_claims(tmp_path):
    outputs = run(
        tmp_path, draw(shoppers=3_000), scenarios, quotes={"claim_count": None}, scenarios=PRICES
    )
    assert set(outputs["scenarios"].table.drop_nulls()["measure"]) == {"conversion", "premium"}


def test_scenarios_are_refused_without_a_price_test_that_works(tmp_path):
    log = draw(shoppers=3_000)
    with pytest.raises(BookError, match="needs a price test"):
        run(tmp_path, log, selection={"price_test": None}, scenarios=PRICES)
    backwards = run(tmp_path, log.with_columns(-pl.col("loading")), scenarios, scenarios=PRICES)
    assert backwards["scenarios"].table["estimate"].is_null().all()
    assert not finding(backwards["scenarios"], "price_test_strength").passed


def test_a_price_test_in_per_cent_draws_a_warning(tmp_path):
    log = draw(shoppers=3_000).with_columns(loading=100 * (pl.col("loading").exp() - 1))
    outputs = run(tmp_path, log, scenarios, scenarios={"up": PRICES["up"]})
    warning = finding(outputs["scenarios"], "within_tested_prices")
    assert not warning.passed
    assert "wrong scale" in warning.message
