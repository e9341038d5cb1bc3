"""`insurance-assets demo`."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from insurance_assets.cli import demo_perils
from insurance_assets.cli.demo_folder import writing_demo
from insurance_assets.cli.options import store_option
from insurance_assets.cli.output import echo_table, note
from insurance_assets.cli.run import run_book

if TYPE_CHECKING:
    from insurance_assets.store import Run

_FORMATS = {"frequency": ".4f", "severity": ",.0f", "pure_premium": ",.1f"}
_CORRECTED = {"control_function": "control_function", "weighting": "aipw"}


@click.command()
@click.argument(
    "folder", metavar="[DIR]", default="demo", type=click.Path(file_okay=False, path_type=Path)
)
@click.option(
    "--quotes", type=click.IntRange(min=2_000), default=500_000, show_default=True, metavar="N"
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, metavar="S")
@click.option(
    "--perils",
    is_flag=True,
    help="Simulate a policy system's history instead: about N terms, by default "
    f"{demo_perils.TERMS:,}, with late reports, inflation and three perils.",
)
@store_option
def demo(folder: Path, quotes: int, seed: int, perils: bool, store: str | None) -> None:
    """Simulate a market with known truth, and run it.

    Its files, its book and the sign-off pack go into DIR, by default ./demo.
    """
    from insurance_assets.report.export import export_run

    if perils:
        given = click.get_current_context().get_parameter_source("quotes")
        terms = demo_perils.TERMS if given is ParameterSource.DEFAULT else quotes
        book = demo_perils.simulate(folder, terms, seed)
    else:
        note(f"Simulating {quotes:,} quotes")
        book, truth = _simulate(folder, quotes, seed)
    run = run_book(book, store)
    export_run(run, folder / "report")

    if perils:
        demo_perils.echo_results(run)
    else:
        _echo_means(run, truth)
        _echo_factors(run)
    model = "liability/frequency" if perils else "frequency"
    where = f" --store {shlex.quote(store)}" if store else ""
    click.echo(
        f"\nThe book and its data:  {book}\n"
        f"The sign-off pack:      {folder / 'report' / 'pack.html'}\n"
        f"The tariff:             {folder / 'report' / 'tariff.xlsx'}\n"
        f"The store:              {run.store.location} (run {run.id[:8]})\n"
        f"\nNext:\n  insurance-assets show {model}/relativities{where}\n"
        f"  insurance-assets ui{where}"
    )


def _simulate(folder: Path, quotes: int, seed: int) -> tuple[Path, Mapping[str, float]]:
    """Write the market, and give its book and its true means. A user's own files are left alone."""
    from insurance_assets.simulate.market import book_text
    from insurance_assets.simulate.shopping import demo_book_text, demo_market

    ours = demo_book_text(), book_text()  # earlier releases of the demo wrote the second
    with writing_demo(folder, ("quotes.csv", "claims.csv"), ours):
        market = demo_market(quotes, seed)
        return market.write(folder), market.means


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
    largest = largest.unique("factor", keep="first", maintain_order=True).head(5)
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
