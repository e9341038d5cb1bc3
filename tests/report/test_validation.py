from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn.metrics import mean_tweedie_deviance

from insurance_assets import Book
from insurance_assets.cli.demo import demo
from insurance_assets.pipeline.stage import Output
from insurance_assets.simulate import simulate_market
from insurance_assets.stages.models import dispersion, elastic_net, relativities, shapes, validation
from insurance_assets.stages.selection import propensity, selection_test
from tests.report.books import awkward_book
from tests.support import finding, run_stages

OUTCOMES = {
    "frequency": ("claim_count", "exposure"),
    "severity": ("claim_amount", "claim_count"),
    "pure_premium": ("claim_amount", "exposure"),
}


def held_out(run, response):
    total, size = OUTCOMES[response]
    parts = [
        run.table(f"{response}/{t}", "holdout") for t in ("relativities", "dispersion", "shapes")
    ]
    rows = run.table("experience").filter("bound", "holdout")
    for part in parts:
        rows = rows.join(part, "row", maintain_order="left")
    return rows.filter(pl.col(size) > 0).with_columns(y=pl.col(total) / pl.col(size), w=size)


@pytest.mark.parametrize("response", OUTCOMES)
def test_each_models_figures_match_a_direct_calculation(run, response):
    rows, table = held_out(run, response), run.table(f"{response}/validation")
    y, w = rows["y"].to_numpy(), rows["w"].to_numpy()
    power = run.headlines(f"{response}/dispersion")["power"]
    assert table["model"].to_list() == ["tariff", "uncorrected", "shapes", "flat"] + ["current"] * (
        response == "pure_premium"
    )
    total, size = OUTCOMES[response]
    training = run.table("experience").filter("bound", ~pl.col("holdout"))
    cost = training[total].sum()
    rows = rows.with_columns(
        flat=cost / training[size].sum(),
        current=pl.col("price") * cost / (training["price"] * training[size]).sum(),
    )
    for found in table.to_dicts():
        mean = rows[found["model"]].to_numpy()
        pairs = np.sign(mean[:, None] - mean) * (y[:, None] - y) * np.outer(w, w)
        assert found["ratio"] == pytest.approx((w @ y) / (w @ mean))
        assert found["gini"] == pytest.approx(pairs.sum() / (2 * w.sum() * (w @ y)))
        assert found["deviance"] == pytest.approx(
            mean_tweedie_deviance(y, mean, sample_weight=w, power=power)
        )


def test_lift_and_double_lift_match_tenths_cut_by_hand(run):
    rows = held_out(run, "frequency")

    def tenths(score):
        ranked = rows.group_by(score=score).agg(pl.sum("exposure", "claim_count")).sort("score")
        days = (ranked["exposure"] * 10_000).round().cast(int).to_numpy()
        rates = np.repeat((ranked["claim_count"] / ranked["exposure"]).to_numpy(), days)
        return pytest.approx([part.mean() for part in np.array_split(rates, 10)], rel=1e-4)

    assert run.table("frequency/validation", "lift")["actual"].to_list() == tenths(pl.col("tariff"))
    double = run.table("frequency/validation", "double_lift").filter(against="shapes")
    assert double["actual"].to_list() == tenths(pl.col("tariff") / pl.col("shapes"))


def test_levels_have_their_own_totals_and_severity_coverage(run):
    rows = held_out(run, "severity").filter(pl.col("factor.region") == "South")
    found = run.table("severity/validation", "levels").filter(level="South").row(0, named=True)
    assert found["actual"] == pytest.approx(rows["claim_amount"].sum())
    assert found["expected"] == pytest.approx((rows["tariff"] * rows["w"]).sum())
    for name, column in (("coverage", "dispersion"), ("coverage_constant", "constant")):
        shape = (rows["w"] / rows[column]).to_numpy()
        low, high = stats.gamma(shape, scale=rows["tariff"].to_numpy() / shape).interval(0.9)
        y = rows["y"].to_numpy()
        assert found[name] == pytest.approx(np.mean((low <= y) & (y <= high)))


@pytest.fixture
def revalidate(run, market, tmp_path):
    """Validate frequency again, with something changed in the stored inputs."""

    def again(predictions=(), frame=()):
        book = awkward_book(tmp_path, *market, models={"responses": ["frequency"]})
        supplied = {
            key: Output(
                run.table(key), {d: run.table(key, d) for d in m.details}, headlines=m.headlines
            )
            for key, m in run.manifests.items()
            if not key.endswith("validation")
        }
        details = supplied["frequency/relativities"].details
        details["holdout"] = details["holdout"].with_columns(*predictions)
        stored = supplied["frequency/frame"]
        supplied["frequency/frame"] = replace(stored, table=stored.table.with_columns(*frame))
        return run_stages(book, validation, supplied=supplied)["frequency/validation"]

    return again


def test_a_tariff_that_is_too_low_fails_the_balance_check(revalidate):
    assert finding(revalidate(), "holdout_balance").passed
    assert not finding(revalidate([pl.col("tariff") * 0.6]), "holdout_balance").passed


def test_sampling_weights_are_used_but_their_scale_is_not(revalidate):
    uneven = pl.int_range(pl.len()).mod(3).add(1.0).alias("weight")
    plain, once, tenfold = (revalidate(w).table.row(0)[3:] for w in ([], [uneven], [uneven * 10]))
    assert tenfold == pytest.approx(once)
    assert once != pytest.approx(plain)


def test_a_hold_out_without_claims_is_reported(revalidate):
    output = revalidate(frame=[pl.col("y") * 0])
    assert output.table.is_empty()
    assert not finding(output, "holdout_claims").passed


@pytest.mark.system
def test_on_the_demo_severity_intervals_cover_in_every_channel(tmp_path):
    defaults = {option.name: option.default for option in demo.params}
    book = Book.load(simulate_market(defaults["quotes"], defaults["seed"]).write(tmp_path))
    book = book.model_copy(
        update={"models": book.models.model_copy(update={"responses": ("severity",)})}
    )
    fits = (propensity, selection_test, elastic_net, relativities, dispersion, shapes)
    levels = run_stages(book, *fits, validation)["severity/validation"].details["levels"]
    channels = levels.filter(factor="channel")
    assert channels.height == 3
    assert channels["coverage"].is_between(0.88, 0.92).all()
    assert channels["coverage_constant"].is_between(0.88, 0.92).sum() <= 1
