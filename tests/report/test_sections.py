"""The parts of the pack and the workbook that only some books have."""

import io
from datetime import date

import openpyxl
import polars as pl
import pytest

from insurance_assets import Book
from insurance_assets.report.wording import percent
from insurance_assets.simulate import simulate_history
from tests.report.books import perils_book, run_into, sections
from tests.support import SMALL_BOOK, small_market, write_book
from tests.toy import command


@pytest.fixture(scope="module")
def perils(tmp_path_factory):
    folder = tmp_path_factory.mktemp("perils")
    return run_into(folder / "store", perils_book(folder))


def test_the_first_page_gives_both_costs_and_says_which_is_charged(perils):
    sold = perils.table("prices").filter(perils.table("experience")["bound"])
    market, buyers = sold["pure_premium"].mean(), sold["buyers_pure_premium"].mean()
    summary = sections(perils)["summary"]
    assert f"Market's cost {market:,.2f} Buyers' cost, charged {buyers:,.2f}" in summary
    assert "The premium is built on the buyers' cost." in summary


def test_a_cap_on_change_that_leaves_the_book_at_a_loss_needs_attention(perils):
    sold = perils.table("prices").filter(perils.table("experience")["bound"])
    cost, premium = sold["buyers_pure_premium"].mean(), sold["premium"].mean()
    (point,) = perils.table("signoff_pack", "attention").filter(check="premium_short").to_dicts()
    assert point["stake"] == pytest.approx((cost + 40 - 0.85 * premium) / cost)
    assert point["remedy"].startswith("Raise max_change")
    assert "Before the cap on change, the average is" in sections(perils)["summary"]


def test_perils_have_their_own_tables_maps_and_bridge(perils):
    found = sections(perils)
    assert "Liability pure premium: town" in found["maps"]
    assert f"{perils.table('experience')['claim_count.theft'].sum():,.0f}" in found["perils"]
    total = perils.table("validation").filter(model="tariff")["actual"].item()
    assert f"All perils together actual: {total:,.0f}" in found["validation"]
    priced = perils.table("cost_bridge", "by_peril").filter(step="priced")["amount"]
    assert "Priced {:,.0f} {:,.0f} {:,.0f}".format(*priced, priced.sum()) in found["prices"]


def test_a_factor_of_dispersion_alone_is_an_input_and_has_no_table(perils):
    content = perils.store.files.read(perils.manifest("signoff_pack").files["tariff.xlsx"])
    workbook = openpyxl.load_workbook(io.BytesIO(content))
    cells = {sheet.title: {cell for row in sheet.values for cell in row} for sheet in workbook}
    assert "garage" in cells["calculator"] & cells["dispersion"] - cells["tariff"]
    assert "garage: in the variance" in sections(perils)["judgements"]


@pytest.mark.parametrize("by_peril", [True, False])
def test_development_and_trend_show_the_stored_figures(tmp_path, by_peril):
    settings = Book.load(simulate_history(1500).write(tmp_path)).model_dump(exclude_unset=True)
    settings |= {"folder": tmp_path, "factors": {"region": "categorical", "car": "categorical"}}
    settings["models"] = {"responses": ["frequency"], "holdout": 0, "folds": 3, "dispersion": []}
    if not by_peril:
        del settings["perils"], settings["claims"]["peril"]
    run = run_into(tmp_path / "store", Book.model_validate(settings))
    found = sections(run)
    for share in run.table("development").filter(age=3)["share"]:
        assert percent(share) in found["development"]
    for figures in run.table("trend").select("rate", "lower", "upper").rows():
        assert "{} {} to {}".format(*(percent(x, 1, "+") for x in figures)) in found["trend"]


def test_the_tariff_in_force_is_followed_month_by_month(tmp_path):
    quotes, claims = small_market(3000)
    quotes, end = quotes.filter("bound"), date(2024, 6, 30)
    settings = {
        "quotes": {"id": "quote_id", "exposure": "exposure", "date": "quote_date"},
        "claims": SMALL_BOOK["claims"],
        "factors": {"region": "categorical"},
        "models": {"responses": ["frequency"], "holdout": 0, "folds": 3, "dispersion": []},
    }
    known = quotes.filter(pl.col("quote_date") <= end), claims.filter(pl.col("reported") <= end)
    first = run_into(tmp_path / "store", write_book(tmp_path, *known, **settings))
    assert "monitoring" not in sections(first)
    assert "observed, above the scale" in sections(first)["factors"]  # though it has no hold-out
    assert command("approve", first.id, "--by", "A", "--store", tmp_path / "store").exit_code == 0
    later = run_into(tmp_path / "store", write_book(tmp_path, quotes, claims, **settings))
    assert "Jul 2024" in sections(later)["monitoring"]
