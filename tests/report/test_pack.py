import html
import itertools
import math
import re

import polars as pl
import pytest

from insurance_assets import Book
from insurance_assets.report.attention import attention
from insurance_assets.report.charts import level_chart, line_chart, observed_chart
from insurance_assets.report.pack import render
from insurance_assets.report.results import Results
from insurance_assets.report.sections.summary import summarise
from insurance_assets.report.verdicts import verdicts
from insurance_assets.simulate import simulate_market
from insurance_assets.store.files import digest_of
from tests.report.books import HOSTILE, HOSTILE_FACTOR, awkward_book, run_into, sections
from tests.support import SMALL_BOOK, small_market, write_book
from tests.system.servers import program
from tests.toy import command

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
A4_TEXT_AREA = {"width": 695, "height": 1016}


def test_a_factor_holds_by_its_joint_test(run):
    verdicts = run.table("signoff_pack").filter(response="frequency")
    joint = dict(run.table("frequency/relativities", "factors").select("factor", "p_value").rows())
    holding = set(verdicts.filter(verdict="holds")["factor"])
    assert holding <= {factor for factor, p in joint.items() if p < 0.02} - {"year"}
    assert "age" in holding
    assert len(holding) < len(joint) / 2  # most of this book's factors move cost alone
    assert verdicts.filter(factor="year")["verdict"].item() == "control"


def test_the_opening_page_is_computed_from_the_run(run, market):
    summary = sections(run)["summary"]
    assert f"Claims {market[1].height:,}" in summary
    assert f"{run.table('pure_premium/validation')['ratio'][0]:.0%} of what the tariff" in summary
    assert f"adds {run.headlines('prices')['large_loss_loading'] - 1:.1%}" in summary
    assert "There is no clear sign that it does." in summary  # this market has no hidden selection
    assert "first complete run" in summary
    base = run.table("prices", "base_rates").filter(response="pure_premium")["base_rate"].item()
    mean = run.table("prices")["premium"].filter(market[0]["bound"]).mean()
    assert f"Base rate {base:,.2f}" in summary
    assert f"Average premium {mean:,.2f}" in summary
    assert "Quotes from 1 January 2023 to 30 December 2024." in summary
    assert "Approved by" in summary


@pytest.mark.parametrize("responses", [["severity", "frequency"], ["pure_premium", "frequency"]])
def test_the_headline_is_about_the_cost_that_is_priced(results, market, tmp_path, responses):
    results.inputs.book = awkward_book(tmp_path, *market, models={"responses": responses})
    results = Results(results.inputs)
    priced = ["pure_premium"] if "pure_premium" in responses else responses
    ratio = math.prod(results.table(f"{r}/validation")["ratio"][0] for r in priced)
    judged = verdicts(results)
    said = " ".join(summarise(results, judged, attention(results, judged)).bottom_line)
    assert f"claims cost {ratio:.0%} of what the tariff expected" in said


def test_every_check_and_digest_is_in_the_pack(run):
    found = sections(run)
    upstream = [manifest for key, manifest in run.manifests.items() if key != "signoff_pack"]
    checks = [check for manifest in upstream for check in manifest.checks]
    assert found["checks"].count("FAILED") == sum(not check.passed for check in checks) > 0
    for check in checks:
        assert check.name in ("schema", "one_version") or check.description in found["checks"]
    for manifest in upstream:
        assert manifest.digest in found["lineage"]
        assert digest_of(manifest.table) in found["lineage"]


def test_selection_and_price_effects_show_the_stored_figures(run):
    found = sections(run)
    for mean in run.table("market_means").filter(response="severity")["estimate"]:
        assert f"{mean:,.0f}" in found["selection"]
    widest = run.table("sensitivity").filter(response="severity", gamma=3).row(0, named=True)
    assert f"{widest['lower']:,.0f}–{widest['upper']:,.0f}" in found["selection"]
    for elasticity in run.table("price_effects")["elasticity"]:
        assert f"{elasticity:+z.2f}%".replace("-", "−") in found["price_effects"]


def test_the_pack_has_no_markup_from_the_data(exported):
    page = (exported / "pack.html").read_text("utf-8")
    assert not re.search(r"<(script|img|r)\b|<b>everything|<i>weather|https?:", page)
    assert html.escape(HOSTILE[0]) in page


def test_hidden_selection_that_is_left_uncorrected_needs_attention(tmp_path):
    path = simulate_market(12_000, conversion=0.5, frequency_theta=0.9).write(tmp_path)
    settings = Book.load(path).model_dump(exclude_unset=True) | {
        "folder": tmp_path,
        "factors": {"channel": "categorical"},
        "selection": {"instruments": ["rate_review"], "method": "weighting"},
        "models": {"responses": ["frequency"], "holdout": 0},
    }
    summary = sections(run_into(tmp_path / "store", Book.model_validate(settings)))["summary"]
    assert "Yes. Buyers are worse risks" in summary
    assert "corrected for recorded differences only" in summary
    assert "Hidden selection was found, and is not corrected for." in summary


