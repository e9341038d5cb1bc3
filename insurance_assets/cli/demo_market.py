"""`insurance-assets demo`: a simulated market, and its estimates beside the truth."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from insurance_assets.cli.demo_folder import writing_demo
from insurance_assets.cli.output import echo_table, note

if TYPE_CHECKING:
    from insurance_assets.store import Run

_FACTORS_SHOWN = 5  # so that the results fit one screen
_FORMATS = {"frequency": ".4f", "severity": ",.0f", "pure_premium": ",.1f"}
_CORRECTED = {"control_function": "control_function", "weighting": "aipw"}


def simulate(folder: Path, quotes: int, seed: int) -> tuple[Path, Mapping[str, float]]:
    """Write the market, and give its book and its true means. A user's own files are left alone."""
    from insurance_assets.simulate.market import book_text
    from insurance_assets.simulate.shopping import demo_book_text, demo_market

    ours = demo_book_text(), book_text()  # earlier releases of the demo wrote the second
    with writing_demo(folder, ("quotes.csv", "claims.csv"), ours):
        note(f"Simulating {quotes:,} quotes")
        market = demo_market(quotes, seed)
        return market.write(folder), market.means


def echo_results(run: "Run", truth: Mapping[str, float]) -> None:
    _echo_means(run, truth)
    _echo_factors(run)


def _echo_means(run: "Run", truth: Mapping[str, float]) -> None:
    totals, test = run.headlines("experience"), run.table("selection_test").row(0, named=True)
    means, corrected = run.table("market_means"), _CORRECTED[test["method"]]

    def shown(response: str, estimator: str) -> str:
        ends = means.filter(response=response, estimator=estimator)["estimate", "lower", "upper"]
        if ends.is_empty() or None in ends.row(0):
            return "too few claims"
        return "{} ({} to {})".format(*(format(end, _FORMATS[response]) for end in ends.row(0)))

    click.echo(
        f"\nOf {totals['quotes']:,} quotes, {totals['policies']:,} were bought, and those had "
        f"{totals['claim_count']:,.0f} claims.\nWhat the whole market costs, with 95% intervals:\n"
    )
    echo_table(
        ["", "true", "naive (buyers only)", f"corrected ({test['method'].replace('_', ' ')})"],
        [
            [r.replace("_", " "), format(truth[r], form), shown(r, "naive"), shown(r, corrected)]
            for r, form in _FORMATS.items()
        ],
    )
    if test["theta"] is not None:
        click.echo(
            f"\nHidden selection in frequency: theta = {test['theta']:.2f}, standard error "
            f"{test['std_error']:.2f}. Above 0, keener buyers claim more."
        )


def _echo_factors(run: "Run") -> None:
    import polars as pl

    levels = run.table("frequency/relativities").filter(status="estimated")
    clear = levels.filter((pl.col("lower") > 1) | (pl.col("upper") < 1))
    largest = clear.sort(pl.col("relativity").log().abs(), descending=True)
    largest = largest.unique("factor", keep="first", maintain_order=True).head(_FACTORS_SHOWN)
    if largest.height:
        click.echo("\nThe largest frequency relativities, one for each factor:\n")
        figures = ("uncorrected", "relativity", "lower", "upper")
        echo_table(
            ["factor", "level", "naive", "corrected", "95% interval"],
            [
                [factor, level, f"{naive:.2f}", f"{corrected:.2f}", f"{lower:.2f} to {upper:.2f}"]
                for factor, level, naive, corrected, lower, upper in largest.select(
                    "factor", "level", *figures
                ).rows()
            ],
        )
