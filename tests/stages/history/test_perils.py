"""A history of three perils, from its two files to prices."""

import numpy as np
import polars as pl
import pytest

from insurance_assets import Book
from insurance_assets.simulate import history
from insurance_assets.stages.results import cost_bridge, total_validation
from tests.histories import DATES, LIABILITY, MOVEMENTS, history_book
from tests.support import computed, finding, run_stages, write_book

PERILS = list(history.PERILS)


@pytest.fixture(scope="module")
def extract():
    return history.simulate_history(6_000)


@pytest.fixture(scope="module")
def outputs(tmp_path_factory, extract):
    path = extract.write(tmp_path_factory.mktemp("perils"))
    path.write_text(path.read_text() + 'responses = ["frequency", "pure_premium"]\nfolds = 3\n')
    return run_stages(Book.load(path), cost_bridge, total_validation)


@pytest.mark.parametrize("figure", ["frequency", "pure_premium", "variance"])
def test_the_perils_add_up_to_the_total(outputs, extract, figure):
    prices = outputs["prices"].table
    np.testing.assert_allclose(sum(prices[f"{figure}.{p}"] for p in PERILS), prices[figure])
    assert (prices[f"{figure}.theft"] > 0).to_list() == (extract.terms["has_theft"] == 1).to_list()


@pytest.mark.parametrize("peril", PERILS)
def test_each_peril_balances_to_its_developed_claims(outputs, peril):
    rows = outputs[f"{peril}/pure_premium/frame"].table.filter(~pl.col("holdout"))
    price = outputs["prices"].table[f"pure_premium.{peril}"].gather(rows["row"])
    expected = (price * rows["exposure"] * rows["offset"].exp()).sum()
    assert expected == pytest.approx((rows["claim_amount"] + rows["claim_excess"]).sum())


@pytest.mark.parametrize("peril", PERILS)
def test_every_step_from_the_file_to_the_price_is_a_line(outputs, extract, peril):
    read = outputs["reconciliation"].details["by_peril"].filter(peril=peril)["claim_amount"]
    bridge = outputs["cost_bridge"].details["by_peril"].filter(peril=peril)
    steps = dict(bridge["step", "amount"].rows())
    own = extract.movements.filter(pl.col("cover").is_in(history.PERILS[peril].values))
    assert read[0] == pytest.approx(own["paid"].sum())
    assert read[:-1].sum() == pytest.approx(steps["modelled"])
    price, years = (
        outputs["prices"].table[f"pure_premium.{peril}"],
        outputs["ledger"].table["exposure"],
    )
    assert bridge["amount"][:-1].sum() == pytest.approx(price.dot(years))
    assert min(steps["claims not yet reported"], steps["development of reported claims"]) > 0


def test_a_peril_has_its_own_factors_and_cap(outputs):
    assert set(outputs["theft/frequency/relativities"].table["factor"]) == {"region", "car"}
    caps = outputs["ledger"].headlines
    assert caps["large_loss_cap.liability"] > 2 * caps["large_loss_cap.damage"]


@pytest.mark.parametrize("peril", PERILS)
def test_the_base_costs_interval_is_near_the_truth(outputs, peril):
    found, truth = outputs[f"{peril}/pure_premium/relativities"].headlines, history.PERILS[peril]
    error = np.log(found["base_upper"] / found["base_lower"]) / (2 * 1.96)
    assert abs(np.log(found["base_estimate"] / (truth.frequency * truth.severity))) < 3 * error < 1


def test_a_rough_trend_in_one_peril_stakes_only_that_perils_cost(outputs):
    rough, experience = finding(outputs["trend"], "trend_precision"), outputs["experience"].table
    assert "theft" in rough.message
    share = experience["claim_amount.theft"].sum() / experience["claim_amount"].sum()
    assert rough.stake == pytest.approx(rough.value * share)


