"""Passing tables between a book and a team's own assets."""

from collections.abc import Mapping
from typing import Any

import dagster as dg
import polars as pl

from insurance_assets.defs.approval import IN_FORCE
from insurance_assets.errors import DataError, StoreError
from insurance_assets.store import Manifest, Store
from insurance_assets.store.journal import find, require_usable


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
        return run.table("frequency/relativities")


def parents(instance: dg.DagsterInstance, run_id: str) -> list[str]:
    """The runs that one re-executes, nearest first."""
    run = instance.get_run_by_id(run_id)
    if run is None or run.parent_run_id is None:
        return []
    return [run.parent_run_id, *parents(instance, run.parent_run_id)]


def whole(supplied: Any, name: str) -> Any:
    """An upstream asset as one frame. IO managers give a partitioned one as a frame for each key."""
    if not isinstance(supplied, Mapping) or not all(
        hasattr(part, "columns") for part in supplied.values()
    ):
        return supplied
    parts = {
        key: part if isinstance(part, pl.DataFrame | pl.LazyFrame) else pl.from_pandas(part)
        for key, part in sorted(supplied.items())
    }
    frames = {key: part.lazy().collect() for key, part in parts.items()}
    filled = {key: frame for key, frame in frames.items() if frame.height}
    if not filled:
        raise DataError(f"No partition of {name} has any rows. Materialise some first.")
    (first, model), *others = filled.items()
    for key, frame in others:
        if odd := set(frame.columns) ^ set(model.columns):
            raise DataError(
                f"The partitions {first} and {key} of {name} differ in their columns "
                f"({', '.join(sorted(odd))}). Materialise them again with the same ones."
            )
    return pl.concat(filled.values(), how="diagonal_relaxed")
