"""Passing a book's tables, and its tariff in force, to a team's own assets."""

from typing import Any

import dagster as dg

from insurance_assets.defs.approval import IN_FORCE
from insurance_assets.errors import StoreError
from insurance_assets.review.in_force import rating_tables
from insurance_assets.store import Manifest, Store
from insurance_assets.store.journal import find, require_usable
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.stored import read_tariff


class StoreIOManager(dg.IOManager):
    """Gives a book's tables, as polars frames, to a team's own assets."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def handle_output(self, context: dg.OutputContext, obj: Manifest) -> None:
        """The step has stored its table already: a failed step must leave a manifest too, and
        Dagster calls an IO manager only on success.
        """

    def load_input(self, context: dg.InputContext) -> Any:
        book, asset = context.asset_key.path[0], "/".join(context.asset_key.path[1:])
        if asset == IN_FORCE:
            return self._in_force(book, context.dagster_type.typing_type)
        try:
            run_id = context.step_context.run_id
        except dg.DagsterInvariantViolationError:  # load_asset_value, outside any run
            runs = []
        else:
            runs = [run_id, *parents(context.instance, run_id)]
        found = find(self._store, book, [asset], runs)
        return self._store.table_of(require_usable(asset, found.get(asset)))

    def _in_force(self, book: str, wanted: Any) -> Any:
        if (run := self._store.approved(book)) is None:
            raise StoreError(f"No run of {book} is in force. Approve one first.")
        return read_tariff(run) if wanted is Tariff else rating_tables(run)


def parents(instance: dg.DagsterInstance, run_id: str) -> list[str]:
    """The runs that one re-executes, nearest first."""
    run = instance.get_run_by_id(run_id)
    if run is None or run.parent_run_id is None:
        return []
    return [run.parent_run_id, *parents(instance, run.parent_run_id)]
