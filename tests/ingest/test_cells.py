"""Numbers, dates, ids, labels and flags as people write them, and those that are in doubt."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.words import distinct
from tests.ingest.reading import column, problems, read, values


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.50", "12,345", "7"], [1234.5, 12345, 7]),
        (["1.234,50", "12.345", "7"], [1234.5, 12345, 7]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1 234,5", "1'234,5"], [1234.5, 1234.5]),
        (["12,34,567.00"], [1234567]),
        (["£1,234", "-£5", "£(7.50)", "(£8)", "£ -"], [1234, -5, -7.5, -8, 0]),
        (["1.234 €", "EUR 5"], [1234, 5]),
        (["12.5-", "−3", "+4", "1e3", ".5"], [-12.5, -3, 4, 1000, 0.5]),
        (["65%", "7.5 %", "0"], [0.65, 0.075, 0]),
        (["1.234", "2.5"], [1.234, 2.5]),
        (["1.000", "1.250"], [1, 1.25]),
        (["1", "n/a", "NA", "-", " ", "NULL", "NaN"], [1, *[None] * 6]),
    ],
)
def test_numbers_are_read_as_meant(cells, expected):
    assert values(cells, "number") == expected


@pytest.mark.parametrize(
    ("cells", "separator"),
    [(["1,234", "56"], ","), (["1,234"], ";"), (["1.234", "56"], ";"), (["12.500", "850"], ",")],
)
def test_a_mark_that_no_row_settles_names_the_column_and_the_key(cells, separator):
    with pytest.raises(DataError, match=r"column 'x'.*no row settles.*decimal = .*\[quotes\]"):
        column(cells, "number", separator)
    point, comma = (values(cells, "number", separator, decimal=mark)[0] for mark in ".,")
    assert max(point, comma) == pytest.approx(1000 * min(point, comma))


def test_a_column_with_the_same_mark_or_another_month_settles_it():
    kinds = {"a": "number", "b": "number"}
    assert read("a;b\n1,234;0,5\n", kinds).table["a"][0] == 1.234
    assert read(["a;b\n1.234;1\n", "a;b\n2,5;1\n"], kinds).table["a"][0] == 1234
    with pytest.raises(DataError, match="no row settles"):
        read('a,b\n"1,234",0.5\n', kinds)


def test_a_mark_far_down_a_file_is_seen():
    assert values(["1"] * 300 + ["2,5", "1.234"], "number", ";")[-2:] == [2.5, 1234]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2,5"], "mixes decimal marks"),
        (["£5", "€5"], "mixes £ and €"),
        (["5 SEK", "5 NOK"], "mixes NOK and SEK"),
        (["65%", "30"], "mixes percentages"),
        (["low", "high"], "should hold numbers.*categorical"),
    ],
)
def test_numbers_that_cannot_be_compared_are_refused(cells, message):
    with pytest.raises(DataError, match=message):
        column(cells, "number")


def test_a_change_of_currency_between_files_is_refused():
    with pytest.raises(DataError, match="one currency"):
        read(["x\n£5\n", "x\n€5\n"], {"x": "number"})


def test_a_bad_number_is_a_problem_of_its_own_row():
    reading = column(["1", "about 2", "#DIV/0!", "1,2,3", "inf", "5k"], "number")
    unreadable = dict.fromkeys([3, 4, 5, 7], "unreadable number in x")
    assert problems(reading) == unreadable | {6: "infinite x"}
    assert reading.table["source_value"][1] == "about 2"


def test_the_book_adds_codes_for_missing():
    assert values(["-999", "-999.0", "5"], "number", missing=[-999]) == [None, None, 5]
    assert values(["-", "XX", "(missing)"], "text", missing=["XX"]) == ["-", None, None]


@pytest.mark.parametrize(
    "cell",
    [
        *("2025-01-31", "2025/1/31", "20250131", "31/01/2025", "1/31/25", "31.01.2025"),
        *("31JAN2025", "31JAN25:09:30:00", "31-JAN-25 09.30.00.000000 AM", "31 janv. 2025"),
        *("Friday, January 31st, 2025", "2025-01-31T23:59:59.123Z", "2025-01-31 09:30 CET"),
        *("45688", "45688.75", "1738281600000"),
    ],
)
def test_dates_are_read_as_meant(cell):
    assert values([cell], "date") == [date(2025, 1, 31)]


def test_an_order_that_no_row_settles_names_the_column_and_the_key():
    with pytest.raises(DataError, match=r"column 'x'.*03/04/2025.*date_order = .*\[quotes\]"):
        column(["03/04/2025", "05/05/2025"], "date")
    assert values(["03/04/2025"], "date", date_order="dmy") == [date(2025, 4, 3)]
    assert values(["03/04/2025"], "date", date_order="mdy") == [date(2025, 3, 4)]
    assert values(["03/04/2025", "03/14/2025"], "date")[0] == date(2025, 3, 4)
    assert read(["x\n03/04/2025\n", "x\n13/05/2025\n"], {"x": "date"}).table["x"][0].month == 4


def test_a_short_year_in_front_is_not_taken_for_the_day():
    cells = ["24-11-05", "25-01-31", "25-02-14"]
    with pytest.raises(DataError, match=r'first or last.*date_order = "ymd"'):
        column(cells, "date")
    assert values(cells, "date", date_order="ymd")[0] == date(2024, 11, 5)
    assert values(["05-11-24", "31-01-25"], "date")[0] == date(2024, 11, 5)


def test_dates_in_both_orders_are_refused():
    with pytest.raises(DataError, match="mixes day-first and month-first"):
        column(["13/01/2025", "01/13/2025"], "date")


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    swapped = [f"2025-0{day}-03" for day in range(1, 7)]
    left = [f"{day}/03/2025" for day in range(13, 19)]
    with pytest.raises(DataError, match="swapped their days and months"):
        column(swapped + left, "date")
    assert values([*swapped, "2025-03-20", *left], "date")[0] == date(2025, 1, 3)


def test_impossible_dates_and_other_day_counts_are_problems():
    reading = column(["2025-01-31", "2025-02-30", "23772", "soon"], "date")
    assert problems(reading) == dict.fromkeys([3, 4, 5], "unreadable date in x")


def test_ids_keep_their_zeros_and_lose_a_float_s_point():
    cells = ["007", "7", "1552.0", " A1 ", "1e+05", '="008"', "12E45", "NULL"]
    assert values(cells, "id") == ["007", "7", "1552", "A1", "100000", "008", "12E45", None]


def test_ids_that_a_spreadsheet_rounded_are_refused():
    with pytest.raises(DataError, match=r"1\.23457E\+11.*as text"):
        column(["1.23457E+11", "5"], "id")


def test_labels_keep_words_that_may_be_names():
    assert values(["NA", "None", "01", "n/a", ""], "text") == ["NA", "None", "01", None, None]


def test_distinct_values_give_the_column_back_with_late_values_and_shared_slots():
    draws = np.random.default_rng(0).integers(0, 5000, 60_000)
    text = pl.Series([*map(str, draws), None, "late", ""])
    found, codes = distinct(text)
    assert found.to_list() == sorted(set(text) - {None})
    assert found.gather(codes).equals(text)


def test_flags_in_any_spelling():
    cells = ["Y", "n", "Yes", "NO", "TRUE", "false", "1", "0.0", " ja "]
    assert values(cells, "flag") == [True, False] * 4 + [True]
    assert values(["-1", "0"], "flag") == [True, False]
    assert list(problems(column(["1", "0", "-1", "maybe"], "flag"))) == [4, 5]


def test_a_covariate_is_a_number_or_a_label_in_every_file_alike():
    assert values(["1.5", "2"], "either") == [1.5, 2]
    assert values(["01", "02"], "either") == ["01", "02"]
    assert read(["x\n1\n", "x\ntop\n"], {"x": "either"}).table["x"].to_list() == ["1", "top"]
