"""`insurance-assets show`."""

import click

from insurance_assets.cli.options import book_option, run_option, store_option
from insurance_assets.cli.output import echo_table, note, say_which

_MOST_ROWS = 1000  # a table with a row for each quote would flood the terminal


@click.command()
@click.argument("asset")
@run_option
@click.option("--format", "form", type=click.Choice(["table", "csv", "json"]), default="table")
@click.option("--detail", metavar="NAME", help="Print one of the asset's detail tables instead.")
@book_option
@store_option
def show(
    asset: str, run: str | None, form: str, detail: str | None, book: str | None, store: str | None
) -> None:
    """Print an asset's table, such as frequency/relativities.

    Without --run, it comes from the newest good run that made it.
    """
    from insurance_assets.store import Store
    from insurance_assets.store.tables import to_csv

    chosen = Store(store).holder(asset, run, book)
    table = chosen.table(asset, detail)
    say_which(chosen, run)
    if form == "csv":
        click.echo(to_csv(table).encode(), nl=False)
    elif form == "json":
        click.echo(table.write_json().encode())
    else:
        echo_table(table.columns, table.head(_MOST_ROWS).rows())
        if table.height > _MOST_ROWS:
            note(f"The first {_MOST_ROWS:,} of {table.height:,} rows. --format csv gives them all.")
        for text in chosen.manifest(asset).notes:
            note(f"Note: {text}")
