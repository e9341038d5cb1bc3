"""`insurance-assets demo`."""

import shlex
from pathlib import Path

import click
from click.core import ParameterSource

from insurance_assets.cli import demo_market, demo_perils
from insurance_assets.cli.options import store_option
from insurance_assets.cli.run import run_book
from insurance_assets.cli.startup import compiling_ahead, importing
from insurance_assets.progress import phase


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
    with compiling_ahead():
        with importing():
            from insurance_assets.report.export import export_run

        with phase("simulating"):
            if perils:
                given = click.get_current_context().get_parameter_source("quotes")
                terms = demo_perils.TERMS if given is ParameterSource.DEFAULT else quotes
                book = demo_perils.simulate(folder, terms, seed)
            else:
                book, truth = demo_market.simulate(folder, quotes, seed)
        run = run_book(book, store)
    export_run(run, folder / "report")

    if perils:
        demo_perils.echo_results(run)
    else:
        demo_market.echo_results(run, truth)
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
