import shutil

import numpy as np
import polars as pl
import pytest

from insurance_assets.review.movements import compare
from tests.report.books import awkward_book, run_into
from tests.toy import command

FREQUENCY_ONLY = {"responses": ["frequency"], "holdout": 0.2}


def test_an_unchanged_rerun_has_the_same_tables_as_the_first(run, store, market, tmp_path):
    mine = ("severity/validation", "prices", "model_change", "signoff_pack")
    again = run_into(store, awkward_book(tmp_path, *market), only="|".join(mine))
    for key in mine:
        first, second = run.manifest(key), again.manifest(key)
        assert (first.table, first.details) == (second.table, second.details)
    assert again.table("model_change").is_empty()
    assert run.id[:8] in again.manifest("model_change").notes[0]


@pytest.fixture(scope="module")
def retrained(run, market, tmp_path_factory):
    """The East's claims treble, half of the South's quotes go, and a factor is added."""
    folder, (quotes, claims) = tmp_path_factory.mktemp("retrained"), market
    store = shutil.copytree(run.store.location, folder / "store")
    quotes = quotes.filter((pl.col("region") != "South") | (pl.int_range(pl.len()) % 2 == 0))
    quotes = quotes.with_columns(weekday=pl.col("quote_date").dt.weekday())
    claims = claims.join(quotes, on="quote_id", how="semi")
    east = claims.join(quotes.filter(region="East"), on="quote_id", how="semi")
    claims = pl.concat([claims, east, east])
    book = awkward_book(
        folder, quotes, claims, models=FREQUENCY_ONLY, factors={"weekday": "categorical"}
    )
    return run_into(store, book)


def test_changes_in_data_settings_and_model_are_named(retrained):
    table = retrained.table("model_change")
    assert "claims file claims.csv" in table.filter(kind="data")["name"]
    assert "models.responses" in table.filter(kind="settings")["name"]
    assert (
        table.filter(pl.col("response").is_null(), kind="factor", name="weekday")["before"].item()
        == "not in the book"
    )
    for kind in ("relativity", "shape"):
        assert "East" in table.filter(kind=kind, name="region")["level"]
    assert table.filter(kind="relativity", name="age").is_empty()


def test_drift_is_the_population_stability_index(run, retrained):
    before, after = (
        r.table("factor_levels").filter(factor="region")["exposure"] for r in (run, retrained)
    )
    before, after = before / before.sum(), after / after.sum()
    found = retrained.table("model_change", "mix").filter(factor="region").row(0, named=True)
    assert found["stability_index"] == pytest.approx(
        ((after - before) * (after / before).log()).sum()
    )
    assert found["level"] == "South"


def test_price_changes_compare_the_same_quotes(run, retrained):
    both = retrained.table("prices").join(run.table("prices"), on="id.quote_id", suffix="_old")
    ratio = both["frequency"] / both["frequency_old"]
    found = dict(retrained.table("model_change", "prices").select("statistic", "change").rows())
    assert found["total"] == pytest.approx(
        both["frequency"].sum() / both["frequency_old"].sum() - 1
    )
    assert found["95th percentile"] == pytest.approx(np.percentile(ratio, 95) - 1)
    checks = {check.name: check.passed for check in retrained.manifest("model_change").checks}
    assert not checks["prices_stable"]


def test_diff_and_the_pack_tell_of_the_same_movements(run, retrained):
    result = command("diff", run.id, retrained.id, "--store", retrained.store.location)
    pack = retrained.store.files.read(
        retrained.manifest("signoff_pack").files["pack.html"]
    ).decode()
    sentence = compare(run, retrained).sentences[0]
    assert sentence.startswith("On the same quotes")
    assert sentence in result.stdout
    assert sentence in pack
    assert compare(retrained, run).prices is not None  # though only one run stored the new factor


def test_a_new_base_level_moves_no_relativity(store, market, tmp_path):
    rebased = {"age": {"kind": "ordered", "edges": [30, 45, 60], "base": "<30"}}
    book = awkward_book(tmp_path, *market, models=FREQUENCY_ONLY, factors=rebased)
    needed = "^(?!market_means|sensitivity|price_effects|signoff_pack|.*/(factor_tests|validation))"
    table = run_into(store, book, only=needed).table("model_change")
    assert table.filter(kind="level").select("name", "after").rows() == [("age", "<30")]
    assert table.filter(pl.col("kind").is_in(["relativity", "shape"])).is_empty()


def test_a_frequency_tariff_claims_no_large_loss_loading(retrained):
    assert retrained.table("prices", "base_rates")["large_loss_loading"].to_list() == [1]
    pack = retrained.store.files.read(retrained.manifest("signoff_pack").files["pack.html"])
    assert b"were capped" not in pack
