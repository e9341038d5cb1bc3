"""Pricing a file of new risks with a stored run."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from insurance_assets.book.urls import public_name
from insurance_assets.errors import BookError, DataError
from insurance_assets.prepare.risks import read_risks
from insurance_assets.report.wording import counted
from insurance_assets.store import Run
from insurance_assets.store.settings import stored_book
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
    covers = [column for sql in tariff.conditions.values() for column in tariff.operands[sql]]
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
