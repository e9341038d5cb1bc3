"""`insurance-assets init`."""

import shlex
from pathlib import Path

import click


@click.command()
@click.argument("file")
@click.argument("claims", required=False)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    default="book.toml",
    show_default=True,
    help="Where to write the book. An existing file is never replaced.",
)
@click.option("--query", help="The SQL that gives the quotes, where FILE is a database.")
@click.option("--claims-query", help="The SQL that gives the claims, from CLAIMS or else FILE.")
def init(
    file: str, claims: str | None, out: Path, query: str | None, claims_query: str | None
) -> None:
    """Draft a commented book from quotes or policies, and their claims.

    Each may be a file, a folder, a Delta table or a database URL.
    """
    from insurance_assets.book import Book
    from insurance_assets.errors import BookError
    from insurance_assets.ingest.draft.writing import draft_book

    if out.exists():
        raise BookError(f"{out} already exists. Remove it, or name another file with --out.")
    text = draft_book(file, claims, out.parent, query, claims_query)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, "utf-8")
    except OSError as error:
        raise BookError(f"Cannot write {out}: {error.strerror}. Name another with --out.") from None
    click.echo(text)
    try:
        Book.load(out)
    except BookError as error:
        click.echo(f"Wrote {out}, which needs an edit before it can run. {error}", err=True)
    else:
        command = f"insurance-assets run {shlex.quote(str(out))}"
        click.echo(f"Wrote {out}. Check its guesses, then: {command}", err=True)
