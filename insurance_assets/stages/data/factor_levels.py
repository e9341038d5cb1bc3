"""Each rating factor's levels, bands and base."""

from collections.abc import Iterable

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.factors import fine_factors
from insurance_assets.ingest.parsing.words import distinct, key
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage
from insurance_assets.prepare.factors import Reference, Training, fit_factor, require_few_terms
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.neighbourhood import parents_of, sites_of
from insurance_assets.progress import progress
from insurance_assets.stages.data.ledger import load_ledger

LEVELS_SEEN = Check("levels_in_training", "Every level has training data in two folds or more.")
_NOT_OF_LEVELS = {"rationale", "control", "monotone", "within", "coordinates"}

SCHEMA = pa.DataFrameSchema(
    {
        "factor": columns.text("The rating factor."),
        "kind": columns.text(
            "How it is modelled.", "categorical", "ordered", "linear", "credibility"
        ),
        "level": columns.text("The level or band; a linear factor's bands are for display."),
        "base": columns.flag("Whether relativities are measured against this level."),
        "exposure": columns.amount("Years of exposure outside the hold-out."),
        "claim_count": columns.amount("Claims outside the hold-out."),
        "quotes": columns.count("Quotes outside the hold-out."),
        "lower_edge": columns.number("The least value in the band.", nullable=True),
        "upper_edge": columns.number("The least value in the next band.", nullable=True),
        "centre": columns.number("Where a linear factor's relativity is 1.", nullable=True),
        "unit": columns.amount("The step that its relativity is for.", nullable=True),
        "transform": columns.text("Its transform.", "log", nullable=True),
    },
    unique=["factor", "level"],
)
_LEVEL = {"factor": columns.text("The rating factor."), "level": columns.text("The level.")}
DETAILS = {
    "bins": SCHEMA,
    "members": pa.DataFrameSchema(
        {
            **_LEVEL,
            "value": columns.text("A value of the column that is rated as that level."),
            "reason": columns.text("Why.", "spelling", "rare", "group"),
        }
    ),
    "thin_levels": pa.DataFrameSchema({**_LEVEL, "reason": columns.text("What the level lacks.")}),
    "overrides": pa.DataFrameSchema(
        {**_LEVEL, "relativity": columns.amount("The book's, against the base.")}
    ),
    "parents": pa.DataFrameSchema(
        {**_LEVEL, "parent": columns.text("Where most of its quotes are.", nullable=True)}
    ),
    "sites": pa.DataFrameSchema(
        {
            **_LEVEL,
            "x": columns.number("The median of its first coordinate.", nullable=True),
            "y": columns.number("The median of its second.", nullable=True),
        }
    ),
    "settings": pa.DataFrameSchema(
        {"factor": _LEVEL["factor"], "settings": columns.text("What its levels were chosen under.")}
    ),
}


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            key="factor_levels",
            description="A level of a rating factor, with its band and its training experience.",
            inputs=("quotes", "ledger"),
            schema=SCHEMA,
            compute=_compute,
            checks=(LEVELS_SEEN,),
            settings=("quotes", "derived", "factors", "models.interactions", "tariff.steps"),
            details=DETAILS,
            lineage={
                "level": [("quotes", name) for name in book.factors if name not in book.derived],
                "exposure": [("ledger", "exposure")],
            },
        )
    ]


def _compute(inputs: Inputs) -> Output:
    book = inputs.book
    training, fine = Training.of(load_ledger(inputs), book), fine_factors(book)
    settings = {
        name: factor.model_dump_json(exclude=_NOT_OF_LEVELS, exclude_none=True)
        + " fine" * (name in fine)
        for name, factor in book.factors.items()
    }
    references = _references(inputs, settings)
    fitted = {
        name: fit_factor(name, factor, training, references.get(name), fine=name in fine)
        for name, factor in progress(book.factors.items(), "factor")
    }
    table = pl.concat(f.coding.levels for f in fitted.values())
    members = pl.concat(f.coding.members for f in fitted.values())
    thin = pl.concat(f.thin for f in fitted.values())
    terms = require_few_terms(table, book)

    quotes = training.quotes
    notes = _member_notes(members, quotes)
    rows: dict[str, list[tuple]] = {"overrides": [], "parents": [], "sites": []}
    for name, factor in book.factors.items():
        rows["overrides"] += [(name, *given) for given in fitted[name].overrides.items()]
        if factor.companions:
            find, detail = (parents_of, "parents") if factor.within else (sites_of, "sites")
            own = quotes.select(name, *factor.companions)
            found, remarks = find(own, name, factor.companions, fitted[name].coding)
            rows[detail] += found.select(pl.lit(name), pl.all()).rows()
            notes += remarks
    if single := [name for name, f in fitted.items() if f.coding.levels.height == 1]:
        notes.append(f"Every quote is in one level of {_some(single)}; check the column and edges.")
    if kept := [name for name in references if fitted[name].as_before]:
        notes.append(f"Bands and base levels are the reference run's for {_some(kept, 50)}.")
    if moved := [name for name in references if not fitted[name].as_before]:
        notes.append(f"The reference run's bands or base no longer fit {_some(moved, 50)}.")
    described = (f"{factor} = {level} is {reason}" for factor, level, reason in thin.rows())
    return Output(
        table,
        details={
            "bins": pl.concat(f.coding.bins for f in fitted.values()),
            "members": members,
            "thin_levels": thin,
            **{
                d: pl.DataFrame(own, columns.dtypes(DETAILS[d]), orient="row")
                for d, own in rows.items()
            },
            "settings": pl.DataFrame({"factor": list(settings), "settings": settings.values()}),
        },
        headlines={"factors": len(fitted), "levels": table.height, "terms": terms},
        findings=[
            LEVELS_SEEN.at_most(
                thin.height, 0, f"{_some(described) or 'Every level is in two folds or more'}."
            )
        ],
        notes=notes,
    )


def _references(inputs: Inputs, settings: dict[str, str]) -> dict[str, Reference]:
    """The reference run's levels of each factor whose settings have not changed since."""
    levels, bins, earlier = (
        inputs.reference("factor_levels", d) for d in (None, "bins", "settings")
    )
    if levels is None or bins is None or earlier is None:
        return {}
    return {
        name: Reference(levels.filter(factor=name), bins.filter(factor=name))
        for name, setting in earlier.rows()
        if settings.get(name) == setting
    }


def _member_notes(members: pl.DataFrame, quotes: LazyTable) -> list[str]:
    notes = []
    for (factor, reason), rows in members.group_by("factor", "reason", maintain_order=True):
        if reason == "rare":
            notes.append(f"{factor}: {rows.height:,} rare levels are pooled as {rows['level'][0]}.")
        elif reason == "group":
            seen = set(map(key, distinct(quotes[factor])[0]))
            if absent := [repr(value) for value in rows["value"] if key(value) not in seen]:
                notes.append(f"{factor}: groups name {_some(absent)}, which no quote has.")
        else:
            merged = (f"{v!r} as {level!r}" for v, level in rows.select("value", "level").rows())
            notes.append(f"{factor}: spellings of one level are merged, reading {_some(merged)}.")
    return notes


def _some(items: Iterable[str], shown: int = 8) -> str:
    listed = list(items)
    rest = [f"and {len(listed) - shown:,} more"] if len(listed) > shown else []
    return ", ".join(listed[:shown] + rest)
