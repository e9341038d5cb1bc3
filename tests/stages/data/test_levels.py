"""Levels, bands, bases, folds and the hold-out, and how they last from one run to the next."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from insurance_assets.errors import BookError, DataError
from insurance_assets.prepare.split import hash_text
from tests.support import SMALL_BOOK, finding, run_stages, small_market, write_book

QUOTES, CLAIMS = small_market(1500)
ROW = pl.int_range(pl.len())
AS_OF = date(2024, 3, 31)


def market(folder, quotes=QUOTES, claims=CLAIMS, as_of=None, reference=None, **sections):
    book = write_book(folder, quotes, claims, **SMALL_BOOK | sections)
    return run_stages(book, as_of=as_of, reference=reference)


def policies(folder, factors, **columns):
    """Policies of one year and one claim each."""
    rows = pl.DataFrame(columns).with_columns(n=1)
    settings = {"quotes": {"claim_count": "n"}, "factors": factors, "models": {"holdout": 0}}
    return run_stages(write_book(folder, rows, **settings))


def levels(outputs, factor):
    return outputs["factor_levels"].table.filter(factor=factor)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return market(tmp_path_factory.mktemp("whole"))


def test_spellings_are_one_level_and_na_and_missing_are_others(tmp_path):
    region = ["North", "North", " north ", "NORTH.", "NA", None, "007", "7"]
    outputs = policies(tmp_path, {"region": "categorical"}, region=region)
    found = dict(levels(outputs, "region")["level", "quotes"].rows())
    assert found == {"007": 1, "7": 1, "NA": 1, "North": 4, "(missing)": 1}
    assert "' north ' as 'North'" in outputs["factor_levels"].notes[0]


def test_bands_hold_their_rows_and_about_equal_exposure(whole):
    age = levels(whole, "age")
    assert age["exposure"].max() < 2 * age["exposure"].min()
    rows = QUOTES.with_columns(level=whole["experience"].table["factor.age"].cast(pl.String))
    rows = rows.join(age, on="level")
    assert rows.height == QUOTES.height
    assert not ((rows["age"] < rows["lower_edge"]) | (rows["age"] >= rows["upper_edge"])).any()


def test_the_base_has_most_exposure_unless_the_book_names_it(whole, tmp_path):
    assert levels(whole, "region").filter("base")["level"].item() == "South"
    factors = {
        "region": {"kind": "ordered", "levels": ["South", "North", "East", "Côte"], "base": "east"},
        "age": {"kind": "ordered", "edges": [25, 40], "base": 30},
    }
    table = market(tmp_path, factors=factors)["factor_levels"].table
    assert table["level"].to_list() == ["South", "North", "East", "Côte", "<25", "25–39", "40+"]
    assert table.filter("base")["level"].to_list() == ["East", "25–39"]
    with pytest.raises(BookError, match=r"'Nort'.*nearest match is 'North'"):
        market(tmp_path, factors={"region": {"kind": "categorical", "base": "Nort"}})


def test_edges_that_miss_the_data_are_reported(tmp_path):
    outputs = policies(tmp_path, {"ncd": {"kind": "ordered", "edges": [30]}}, ncd=["20%", "65%"])
    assert "one level of ncd" in outputs["factor_levels"].notes[0]


def test_a_level_seen_only_in_the_holdout_or_one_fold_is_reported(whole, tmp_path):
    bought = whole["experience"].table.with_row_index().filter("bound")
    held, fitted = (bought.filter(holdout=side)["index"][0] for side in (True, False))
    region = QUOTES["region"].clone().scatter([held, fitted], ["Held", "Once"])
    outputs = market(tmp_path, QUOTES.with_columns(region))
    check = finding(outputs["factor_levels"], "levels_in_training")
    assert not check.passed
    assert "Held is only in the hold-out, region = Once is only in one fold" in check.message


def test_20000_levels_are_pooled_or_refused_by_the_limit(tmp_path):
    rare = [f"P{i}" for i in range(20_000)]
    outputs = policies(tmp_path, {"code": "categorical"}, code=rare + ["A", "B"] * 15_000)
    assert levels(outputs, "code")["level"].to_list() == ["A", "B", "(other)"]
    assert "20,000 rare levels are pooled" in outputs["factor_levels"].notes[0]
    with pytest.raises(DataError, match="20,000 levels, and the limit is 1,000"):
        policies(tmp_path, {"code": "categorical"}, code=rare)


def test_too_many_terms_are_refused_by_the_limit(tmp_path):
    codes = [f"c{i}" for i in range(700)]
    with pytest.raises(DataError, match="4,194 terms, and the limit is 4,000"):
        policies(tmp_path, dict.fromkeys("abcdef", "categorical"), **dict.fromkeys("abcdef", codes))


def test_a_customer_is_in_one_fold_one_side_and_one_cluster(whole):
    table = whole["experience"].table.with_columns(QUOTES["customer_id"])
    placed = table.select("customer_id", "cluster", "fold", "holdout").unique()
    assert placed.height == QUOTES["customer_id"].n_unique() == table["cluster"].n_unique()
    assert placed["holdout"].mean() == pytest.approx(0.2, abs=0.04)  # three standard errors
    assert np.bincount(placed["fold"]).min() > 0.16 * placed.height


def test_a_placeholder_customer_is_reported(tmp_path):
    quotes = QUOTES.with_columns(customer_id=pl.when(ROW % 5 > 0).then("customer_id").otherwise(0))
    assert "customer '0' has 300 of the quotes" in market(tmp_path, quotes)["experience"].notes[0]


def test_an_out_of_time_holdout_goes_by_a_customer_s_first_quote(tmp_path):
    start = date(2024, 7, 1)
    table = market(tmp_path, models={"holdout_from": start})["experience"].table
    expected = QUOTES.select(pl.col("quote_date").min().over("customer_id") >= start).to_series()
    assert table["holdout"].to_list() == expected.to_list()


@pytest.mark.parametrize("known_by", [{"customer": "customer_id"}, {"id": "quote_id"}, {}])
def test_new_rows_move_no_old_row_between_folds_or_into_the_holdout(tmp_path, known_by):
    settings = {"quotes": {"claim_count": "n", **known_by}, "factors": SMALL_BOOK["factors"]}
    counted = QUOTES.with_columns(n=ROW % 2)
    before, after = (
        run_stages(write_book(tmp_path, rows, **settings))["experience"].table["fold", "holdout"]
        for rows in (counted.head(1000), counted)
    )
    assert before["holdout"].any()
    assert after.head(1000).equals(before)


def test_a_book_without_claims_holds_nothing_out(tmp_path):
    book = write_book(tmp_path, QUOTES, quotes={"bound": "bound"}, factors=SMALL_BOOK["factors"])
    assert not run_stages(book)["experience"].table["holdout"].any()


def test_the_hash_that_places_rows_is_the_documented_one():
    def mix(x):  # SplitMix64, in Python's own integers
        x = (x + 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    def expected(data):
        state = mix(len(data))
        for start in range(0, len(data), 8):
            state = mix(state ^ int.from_bytes(data[start : start + 8], "little"))
        return state

    texts = ["", "7", "007", "12345678", "Côte d'Azur, 2025"]
    assert hash_text(pl.Series(texts)).tolist() == [expected(text.encode()) for text in texts]


def test_a_retraining_keeps_the_bands_and_bases_that_still_fit(whole, tmp_path):
    def outline(outputs):
        return outputs["factor_levels"].table["factor", "level", "base", "lower_edge", "centre"]

    earlier = market(tmp_path, as_of=AS_OF)
    retrained = market(tmp_path, reference=earlier)
    assert not outline(whole).equals(outline(earlier))
    assert outline(retrained).equals(outline(earlier))
    bins = (outputs["factor_levels"].details["bins"]["level"] for outputs in (earlier, retrained))
    assert next(bins).equals(next(bins))


def test_bands_that_no_longer_fit_are_cut_again_and_reported(whole, tmp_path):
    outputs = market(tmp_path, QUOTES.with_columns(pl.col("value") * 100), reference=whole)
    assert levels(outputs, "value")["centre"][0] == 100 * levels(whole, "value")["centre"][0]
    assert "no longer fit value" in outputs["factor_levels"].notes[-1]


def test_as_of_sees_the_quotes_made_the_exposure_earned_and_the_claims_reported(tmp_path):
    table = market(tmp_path, as_of=AS_OF)["experience"].table
    known = QUOTES.filter(pl.col("quote_date") <= AS_OF)
    elapsed = np.array([(AS_OF - day).days + 1 for day in known["quote_date"]]) / 365
    assert table["exposure"].to_numpy() == pytest.approx(np.minimum(known["exposure"], elapsed))
    reported = CLAIMS.filter(pl.col("reported") <= AS_OF)
    assert table["claim_count"].sum() == reported.height
    assert table["claim_amount"].sum() == pytest.approx(reported["paid"].sum())


def test_data_dated_after_the_as_of_date_changes_no_table_that_the_models_read(tmp_path):
    known = QUOTES.filter(pl.col("quote_date") <= AS_OF)
    reported = CLAIMS.filter(pl.col("reported") <= AS_OF)
    # Later rows bring a new level, extreme and missing numbers, bad rows and repeated ids.
    later = known.head(300).with_columns(
        quote_id=pl.when(ROW % 2 == 0).then("quote_id").otherwise("L" + pl.col("quote_id")),
        quote_date=AS_OF + timedelta(1),
        region=pl.when(ROW % 3 == 0).then(pl.lit("Abroad")).when(ROW % 3 == 1).then(pl.lit("EAST")),
        age=pl.when(ROW % 2 == 0).then(pl.col("age") + 50.5),
        value=pl.col("value") - 9000,
        exposure=pl.col("exposure") - 0.3,
    )
    mixed = pl.concat([later, QUOTES], how="vertical_relaxed")
    before = market(tmp_path, known, reported, AS_OF)
    after = market(tmp_path, mixed, CLAIMS, AS_OF)
    for key in ("rejected_rows", "factor_levels", "experience"):
        assert after[key].table.schema == before[key].table.schema
        assert after[key].table.equals(before[key].table)
        for name, table in before[key].details.items():  # a row's place in its file does move
            kept = pl.exclude("source_row")
            assert after[key].details[name].select(kept).equals(table.select(kept))
    assert after["reconciliation"].table.row(-1) == before["reconciliation"].table.row(-1)


def test_as_of_needs_dated_quotes_and_warns_of_undated_claims(tmp_path):
    def without_date(source):
        undated = SMALL_BOOK | {source: SMALL_BOOK[source] | {"date": None}}
        return run_stages(write_book(tmp_path, QUOTES, CLAIMS, **undated), as_of=AS_OF)

    with pytest.raises(BookError, match="needs dated quotes"):
        without_date("quotes")
    assert not finding(without_date("claims")["reconciliation"], "claims_known_at_as_of").passed
