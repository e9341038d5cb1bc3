"""The demo's log."""

import polars as pl

from insurance_assets.book import Book
from insurance_assets.simulate.shopping import demo_market


def test_the_demo_has_requotes_and_renewals_and_its_book_says_so(tmp_path):
    market = demo_market(5_000)
    quotes, book = market.quotes, Book.load(market.write(tmp_path))
    assert quotes["quote_id"].n_unique() == market.truth.height == 5_000
    assert book.quotes.renewal
    assert book.scenarios
    shoppers = market.truth["share"].sum()
    assert 1.2 < quotes.filter(renewal=0).height / shoppers < 1.4
    sales = quotes.filter(bound=1).select("customer_id", pl.col("quote_date").dt.offset_by("1y"))
    assert quotes.filter(renewal=1).join(sales, sales.columns, "anti").is_empty()
    assert 0.7 < quotes.filter(renewal=1)["bound"].mean() < 0.9
