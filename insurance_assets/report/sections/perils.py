"""What each peril costs, and what it adds to the price."""

import polars as pl

from insurance_assets.report.results import Results, Row


def perils(results: Results) -> list[Row]:
    """A row for each: its years of cover, its claims and its mean price."""
    figure = results.measure.replace(" ", "_") if results.models else ""
    return [
        results.scan("experience")
        .select("exposure", f"covered.{peril}", f"claim_count.{peril}")
        .select(
            peril=pl.lit(peril),
            exposure=pl.col("exposure").filter(pl.col(f"covered.{peril}")).sum(),
            claims=pl.col(f"claim_count.{peril}").sum(),
            price=results.scan("prices")[f"{figure}.{peril}"].mean(),
        )
        .row(0, named=True)
        for peril in results.book.perils
    ]
