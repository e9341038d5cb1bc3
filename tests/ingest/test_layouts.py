"""Tables as reports and exports lay them out: quotation marks, margins, merged cells, sheets."""

import io
import itertools
import random

import polars as pl
import pytest
import xlsxwriter

from insurance_assets.errors import DataError
from tests.ingest.reading import problems, read, values, xlsx

KINDS = {"id": "id", "note": "text", "paid": "number"}
CELLS = {"area": "text", "cover": "text", "years": "number", "paid": "number"}
TABLE = pl.DataFrame(
    [
        (area, cover, 1.5 + i, 100.0 * i * i)
        for i, (area, cover) in enumerate(itertools.product("NSE", ["full", "part"]))
    ],
    list(CELLS),
    orient="row",
)


def with_notes(notes, column=1):
    rows = [[f"P{i}", "plain", f"{i}.5"] for i in range(300)]
    for row, note in notes.items():
        rows[row][1] = note
    order = {0: (1, 0, 2), 1: (0, 1, 2), 2: (0, 2, 1)}[column]
    return "".join(",".join(row[i] for i in order) + "\n" for row in [list(KINDS), *rows])


def cells(reading):
    assert problems(reading) == {}
    return reading.table.select(*CELLS).rows()


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("cell", [r'"6\" wheels"', '6" wheels', '"6"" wheels"'])
def test_inch_marks_a_hundred_rows_apart_lose_no_rows(cell, column):
    table = read(with_notes({50: cell, 150: cell}, column), KINDS).table
    assert table.height == 300
    assert table["note"].gather([50, 150]).to_list() == ['6" wheels'] * 2


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("last", [51, 150])
@pytest.mark.parametrize("kinds", [KINDS, {"paid": "number"}])
def test_two_stray_marks_that_would_swallow_rows_name_their_lines(column, last, kinds):
    with pytest.raises(DataError, match=f"at line 52 that closes only at line {last + 2}"):
        read(with_notes({50: '"open', last: 'shut"'}, column), kinds)


@pytest.mark.parametrize("column", range(3))
def test_a_cell_that_truly_spans_lines_is_one_row_and_is_counted(column):
    reading = read(with_notes({50: '"Flat 2, Mill Lane\nLeeds, Yorkshire\nUK"'}, column), KINDS)
    assert reading.lines.row(0) == ("file1", 303, 300, 0, 3)
    assert reading.notes == ["file1: 2 line(s) inside a cell are not rows of their own."]


def test_a_stray_mark_in_the_header_swallows_no_rows():
    text = with_notes({20: 'shut"'}, column=2).replace("note", '"note', 1)
    with pytest.raises(DataError, match="at line 1 that closes only at line 22"):
        read(text, {"id": "id", "paid": "number"})


def test_every_kind_of_line_is_counted_and_noted():
    reading = read("Extract\n\nid,note,paid\na,x,1\n\nb,y,oops\nc,z,2\n", KINDS)
    assert reading.lines.row(0) == ("file1", 7, 2, 1, 4)
    assert "2 line(s) above the header" in reading.notes[0]


def margins(*groupings, mark=None, table=TABLE):
    sums = pl.col("years", "paid").sum()
    extra = [table.group_by(keys).agg(sums) if keys else table.select(sums) for keys in groupings]
    rows = pl.concat([table, *extra], how="diagonal")
    return rows.fill_null(mark) if mark else rows


@pytest.mark.parametrize("mark", [None, "NULL", "All", "Total"])
@pytest.mark.parametrize("groupings", [[[]], [["area"], []], [["area"], ["cover"], []], [["area"]]])
def test_margins_are_skipped_wherever_they_stand(groupings, mark):
    rows = margins(*groupings, mark=mark)
    for frame in (rows, rows.sample(fraction=1, shuffle=True, seed=1)):
        assert sorted(cells(read(frame.write_csv(), CELLS))) == sorted(TABLE.rows())


def test_a_rollup_is_told_from_a_level_that_is_truly_missing():
    table = TABLE.with_columns(pl.col("area").replace("E", None))
    rows = pl.concat([table, margins([]).tail(1)])
    assert cells(read(rows.write_csv(), CELLS)) == table.rows()


def test_a_level_called_all_is_kept():
    table = TABLE.with_columns(pl.col("cover").replace("part", "All"))
    assert cells(read(table.write_csv(), CELLS)) == table.rows()


def test_subtotals_over_a_column_that_is_not_read_are_refused():
    kinds = {name: kind for name, kind in CELLS.items() if name != "cover"}
    with pytest.raises(DataError, match="add up to 2 times its totals row"):
        read(margins(["area"], []).write_csv(), kinds)


