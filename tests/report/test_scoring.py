import csv
import math

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from insurance_assets.stats.dispersion.predictive import quantile
from insurance_assets.tariff.stored import read_tariff
from tests.report.books import CAP, HOSTILE, HOSTILE_FACTOR, awkward_book, run_into
from tests.toy import command

FACTORS = ["region", "age", "value", "mileage", "fuel", "make", HOSTILE_FACTOR]
RESPONSES = ["frequency", "severity", "pure_premium"]
FIGURES = [*RESPONSES, "variance", "premium", "percentile_99_5"]


@pytest.fixture
def risks(market):
    return market[0].select(FACTORS).head(1500)


@pytest.fixture
def score(run, tmp_path):
    def scored(risks, *options, store=run.store.location, out="out.parquet"):
        text = risks if isinstance(risks, bytes) else risks.write_csv().encode()
        (tmp_path / "risks.csv").write_bytes(text)
        result = command(
            "score", tmp_path / "risks.csv", "--out", tmp_path / out, "--store", store, *options
        )
        readable = result.exit_code == 0 and out.endswith(".parquet")
        return result, pl.read_parquet(tmp_path / out) if readable else None

    return scored


def read_sheets(path):
    def rows(sheet):
        header, *values = sheet.values
        return [dict(zip(header, row, strict=True)) for row in values]

    return {sheet.title: rows(sheet) for sheet in openpyxl.load_workbook(path)}


def rate_by_hand(sheets, members, response, risk):
    """A rating engine that knows only the workbook and the instructions in it."""
    rate = next(row["base_rate"] for row in sheets["base_rates"] if row["response"] == response)
    for row in sheets[response]:
        value, low, high = risk.get(row["factor"]), row["lower_edge"], row["upper_edge"]
        if row["kind"] == "cell":
            applies = row["level"] == " × ".join(risk[name] for name in row["factor"].split(" × "))
        elif value is None:
            applies = row["level"] == "(missing)"
        elif row["kind"] == "slope":
            centre = row["centre"]
            applies = (math.log(value / centre) if row["transform"] else value - centre) / row[
                "unit"
            ]
        elif low is not None or high is not None:
            applies = (low is None or low <= value) and (high is None or value < high)
        else:
            applies = row["level"] == members.get((row["factor"], value), value)
        rate *= row["tariff"] ** applies
    return rate


def test_the_workbook_reproduces_every_score(exported, risks, score):
    sheets, (_, scored) = read_sheets(exported / "tariff.xlsx"), score(risks)
    members = {(row["factor"], row["value"]): row["level"] for row in sheets["members"]}
    for response in RESPONSES:
        by_hand = [rate_by_hand(sheets, members, response, risk) for risk in risks.to_dicts()]
        np.testing.assert_allclose(scored[response], by_hand, rtol=1e-12)
    priced = [row for response in RESPONSES for row in sheets[response] if row["tariff"] != 1]
    assert {"level", "slope", "cell"} == {row["kind"] for row in priced}
    assert {"(missing)", "(other)"} <= {row["level"] for row in priced}


def test_one_row_scores_as_it_does_in_a_batch(risks, score):
    _, batch = score(risks)
    for row in (0, risks["value"].is_null().arg_max(), risks["age"].is_null().arg_max()):
        _, alone = score(risks[row])
        assert alone.select(FIGURES).row(0) == batch.select(FIGURES).row(row)


def test_score_agrees_with_the_prices_asset(run, risks, score):
    assert_frame_equal(
        score(risks)[1].select(FIGURES),
        run.table("prices").select(FIGURES).head(risks.height),
        check_exact=True,
    )


def test_the_files_own_columns_are_kept_and_the_run_is_stamped(run, market, score):
    quotes = market[0].head(20)
    result, scored = score(quotes)
    own = [name.replace("premium", "premium_input") for name in quotes.columns]
    assert scored.columns == [*own, *FIGURES, "conversion", "buyers_pure_premium", "run"]
    assert scored["quote_id"].to_list() == quotes["quote_id"].to_list()
    assert scored["premium_input"].cast(float).to_list() == quotes["premium"].to_list()
    assert set(scored["run"]) == {run.id}
    assert "kept as premium_input" in result.stderr


def test_another_dialect_gives_the_same_prices(risks, score):
    shouted = (
        risks.head(50).with_columns(pl.col("region").str.to_uppercase()).rename({"age": " AGE"})
    )
    text = shouted.write_csv(separator=";", decimal_comma=True, line_terminator="\r\n")
    assert score(text.encode("utf-16"))[1]["premium"].equals(score(risks.head(50))[1]["premium"])


def test_an_unseen_level_is_refused_by_name_and_count(risks, score, tmp_path):
    result, _ = score(risks.head(3).with_columns(region=pl.lit("Atlantis"), fuel=None))
    assert result.exit_code == 1
    assert "region = 'Atlantis' (3 rows)" in result.stderr
    assert "fuel missing (3 rows)" in result.stderr
    assert not list(tmp_path.glob("*out*"))


def test_an_unseen_level_is_priced_as_the_base_on_request(run, risks, score):
    base = run.table("factor_levels").filter("base", factor="region")["level"].item()
    result, unseen = score(
        risks.head(9).with_columns(region=pl.lit("Atlantis")), "--unseen", "base"
    )
    _, as_base = score(risks.head(9).with_columns(region=pl.lit(base)))
    assert_frame_equal(unseen.select(FIGURES), as_base.select(FIGURES))
    assert "'Atlantis' (9 rows)" in result.stderr


