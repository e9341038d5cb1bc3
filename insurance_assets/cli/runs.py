"""`insurance-assets runs`."""

import click

from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import echo_json, echo_table


@click.command()
@click.option("--format", "form", type=click.Choice(["table", "json"]), default="table")
@book_option
@store_option
def runs(form: str, book: str | None, store: str | None) -> None:
    """List the runs in the store, oldest first."""
    from insurance_assets.store import Store
    from insurance_assets.store.decisions import standing

    opened = Store(store)
    found = opened.runs(book)
    books = {run.book for run in found}
    decisions = {name: opened.decisions(name) for name in books}
    erased = {run: e.time[:10] for e in reversed(opened.erasures()) for run in e.runs}
    rows = []
    for run in found:
        own = [decision for decision in decisions[run.book] if decision.run == run.id]
        rows.append(
            {
                "run": run.id,
                "book": run.book,
                "started": run.start.started[:19] + "Z",
                "as_of": run.start.as_of,
                "status": run.status,
                "approval": standing(run.id, decisions[run.book]),
                "by": own[-1].by if own else None,
                "digest": run.digest,
                "erased": erased.get(run.id),
            }
        )
    if form == "json":
        echo_json(rows)
    elif rows:
        echo_table(list(rows[0]), [list(row.values()) for row in rows])
    else:
        click.echo(f"The store {opened.location} has no run yet.")
