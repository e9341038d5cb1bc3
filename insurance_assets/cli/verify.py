"""`insurance-assets verify`."""

import click

from insurance_assets.cli.options import book_option, run_option, store_option
from insurance_assets.cli.output import printable


@click.command()
@click.option("--expect", metavar="DIGEST", help="A run's digest, as kept outside the store.")
@run_option
@book_option
@store_option
def verify(expect: str | None, run: str | None, book: str | None, store: str | None) -> None:
    """Rehash the store, or one run, and name whatever is altered or missing."""
    from insurance_assets.errors import StoreError
    from insurance_assets.store import Store
    from insurance_assets.store.verify import verify_run, verify_store

    opened = Store(store)
    chosen = opened.run(run, book) if run else None
    verdict = verify_run(chosen) if chosen else verify_store(opened.files)
    for path, fault in verdict.faults.items():
        click.echo(printable(f"{path}: {fault}"))
    for remark in verdict.notes:
        click.echo(printable(f"Note: {remark}"))
    if verdict.faults:
        raise StoreError(
            f"Verification failed for {len(verdict.faults):,} of {verdict.files:,} files. "
            "Restore them from a backup."
        )
    if expect is not None:
        digest = expect.strip().lower().removeprefix("sha256:")
        if chosen and chosen.digest != digest:
            raise StoreError(f"Run {chosen.id} has the digest {chosen.digest}, not {expect}.")
        if digest not in verdict.digests:
            raise StoreError(
                f"No run in the store has the digest {expect}. If all 64 characters are as they "
                "were kept, the run has been rewritten or removed."
            )
        click.echo(f"Run {verdict.digests[digest]} has the expected digest.")
    click.echo(f"Verified {verdict.files:,} files: none is altered or missing.")
