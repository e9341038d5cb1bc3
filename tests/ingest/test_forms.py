"""One extract, saved in every form, gives the relativities of the clean file.

The models read only `experience` and `factor_levels`, so each form must give those exactly. The
fits take longer, and are run on the form that mixes the others.
"""

import codecs
import gzip
import unicodedata
import zipfile
from datetime import date

import polars as pl
import pytest
import xlsxwriter
from pandera.config import config_context
from polars.testing import assert_frame_equal

from insurance_assets.book import Book
from insurance_assets.stages.models import elastic_net, relativities
from insurance_assets.stages.selection import propensity, selection_test
from tests.ingest.reading import saved
from tests.support import SMALL_BOOK, run_stages, small_market

QUOTES, CLAIMS = small_market(600)
QUOTES = QUOTES.with_columns(age=pl.when(pl.int_range(pl.len()) % 17 > 0).then("age"))
NUMBERS = pl.col(pl.Float64)
TEXT = QUOTES.write_csv()


def swapped(text):
    return text.translate(str.maketrans(".,", ",."))


def numbers(write, frame=QUOTES):
    return frame.with_columns(NUMBERS.map_elements(write, pl.String))


def money(write):
    return QUOTES.with_columns(pl.col("premium", "value").map_elements(write, pl.String))


def dates(form):
    return QUOTES.with_columns(
        pl.col("quote_date").cast(pl.Datetime).dt.strftime(form).str.to_uppercase()
    ).write_csv()


def flags(yes, no):
    return QUOTES.with_columns(
        bound=pl.when("bound").then(pl.lit(yes)).otherwise(pl.lit(no))
    ).write_csv()


def zipped(stream):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("extract/quotes.csv", TEXT)


def totals(label, rows=QUOTES, where="quote_id"):
    return rows.select(pl.lit(label).alias(where), pl.col("exposure", "premium").sum().round(2))


def stacked(*frames):
    return pl.concat(frames, how="diagonal_relaxed").select(QUOTES.columns)


def report(stream):
    with xlsxwriter.Workbook(stream) as workbook:
        workbook.add_worksheet("Notes").write(0, 0, "Extracted for the pricing team")
        sheet = workbook.add_worksheet("Data")
        sheet.write(0, 0, "Motor quotes")
        stacked(QUOTES, totals("Total")).write_excel(workbook, sheet, position="B4")


def months():
    first, second, third, fourth = QUOTES.iter_slices(150)
    return [
        first.write_csv(),
        numbers(lambda x: swapped(f"{x}"), second.select(reversed(QUOTES.columns)))
        .rename(str.upper)
        .write_csv(separator=";")
        .encode("cp1252"),
        saved(
            third.with_columns(pl.col("age").cast(float), pl.col("bound").cast(int)).write_parquet
        ),
        saved(fourth.with_columns(note=pl.lit("new")).write_excel),
    ]


