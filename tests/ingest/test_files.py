"""A file's structure: finding it, its encoding, its header and rows, and what is not data."""

import gzip
import hashlib
import io
import random
from types import SimpleNamespace

import polars as pl
import pytest
import xlsxwriter

from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.files import SourceFile, list_files
from insurance_assets.ingest.limits import MAX_SHEET_CELLS
from tests.ingest.reading import problems, read, xlsx

KINDS = {"a": "text", "b": "number"}


def rows(reading):
    return reading.table.select("source_row", *KINDS).rows()


def test_a_glob_or_folder_gives_data_files_in_natural_order(tmp_path):
    for name in ("m10.csv", "m2.csv", "~$m2.csv", ".hidden"):
        (tmp_path / name).touch()
    for path in ("*.csv", ".", str(tmp_path)):
        assert [file.name for file in list_files(path, tmp_path).files] == ["m2.csv", "m10.csv"]


def test_a_missing_file_names_the_nearest(tmp_path, monkeypatch):
    (tmp_path / "quotes [1].csv").touch()
    assert len(list_files("quotes [1].csv", tmp_path).files) == 1
    with pytest.raises(BookError, match=r"nearest match is 'quotes \[1\].csv'"):
        list_files("quote.csv", tmp_path)
    monkeypatch.delenv("EXTRACTS", raising=False)
    with pytest.raises(BookError, match="EXTRACTS, which is not set"):
        list_files("${EXTRACTS}/quotes.csv")


def test_a_glob_at_a_url(tmp_path):
    (tmp_path / "m1.csv").write_text("a")
    (file,) = list_files(f"{tmp_path.as_uri()}/*.csv").files
    assert (file.name, file.read_hashed()[0]) == ("m1.csv", b"a")


@pytest.mark.parametrize("stated", [None, 0, 5_000_000, 9_000_000, 12_000_000])
def test_the_hash_is_of_the_bytes_read_whatever_size_the_file_was_said_to_be(stated):
    content = random.Random(0).randbytes(9_000_000)
    location = SimpleNamespace(
        open=lambda mode: io.BytesIO(content), stat=lambda: SimpleNamespace(st_size=stated)
    )
    expected = content, hashlib.sha256(content).hexdigest()
    assert SourceFile("quotes", location).read_hashed() == expected


def test_a_copy_of_a_file_is_not_counted_twice():
    with pytest.raises(DataError, match="file2 is a copy of file1"):
        read(["a,b\nx,1\n"] * 2, KINDS)
    assert read(["a,b\n", "a,b\n", "a,b\nx,1\n"], KINDS).files["rows"].to_list() == [0, 0, 1]


@pytest.mark.parametrize(
    "data", [b"", b"\n\n", b"a,b\n", gzip.compress(b""), xlsx(one=[])], ids=range(5)
)
def test_an_empty_file_is_called_so(data):
    with pytest.raises(DataError, match="file1 is empty"):
        read(data, KINDS)


def test_a_missing_or_doubled_column_is_named():
    with pytest.raises(BookError, match=r"no column 'region'.*nearest match is 'Regio'"):
        read("b,Regio\n1,x\n", {"b": "number", "region": "text"})
    with pytest.raises(DataError, match="2 columns called 'b'"):
        read("a,b,b\nx,1,2\n", KINDS)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Île-de-France", "cp1252"), ("Московская область", "cp1251")]
)
def test_a_guessed_code_page_is_reported(name, encoding):
    reading = read(f"a,b\n{name},1\n".encode(encoding), KINDS)
    assert rows(reading) == [(2, name, 1)]
    assert encoding in reading.notes[0]


def test_the_book_s_encoding_does_not_garble_a_month_saved_as_utf8():
    text = "a,b\nŁódź,1\n"
    reading = read([text.encode("cp1250"), text.encode()], KINDS, encoding="cp1250")
    assert reading.table["a"].to_list() == ["Łódź", "Łódź"]


def test_damaged_utf8_names_the_line():
    with pytest.raises(DataError, match=r"line 4.*encoding"):
        read("a,b\nCôte,1\nCôte,2\n".encode() + b"C\xf4te,3\n", KINDS)


@pytest.mark.parametrize("unread", ["", ",c,d,e"])
def test_a_row_whose_cells_have_slipped_is_a_problem(unread):
    text = f"Title\n\na,b{unread}\nx,1{unread}\ny,1,234{unread}\nz{unread}\n\nw,2{unread}\n"
    reading = read(text, KINDS)
    assert problems(reading) == {5: "more cells than the header", 6: "fewer cells than the header"}
    assert rows(reading)[-1] == (8, "w", 2)


