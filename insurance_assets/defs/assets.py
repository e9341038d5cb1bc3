"""A book's stages as Dagster assets, each with its checks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import dagster as dg
import polars as pl

from insurance_assets.book import Book
from insurance_assets.defs import metadata
from insurance_assets.defs.freshness import freshness
from insurance_assets.errors import BookError, InsuranceAssetsError, StoreError
from insurance_assets.pipeline.execute import SOURCES, execute, graph_of
from insurance_assets.pipeline.guards import ONE_VERSION, SCHEMA
from insurance_assets.pipeline.stage import Stage
from insurance_assets.store import Manifest, Store, environment
from insurance_assets.store.files import sha256
from insurance_assets.store.journal import Journal, find, require_usable

AS_OF_TAG = "insurance_assets/as_of"
_SOURCE_DESCRIPTIONS = {
    "quote_log": "The quotes, or policies, as the team keeps them. Versioned by content.",
    "claim_log": "The claims, as the team keeps them. Versioned by content.",
}


class StoreIOManager(dg.IOManager):
    """Gives a book's tables, as polars frames, to a team's own assets."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def handle_output(self, context: dg.OutputContext, obj: Manifest) -> None:
        """The step has stored its table already: a failed step must leave a manifest too, and
        Dagster calls an IO manager only on success.
        """

    def load_input(self, context: dg.InputContext) -> pl.DataFrame:
        book, asset = context.asset_key.path[0], "/".join(context.asset_key.path[1:])
        runs = [
            context.step_context.run_id,
            *_parents(context.instance, context.step_context.run_id),
        ]
        found = find(self._store, book, [asset], runs)
        return self._store.table_of(require_usable(asset, found.get(asset)))


@dataclass(frozen=True)
class BookAssets:
    """`upstream` maps a source to the team's own asset that stands in for its files."""

    book: Book
    store: Store
    stages: Sequence[Stage]
    upstream: Mapping[str, dg.AssetKey]

    @property
    def io_manager_key(self) -> str:
        return f"{self.book.name}_insurance_store"

    @cached_property
    def keys(self) -> dict[str, dg.AssetKey]:
        names = [*SOURCES, *(stage.key for stage in self.stages)]
        own = {name: dg.AssetKey([self.book.name, *name.split("/")]) for name in names}
        return own | dict(self.upstream)

    def sources(self) -> list[dg.AssetSpec]:
        read = {key for stage in self.stages for key in stage.inputs} - set(self.upstream)
        return [
            dg.AssetSpec(self.keys[key], description=text, group_name=self.book.name)
            for key, text in _SOURCE_DESCRIPTIONS.items()
            if key in read
        ]

    def asset(self, stage: Stage) -> dg.AssetsDefinition:
        key = self.keys[stage.key]
        guards = [ONE_VERSION, SCHEMA] if set(stage.inputs) - set(SOURCES) else [SCHEMA]
        checks = [*guards, *stage.checks]
        described: dict[str, Any] = {"dagster/column_schema": metadata.column_schema(stage.schema)}
        if stage.lineage:
            described["dagster/column_lineage"] = metadata.column_lineage(stage, self.keys)

        @dg.multi_asset(
            name=key.to_python_identifier(),
            outs={
                "result": dg.AssetOut(
                    key=key,
                    description=stage.description,
                    metadata=described,
                    group_name="/".join(key.path[:-1]),
                    code_version=sha256(environment.code())[:16],
                    freshness_policy=freshness(self.book),
                    io_manager_key=self.io_manager_key,
                )
            },
            ins={n: dg.AssetIn(key=self.keys[n]) for n in stage.inputs if n in self.upstream},
            deps=[self.keys[name] for name in stage.inputs if name not in self.upstream],
            check_specs=[
                dg.AssetCheckSpec(c.name, asset=key, description=c.description, blocking=c.blocking)
                for c in checks
            ],
        )
        def step(context: dg.AssetExecutionContext, **supplied: Any) -> Iterator[Any]:
            try:
                manifest = execute(stage, self.book, self._journal(context), supplied)
            except InsuranceAssetsError as error:
                raise _failure(error) from None
            if manifest.error:
                made = {result.name for result in manifest.checks}
                yield from (metadata.check_result(c, manifest) for c in checks if c.name in made)
                raise dg.Failure(manifest.error, {"error": "check"}, allow_retries=False)
            if manifest.sources:
                context.log_event(_observation(self.keys[stage.inputs[0]], manifest))
            shown = metadata.materialisation(self.store, manifest)
            if stage.lineage:
                shown["dagster/column_lineage"] = described["dagster/column_lineage"]
            version = dg.DataVersion(manifest.version)
            yield dg.MaterializeResult(value=manifest, metadata=shown, data_version=version)
            yield from (metadata.check_result(check, manifest) for check in checks)

        return step

    def _journal(self, context: dg.AssetExecutionContext) -> Journal:
        run = context.run
        steps = set(run.step_keys_to_execute or context.job_def.graph.node_names())
        return Journal.open(
            self.store,
            run.run_id,
            self.book.model_dump(mode="json"),
            graph_of(self.stages),
            planned=[
                name for name, key in self.keys.items() if key.to_python_identifier() in steps
            ],
            as_of=_as_of(run.tags.get(AS_OF_TAG)),
            parents=_parents(context.instance, run.run_id) if run.parent_run_id else [],
        )


def content_version(digests: Sequence[str]) -> str:
    """One version for a source's files, whatever their names and times."""
    return digests[0] if len(digests) == 1 else sha256("".join(sorted(digests)).encode())


def _observation(key: dg.AssetKey, manifest: Manifest) -> dg.AssetObservation:
    version = content_version([source["sha256"] for source in manifest.sources])
    files = dg.MetadataValue.json({source["file"]: source["sha256"] for source in manifest.sources})
    return dg.AssetObservation(
        key, metadata={"files": files}, tags={"dagster/data_version": version}
    )


def _parents(instance: dg.DagsterInstance, run_id: str) -> list[str]:
    run = instance.get_run_by_id(run_id)
    if run is None or run.parent_run_id is None:
        return []
    return [run.parent_run_id, *_parents(instance, run.parent_run_id)]


def _as_of(tag: str | None) -> date | None:
    try:
        return date.fromisoformat(tag) if tag else None
    except ValueError:
        raise BookError(
            f"The tag {AS_OF_TAG} is {tag!r}. Give a date such as 2025-12-31."
        ) from None


def _failure(error: InsuranceAssetsError) -> dg.Failure:
    retry = isinstance(error, StoreError)  # bad data stays bad; a store may come back
    return dg.Failure(str(error), {"error": type(error).__name__}, allow_retries=retry)
