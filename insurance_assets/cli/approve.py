"""`insurance-assets approve`."""

from typing import TYPE_CHECKING

import click

from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import note, printable, say_which

if TYPE_CHECKING:
    from insurance_assets.store import Run


@click.command()
@click.argument("run")
@click.option("--by", required=True, metavar="NAME", help="Who accepts the model.")
@click.option("--note", default="", metavar="TEXT", help="Why, or on what conditions.")
@book_option
@store_option
def approve(run: str, by: str, note: str, book: str | None, store: str | None) -> None:
    """Record that a run is accepted as the model in force."""
    from insurance_assets.store import Store
    from insurance_assets.store import approve as approvals

    chosen = approvals.run_to_approve(Store(store), run, book)
    approval = approvals.approve(chosen, by, note)
    say_which(chosen, chosen.id)
    click.echo(printable(f"Run {chosen.id} of {chosen.book} is approved by {approval.by}."))
    click.echo(f"Digest: {chosen.digest}")
    tell_dagster(chosen)


def tell_dagster(run: "Run") -> None:
    """Bring the UI up to date with a decision. The store has it, whether or not this works."""
    from insurance_assets.errors import StoreError
    from insurance_assets.store.home import home_of

    if home_of(run.store).exists():
        from insurance_assets.defs.approval import announce

        try:
            announce(run)
        except StoreError as error:
            note(f"The decision is recorded, but the UI will not show it yet. {error}")
