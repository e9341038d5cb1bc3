"""`insurance-assets replay`."""

from collections import Counter
from typing import TYPE_CHECKING

import click

from insurance_assets.cli.options import book_option, store_option
from insurance_assets.cli.output import echo_changes, printable, say_which
from insurance_assets.progress import phase

if TYPE_CHECKING:
    from insurance_assets.store import Run


@click.command()
@click.argument("run")
@book_option
@store_option
@phase("replay")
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

    outcomes = []
    width = max(map(len, chosen.start.graph)) + 2
    for outcome in replaying.replay(chosen, graph.stages):
        outcomes.append(outcome)
        line = f"{outcome.asset:<{width}}{outcome.result:<18}{outcome.remark}"
        click.echo(printable(line).rstrip())

    read = chosen.store.files.read
    changed = dict.fromkeys(c for m in chosen.manifests.values() for c in changes_since(m, read))
    click.echo()
    echo_changes(list(changed), "code", "packages")
    results, remarks = Counter(o.result for o in outcomes), Counter(o.remark for o in outcomes)
    summary = f"{results['identical']} assets are identical"
    if close := results["within tolerance"]:
        summary += f", and {close} within {replaying.RELATIVE:g} relative + {replaying.ABSOLUTE:g}"
    if erased := remarks[replaying.ERASED]:
        summary += f"; {erased} can no longer be replayed, because rows were erased"
    click.echo(f"{summary}.")
    if missed := results["different"] + remarks[replaying.RESHAPED]:
        raise InsuranceAssetsError(
            f"{missed} of {len(outcomes)} assets are not reproduced. The run verifies, so this is "
            f"not damage to the store. {_explanation(chosen, bool(changed))}"
        )


def _explanation(run: "Run", changed: bool) -> str:
    if not changed:
        return (
            "Nor have the code or packages changed: either this machine's arithmetic differs, or "
            "the tables are not what the code gave."
        )
    code = f"insurance-assets {run.start.packages['insurance-assets']}"
    if run.start.source:
        code = f"the code in {run.store.location}/{run.start.source}"
    return f"The code or packages have changed since it was made: replay it with {code}."
