"""An asset's lineage as OpenLineage events: a start and an end for each materialisation."""

import os
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from openlineage.client import OpenLineageClient
from openlineage.client.event_v2 import InputDataset, Job, OutputDataset, RunEvent, RunState
from openlineage.client.event_v2 import Run as EventRun
from openlineage.client.facet_v2 import (
    column_lineage_dataset,
    dataset_version_dataset,
    error_message_run,
    parent_run,
    schema_dataset,
    symlinks_dataset,
)
from openlineage.client.transport.file import FileConfig, FileTransport
from openlineage.client.uuid import generate_static_uuid

from insurance_assets.errors import StoreError
from insurance_assets.store.files import digest_of
from insurance_assets.store.records import Manifest
from insurance_assets.store.runs import Run, Store

DEFAULT_FILE = Path("openlineage.jsonl")
_NAMESPACE = "insurance-assets"
_PRODUCER = "urn:insurance-assets"
_SCHEMES = {"s3a": "s3", "gcs": "gs", "abfs": "abfss", "postgresql": "postgres"}
_PORTS = {"postgres": 5432, "mysql": 3306, "mssql": 1433}  # a namespace gives even the default
_TRANSPORT_VARIABLES = ("OPENLINEAGE_URL", "OPENLINEAGE_CONFIG", "OPENLINEAGE__TRANSPORT")


def events(run: Run, asset: str) -> list[RunEvent]:
    ancestry = run.store.ancestry([run.manifest(asset)])
    return [event for manifest in ancestry for event in _events(run.store, manifest)]


def emit(lineage: list[RunEvent], out: Path | None) -> Path | None:
    """Append events to a file, unless none is named and the environment sets a transport.

    Returns the file, if one was used.
    """
    if out is None and not any(name.startswith(_TRANSPORT_VARIABLES) for name in os.environ):
        out = DEFAULT_FILE
    try:
        transport = FileTransport(FileConfig(log_file_path=str(out), append=True)) if out else None
        client = OpenLineageClient(transport=transport)
        for event in lineage:
            client.emit(event)
        client.close()
    except (OSError, RuntimeError) as error:
        raise StoreError(
            f"The events could not be sent: {error}. Name a file that can be written with --out."
        ) from error
    return out


def _events(store: Store, manifest: Manifest) -> list[RunEvent]:
    upstream = [*manifest.inputs.values(), *manifest.reference.values()]
    inputs = [
        InputDataset(_NAMESPACE, _name(m.book, m.asset), facets=_facets(store, m))
        for m in map(store.manifest, upstream)
    ]
    inputs += [
        InputDataset(*_source(manifest, source["file"]), facets=_version(source["sha256"]))
        for source in manifest.sources
    ]
    if not inputs:  # a team's own asset stood in for the files
        logs = dict.fromkeys(key for pairs in manifest.lineage.values() for key, _ in pairs)
        inputs = [InputDataset(_NAMESPACE, _name(manifest.book, log)) for log in logs]
    name = _name(manifest.book, manifest.asset)
    facets = _facets(store, manifest) | _column_lineage(manifest, inputs)
    outputs = [OutputDataset(_NAMESPACE, name, facets=facets)]

    parent = parent_run.ParentRunFacet(
        parent_run.Run(manifest.run),
        parent_run.Job(_NAMESPACE, f"{manifest.book}_retrain"),
        producer=_PRODUCER,
    )
    ending: dict[str, Any] = {}
    if manifest.error:
        ending["errorMessage"] = error_message_run.ErrorMessageRunFacet(
            manifest.error, "python", producer=_PRODUCER
        )
    run_id = generate_static_uuid(
        datetime.fromisoformat(manifest.started), manifest.digest.encode()
    )

    def event(state: RunState, time: str, facets: dict[str, Any]) -> RunEvent:
        return RunEvent(
            eventType=state,
            eventTime=time,
            producer=_PRODUCER,
            run=EventRun(str(run_id), {"parent": parent} | facets),
            job=Job(_NAMESPACE, f"{manifest.book}_retrain.{manifest.asset.replace('/', '.')}"),
            inputs=inputs,
            outputs=outputs if state is RunState.COMPLETE else [],
        )

    end = RunState.FAIL if manifest.error else RunState.COMPLETE
    return [event(RunState.START, manifest.started, {}), event(end, manifest.finished, ending)]


def _name(book: str, asset: str) -> str:
    return f"{book}/{asset}"


def _source(manifest: Manifest, file: str) -> tuple[str, str]:
    """A source by its own address, so that it joins the lineage of whatever wrote it."""
    if manifest.origin is None:
        return _NAMESPACE, _name(manifest.book, file)
    origin = manifest.origin.rstrip("/")
    is_whole = file == origin.rpartition("/")[2] or "://" in file
    return _address(origin if is_whole else f"{origin}/{file}")


def _address(location: str) -> tuple[str, str]:
    """The namespace and name that OpenLineage's naming specification gives a path or URL."""
    url = urlsplit(location)
    if "://" not in location or url.scheme in ("file", "sqlite"):
        return "file", url.path if "://" in location else location
    scheme = url.scheme.partition("+")[0]
    scheme = _SCHEMES.get(scheme, scheme)
    host = url.netloc if scheme in ("abfss", "wasbs") else url.netloc.rpartition("@")[2]
    if scheme in _PORTS and ":" not in host:
        host += f":{_PORTS[scheme]}"
    return f"{scheme}://{host}", url.path.lstrip("/")


def _version(digest: str) -> dict[str, Any]:
    return {
        "version": dataset_version_dataset.DatasetVersionDatasetFacet(digest, producer=_PRODUCER)
    }


def _facets(store: Store, manifest: Manifest) -> dict[str, Any]:
    """An asset keeps one name from run to run. A symlink gives the file of this version."""
    if manifest.table is None:
        return {}
    fields = [schema_dataset.SchemaDatasetFacetFields(*pair) for pair in manifest.columns.items()]
    file = symlinks_dataset.Identifier(*_address(f"{store.location}/{manifest.table}"), "LOCATION")
    return _version(digest_of(manifest.table)) | {
        "schema": schema_dataset.SchemaDatasetFacet(fields, producer=_PRODUCER),
        "symlinks": symlinks_dataset.SymlinksDatasetFacet([file], producer=_PRODUCER),
    }


def _column_lineage(manifest: Manifest, inputs: list[InputDataset]) -> dict[str, Any]:
    """Each field that it names is in one of the event's inputs."""

    def datasets(key: str) -> list[tuple[str, str]]:
        if not manifest.inputs:
            return [(dataset.namespace, dataset.name) for dataset in inputs]
        return [(_NAMESPACE, _name(manifest.book, key))] if key in manifest.inputs else []

    origins = {
        column: [
            column_lineage_dataset.InputField(*dataset, field)
            for key, field in pairs
            for dataset in datasets(key)
        ]
        for column, pairs in manifest.lineage.items()
    }
    fields = {
        name: column_lineage_dataset.Fields(found) for name, found in origins.items() if found
    }
    facet = column_lineage_dataset.ColumnLineageDatasetFacet(fields, producer=_PRODUCER)
    return {"columnLineage": facet} if fields else {}
