"""The model stages, against statsmodels and on awkward books."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from insurance_assets.book import Book
from insurance_assets.errors import BookError
from insurance_assets.stages.models import (
    dispersion,
    elastic_net,
    factor_tests,
    relativities,
    shapes,
)
from insurance_assets.stages.results import prices
from tests.support import finding, run_stages, small_market, write_book

MODELS = (elastic_net, relativities, factor_tests, dispersion, shapes)
ON_THE_ROW = {"exposure": "exposure", "claim_count": "n"}


def fitted(folder, rows, factors, modules=MODELS, quotes=ON_THE_ROW, **models):
    models = {"holdout": 0, "folds": 3} | models
    book = write_book(folder, rows, quotes=quotes, factors=factors, models=models)
    return run_stages(book, *modules)


@pytest.fixture(scope="module")
def policies():
    quotes, claims = small_market(4000)
    totals = claims.group_by("quote_id").agg(n=pl.len(), paid=pl.sum("paid"))
    return (
        quotes.filter("bound").join(totals, "quote_id", "left", maintain_order="left").fill_null(0)
    )


@pytest.mark.parametrize("response", ["frequency", "severity"])
def test_belgian_relativities_are_statsmodels(public_data, response):
    book = Book.load("data/bemtpl97.toml")
    book = book.model_copy(
        update={"models": book.models.model_copy(update={"responses": (response,)})}
    )
    run = run_stages(book, elastic_net, relativities)
    table = run[f"{response}/relativities"].table.filter(status="estimated", kind="level")
    total, weight, family = {
        "frequency": ("claim_count", "exposure", sm.families.Poisson()),
        "severity": ("claim_amount", "claim_count", sm.families.Gamma(sm.families.links.Log())),
    }[response]
    rows = run["experience"].table.filter(~pl.col("holdout"), pl.col(weight) > 0)
    columns = [rows[f"factor.{f}"] == level for f, level in table["factor", "level"].rows()]
    X = sm.add_constant(np.column_stack([*columns, rows["value.power"]]).astype(float))
    y = (rows[total] / rows[weight]).to_numpy()
    theirs = sm.GLM(y, X, family, var_weights=rows[weight].to_numpy()).fit()
    apart = (table["relativity"].log().to_numpy() - theirs.params[1:-1]) / theirs.bse[1:-1]
    assert np.abs(apart).max() < 0.25


def test_a_level_without_claims_is_bounded_and_harms_no_other(tmp_path):
    rows = pl.DataFrame({"level": list("AAABBB"), "n": [1, 2, 1, 0, 0, 0], "exposure": 1})
    rows = rows.with_row_index("id")
    run = fitted(tmp_path, rows, {"level": "categorical"}, quotes=ON_THE_ROW | {"id": "id"})
    a, b = run["frequency/relativities"].table.iter_rows(named=True)
    assert (a["status"], a["relativity"]) == ("base", 1)
    assert (b["status"], b["relativity"], b["p_value"]) == ("not_estimable", None, None)
    assert (1 / (1 + b["upper"])) ** 4 == pytest.approx(0.05)  # the chance that A has all four
    assert 0 < b["tariff"] <= 1


def test_redundant_factors_are_aliased_and_named(tmp_path, policies):
    day = pl.col("quote_date").dt.weekday()
    rows = policies.with_columns(day=day, weekend=day > 5, again="region", constant=pl.lit("a"))
    names = ("region", "day", "weekend", "again", "constant")
    run = fitted(tmp_path, rows, dict.fromkeys(names, "categorical"))
    output = run["frequency/relativities"]
    aliased = output.table.filter(status="aliased")
    assert {"weekend", "again"} <= set(aliased["factor"]) <= set(names[2:])
    assert aliased["lower"].is_null().all()
    assert all(name in finding(output, "all_estimable").message for name in names[:4])
    alone = fitted(tmp_path / "alone", rows, dict.fromkeys(names[:2], "categorical"), MODELS[:2])
    np.testing.assert_allclose(
        output.table.filter(pl.col("factor").is_in(names[:2]))["relativity"],
        alone["frequency/relativities"].table["relativity"],
        rtol=1e-6,
    )


def test_a_level_only_in_the_holdout_or_on_one_row_does_not_stop_the_run(tmp_path, policies):
    late = pl.col("quote_date").dt.year() == 2024
    region = pl.when(late, pl.col("age") < 30).then(pl.lit("New")).otherwise("region")
    rows = policies.with_columns(region=region)
    rows = pl.concat([rows, rows.filter(~late).head(1).with_columns(region=pl.lit("Once"))])
    run = fitted(
        tmp_path,
        rows,
        {"region": "categorical"},
        quotes=ON_THE_ROW | {"date": "quote_date", "claim_amount": "paid"},
        holdout=None,
        holdout_from="2024-01-01",
    )
    for response in ("frequency", "severity", "pure_premium"):
        new = run[f"{response}/relativities"].table.filter(level="New").row(0, named=True)
        assert (new["status"], new["tariff"]) == ("not_estimable", 1)


def test_units_change_no_relativity_or_selection(tmp_path, policies):
    factors = {"region": "categorical", "value": "linear", "loading": "linear"}
    rescaled = policies.with_columns(
        pl.col("value") * 1000, pl.col("loading") / 1000, pl.col("paid") * 100
    )
    quotes = ON_THE_ROW | {"id": "quote_id", "claim_amount": "paid"}
    first, second = (
        fitted(tmp_path / name, rows, factors, MODELS[:2], quotes)
        for name, rows in {"pounds": policies, "pence": rescaled}.items()
    )
    for response in ("frequency", "severity", "pure_premium"):
        a, b = (run[f"{response}/relativities"].table for run in (first, second))
        assert a["selected"].equals(b["selected"])
        np.testing.assert_allclose(a["p_value"], b["p_value"], rtol=1e-4)
        # A slope is stated for a round unit of its own, so only levels compare directly.
        a, b = (table.filter(kind="level")["relativity", "tariff", "upper"] for table in (a, b))
        np.testing.assert_allclose(a, b, rtol=1e-4)


def test_a_factor_for_dispersion_alone_moves_the_variance_and_not_the_price(tmp_path):
    rng, n = np.random.default_rng(0), 6000
    zone, payer = rng.choice(["a", "b"], n), rng.choice(["annual", "monthly"], n, p=[0.6, 0.4])
    shape = np.where(payer == "monthly", 1.0, 4.0)
    paid = rng.gamma(shape, np.where(zone == "a", 1000, 1500) / shape)
    rows = pl.DataFrame({"zone": zone, "payer": payer, "exposure": 1, "paid": paid})
    rows = rows.with_columns(n=rng.integers(0, 2, n)).with_columns(
        paid=pl.col("paid") * pl.col("n")
    )
    run = fitted(
        tmp_path,
        rows,
        {"zone": "categorical", "payer": "categorical"},
        (relativities, prices),
        ON_THE_ROW | {"claim_amount": "paid"},
        dispersion_only=["payer"],
        responses=["frequency", "severity"],
    )
    assert set(run["severity/relativities"].table["factor"]) == {"zone"}
    monthly = run["severity/dispersion"].table.filter(level="monthly").row(0, named=True)
    assert monthly["lower"] < 4 < monthly["upper"] < 5
    priced = run["prices"].table.hstack(rows["zone", "payer"]).filter(zone="a")
    assert priced["pure_premium"].n_unique() == 1
    spread = dict(priced["payer", "variance"].rows())
    assert spread["monthly"] > 1.3 * spread["annual"]


@pytest.mark.parametrize(
    ("named", "cause"), [(["payor"], "nearest match is 'payer'"), (["zone", "payer"], "no factor")]
)
def test_a_factor_for_dispersion_alone_must_be_one_of_several(tmp_path, named, cause):
    factors = {"zone": "categorical", "payer": "categorical"}
    with pytest.raises(BookError, match=cause):
        write_book(
            tmp_path, "", quotes=ON_THE_ROW, factors=factors, models={"dispersion_only": named}
        )


@pytest.mark.parametrize("kind", ["pairs", "multiplier"])
def test_a_books_bootstrap_gives_intervals_like_the_sandwichs(tmp_path, policies, kind):
    plain, resampled = (
        fitted(tmp_path, policies, {"region": "categorical"}, (relativities,), bootstrap=bootstrap)[
            "frequency/relativities"
        ].table.filter(status="estimated")
        for bootstrap in (None, kind)
    )
    np.testing.assert_allclose(resampled["relativity"], plain["relativity"])
    widths = [np.log(t["upper"] / t["lower"]).to_numpy() for t in (plain, resampled)]
    np.testing.assert_allclose(*widths, rtol=0.2)
    assert not np.allclose(*widths, rtol=1e-4)
