import json
import math
import pickle
import subprocess
import sys
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from insurance_assets.errors import BookError, DataError
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.percentile import tabulate
from tests.tariff.engines import assert_same_prices
from tests.tariff.examples import ODD, awkward_risks, whole_tariff

RISK = {"age": 25.5, "region": "Nord", ODD: "=1+1", "value": 20_000, "miles": 10_000}
RISK |= {"sold": date(2021, 6, 1), "built": 2018, "postcode": 1003, "has_theft": 0}


@pytest.fixture(scope="module")
def tariff():
    return whole_tariff()


def test_a_price_is_what_the_tables_give_by_hand(tariff):
    damage, price = tariff.perils[0], tariff.price(RISK)
    (age, trim, both, postcode), (vehicle,) = (m.mean.tables for m in damage.models.values())
    count = 0.1 * age.values[2] * trim.values[2] * both.values[0] * postcode.values[3] * 1.02**2
    size = 2000 * vehicle.values[1] * 1.3 ** math.log(2)
    dispersion = 1.4 * damage.models["severity"].dispersion.tables[0].values[0]
    points = -0.5 + tariff.conversion.points.tables[0].values[2 * 3] - 0.2 * math.log(2)
    theta = 0.2 + damage.buyers.tables[0].values[0]
    assert price["pure_premium"] == price["pure_premium.damage"] == pytest.approx(count * size)
    assert price["pure_premium.theft"] == 0
    assert price["variance"] == pytest.approx(2 * dispersion * count * size**2)
    # The example's curve is coarse.
    assert price["conversion"] == pytest.approx(norm.cdf(points), rel=0.01)
    loading = norm.cdf(points + theta) / norm.cdf(points)
    assert price["buyers_pure_premium"] == pytest.approx(count * size * loading, rel=0.01)


def test_the_premium_is_grossed_up_then_capped_then_raised_to_the_minimum(tariff):
    risks = awkward_risks(2000)
    prices, current = tariff.score(risks), risks["in_force"].to_numpy()
    cost = (prices["buyers_pure_premium"] + 0.02 * prices["variance"].sqrt()).to_numpy()
    gross = (cost + 40) / (1 - 0.15 - 0.05)
    held = np.where(current > 0, np.clip(gross, 0.8 * current, 1.2 * current), gross)
    np.testing.assert_allclose(prices["premium"], np.maximum(held, 300), rtol=1e-12)
    assert all(rows.any() for rows in (held < gross, held > gross, held < 300, held == gross))


def test_one_risk_is_priced_as_it_is_in_a_frame(tariff):
    risks = awkward_risks(100)
    alone = pl.DataFrame([tariff.price(risk) for risk in risks.to_dicts()])
    assert_same_prices(alone, tariff.score(risks))
    assert tariff.score(risks.to_pandas()).equals(tariff.score(risks))
    assert tariff.score(risks.clear()).shape == (0, len(tariff.figures))


def test_names_are_matched_as_headers_are(tariff):
    capped = tariff.price(RISK | {"in_force": 5000})
    assert tariff.price(RISK | {"In Force": 5000}) == pytest.approx(capped)
    assert capped["premium"] == 4000


def test_an_explanation_ends_at_the_price(tariff):
    risk = RISK | {"has_theft": 1}
    steps, price = tariff.explain(risk), tariff.price(risk)
    for peril in ("damage", "theft"):
        cost = steps.filter(peril=peril)["value"].product()
        assert cost == pytest.approx(price[f"pure_premium.{peril}"])
    assert steps.filter(step="age")["level"].to_list() == ["25.5+"] * 2
    assert steps.filter(response="premium")["value"].sum() == pytest.approx(price["premium"])
    assert steps["amount"][-1] == price["premium"]


def test_a_new_level_takes_its_parent_else_its_neighbours_else_the_mean(tariff):
    def relativity(**known):
        steps = tariff.explain(RISK | {"postcode": "new"} | known)
        return steps.filter(step="postcode")["value"].item()

    parent = tariff.perils[0].models["frequency"].mean.tables[-1].new_levels.parent
    nearest = [1 + site / 10 for site in (0, 1, 4, 5, 2, 8)]
    assert relativity(county="b", x=0, y=0) == parent.values[1]
    assert relativity(county="C", x=0, y=0) == pytest.approx(math.prod(nearest) ** (1 / 6))
    assert relativity(x=0) == 1.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({ODD: "GT"}, "= 'GT'"),
        ({"miles": None}, "miles missing"),
        ({"value": -1}, "above zero"),
        ({"age": "old"}, "'age' has a value that is not a number"),
        ({"miles": 1e12}, "far outside"),
        ({"miles": -1e12}, "far outside"),
    ],
)
def test_a_risk_with_no_price_is_refused_by_name(tariff, change, message):
    for attempt in (tariff.price, lambda risk: tariff.score(pl.DataFrame([risk]))):
        with pytest.raises(DataError, match=message):
            attempt(RISK | change)


def test_an_unseen_level_is_the_base_on_request(tariff):
    as_base = tariff.price(RISK | {ODD: "O'Brien", "miles": 8000})
    assert tariff.price(RISK | {ODD: "GT", "miles": None}, unseen="base") == as_base
    with pytest.raises(BookError, match="'built'"):
        tariff.price({name: value for name, value in RISK.items() if name != "built"})


def test_a_tariff_survives_its_file_and_a_pickle(tariff, tmp_path):
    (tmp_path / "tariff.json").write_bytes(tariff.to_json())
    for copy in (Tariff.load(tmp_path), pickle.loads(pickle.dumps(tariff))):
        assert copy.model_dump() == tariff.model_dump()
        assert copy.price(RISK) == tariff.price(RISK)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.update(format=2), "newer"),
        (lambda file: file.update(discount=0.1), "discount"),
        (lambda file: file["factors"][ODD]["levels"].pop(), "other levels"),
        (lambda file: file["conversion"]["points"]["tables"][0]["values"].pop(), "15 values"),
    ],
)
def test_a_file_that_is_not_this_tariff_is_refused(tariff, spoil, message):
    spoil(file := json.loads(tariff.to_json()))
    with pytest.raises(BookError, match=message):
        Tariff.from_json(json.dumps(file))


def test_pricing_imports_no_modelling_library(tariff, tmp_path):
    (tmp_path / "tariff.json").write_bytes(tariff.to_json())
    program = (
        "import sys, datetime, insurance_assets as ia;"
        f"ia.Tariff.load(sys.argv[1]).explain({RISK!r});"
        "print({'dagster', 'numba', 'sklearn', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path]).strip() == b"set()"


def test_the_percentile_of_two_perils_is_exceeded_about_one_year_in_200(tariff):
    price = Tariff(**tariff.model_dump() | {"percentile": tabulate(tariff.perils)}).price(
        RISK | {"has_theft": 1}
    )
    rng, years = np.random.default_rng(0), np.zeros(1_000_000)
    for peril in ("damage", "theft"):
        mean, variance = price[f"pure_premium.{peril}"], price[f"variance.{peril}"]
        shape = 1 / 1.4
        scale = variance / (mean * (1 + shape))
        years += rng.gamma(shape * rng.poisson(mean / (shape * scale), len(years)), scale)
    assert np.mean(years > price["percentile_99_5"]) == pytest.approx(0.005, abs=0.0005)
