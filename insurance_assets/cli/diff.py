"""`insurance-assets diff`."""

import click

from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import echo_changes, echo_table, printable, say_which


@click.command()
@click.argument("old", metavar="RUN")
@click.argument("new", metavar="[RUN]", required=False)
@book_option
@store_option
def diff(old: str, new: str | None, book: str | None, store: str | None) -> None:
    """Show what changed from the first run to the second.

    Given one run, compare it with the approved run, else with the one before it.
    """
    from insurance_assets.errors import BookError
    from insurance_assets.store import Store
    from insurance_assets.store.changes import changes

    opened = Store(store)
    after = opened.run(new or old, book)
    say_which(after, new or old)
    before = opened.run(old, book) if new else opened.approved(after.book)
    if not new and (before is None or before.id == after.id):
        runs = opened.runs(after.book)
        earlier = [
            r for r in runs if r.status == "complete" and r.start.started < after.start.started
        ]
        before = earlier[-1] if earlier else None
    if before is None:
        raise BookError(f"There is no earlier run to compare {after.id[:8]} with. Name two runs.")

    click.echo(f"From run {before.id} to run {after.id}\n")
    changed = changes(
        before.start, before.manifests, after.start, after.manifests, opened.files.read
    )
    echo_changes(changed, "data", "settings", "code", "packages")
    if {before.status, after.status} != {"complete"}:
        click.echo("Model: not compared, because that takes two complete runs.")
        return
    from insurance_assets.review.movements import compare

    movements = compare(before, after)
    click.echo("Model:" if movements.sentences or movements.table.height else "Model: no change.")
    for sentence in movements.sentences:
        click.echo(f"  {printable(sentence)}")
    if movements.table.height:
        click.echo()
        echo_table(movements.table.columns, movements.table.rows())