def test_inch_marks_lose_no_rows():
    assert rows(read('a,b\n5" wheel,1\n6" wheel,2\n', KINDS))[1] == (3, '6" wheel', 2)
    assert len(rows(read('size",a,b\n4,x,1\n5",y,2\n6,z,3\n', KINDS))) == 3


def test_a_quotation_mark_left_open_names_its_line():
    with pytest.raises(DataError, match="quotation mark at line 3"):
        read('a,b\nx,1\n"y,2\nz,3\n', KINDS)


def test_files_joined_with_their_columns_in_another_order_are_refused():
    with pytest.raises(DataError, match="second header at row 3"):
        read("a,b\n1,2\nb,a\n2,1\n", {"a": "number", "b": "number"})


def test_what_is_skipped_is_reported():
    reading = read("a,b\nx,1\n\ny,2\nz,4\nTotal,7\n", KINDS)
    assert [row[1] for row in rows(reading)] == ["x", "y", "z"]
    assert reading.notes == [
        "file1: skipped 1 empty row(s), from row 3.",
        "file1: skipped 1 totals row(s), from row 6.",
    ]


@pytest.mark.parametrize(
    "body",
    [
        "x,1\ny,1\nTotal loss,1\n",
        "x,0.5\ny,0.5\nTotal,1\nx,1\nTotal,3\n" + "y,1\n" * 10,
        "x,1\ny,2\nz,3\n,5\n",
        "x,1\ny,1\n,2\n",
    ],
)
def test_a_policy_is_not_taken_for_a_total(body):
    assert read("a,b\n" + body, KINDS).table.height == body.count("\n")


def test_a_column_with_no_values_in_one_file_is_reported():
    reading = read(["a,b\nx,1\n", "a,b\nx,\n"], KINDS)
    assert reading.notes == ["file2: the column 'b' has no values."]


def test_json_keeps_long_ids_and_reports_a_broken_line():
    text = '{"a": 12345678901234567890, "b": 1.234}\n{"a": \n{"b": 2}\n'
    reading = read(text, {"a": "id", "b": "number"})
    assert rows(reading)[0] == (1, "12345678901234567890", 1.234)
    assert problems(reading) == {2: "not a JSON object"}


def test_ids_too_long_for_a_float_are_refused():
    stream = io.BytesIO()
    pl.DataFrame({"a": [1e17]}).write_parquet(stream)
    with pytest.raises(DataError, match="too large to keep their last digits"):
        read(stream.getvalue(), {"a": "id"})


def test_a_workbook_s_cells_keep_their_zeros_digits_and_errors():
    cells = [["a", "b"], ["007", 0.1234567890123], [7, "1,234.5"], ["x", "#DIV/0!"], ["y", "#N/A"]]
    reading = read(xlsx(data=[[], *cells]), KINDS)
    assert rows(reading)[:2] == [(3, "007", 0.1234567890123), (4, "7", 1234.5)]
    assert problems(reading) == {5: "unreadable number in b"}


def test_a_workbook_s_true_numbers_are_never_taken_for_thousands():
    with pytest.raises(DataError, match="mixes decimal marks"):
        read(mixed := xlsx(data=[["a", "b"], ["x", 1.234], ["y", "2,5"]]), KINDS)
    assert read(mixed, KINDS, decimal=",").table["b"].to_list() == [1.234, 2.5]
    with pytest.raises(DataError, match="no row settles"):
        read(xlsx(data=[["a", "b"], ["x", "1.234"]]), KINDS)


def test_two_sheets_that_both_fit_need_the_key():
    data = xlsx(old=[["a", "b"], ["x", 1]], new=[["a", "b"], ["y", 2]])
    with pytest.raises(DataError, match=r"several sheets.*sheet = "):
        read(data, KINDS)
    assert rows(read(data, KINDS, sheet="New")) == [(2, "y", 2)]
    with pytest.raises(BookError, match=r"no sheet 'nwe'.*'new'"):
        read(data, KINDS, sheet="nwe")


def test_a_workbook_past_the_limit_is_refused_before_it_is_loaded():
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "a")
        sheet.write("XFD1048576", "stray")
    with pytest.raises(DataError, match=f"{MAX_SHEET_CELLS:,} cells"):
        read(stream.getvalue(), KINDS)


def test_a_column_of_tiny_numbers_is_not_a_column_of_subtotals():
    text = "a,b\n" + "".join(f"{i},0.00{i % 4 + 1}5\n" for i in range(50))
    assert read(text, {"a": "number", "b": "number"}).table.height == 50
