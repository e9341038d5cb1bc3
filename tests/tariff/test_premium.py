"""A book with perils, a derived factor and a premium formula, from its files to its prices."""

import numpy as np
import polars as pl
import pytest

from insurance_assets.errors import BookError
from insurance_assets.stages.results import dislocation, prices
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.exports.sql import to_sql
from tests.support import run_stages, write_book
from tests.tariff.engines import assert_same_prices, in_duckdb

ROWS = 4000
BOOK = {
    "quotes": {"id": "id", "exposure": "years"},
    "derived": {"vehicle_age": "year - built"},
    "factors": {
        "region": "categorical",
        "age": {"kind": "ordered", "edges": [30, 50], "missing": [999]},
        "vehicle_age": {"kind": "ordered", "edges": [5]},
    },
    "perils": {
        "damage": {"claim_count": "n_damage", "claim_amount": "paid_damage"},
        "theft": {
            "claim_count": "n_theft",
            "claim_amount": "paid_theft",
            "covered": "has_theft = 1",
        },
    },
    "models": {"responses": ["frequency", "severity"], "folds": 3, "holdout": 0, "dispersion": []},
    "tariff": {"current": "in_force"},
    "premium": {"fixed_expense": 40, "variable_expense": 0.15, "margin": 0.05, "max_change": 0.2},
}


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(0)
    region, age = rng.choice(["North", "South"], ROWS), rng.choice([20, 40, 60, 999], ROWS)
    built, covered = rng.integers(2012, 2024, ROWS), rng.integers(0, 2, ROWS)
    years = rng.uniform(0.1, 1, ROWS).round(3)
    damage = rng.poisson(0.4 * years * (1 + (age == 20)) * (1 + (built > 2019)))
    theft = rng.poisson(0.3 * years * covered * (1 + 2 * (region == "North")))
    return pl.DataFrame(
        {"id": np.arange(ROWS), "years": years, "region": region, "age": age, "year": 2024}
        | {"built": built, "has_theft": covered, "n_damage": damage, "n_theft": theft}
        | {"paid_damage": rng.gamma(2 * damage, 500), "paid_theft": rng.gamma(2 * theft, 300)}
        | {"in_force": pl.Series(rng.lognormal(6.9, 0.3, ROWS).round(2)).scatter(range(50), None)}
    )


@pytest.fixture(scope="module")
def book(policies, tmp_path_factory):
    return write_book(tmp_path_factory.mktemp("perils"), policies, **BOOK)


@pytest.fixture(scope="module")
def outputs(book):
    return run_stages(book, prices, dislocation)


def test_each_peril_is_priced_where_it_is_covered_and_the_total_is_their_sum(outputs, policies):
    priced = outputs["prices"].table
    assert priced["pure_premium.theft"].gt(0).equals(policies["has_theft"] == 1)
    for figure in ("frequency", "pure_premium", "variance"):
        np.testing.assert_allclose(
            priced[figure], priced[f"{figure}.damage"] + priced[f"{figure}.theft"]
        )
    for peril in BOOK["perils"]:
        expected = (priced[f"frequency.{peril}"] * policies["years"]).sum()
        assert expected == pytest.approx(policies[f"n_{peril}"].sum())


def test_the_stored_tariff_and_its_sql_price_the_source_as_the_run_did(outputs, policies):
    tariff = Tariff.from_json(outputs["prices"].files["tariff.json"])
    priced = outputs["prices"].table.drop("row", "id.id")
    assert tariff.score(policies).equals(priced)
    assert_same_prices(in_duckdb(to_sql(tariff, "run")[0], policies).sort("id"), priced)


def test_the_build_up_adds_up_to_the_average_premium(outputs):
    priced, steps = outputs["prices"].table, outputs["prices"].details["build_up"]
    gross = (priced["pure_premium"].mean() + 40) / 0.8
    assert dict(steps["step", "change"].rows()) == pytest.approx(
        {"claims cost": priced["pure_premium"].mean(), "fixed expense": 40}
        | {"variable expense": 0.15 * gross, "margin": 0.05 * gross}
        | {"cap on change": priced["premium"].mean() - gross}
    )


def test_dislocation_counts_each_policy_that_has_a_premium_once(outputs, policies):
    found = outputs["dislocation"]
    both = policies.with_columns(outputs["prices"].table["premium"]).drop_nulls("in_force")
    change = both["premium"] / both["in_force"] - 1
    bands = dict(found.table["band", "policies"].rows())
    assert sum(bands.values()) == ROWS - 50
    assert bands["up 10% to 20%"] == (change > 0.1).sum()
    assert bands["up 20% to 50%"] == bands["down 20% to 50%"] == 0
    indicated = both["premium"].sum() / both["in_force"].sum() - 1
    assert found.headlines["indicated_change"] == pytest.approx(indicated)
    north = found.details["by_factor"].filter(level="North")
    assert north["gain"].item() == change.filter(both["region"] == "North").lt(0).sum()
    assert [note[:11] for note in found.notes] == ["50 policies"]


def test_a_premium_that_is_for_the_term_is_pointed_out(outputs, book):
    quotes = outputs["quotes"].table.with_columns(pl.col("in_force") * pl.col("years"))
    supplied = outputs | {"quotes": quotes}
    del supplied["dislocation"]
    notes = run_stages(book, dislocation, supplied=supplied)["dislocation"].notes
    assert "may be for the term" in notes[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"premium": {"variable_expense": 0.6, "margin": 0.4}}, "whole premium"),
        ({"tariff": None}, "premium in force"),
        ({"models": {"responses": ["frequency"]}}, "needs a cost"),
    ],
)
def test_a_formula_that_cannot_be_worked_out_is_refused(tmp_path, change, message):
    with pytest.raises(BookError, match=message):
        write_book(tmp_path, "", **BOOK | change)
