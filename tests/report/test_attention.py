import re
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import insurance_assets
from insurance_assets.cli.run import _attention
from insurance_assets.defs.metadata import materialisation
from insurance_assets.report.attention import attention
from insurance_assets.report.attention.advice import ADVICE
from insurance_assets.report.pack import render
from insurance_assets.report.sections.summary import summarise
from insurance_assets.report.verdicts import verdicts
from insurance_assets.store import CheckResult
from tests.report.books import sections


def failure(name, stake=None, message=None):
    message = message or f"About {name}."
    return CheckResult(name, "It holds.", False, False, 1.0, 0.0, message, stake=stake)


@pytest.fixture
def points(results):
    """The list, given the only failures, and the cost on the hold-out over that expected."""

    def listed(failures, ratio=1.0):
        results.manifests = {
            key: replace(manifest, checks=failures.get(key, []))
            for key, manifest in results.manifests.items()
        }
        stored = results.holdout
        results.holdout = lambda model: (
            stored(model)
            | {"lower": 0.96, "upper": 1.04, "ratio": 1}
            | (
                {"ratio": ratio, "lower": ratio - 0.04, "upper": ratio + 0.04}
                if model.is_cost
                else {}
            )
        )
        return attention(results, verdicts(results).clear())

    return listed


def test_the_hold_out_comes_first_and_the_rest_by_money(points, market):
    found = points(
        {
            "rejected_rows": [failure("no_rows_rejected", 0.002)],
            "reconciliation": [failure("exposure_in_years")],
            "propensity": [failure("overlap")],
            "prices": [failure("largest_claim", 0.3)],
            "pure_premium/validation": [failure("beats_flat", 0.001)],
        },
        ratio=1.05,
    )
    assert found["check"].to_list() == [
        *("beats_flat", "holdout_interval"),
        *("exposure_in_years", "largest_claim", "overlap", "no_rows_rejected"),
    ]
    assert found["rank"].to_list() == [1, 2, 3, 4, 5, 6]
    assert found["amount"][3] == pytest.approx(0.3 * market[1]["paid"].sum())
    assert found["heading"][1] == "The tariff may be too low."
    assert "pure premium was 105% of expected (95% interval 101% to 109%)" in found["detail"][1]
    assert "one of 3 does in up to 14% of books" in found["detail"][1]


def test_a_check_that_the_pack_does_not_know_is_listed(points):
    (point,) = points({"experience": [failure("brand_new")]}).to_dicts()
    assert "brand new" in point["heading"]
    assert (point["detail"], point["assets"]) == ("About brand_new.", "experience")


def test_a_check_that_fails_in_several_models_is_one_point(points):
    (point,) = points(
        {
            "severity/relativities": [failure("thin_levels", 0.03, "Of severity.")],
            "pure_premium/relativities": [failure("thin_levels", 0.02, "Of the price.")],
        }
    ).to_dicts()
    assert point["heading"].endswith("(pure premium and severity).")
    assert (point["detail"], point["stake"]) == ("Of the price.", 0.03)


def test_a_tariff_that_loses_to_a_flat_rate_says_so_before_all_else(points, results):
    found = points({"pure_premium/validation": [failure("beats_flat")]})
    page = render(results, verdicts(results), found)
    assert 'class="bottom-line">The tariff does worse than a flat rate' in page


def test_a_factor_that_moves_prices_and_holds_nowhere_is_named(results):
    judged = verdicts(results)
    dearest = judged.filter(response="pure_premium").sort("spread")["factor"][-1]
    doubted = judged.with_columns(
        verdict=pl.when(factor=dearest).then(pl.lit("not_borne_out")).otherwise(pl.lit("holds"))
    )
    point = attention(results, doubted).row(
        by_predicate=pl.col("check") == "unsupported_factors", named=True
    )
    assert f": {dearest} (by up to" in point["detail"]
    assert "the hold-out does not bear out" in point["detail"]
    assert 0 < point["stake"] < 1

    spared = doubted.with_columns(
        pl.col("verdict").replace("not_borne_out", "not_shown"), borne_out=0.9, borne_out_error=0.2
    )
    assert "unsupported_factors" not in attention(results, spared)["check"]


def test_every_check_has_plain_words_and_a_remedy():
    """If this fails for a new check, give it a line in report/attention/advice.py."""
    sources = Path(insurance_assets.__file__).parent.rglob("*.py")
    declared = re.compile(r"(?<![.\w])Check\(\s*(?:name=)?\"(\w+)\"")
    names = {name for path in sources for name in declared.findall(path.read_text("utf-8"))}
    assert names == set(ADVICE)
    for advice in ADVICE.values():
        assert not re.search(r"_|\.$|theta|deviance|propensity", advice.heading)
        assert advice.remedy.endswith(".")


def test_a_checks_own_remedy_takes_the_place_of_the_general_one(points):
    found, own = "One claim of 1.5 million moves a price.", "If it may recur, set a lower cap."
    for message, remedy in (f"{found} {own}", own), (found, ADVICE["largest_claim"].remedy):
        listed = points({"large_losses": [failure("largest_claim", message=message)]})
        assert listed.select("detail", "remedy").rows() == [(found, remedy)]


def test_claims_with_no_amount_are_ranked_by_their_share(points, market):
    fault = replace(failure("counts_match_amounts"), value=market[1].height / 4)
    found = points({"price_effects": [failure("price_variation")], "reconciliation": [fault]})
    assert found.select("check", "stake").rows() == [
        ("counts_match_amounts", 0.25),
        ("price_variation", None),
    ]


def test_the_terminal_the_ui_and_the_pack_give_one_list(run, capsys):
    _attention(run)
    printed = [line.split(". ", 1)[1] for line in capsys.readouterr().err.splitlines()[1:]]
    shown = materialisation(run.store, run.manifest("signoff_pack"))["needs attention"]
    assert printed == [record.data["most pressing first"] for record in shown.records]
    assert len(printed) == run.table("signoff_pack", "attention").height > 0
    pack = " ".join(sections(run).values())
    assert [pack.count(point) for point in printed] == [1] * len(printed)
    assert printed == sorted(printed, key=pack.index)


def test_the_first_page_cuts_no_heading_short(points, results):
    found = points({"experience": [failure(name) for name in ADVICE]})
    summary = summarise(results, verdicts(results), found)
    named = summary.overleaf.removesuffix(" …")
    assert named != summary.overleaf
    rest = found["heading"][summary.told :].to_list()
    assert named in [" ".join(rest[:count]) for count in range(1, len(rest))]


@pytest.mark.parametrize(("ratio", "ends"), [(1.043, "100.3% to"), (0.9598, "to 99.98%")])
def test_an_interval_that_barely_misses_is_not_rounded_onto_what_was_expected(points, ratio, ends):
    (detail,) = points({}, ratio=ratio)["detail"]
    assert ends in detail
