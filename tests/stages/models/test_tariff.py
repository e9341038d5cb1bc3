"""The tariff stage, from a book file to the prices that a risk is charged."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from insurance_assets.errors import BookError
from insurance_assets.stages.models import challenger, tariff
from insurance_assets.stages.results import prices
from insurance_assets.tariff import Tariff
from tests.support import finding, run_stages, write_book

REGIONS = ["R0", "R1", "R2", "R3"]
QUOTES = {"exposure": "years", "claim_count": "claims", "claim_amount": "paid"}


def policies(n=12_000, seed=0):
    """Cost is U-shaped in age, and the young with the van cost more than either explains."""
    rng = np.random.default_rng(seed)
    age, place = rng.integers(18, 70, n), rng.integers(120, size=n)
    x, y = place % 12, place // 12
    rows = pl.DataFrame(
        {
            "years": rng.uniform(0.5, 1, n),
            "age": age,
            "value": rng.lognormal(9, 0.5, n).round(2),
            "body": rng.choice(["car", "van"], n),
            "excess": rng.choice(["250", "500"], n),
            "channel": rng.choice(["broker", "direct", "web"], n, p=[0.5, 0.3, 0.2]),
            "region": [f"R{k // 3}" for k in x],
            "place": [f"P{k}" for k in place],
            "x": x,
            "y": y,
        }
    )
    effect = ((age - 48) / 30) ** 2 + 0.9 * (age < 35) * (rows["body"] == "van").to_numpy()
    claims = rng.poisson(0.2 * rows["years"].to_numpy() * np.exp(effect + 0.4 * np.sin(y / 2)))
    size = 500 * np.exp(0.01 * age + 0.3 * (rows["channel"] == "web").to_numpy())
    return rows.with_columns(claims=claims, paid=rng.gamma(2 * claims, size).round(2))


def run(folder, factors, rows=None, *modules, **sections):
    rows = policies() if rows is None else rows
    book = write_book(folder, rows, quotes=QUOTES, factors=factors, **sections)
    return run_stages(book, *(modules or (prices,)))


def priced(outputs):
    return Tariff.from_json(outputs["prices"].files["tariff.json"])


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    factors = {
        "age": "ordered",
        "value": "ordered",
        "years_held": "ordered",
        "body": "categorical",
        "excess": {"kind": "categorical", "fixed": {"250": 1.0, "500": 0.9}},
        "channel": {"kind": "categorical", "override": {"broker": 1.5}},
        "region": {"kind": "categorical", "groups": {"West": ["R0", "r1", "R9"]}},
        "place": {"kind": "credibility", "coordinates": ["x", "y"]},
    }
    fine = {"steps": "fine", "tables": 3, "challenger": True}
    models = {"tweedie_power": 1.5, "folds": 3, "dispersion_only": ["years_held"]}
    folder, rows = tmp_path_factory.mktemp("found"), policies()
    rows = rows.with_columns(years_held=pl.col("age") // 4)
    return run(folder, factors, rows, prices, challenger, tariff=fine, models=models)


def test_the_planted_table_is_found_and_gains_on_the_hold_out(found):
    tables = found["frequency/tariff"].details["tables"]
    assert tables["table"].to_list() == ["age × body"]
    assert tables["holdout_gain"][0] > 0
    assert found["severity/tariff"].details["tables"].is_empty()
    assert set(found["frequency/tariff"].plots) == {"curves", "tables", "map"}


@pytest.mark.parametrize("response", ["frequency", "severity", "pure_premium"])
def test_the_tables_price_each_row_as_the_fit_does(found, response):
    rows = found[f"{response}/frame"].table.join(
        found[f"{response}/tariff"].details["predictions"], "row"
    )
    rows = rows.join(found["prices"].table.select("row", response), "row")
    assert_allclose(rows[response], np.exp(rows["eta"] + rows["fixed"]), rtol=1e-9)
    assert finding(found["prices"], "balances").passed


def test_fine_steps_are_merged_and_inference_stays_on_bands(found):
    table = found["frequency/tariff"].table
    age, bands = table.filter(table="age"), found["factor_levels"].table.filter(factor="age")
    assert np.all(np.diff(age["relativity"]) != 0)
    assert bands.height < age.height < 52
    assert found["frequency/tariff"].details["bands"].filter(factor="age").height == bands.height
    totals = table.group_by("table").agg(pl.sum("exposure"))["exposure"]
    assert_allclose(totals, bands["exposure"].sum())


def test_the_books_hand_shows_in_the_source_with_its_cost(found):
    cost, severity = (found[f"{r}/tariff"] for r in ("pure_premium", "severity"))
    cells = {(t, level): rest for t, level, *rest in cost.table.drop("kind", "exposure").rows()}
    assert cells["excess", "500"] == [0.9, 0.9, "fixed"]
    assert cells["channel", "broker"][::2] == [pytest.approx(1.5), "override"]
    assert cells["region", "West"][2] == "groups"
    assert ("region", "R1") not in cells
    imposed = severity.table.filter(pl.col("table").is_in(["excess", "channel"]))
    assert (imposed["relativity"] == 1).all()
    costs = cost.details["constraints"]
    assert set(costs["constraint"]) == {"fixed", "override", "groups"}
    assert (costs["deviance"] > 0).all()
    assert any("'R9'" in note for note in found["factor_levels"].notes)


def test_an_overridden_level_shows_the_plain_estimate_shrunk_by_exactly_the_penalty(found):
    """Brokers cost what direct business does, though these rows show 10% more, give or take 6%."""
    searched = found["pure_premium/tariff"]
    rows = found["pure_premium/frame"].table.join(searched.details["predictions"], "row")
    rows = rows.filter(~pl.col("holdout"))
    y, weight, eta, fixed = rows["y", "weight", "eta", "fixed"].to_numpy().T
    broker = (rows["factor.channel"] == "broker").to_numpy()
    fitted = np.log(searched.table.filter(table="channel", level="broker")["fitted"].item())
    rest = eta + fixed - np.log(1.5) * broker

    def glm(columns, offset):
        family = sm.families.Tweedie(var_power=1.5)
        return sm.GLM(y, np.column_stack(columns), family, offset, var_weights=weight).fit()

    plain = glm([np.ones(len(y)), broker], rest)
    assert 0 < fitted < plain.params[1] < 3 * plain.bse[1]
    mean = glm([np.ones(len(y))], rest + fitted * broker).mu
    score = np.average(broker * (y - mean) / np.sqrt(mean), weights=weight)
    assert score == pytest.approx(searched.headlines["penalty"] * (0.9 + 0.1 * fitted), rel=0.01)


def test_the_challenger_beats_a_flat_rate(found):
    rows = found["frequency/frame"].table.join(found["frequency/challenger"].table, "row")
    mean, claims = (rows["weight"] * np.exp(rows["eta"] + rows["fixed"])), rows["claim_count"]
    flat = rows["weight"] * claims.sum() / rows["weight"].sum()
    assert (claims * np.log(mean / flat) - mean + flat).sum() > 100


@pytest.fixture(
    scope="module",
    params=[(1, "increasing", ["pure_premium"]), (2, "decreasing", ["frequency", "severity"])],
    ids=["increasing", "decreasing"],
)
def constrained(request, tmp_path_factory):
    """The claims go against each direction somewhere."""
    seed, direction, responses = request.param
    factors = {
        "age": {"kind": "ordered", "monotone": direction},
        "value": {"kind": "linear", "monotone": direction},
        "body": "categorical",
        "excess": {"kind": "categorical", "fixed": {"250": 1.0, "500": 0.9}},
        "channel": {"kind": "categorical", "base": "web", "override": {"direct": 0.8}},
        "region": {"kind": "ordered", "levels": ["R0", "R1", "R2", "R3"], "monotone": direction}
        | {"base": "R0", "override": {"R2": 1.0}},
    }
    models = {"responses": responses, "large_loss_cap": 3000, "tweedie_power": 1.5, "folds": 3}
    folder, fine = tmp_path_factory.mktemp("constrained"), {"steps": "fine", "tables": 4}
    outputs = run(folder, factors, policies(8000, seed), tariff=fine, models=models)
    return outputs, priced(outputs), 1 if direction == "increasing" else -1, responses[0]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    risk=st.fixed_dictionaries(
        {
            "age": st.integers(0, 120),
            "value": st.floats(1, 1e5),
            "body": st.sampled_from(["car", "van"]),
            "excess": st.sampled_from(["250", "500"]),
            "channel": st.sampled_from(["broker", "direct", "web"]),
            "region": st.sampled_from(REGIONS),
        }
    )
)
def test_constraints_hold_in_the_price_of_every_risk(constrained, risk):
    _, scorer, sign, _ = constrained

    def along(name, values):
        costs = [scorer.price(risk | {name: value})["pure_premium"] for value in values]
        return np.diff(np.log(costs))

    for name, values in {"age": range(15, 75), "value": [1e3, 1e4, 1e5], "region": REGIONS}.items():
        assert (sign * along(name, values)).min() > -1e-9
    assert_allclose(along("excess", ["250", "500"]), np.log(0.9))
    assert_allclose(along("channel", ["web", "direct"]), np.log(0.8))


def test_a_constrained_tariff_balances_and_says_what_it_gave_up(constrained):
    outputs, _, sign, response = constrained
    assert finding(outputs["prices"], "balances").passed
    costs = outputs[f"{response}/tariff"].details["constraints"]
    assert costs.filter(factor="age")["deviance"][0] > 0
    if sign < 0:
        assert "age × body" in outputs["frequency/tariff"].table["table"]


@pytest.mark.parametrize("method", ["control_function", "weighting"])
def test_under_a_correction_the_search_prices_the_market(tmp_path, method):
    """Bad risks buy more: for what the factors do not show, or for a covariate that is logged."""
    rng, n = np.random.default_rng(0), 24_000
    age, loading, hidden = rng.integers(18, 70, n), *rng.normal(size=(2, n))
    bound = hidden - loading + rng.normal(size=n) * (method == "weighting") > 0
    rate = 0.4 * np.exp((44 - age) / 50)
    claims = rng.poisson(bound * rate * np.exp(0.5 * hidden - 0.125))
    rows = pl.DataFrame(
        {"age": age, "loading": loading, "score": hidden, "bound": bound, "claims": claims}
    ).with_columns(
        years=bound * 1.0,
        paid=rng.gamma(2 * claims, 500).round(2),
        body=rng.choice(["car", "van"], n),
        place=rng.integers(100, size=n),
    )
    named = "covariates" if method == "weighting" else "instruments"
    book = write_book(
        tmp_path,
        rows,
        quotes=QUOTES | {"bound": "bound"},
        factors={"age": "ordered", "body": "categorical", "place": "credibility"},
        selection={"method": method, named: ["score" if method == "weighting" else "loading"]},
        tariff={"steps": "fine", "tables": 2},
        models={"tweedie_power": 1.5, "folds": 3, "dispersion": []},
    )
    outputs = run_stages(book, prices)
    assert claims.sum() / rate[bound].sum() > 1.2
    for response, truth in {
        "frequency": rate,
        "severity": 1000,
        "pure_premium": 1000 * rate,
    }.items():
        assert outputs[f"{response}/frame"].headlines["correction"] == method
        ratio = outputs["prices"].table[response].to_numpy() / truth
        assert ratio.mean() == pytest.approx(1, abs=0.1)
    assert finding(outputs["prices"], "balances").passed


def test_a_factor_of_dispersion_alone_is_in_no_table(found):
    for response in ("frequency", "severity", "pure_premium"):
        assert not found[f"{response}/tariff"].table["table"].str.contains("years_held").any()
        assert "years_held" in found[f"{response}/dispersion"].table["factor"]


def test_a_new_level_takes_its_parents_value(tmp_path):
    """So many policies measure the ratio of two zones to about 4%."""
    rows = policies(60_000).with_columns(zone=pl.format("Z{}", "y"))
    factors = {"age": "ordered", "place": {"kind": "credibility", "within": "zone"}}
    outputs = run(tmp_path, factors, rows, models={"responses": ["frequency"]})
    new = [{"age": 40, "place": "new", "zone": zone} for zone in ("Z3", "Z9", "elsewhere")]
    high, low, neither = (priced(outputs).price(risk)["frequency"] for risk in new)
    assert low < neither < high
    assert high / low == pytest.approx(np.exp(0.8), rel=0.2)
    siblings = priced(outputs).score(rows.filter(zone="Z3").with_columns(age=40))["frequency"]
    assert high == pytest.approx(siblings.mean(), rel=0.03)


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ({"kind": "categorical", "monotone": "increasing"}, "monotone needs kind"),
        ({"fixed": {"R0": 1}, "override": {"R0": 1}}, "fixed or override, not both"),
        ({"override": {"R0": 0}}, "region.*greater than 0"),
        ({"override": {"R7": 2}}, "override of 'region', 'R7', is not one of its levels"),
        ({"base": "R1", "override": {"R1": 2}}, "gives its base, 'R1'"),
        ({"control": True, "override": {"R1": 2}}, "control is not priced"),
        ({"groups": {"A": ["R0"], "B": ["r0"]}}, "groups names 'r0' twice"),
        ({"groups": {"A": ["S0"]}}, "No quote is in the group 'A' of 'region'"),
        (
            {"kind": "ordered", "levels": ["R0", "R1", "R2"], "groups": {"A": ["R0", "R2"]}},
            "next to",
        ),
        ({"within": "place"}, 'need kind "credibility"'),
        (
            {"kind": "ordered", "levels": ["R0", "R1", "R2", "R3"], "monotone": "increasing"}
            | {"fixed": {"R0": 1, "R1": 1.2, "R2": 1.1, "R3": 2}},
            "'region' is monotone increasing, but fixed has it go from 1.2 at 'R1'",
        ),
    ],
)
def test_an_impossible_constraint_is_refused_by_name(tmp_path, factor, message):
    with pytest.raises(BookError, match=message):
        run(tmp_path, {"region": {"kind": "categorical"} | factor}, policies(300), tariff)
