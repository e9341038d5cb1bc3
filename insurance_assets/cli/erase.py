"""`insurance-assets erase`."""

from collections import defaultdict
from datetime import datetime
from typing import TYPE_CHECKING

import click

from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import printable
from insurance_assets.progress import phase

if TYPE_CHECKING:
    from insurance_assets.store.erase import Plan


@click.command()
@click.argument("run", required=False)
@click.option(
    "--before",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="DATE",
    help="In place of RUN: every run that started before this day, in UTC.",
)
@click.option("--by", required=True, metavar="NAME", help="Who orders the erasure.")
@click.option("--note", default="", metavar="TEXT", help="Why. It is kept, so name no customer.")
@click.option("--dry-run", is_flag=True, help="Say what would go and what would stay, and stop.")
@book_option
@store_option
@phase("erase")
def erase(
    run: str | None,
    before: datetime | None,
    by: str,
    note: str,
    dry_run: bool,
    book: str | None,
    store: str | None,
) -> None:
    """Remove the tables that hold a row for a person, for good, and record that.

    The model still verifies, shows, exports and scores. A table that another run holds stays.
    """
    from insurance_assets.store import Store
    from insurance_assets.store import erase as erasing
    from insurance_assets.store.decisions import require_name

    if (run is None) == (before is None):
        raise click.UsageError("Give either RUN or --before DATE.")
    require_name(by, "An erasure")
    opened = Store(store)
    chosen = [opened.run(run if run is not None else "latest", book)]
    if before:
        day = before.date().isoformat()
        chosen = [found for found in opened.runs(chosen[0].book) if found.start.started < day]
        if not chosen:
            click.echo(f"No run started before {day}, so nothing was erased.")
            return
    plan = erasing.plan(opened, chosen)
    _describe(plan)
    if dry_run:
        click.echo("Nothing was erased: this was a dry run.")
        return
    erasure = erasing.erase(opened, plan, by, note)
    click.echo(f"Erased {len(erasure.removed):,} files. Record: {erasure.path}")

    from insurance_assets.defs.forget import forget

    click.echo(forget(opened, chosen))


def _describe(plan: "Plan") -> None:
    click.echo(f"Runs to erase: {', '.join(run.id for run in plan.runs)}")
    click.echo("To remove:" if plan.removed else "To remove: nothing.")
    for what in dict.fromkeys(plan.removed.values()):
        click.echo(printable(f"  {what}"))
    if plan.redacted:
        click.echo(f"To replace with copies that give no id: {len(plan.redacted):,} files of text.")
    shared = defaultdict(list)
    for what, holders in plan.kept.values():
        shared[", ".join(holders)].append(what)
    for runs, files in shared.items():
        click.echo(f"Shared, and kept until these runs are erased too: {runs}")
        for what in dict.fromkeys(files):
            click.echo(printable(f"  {what}"))
