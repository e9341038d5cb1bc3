"""`insurance-assets run`."""

from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from insurance_assets.cli.options import store_option
from insurance_assets.cli.output import note
from insurance_assets.cli.startup import importing

if TYPE_CHECKING:
    from insurance_assets.store import Manifest, Run


@click.command()
@click.argument("book", type=click.Path(path_type=Path))
@click.option(
    "--as-of",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="DATE",
    help="Use only what was known on this day, such as 2025-12-31.",
)
@click.option("--until", metavar="ASSET", help="Make only this asset and its ancestors.")
@click.option("--fresh", is_flag=True, help="Recompute every step, and reuse none.")
@store_option
def run(
    book: Path, as_of: datetime | None, until: str | None, fresh: bool, store: str | None
) -> None:
    """Materialise a book's assets through Dagster."""
    made = run_book(book, store, as_of=as_of.date() if as_of else None, until=until, fresh=fresh)
    click.echo(f"Run {made.id} of {made.book} is {made.status}, in {made.store.location}.")
    click.echo(f"Digest: {made.digest}")


def run_book(
    book: Path,
    store: str | Path | None,
    as_of: date | None = None,
    until: str | None = None,
    fresh: bool = False,
) -> "Run":
    """Run a book, showing progress and then what needs attention on standard error."""
    note(f"Running {book}")
    with importing():
        from insurance_assets.book import Book
        from insurance_assets.book.idle import idle_keys

        # A mistake in the book is told before the seconds that Dagster takes to load.
        for remark in idle_keys(Book.load(book)):
            note(f"  note: {remark}")
        from insurance_assets.defs.launch import launch
        from insurance_assets.store import Store

    report = partial(_report, warned=set())
    made = launch(Path(book), Store(store), as_of=as_of, until=until, fresh=fresh, on_step=report)
    _attention(made)
    return made


def _report(manifest: "Manifest", warned: set[str]) -> None:
    """A step's line. Models often share a warning, which is given in full only once."""
    taken = datetime.fromisoformat(manifest.finished) - datetime.fromisoformat(manifest.started)
    outcome = "failed" if manifest.error else f"{manifest.rows:,} row{'s' * (manifest.rows != 1)}"
    cost = "reused" if manifest.reused else f"{taken.total_seconds():.1f} s"
    note(f"  {manifest.asset:<36}{outcome:>16}{cost:>10}")
    for remark in manifest.notes if not manifest.inputs else ():
        note(f"    note: {remark}")
    for check in manifest.checks:
        if not check.passed and not check.blocking:
            warning = check.message or check.description
            note(f"    warning, {check.name}: {'as above.' if warning in warned else warning}")
            warned.add(warning)


def _attention(made: "Run") -> None:
    if "signoff_pack" not in made.paths:
        return
    from insurance_assets.defs.metadata import attention

    if points := attention(made.store, made.manifest("signoff_pack")):
        note("Needs attention, most pressing first:")
        for rank, point in enumerate(points, 1):
            note(f"  {rank}. {point}")
