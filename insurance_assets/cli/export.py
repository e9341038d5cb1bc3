"""`insurance-assets export`."""

from pathlib import Path

import click

from insurance_assets.cli.options import book_option, run_option, store_option
from insurance_assets.cli.output import note, say_which


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@run_option
@book_option
@store_option
def export(folder: Path, run: str | None, book: str | None, store: str | None) -> None:
    """Write a run's sign-off pack, tariff, tables and plots.

    The tariff comes as a workbook, and as JSON, SQL and PMML. Uses the latest complete run.
    """
    from insurance_assets.report.export import export_run
    from insurance_assets.store import Store

    opened = Store(store)
    chosen = opened.run(run or "latest", book)
    say_which(chosen, run)
    exported = export_run(chosen, folder)
    for line in exported.notes:
        note(line)
    if (approved := opened.approved(chosen.book)) and approved.id != chosen.id:
        note(f"This is not the approved run, {approved.id[:8]}, which `score` uses.")
    click.echo(f"Exported run {chosen.id[:8]} to {folder}, in {len(exported.files) + 1} files.")
    click.echo(f"Start with {folder / 'pack.html'}")