def test_a_cell_merged_down_the_body_belongs_to_each_row():
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        book.add_worksheet("Cover note").write("A1", "Motor")
        sheet = book.add_worksheet("Data")
        sheet.write_row("C3", TABLE.columns)
        for i, row in enumerate(TABLE.rows()):
            sheet.write_row(3 + i, 3, row[1:])
            if i % 2 == 0:
                sheet.merge_range(3 + i, 2, 4 + i, 2, row[0])
    reading = read(stream.getvalue(), CELLS)
    assert cells(reading) == TABLE.rows()
    assert "passed over the sheet(s) 'Cover note'" in reading.notes[0]


@pytest.mark.parametrize("as_workbook", [False, True])
@pytest.mark.parametrize(
    ("upper", "lower"),
    [
        (["area", "cover", "Policy", ""], ["", "", "years", "paid"]),
        (["Risk", "", "Experience", ""], ["area", "cover", "years", "paid"]),
        (["ar", "", "years", "pa"], ["ea", "cover", "", "id"]),
        (["area", "cover", "years", "paid"], ["", "", "(years)", "EUR"]),
        (["area", "cover", "years", "paid"], ["", "-", "-", "-"]),
    ],
)
def test_a_header_on_two_rows(upper, lower, as_workbook):
    rows = [upper, lower, *TABLE.rows()]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    assert cells(read(xlsx(data=rows) if as_workbook else text, CELLS)) == TABLE.rows()


@pytest.mark.parametrize(
    ("second", "header"), [("Data (2)", True), ("Data continued", True), ("More", False)]
)
def test_a_table_continued_on_a_second_sheet_is_read_whole(second, header):
    head, rows = [TABLE.columns], TABLE.rows()
    sheets = {"Data": head + rows[:4], second: head * header + rows[4:], "Key": [["N", "North"]]}
    reading = read(xlsx(**sheets), CELLS)
    assert cells(reading) == rows
    assert reading.table["source_file"][-1] == f"file1 [{second}]"
    assert reading.files["rows"].to_list() == [6]


def test_a_copy_of_a_sheet_does_not_continue_it():
    rows = [TABLE.columns, *TABLE.rows()]
    with pytest.raises(DataError, match="several sheets"):
        read(xlsx(**{"Data": rows, "Data (2)": rows}), CELLS)


def test_open_bands_and_a_ledger_s_credits_are_numbers():
    assert values(["0", "1", "9+", ">=12", "3 or more"], "number") == [0, 1, 9, 12, 3]
    assert values(["50.00 CR", "£1,200.50Cr", "75.25 DR"], "number") == [-50, -1200.5, 75.25]


DAMAGE = ['"', '""', '\\"', ",", "\n", "\r", "\r\n", "\0", "x", "\x1a", "\ufeff", "", '",', ',"']


def check_damage(seed):
    """Damage touches one place. Every line away from it must be read as it was."""
    rng = random.Random(seed)
    notes = ["plain", "plain", "a, b", 'the "old" one'][: rng.randint(1, 4)]
    rows = [(f"P{i}", rng.choice(notes), i + 0.25) for i in range(30)]
    frame = pl.DataFrame(rows, list(KINDS), orient="row").select(rng.sample(list(KINDS), 3))
    style = rng.choice(["necessary", "non_numeric", "always", "json"])
    text = frame.write_ndjson() if style == "json" else frame.write_csv(quote_style=style)
    header = int(style != "json")
    start = rng.randrange(text.index("\n") + 1, len(text))
    end = start + rng.choice([0, 1])
    first, last = (text.count("\n", 0, place) - header for place in (start, end))
    try:
        reading = read(text[:start] + rng.choice(DAMAGE) + text[end:], KINDS)
    except DataError as error:
        named = str(error)
        lines = (first + header + 1, first + header + 2)
        assert any(f"line {line} " in named.replace(".", " ") for line in lines)
        return "refused"
    found = reading.table.select(*KINDS).rows()
    after = rows[last + 1 :]
    assert found[:first] == rows[:first]
    assert found[len(found) - len(after) :] == after
    if problems(reading):
        return "rejected"
    assert len(found) == len(rows)
    # A cell with one letter changed is a valid file, which no reader could tell from a clean one.
    assert sum(a != b for a, b in zip(sum(found, ()), sum(rows, ()), strict=True)) <= 1
    return "read"


def test_damage_in_one_place_is_read_rejected_or_refused_by_its_line():
    assert {check_damage(seed) for seed in range(150)} == {"read", "rejected", "refused"}