def test_the_total_is_validated_on_the_sum_of_the_perils(outputs):
    total = outputs["validation"].table.filter(response="pure_premium", model="tariff")
    frames = [outputs[f"{p}/pure_premium/frame"].table.filter("holdout") for p in PERILS]
    means = [outputs[f"{p}/pure_premium/relativities"].details["holdout"]["tariff"] for p in PERILS]
    expected = sum(rows["exposure"].dot(mean) for rows, mean in zip(frames, means, strict=True))
    assert total["actual"].item() == pytest.approx(sum(f["claim_amount"].sum() for f in frames))
    assert total["expected"].item() == pytest.approx(expected)
    assert finding(outputs["validation"], "perils_independent").passed


def test_perils_that_claim_together_are_said_to_understate_the_variance(tmp_path):
    rng = np.random.default_rng(0)
    accidents = rng.poisson(0.3, 3_000)
    rows = pl.DataFrame(
        {"zone": rng.choice(["A", "B"], len(accidents))}
        | {name: rng.binomial(accidents, 0.8) for name in ("bi", "pd")}
    )
    book = write_book(
        tmp_path,
        rows,
        factors={"zone": "categorical"},
        perils={"injury": {"claim_count": "bi"}, "damage": {"claim_count": "pd"}},
    )
    warning = finding(computed(book, "validation")["validation"], "perils_independent")
    assert not warning.passed
    assert warning.value == pytest.approx(1.8, abs=0.2)


def test_a_perils_own_settings_lie_over_the_books(tmp_path):
    extract = history.simulate_history(500, perils=dict.fromkeys(("bodily", "other"), LIABILITY))
    covers = pl.col("claim_id").str.head(1).alias("cover")
    book = history_book(
        tmp_path,
        extract.terms,
        extract.movements.with_columns(covers),
        claims=MOVEMENTS | DATES | {"peril": "cover"},
        development=None,
        perils={
            "bodily": {"values": ["B"], "trend": {"severity": 0.1}, "development": {"tail": 1.25}},
            "other": ["O"],
        },
    )
    outputs = computed(book, "trend")
    severity = outputs["trend"].table.filter(response="severity")
    assert severity["peril", "source"].rows() == [("bodily", "supplied"), ("other", "estimated")]
    oldest = outputs["development"].table.filter(measure="amount").tail(1)
    assert oldest["peril", "share"].row(0) == ("bodily", pytest.approx(0.8))


def test_selection_is_corrected_for_each_peril(tmp_path):
    """Keen buyers have more injury claims, and no more glass claims. Costs inflate meanwhile."""
    rng, size = np.random.default_rng(0), 40_000
    loading, keenness = rng.normal(size=(2, size))
    bound, day = keenness - loading > 0.3, rng.integers(0, 1460, size)
    level = 0.3 * 1.06 ** ((day + 182 - 1826) / 365.25) * bound
    rows = pl.DataFrame(
        {
            "from": np.datetime64("2021-01-01") + day,
            "years": 1.0,
            "bound": bound,
            "loading": loading.round(3),
            "zone": rng.choice(["A", "B"], size),
            "bi": rng.poisson(level * np.exp(0.5 * keenness - 0.125)),
            "gl": rng.poisson(level),
        }
    )
    book = write_book(
        tmp_path,
        rows,
        quotes={"start": "from", "exposure": "years", "bound": "bound"},
        factors={"zone": "categorical"},
        selection={"instruments": ["loading"]},
        perils={"injury": {"claim_count": "bi"}, "glass": {"claim_count": "gl"}},
        trend={"to": history.AS_AT},
        models={"folds": 3},
    )
    outputs = computed(
        book, "prices", "injury/frequency/relativities", "glass/frequency/relativities"
    )
    test, trend = outputs["selection_test"].table, outputs["trend"].table
    assert ((test["theta"] - pl.Series([0.5, 0])).abs() < 3 * test["std_error"]).all()
    assert ((trend["rate"] - 0.06).abs() < 0.75 * (trend["upper"] - trend["lower"])).all()
    assert finding(outputs["prices"], "balances").passed
    for peril in "injury", "glass":
        found = outputs[f"{peril}/frequency/relativities"].headlines
        assert (
            abs(found["base_estimate"] - 0.3)
            < 0.75 * (found["base_upper"] - found["base_lower"])
            < 0.08
        )