FORMS = {
    "tsv": lambda: QUOTES.write_csv(separator="\t"),
    "pipes": lambda: QUOTES.write_csv(separator="|"),
    "gzip": lambda: gzip.compress(TEXT.encode()),
    "gzipped tsv": lambda: gzip.compress(QUOTES.write_csv(separator="\t").encode()),
    "zip": lambda: saved(zipped),
    "xlsx": lambda: saved(QUOTES.write_excel),
    "xlsx with notes, a title and totals": lambda: saved(report),
    "xlsx of text": lambda: saved(QUOTES.cast(pl.String).write_excel),
    "parquet": lambda: saved(QUOTES.write_parquet),
    "parquet of other types": lambda: saved(
        QUOTES.cast(
            {
                "quote_date": pl.Datetime,
                "exposure": pl.Float32,
                "premium": pl.Decimal(12, 2),
                "region": pl.Categorical,
            }
        ).write_parquet
    ),
    "json lines": QUOTES.write_ndjson,
    "json array": QUOTES.write_json,
    "monthly files that differ": months,
    "byte-order mark": lambda: codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": lambda: QUOTES.write_csv(separator="\t").encode("utf-16"),
    "utf-16 without a mark": lambda: TEXT.encode("utf-16-be"),
    "cp1252": lambda: TEXT.encode("cp1252"),
    "accents apart": lambda: unicodedata.normalize("NFD", TEXT),
    "decimal commas": lambda: numbers(lambda x: swapped(f"{x}")).write_csv(separator=";"),
    "thousands commas": lambda: numbers("{:,}".format).write_csv(),
    "thousands points": lambda: numbers(lambda x: swapped(f"{x:,}")).write_csv(separator=";"),
    "thousands spaces": lambda: numbers(
        lambda x: f"{x:_}".replace("_", "\u202f").replace(".", ",")
    ).write_csv(separator=";"),
    "pounds": lambda: money("£{:,.2f}".format).write_csv(),
    "euros": lambda: money(lambda x: swapped(f"{x:,.2f} €")).write_csv(separator=";"),
    "negatives in brackets": lambda: numbers(lambda x: f"({-x})" if x < 0 else f"{x}").write_csv(),
    "titles": lambda: "Motor quotes, all channels\nRun on:,01/02/2025\n\n" + TEXT,
    "separator line": lambda: "sep=;\n" + QUOTES.write_csv(separator=";"),
    "empty rows": lambda: TEXT.replace("\n", "\n\n", 3) + ",,,,,,,,,\n  \n\n",
    "totals": lambda: stacked(QUOTES, totals("Total")).write_csv(),
    "unlabelled totals": lambda: stacked(QUOTES, totals(None)).write_csv(),
    "totals on top": lambda: stacked(totals("Grand total"), QUOTES).write_csv(),
    "subtotals": lambda: stacked(
        *(
            rows
            for i, part in enumerate(QUOTES.iter_slices(200))
            for rows in (part, totals(f"Batch {i} Total", part, "region"))
        ),
        totals("Grand Total", where="region"),
    ).write_csv(),
    "files joined end to end": lambda: "".join(p.write_csv() for p in QUOTES.iter_slices(200)),
    "windows line ends": lambda: TEXT.replace("\n", "\r\n"),
    "mac line ends": lambda: TEXT.replace("\n", "\r"),
    "mixed line ends": lambda: TEXT.replace("\n", "\r\n", 50).rstrip(),
    "every cell quoted": lambda: QUOTES.write_csv(quote_style="always"),
    "padded cells": lambda: TEXT.replace(",", " , "),
    "a separator ends each row": lambda: TEXT.replace("\n", ",\n"),
    "headers as words": lambda: QUOTES.rename(
        lambda name: f" {name.replace('_', ' ').title()} "
    ).write_csv(),
    "day first": lambda: dates("%d/%m/%Y"),
    "month first": lambda: dates("%-m/%-d/%y %I:%M %p"),
    "iso with a time": lambda: dates("%Y-%m-%dT%H:%M:%S+01:00"),
    "sas dates": lambda: dates("%d%b%Y"),
    "spreadsheet dates": lambda: QUOTES.with_columns(
        (pl.col("quote_date") - date(1899, 12, 30)).dt.total_days()
    ).write_csv(),
    **{
        f"missing as {word}": lambda word=word: QUOTES.write_csv(null_value=word)
        for word in ("NA", "NULL", "#N/A", ".")
    },
    **{
        f"flags as {yes} and {no}": lambda yes=yes, no=no: flags(yes, no)
        for yes, no in [("Y", "N"), ("yes", "No"), ("TRUE", "FALSE"), ("1", "0")]
    },
}


def fitted(folder, quotes, claims=None, modules=()):
    folder.mkdir(exist_ok=True)
    claims = claims or CLAIMS.write_csv()
    for source, contents in (("quotes", quotes), ("claims", claims)):
        for number, data in enumerate(contents if isinstance(contents, list) else [contents]):
            data = data.encode() if isinstance(data, str) else data
            (folder / f"{source}_{number}").write_bytes(data)
    quoted = SMALL_BOOK["quotes"] | {"path": "quotes_*"}
    book = Book.model_validate(
        SMALL_BOOK
        | {"name": "forms", "folder": folder, "quotes": quoted}
        | {"claims": SMALL_BOOK["claims"] | {"path": "claims_*"}}
        | {"models": {"responses": ["frequency"], "folds": 2}}
    )
    with config_context(validation_enabled=False):  # other tests pay for the schemas
        return run_stages(book, *modules)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("clean"), TEXT)


def assert_same(found, clean):
    assert found["rejected_rows"].table.is_empty()
    for key in ("reconciliation", "factor_levels", "experience"):
        assert_frame_equal(found[key].table, clean[key].table, check_exact=True)


@pytest.mark.parametrize("form", FORMS)
def test_quotes_in_any_form_give_the_clean_experience(form, clean, tmp_path):
    assert_same(fitted(tmp_path, FORMS[form]()), clean)


def test_monthly_files_in_several_formats_give_the_clean_relativities(tmp_path):
    modules = (propensity, selection_test, elastic_net, relativities)
    clean, mixed = (
        fitted(tmp_path / name, quotes, modules=modules)["frequency/relativities"].table
        for name, quotes in (("clean", TEXT), ("mixed", months()))
    )
    assert (clean["status"] == "estimated").sum() > 5
    assert_frame_equal(mixed, clean, check_exact=True)


def test_claims_need_not_be_written_as_the_quotes_are(clean, tmp_path):
    total = CLAIMS.select(quote_id=pl.lit("Summe"), paid=pl.col("paid").sum())
    claims = numbers(lambda x: swapped(f"{x:,.2f} €"), pl.concat([CLAIMS, total], how="diagonal"))
    text = claims.write_csv(separator=";", date_format="%d.%m.%Y")
    assert_same(fitted(tmp_path, TEXT, text.encode("cp1252")), clean)
