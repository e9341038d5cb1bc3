"""`insurance-assets withdraw`."""

import click

from insurance_assets.cli.approve import tell_dagster
from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import printable


@click.command()
@click.argument("run")
@click.option("--by", required=True, metavar="NAME", help="Who withdraws the approval.")
@click.option("--note", default="", metavar="TEXT", help="Why.")
@book_option
@store_option
def withdraw(run: str, by: str, note: str, book: str | None, store: str | None) -> None:
    """Record that a run's approval no longer stands.

    The last approval that does stand, if there is one, is then the model in force.
    """
    from insurance_assets.store import Store
    from insurance_assets.store import approve as approvals

    opened = Store(store)
    chosen = opened.run(run, book)
    withdrawal = approvals.withdraw(chosen, by, note)
    click.echo(printable(f"The approval of run {chosen.id} is withdrawn by {withdrawal.by}."))
    click.echo(printable(approvals.in_force(opened, chosen.book)))
    tell_dagster(chosen)
