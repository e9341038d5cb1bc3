"""Pricing a file of new risks with a stored run."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from insurance_assets.book.urls import public_name
from insurance_assets.errors import BookError, DataError
from insurance_assets.prepare.risks import read_risks
from insurance_assets.report.wording import counted
from insurance_assets.store import Run
from insurance_assets.store.settings import stored_book
from insurance_assets.store.tables import defused
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.arrays import evaluate, units_from_centre, unpriceable
from insurance_assets.tariff.coding import Coded, code, describe_unseen, with_derived
from insurance_assets.tariff.formula import make_room
from insurance_assets.tariff.stored import read_tariff


@dataclass(frozen=True)
class Scored:
    table: pl.DataFrame
    notes: Sequence[str]


def score_file(
    path: str, run: Run, *, unseen_as_base: bool = False, query: str | None = None
) -> Scored:
    """The file's own rows and columns, then the prices, then the run's id."""
    if run.status != "complete":
        raise BookError(
            f"Run {run.id[:8]} is {run.status}, so it has no tariff to price with. "
            "Choose a complete one from `insurance-assets runs`."
        )
    book = stored_book(run.start.settings)
    if not book.responses:
        raise BookError(f"The book {book.name} has no claims, so it has no tariff to price with.")
    tariff, name = read_tariff(run), public_name(path)
    optional = [column for column, factor in tariff.factors.items() if factor.optional]
    covers = [c for p in tariff.perils if p.covered for c in tariff.operands[p.covered]]
    needed = [column for column in tariff.factors if column not in optional] + covers
    risks = read_risks(path, book, needed, optional, query)
    coded, notes = code(tariff, with_derived(tariff, risks.typed)), list(risks.notes)
    if coded.unseen.height:
        unseen = describe_unseen(coded.unseen)
        if not unseen_as_base:
            raise DataError(
                f"{name} has levels that the run never saw: {unseen}. Correct them, or pass "
                "--unseen base to price them as the base level."
            )
        notes.append(f"Priced as the base level, because the run never saw them: {unseen}.")

    prices = evaluate(tariff.calculation, coded, tariff.figures)
    if len(far := unpriceable(tariff, coded, prices)):
        raise DataError(
            f"{counted(len(far), 'row')} of {name} cannot be priced, because a number is far "
            f"outside the data. The first is row {far[0] + 1:,} below the header. Check its units."
        )
    notes += _extrapolated(tariff, coded, run)
    added = prices.with_columns(run=pl.lit(run.id, pl.Enum([run.id])))
    renamed = make_room(risks.table.columns, added.columns)
    notes += [f"The file's own column {old} is kept as {new}." for old, new in renamed.items()]
    return Scored(risks.table.rename(renamed).hstack(added), notes)


def _extrapolated(tariff: Tariff, coded: Coded, run: Run) -> list[str]:
    """A slope goes on for ever, so a value in the wrong unit would be priced without a word."""
    notes, reach = [], units_from_centre(tariff, coded)
    seen = run.table("prices", "ranges").filter(pl.col("factor").is_in(reach.columns))
    for name, least, most in seen.rows():
        margin = (most - least) / 2
        if far := int((~reach[name].is_between(least - margin, most + margin)).sum()):
            notes.append(
                f"{name} is far outside the run's data in {counted(far, 'row')}, where its slope "
                "is extrapolated. Check its units."
            )
    return notes


def writer_for(out: Path) -> Callable[[pl.DataFrame], None]:
    """A function that writes a table there, whole or not at all. A bad name fails at once."""
    suffix = out.suffix.lower()
    if suffix not in _WRITERS:
        raise BookError(f"Cannot write {out.name}. End its name with one of {', '.join(_WRITERS)}.")

    def write(table: pl.DataFrame) -> None:
        partial = out.with_name(f".{out.name}.{os.getpid()}")
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            try:
                _WRITERS[suffix](table, partial)
                partial.replace(out)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise BookError(
                f"Cannot write {out}: {error.strerror or error}. Choose another --out."
            ) from None

    return write


def _write_text(table: pl.DataFrame, path: Path, separator: str) -> None:
    if nested := [
        name
        for name, dtype in table.schema.items()
        if dtype.is_nested() or dtype in (pl.Binary, pl.Duration)
    ]:
        raise BookError(f"A text file cannot hold the column {nested[0]!r}. Write a .parquet file.")
    defused(table).write_csv(path, separator=separator)


def _write_xlsx(table: pl.DataFrame, path: Path) -> None:
    from insurance_assets.report.sheets import MOST_ROWS, to_xlsx

    if table.height > MOST_ROWS:
        raise BookError(
            f"A workbook holds {MOST_ROWS:,} rows at most. Write a .csv or .parquet file."
        )
    path.write_bytes(to_xlsx({"prices": table}, datetime.now(UTC)))


_WRITERS: dict[str, Callable[[pl.DataFrame, Path], object]] = {
    ".csv": lambda table, path: _write_text(table, path, ","),
    ".tsv": lambda table, path: _write_text(table, path, "\t"),
    ".parquet": lambda table, path: table.write_parquet(path),
    ".jsonl": lambda table, path: table.write_ndjson(path),
    ".xlsx": _write_xlsx,
}
