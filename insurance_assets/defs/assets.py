"""A book's stages as Dagster assets, each with its checks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dagster as dg

from insurance_assets.book import Book
from insurance_assets.defs import metadata, packs
from insurance_assets.defs.freshness import freshness
from insurance_assets.defs.keys import asset_key
from insurance_assets.defs.options import AS_OF_TAG, RunOptions, options_key
from insurance_assets.defs.sources import content_version, report, source_asset
from insurance_assets.defs.tables import parents
from insurance_assets.errors import InsuranceAssetsError, StoreError
from insurance_assets.pipeline.execute import SOURCES, execute, graph_of
from insurance_assets.pipeline.guards import ONE_VERSION, SCHEMA
from insurance_assets.pipeline.reuse import definition
from insurance_assets.pipeline.stage import Stage
from insurance_assets.progress import phase, sent_to
from insurance_assets.store import Manifest, Store
from insurance_assets.store.journal import Journal, newest
from insurance_assets.store.settings import mask_urls, without_secrets

__all__ = ["AS_OF_TAG", "BookAssets", "group"]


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
        own = {name: asset_key(self.book.name, name) for name in names}
        return own | dict(self.upstream)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return without_secrets(self.book.model_dump(mode="json"))

    @cached_property
    def _last_steps(self) -> dict[str, Manifest]:
        try:
            return newest(self.store, self.book.name, [stage.key for stage in self.stages])
        except StoreError:  # definitions must load without the store; a run will report it
            return {}

    def sources(self) -> list[dg.AssetSpec]:
        read = {key for stage in self.stages for key in stage.inputs} - set(self.upstream)
        return [source_asset(self.book, log) for log in SOURCES if log in read]

    def asset(self, stage: Stage) -> dg.AssetsDefinition:
        key = self.keys[stage.key]
        guards = [ONE_VERSION, SCHEMA] if set(stage.inputs) - set(SOURCES) else [SCHEMA]
        checks = [*guards, *stage.checks]
        described: dict[str, Any] = {"dagster/column_schema": metadata.column_schema(stage.schema)}
        if stage.lineage:
            described["dagster/column_lineage"] = metadata.column_lineage(stage, self.keys)
        if stage.key == metadata.PACK:
            links = packs.links(self.book.name).items()
            described |= {name: dg.MetadataValue.url(link) for name, link in links}
        version = definition(stage, self._settings, self._last_steps.get(stage.key))

        @dg.multi_asset(
            name=key.to_python_identifier(),
            outs={
                "result": dg.AssetOut(
                    key=key,
                    description=stage.description,
                    metadata=described,
                    group_name=group(self.book, stage),
                    code_version=version,
                    freshness_policy=freshness(self.book),
                    io_manager_key=self.io_manager_key,
                )
            },
            ins={n: dg.AssetIn(key=self.keys[n]) for n in stage.inputs if n in self.upstream},
            deps=[self.keys[name] for name in stage.inputs if name not in self.upstream],
            required_resource_keys={options_key(self.book)},
            check_specs=[
                dg.AssetCheckSpec(c.name, asset=key, description=c.description, blocking=c.blocking)
                for c in checks
            ],
        )
        def step(context: dg.AssetExecutionContext, **supplied: Any) -> Iterator[Any]:
            try:
                with sent_to(context.log.info), phase(stage.key):
                    manifest = execute(stage, self.book, self._journal(context), supplied, version)
            except InsuranceAssetsError as error:
                raise _failure(error) from None
            if manifest.error:
                made = {result.name for result in manifest.checks}
                yield from (metadata.check_result(c, manifest) for c in checks if c.name in made)
                raise dg.Failure(manifest.error, {"error": "check"}, allow_retries=False)
            provenance = {}
            if manifest.sources:
                files = {source["file"]: source["sha256"] for source in manifest.sources}
                log = self.keys[stage.inputs[0]]
                report(context, log, files)
                # Dagster noted the source's version before this step had read it.
                tag = f"dagster/input_data_version/{log.to_user_string()}"
                provenance[tag] = content_version(files.values())
            shown = metadata.materialisation(self.store, manifest)
            if stage.lineage:
                shown["dagster/column_lineage"] = described["dagster/column_lineage"]
            content = dg.DataVersion(manifest.version)
            yield dg.MaterializeResult(
                value=manifest, metadata=shown, data_version=content, tags=provenance
            )
            yield from (metadata.check_result(check, manifest) for check in checks)

        return step

    def _journal(self, context: dg.AssetExecutionContext) -> Journal:
        run = context.run
        options: RunOptions = getattr(context.resources, options_key(self.book))
        steps = set(run.step_keys_to_execute or context.job_def.graph.node_names())
        return Journal.open(
            self.store,
            run.run_id,
            self._settings,
            graph_of(self.stages),
            planned=[
                name for name, key in self.keys.items() if key.to_python_identifier() in steps
            ],
            as_of=options.day(self.book, run),
            fresh=options.fresh,
            parents=parents(context.instance, run.run_id) if run.parent_run_id else [],
        )


def group(book: Book, stage: Stage) -> str:
    """A stage's group in the UI, inside its book's."""
    return "/".join(filter(None, [book.name, stage.group]))


def _failure(error: InsuranceAssetsError) -> dg.Failure:
    retry = isinstance(error, StoreError)  # bad data stays bad; a store may come back
    return dg.Failure(mask_urls(str(error)), {"error": type(error).__name__}, allow_retries=retry)