@pytest.mark.parametrize(
    ("change", "out", "code", "message"),
    [
        (lambda risks: risks.drop("fuel"), "out.csv", 2, "fuel"),
        (lambda risks: risks.with_columns(age=pl.lit("old")), "out.csv", 1, "age"),
        (lambda risks: risks.with_columns(mileage=1e12), "out.csv", 1, "row 1"),
        (lambda risks: risks, "out.doc", 2, ".parquet"),
        (lambda risks: risks, "risks.csv", 2, "overwrite"),
        (lambda risks: risks, "risks.csv/out.csv", 2, "Cannot write"),
    ],
)
def test_a_mistake_gets_a_sentence(risks, score, change, out, code, message):
    result, _ = score(change(risks.head(5)), out=out)
    assert (result.exit_code, message in result.stderr) == (code, True), result.stderr


def test_a_number_far_outside_the_data_is_priced_with_a_warning(risks, score):
    assert "extrapolated" not in score(risks)[0].stderr
    result, _ = score(risks.head(4).with_columns(mileage=150_000))
    assert "mileage is far outside the run's data in 4 rows" in result.stderr


def test_hostile_names_stay_text_in_the_scored_file(risks, score, tmp_path):
    for out in ("out.csv", "out.xlsx"):
        assert score(risks.head(100), out=out)[0].exit_code == 0
    lines = (tmp_path / "out.csv").read_text("utf-8").splitlines()
    written = {row[HOSTILE_FACTOR] for row in csv.DictReader(lines)}
    assert written == set(HOSTILE) - {"=1+1"} | {"'=1+1"}
    assert {row[HOSTILE_FACTOR] for row in read_sheets(tmp_path / "out.xlsx")["prices"]} == set(
        HOSTILE
    )


def test_the_cost_above_the_cap_is_loaded_back(run, market):
    training = run.table("experience").filter(~pl.col("holdout"))["id.quote_id"]
    paid = market[1].filter(pl.col("quote_id").is_in(training.to_list()))["paid"]
    rates = {row["response"]: row for row in run.table("prices", "base_rates").to_dicts()}
    assert paid.max() > CAP
    for response in RESPONSES:
        loading = 1 if response == "frequency" else paid.sum() / paid.clip(upper_bound=CAP).sum()
        fitted = rates[response]["fitted_rate"]
        assert rates[response]["base_rate"] == pytest.approx(fitted * loading)
    assert run.headlines("prices")["large_loss_loading"] == pytest.approx(loading)


def test_the_premium_is_the_mean_plus_k_standard_deviations(run):
    prices = run.table("prices")
    np.testing.assert_allclose(
        prices["premium"], prices["pure_premium"] + 0.1 * prices["variance"].sqrt()
    )


def test_the_percentile_is_exceeded_one_simulated_year_in_200(run):
    risk, power = (
        run.table("prices").row(0, named=True),
        run.headlines("pure_premium/dispersion")["power"],
    )
    shape = (2 - power) / (power - 1)
    scale = risk["variance"] / (risk["pure_premium"] * (1 + shape))
    rng = np.random.default_rng(0)
    years = rng.gamma(shape * rng.poisson(risk["pure_premium"] / (shape * scale), 1_000_000), scale)
    assert np.mean(years > risk["percentile_99_5"]) == pytest.approx(0.005, abs=0.0003)


def test_the_tabulated_percentile_is_the_exact_one_from_tiny_risks_to_fleets(run, risks):
    tariff = read_tariff(run)
    model, rows = tariff.perils[0].models["pure_premium"], risks.head(400)
    slope = next(slope for slope in model.mean.slopes if slope.factor == "value")
    stretched = slope.centre * np.exp(np.linspace(-25, 25, rows.height) / np.log(slope.per_unit))
    prices, power = tariff.score(rows.with_columns(value=stretched)), model.power
    mean = prices["pure_premium"].to_numpy()
    exact = quantile("tweedie", 0.995, mean, prices["variance"] / mean**power, power=power)
    assert 0 < (exact == 0).sum() < rows.height / 2
    np.testing.assert_allclose(prices["percentile_99_5"], exact, rtol=1e-4)


def test_the_approved_run_prices_until_another_is_approved(run, store, market, score, tmp_path):
    only = {"responses": ["frequency", "severity"], "holdout": 0, "dispersion": []}
    policies, sold = market[0].filter("bound"), {"bound": None, "price": None}
    book = awkward_book(tmp_path, policies, market[1], models=only, quotes=sold, selection=None)
    newer = run_into(store, book)
    risks = policies.select(FACTORS)
    result, latest = score(risks.head(5), store=store)
    assert result.exit_code == 0, result.stderr
    assert set(latest["run"]) == {newer.id}
    assert "No run is approved" in result.stderr
    np.testing.assert_allclose(latest["pure_premium"], latest["frequency"] * latest["severity"])
    count, size = (newer.headlines(f"{r}/dispersion")["base_dispersion"] for r in only["responses"])
    np.testing.assert_allclose(
        latest["variance"], latest["frequency"] * latest["severity"] ** 2 * (count + size)
    )

    refused, _ = score(risks.head(5), "--approved", store=store, out="none.csv")
    assert (refused.exit_code, (tmp_path / "none.csv").exists()) == (1, False)

    assert command("approve", run.id, "--by", "A", "--store", store).exit_code == 0
    assert set(score(risks.head(5), store=store)[1]["run"]) == {run.id}
    assert set(score(risks.head(5), "--approved", store=store)[1]["run"]) == {run.id}
    assert set(score(risks.head(5), "--run", "latest", store=store)[1]["run"]) == {newer.id}
