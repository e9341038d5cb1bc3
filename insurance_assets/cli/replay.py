"""`insurance-assets replay`."""

import click

from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import echo_changes, printable, say_which


@click.command()
@click.argument("run")
@book_option
@store_option
def replay(run: str, book: str | None, store: str | None) -> None:
    """Recompute a run from the store alone, and compare each table."""
    from insurance_assets.errors import InsuranceAssetsError, StoreError
    from insurance_assets.store import Store
    from insurance_assets.store.changes import changes_since
    from insurance_assets.store.verify import verify_run

    chosen = Store(store).run(run, book)
    say_which(chosen, run)
    for path, fault in verify_run(chosen).faults.items():
        raise StoreError(f"{path} is {fault}. `insurance-assets verify` lists all damage.")

    from insurance_assets import graph
    from insurance_assets.pipeline import replay as replaying

    results = []
    for outcome in replaying.replay(chosen, graph.stages):
        results.append(outcome.result)
        click.echo(printable(f"{outcome.asset:<27}{outcome.result:<18}{outcome.remark}").rstrip())

    read = chosen.store.files.read
    changed = dict.fromkeys(c for m in chosen.manifests.values() for c in changes_since(m, read))
    click.echo()
    echo_changes(list(changed), "code", "packages")
    if "different" in results:
        raise InsuranceAssetsError(
            f"{results.count('different')} of {len(results)} assets are not reproduced. "
            "Install the code and packages that the run used, and replay it again."
        )
    summary = f"{results.count('identical')} assets are identical"
    if close := results.count("within tolerance"):
        summary += f", and {close} within {replaying.RELATIVE:g} relative + {replaying.ABSOLUTE:g}"
    click.echo(f"{summary}.")