def test_a_book_without_claims_has_a_pack_and_no_prices(tmp_path):
    columns = {"bound": "bound", "price": "premium"}
    book = write_book(
        tmp_path, small_market(1500)[0], quotes=columns, factors=SMALL_BOOK["factors"]
    )
    found = sections(run_into(tmp_path / "store", book))
    assert "gives no tariff" in found["summary"]
    assert not {"prices", "dispersion", "validation"} & set(found)
    result = command(
        "score",
        tmp_path / "quotes.csv",
        "--out",
        tmp_path / "out.csv",
        "--store",
        tmp_path / "store",
    )
    assert result.exit_code == 2
    assert "no tariff" in result.stderr


def test_a_policy_book_without_a_hold_out_says_what_it_cannot_know(tmp_path):
    policies = pl.DataFrame(
        {"years": 1, "claims": [1, 2, 1, 0, 0, 0] * 10, "area": list("AAABBB") * 10, "one": "x"}
    )
    book = write_book(
        tmp_path,
        policies,
        quotes={"exposure": "years", "claim_count": "claims"},
        factors={"area": "categorical", "one": "categorical"},
        models={"holdout": 0},
    )
    run = run_into(tmp_path / "store", book)
    found = sections(run)
    for sentence in (
        "This book cannot say.",
        "The tariff is untested.",
        "Some levels have no estimate",
    ):
        assert sentence in found["summary"]
    assert not {"selection", "validation"} & set(found)
    assert set(run.table("signoff_pack")["verdict"]) == {"not_testable"}
    assert run.table("prices").columns == ["row", "frequency"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program("chromium"), args=OFFLINE)


@pytest.mark.system
def test_in_a_browser_the_pack_is_inert_text_that_fits_the_paper(exported, browser):
    events = []
    levels = pl.DataFrame({"level": [f"level {n}" for n in range(100)]})
    crowded = levels.with_columns(estimate=1.1, lower=1.0, upper=1.2, volume=1.0)
    page = browser.new_page(viewport=A4_TEXT_AREA)
    for event in ("pageerror", "console", "dialog", "request"):
        page.on(event, lambda found: events.append(getattr(found, "url", found)))
    page.emulate_media(media="print")
    page.goto((exported / "pack.html").as_uri())

    assert events == [page.url]
    assert page.locator("script, img, a:not([href^='#'])").count() == 0
    for link in page.locator("a").evaluate_all("links => links.map(link => link.hash)"):
        assert page.locator(link).count() == 1
    text = page.inner_text("body")
    for name in (*HOSTILE, HOSTILE_FACTOR, "<b>everything</b>", "Roads & <i>weather</i>"):
        assert name in text
    assert page.evaluate("document.documentElement.scrollWidth") <= A4_TEXT_AREA["width"]
    assert page.locator("#summary").bounding_box()["height"] <= A4_TEXT_AREA["height"]

    page.evaluate("svg => document.body.innerHTML = svg", level_chart(crowded, "T", 690))
    labels = [label.bounding_box() for label in page.get_by_text("level").all()]
    assert len(labels) >= 50
    for left, right in itertools.pairwise(labels):
        assert left["x"] + left["width"] <= right["x"] + 0.5


@pytest.mark.system
@pytest.mark.parametrize("words", [3, 25, 70, 400])
def test_the_first_page_is_one_page_however_much_is_wrong(results, browser, words):
    point = {"heading": "Something is wrong, for pure premium.", "detail": "Wrong word. " * words}
    point |= {"remedy": "Mend it.", "stake": 0.123, "amount": 1.2e7}
    points = pl.DataFrame([point | {"rank": rank, "check": "beats_flat"} for rank in range(1, 30)])
    results.book = results.book.model_copy(update={"purpose": "A long purpose. " * words})
    page = browser.new_page(viewport=A4_TEXT_AREA)
    page.emulate_media(media="print")
    page.set_content(render(results, verdicts(results), points))
    assert page.locator("#summary").bounding_box()["height"] <= A4_TEXT_AREA["height"]
    assert page.locator("li[value]").count() == points.height


@pytest.mark.parametrize("estimate", [None, 0.0, 1.0, 1e300])
def test_a_chart_survives_absent_and_vast_values(estimate):
    row = {"level": "a", "estimate": estimate, "lower": None, "upper": 1e304, "volume": 0.0}
    table = pl.DataFrame([row]).cast({"estimate": pl.Float64, "lower": pl.Float64})
    assert not re.search("nan|inf", level_chart(table, "T", 230))
    assert not re.search("nan|inf", level_chart(table, "T", 230, curve=True))
    line = line_chart([row], "volume", {"estimate": "first"}, title="T", label="x")
    assert not re.search("nan|inf", line)
    rates = [row | {"observed": estimate, "fitted": 1.0}]
    assert not re.search("nan|inf", observed_chart(rates, "T", 230, ordered=True))
