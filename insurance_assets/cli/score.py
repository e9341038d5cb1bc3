"""`insurance-assets score`."""

from pathlib import Path

import click

from insurance_assets.cli.options import book_option, run_option, store_option
from insurance_assets.cli.output import note, say_which
from insurance_assets.progress import phase


@click.command()
@click.argument("file")
@click.option(
    "--out",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write: .csv, .tsv, .parquet, .jsonl or .xlsx.",
)
@click.option(
    "--unseen",
    type=click.Choice(["refuse", "base"]),
    default="refuse",
    show_default=True,
    help="What to do with a level that the run never saw.",
)
@run_option
@book_option
@store_option
@click.option("--approved", is_flag=True, help="Fail unless an approved run is there to use.")
@click.option("--query", help="The SQL that selects the risks, if FILE is a database's URL.")
@phase("score")
def score(
    file: str,
    out: Path,
    unseen: str,
    run: str | None,
    book: str | None,
    store: str | None,
    approved: bool,
    query: str | None,
) -> None:
    """Price new risks, for one year of exposure.

    Uses the approved run, else the latest. FILE needs only the tariff's factors, and keeps all
    its rows and columns.
    """
    from insurance_assets.errors import BookError
    from insurance_assets.report.scoring import score_file
    from insurance_assets.report.writers import writer_for
    from insurance_assets.store import Store
    from insurance_assets.store.choice import run_to_score

    if out.resolve() == Path(file).resolve():
        raise BookError(f"--out would overwrite {file}. Choose another name.")
    write = writer_for(out)
    chosen, notes = run_to_score(Store(store), run, book, approved_only=approved)
    if run:
        say_which(chosen, run)
    for line in notes:
        note(line)
    scored = score_file(file, chosen, unseen_as_base=unseen == "base", query=query)
    write(scored.table)
    for line in scored.notes:
        note(line)
    click.echo(f"Priced {scored.table.height:,} row(s) with run {chosen.id[:8]}: {out}")
