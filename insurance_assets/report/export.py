"""Copying a run's results out of the store, under names that people can read."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from insurance_assets.errors import BookError
from insurance_assets.progress import phase
from insurance_assets.report.sheets import MOST_ROWS
from insurance_assets.report.workbook.approval import stamped
from insurance_assets.store import ErasedError, Run
from insurance_assets.store.files import sha256
from insurance_assets.store.tables import to_csv, to_parquet
from insurance_assets.tariff.exports import InexpressibleError
from insurance_assets.tariff.exports.pmml import to_pmml
from insurance_assets.tariff.exports.sql import to_sql
from insurance_assets.tariff.model import FILE_NAME
from insurance_assets.tariff.stored import read_tariff

LISTING = "run.json"
# These are the customers' data and the models' working, not results.
_KEPT_BACK = ("quotes", "claims", "ledger", "experience", "frame")
_WORKING_DETAILS = (
    "holdout",
    "curve",
    "ranges",
    "settings",
    "influence",
    "first_stage",
    "standardised",
    "coefficients",
)


@dataclass(frozen=True)
class Exported:
    """The names of the files, and a note on each that is left out or differs from `score`."""

    files: Sequence[str]
    notes: Sequence[str]


@phase("export")
def export_run(run: Run, folder: Path) -> Exported:
    """Write the pack, the tariff, the tables and the plots, and a listing with their digests."""
    if run.status != "complete":
        raise BookError(
            f"Run {run.id[:8]} is {run.status}, so it has no pack. Choose a complete one from "
            "`insurance-assets runs`, or print its tables with `show`."
        )
    approvals = [
        {"by": approval.by, "time": approval.time, "note": approval.note}
        for approval in run.store.approvals(run.book)
        if approval.run == run.id
    ]
    digests: dict[str, str] = {}
    notes: list[str] = []
    try:
        _remove_earlier_export(folder)
        for part in (_stored(run, approvals, notes), _for_rating_engines(run, notes)):
            for name, content in part:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
                digests[name] = sha256(content)
        listing = {"book": run.book, "run": run.id, "digest": run.digest, "approvals": approvals}
        text = json.dumps(
            listing | {"files": digests, "notes": notes}, indent=2, ensure_ascii=False
        )
        (folder / LISTING).write_text(text + "\n", "utf-8")
    except OSError as error:
        raise BookError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None
    return Exported(list(digests), notes)


def _stored(
    run: Run, approvals: Sequence[Mapping[str, str]], notes: list[str]
) -> Iterator[tuple[str, bytes]]:
    """Names come from asset keys and from the code, never from the data."""
    read = run.store.files.read
    erased: dict[str, None] = {}
    for asset, manifest in run.manifests.items():
        for name, path in manifest.files.items():
            yield name, stamped(name, read(path), approvals)
        for name, path in manifest.plots.items():
            try:
                yield f"plots/{asset}{'' if asset.endswith(name) else f'.{name}'}.png", read(path)
            except ErasedError:
                erased[asset] = None
        if asset.rpartition("/")[2] in _KEPT_BACK:
            continue
        for detail in (None, *(name for name in manifest.details if name not in _WORKING_DETAILS)):
            try:
                table = run.table(asset, detail)
            except ErasedError:
                erased |= {} if detail else {asset: None}
                continue
            if detail is None or "row" not in table.columns:
                yield _table(f"{asset}.{detail}" if detail else asset, table)
    if erased:
        notes.append(f"Left out, because they were erased: {', '.join(erased)}.")


def _for_rating_engines(run: Run, notes: list[str]) -> Iterator[tuple[str, bytes]]:
    if "prices" not in run.paths:
        return
    tariff = read_tariff(run)
    if FILE_NAME not in run.manifest("prices").files:
        yield FILE_NAME, tariff.to_json()
        notes.append(
            "The run did not record its source's header: tariff.sql has the book's columns."
        )
    for name, write in {"tariff.sql": to_sql, "tariff.pmml": to_pmml}.items():
        try:
            content, differences = write(tariff, run.id)
        except InexpressibleError as error:
            notes.append(f"{name} is left out, because {error}. {FILE_NAME} has the whole tariff.")
        else:
            notes += [f"In {name}, {difference}." for difference in differences]
            yield name, content


def _table(name: str, table: pl.DataFrame) -> tuple[str, bytes]:
    if table.height > MOST_ROWS or any(dtype.is_nested() for dtype in table.dtypes):
        return f"tables/{name}.parquet", to_parquet(table)
    # The byte-order mark makes spreadsheets read the file as UTF-8.
    return f"tables/{name}.csv", to_csv(table).encode("utf-8-sig")


def _remove_earlier_export(folder: Path) -> None:
    """Leave no tariff or table of another run beside this one's. Files edited since are kept."""
    try:
        listed = dict(json.loads((folder / LISTING).read_bytes())["files"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return
    for pattern in ("tariff.*", "tables/**/*.*", "plots/**/*.png"):
        for path in list(folder.glob(pattern)):
            digest = listed.get(path.relative_to(folder).as_posix())
            if digest and digest == sha256(path.read_bytes()):
                path.unlink()
