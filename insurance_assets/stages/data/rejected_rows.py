"""The source rows that cannot be used, each with its place and its reason."""

import pandera.polars as pa
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage
from insurance_assets.prepare.rejection import reject
from insurance_assets.prepare.screening import Sources, id_columns, rejections
from insurance_assets.stages.data import ledger
from insurance_assets.stages.data.sources import load_sources, source_keys

NONE_REJECTED = Check("no_rows_rejected", "Every row known at the as-of date could be used.")
FEW_REJECTED = Check(
    "rejected_share", "Each source's share of rejected rows is within its limit.", blocking=True
)

SCHEMA = pa.DataFrameSchema(
    {
        "source": columns.text("The table that the row is in.", "quotes", "claims"),
        "file": columns.text("Its file."),
        "row": columns.count("Its number there, as a spreadsheet would show it."),
        "reason": columns.text("The first reason why it cannot be used."),
        "value": columns.text("The cell at fault, where there is one.", nullable=True),
    },
    unique=["source", "file", "row"],
)


def stages(book: Book) -> list[Stage]:
    sources = source_keys(book)
    origins = {"file": FILE, "row": ROW, "reason": PROBLEM, "value": VALUE}
    return [
        Stage(
            key="rejected_rows",
            description="A source row that is left out because it cannot be used, and why.",
            inputs=sources,
            schema=SCHEMA,
            compute=_compute,
            checks=(NONE_REJECTED, FEW_REJECTED),
            settings=(*sources, *ledger.HISTORY_SETTINGS, "factors", "models.holdout_from"),
            lineage={name: [(s, origin) for s in sources] for name, origin in origins.items()},
        ),
    ]


def _compute(inputs: Inputs) -> Output:
    book, sources = inputs.book, load_sources(inputs)
    table = reject(sources)
    known = {"quotes": sources.wanted.sum()}
    if book.claims:
        known["claims"] = sources.wanted_claims.sum()
    rejected = {source: table.filter(pl.col("source") == source) for source in source_keys(book)}
    shares = {source: rows.height / max(known[source], 1) for source, rows in rejected.items()}
    limits = {source: getattr(book, source).max_rejected for source in rejected}
    # Quotes come first: rejected quotes take their claims with them, and not the other way.
    over = [source for source in rejected if shares[source] > limits[source]]
    worst = over[0] if over else max(shares, key=lambda source: shares[source])
    verdict = f"{shares[worst]:.1%} of {worst} are rejected; the limit is {limits[worst]:.1%}."
    if over:
        verdict += (
            f" {_reasons(rejected[worst], sources)}{_hint(book, rejected[worst])} Correct the "
            f"data or the book, or raise max_rejected under [{worst}]."
        )
    found = _reasons(table, sources) + _policies_lost(sources, table) or "No row is rejected."
    return Output(
        table,
        headlines={f"rejected_{source}": rows.height for source, rows in rejected.items()},
        findings=[
            NONE_REJECTED.at_most(table.height, 0, found),
            FEW_REJECTED.at_most(shares[worst], limits[worst], verdict),
        ],
    )


def _hint(book: Book, rejected: pl.DataFrame) -> str:
    """The key that most often settles the commonest reason."""
    flag = book.quotes.bound or book.quotes.lapsed
    hints = {
        "unreadable number": " If such a value stands for none, list it in missing = [...].",
        "repeated quote id": " If a policy has a row for each term, name start and end under "
        "[quotes] and occurred under [claims]; else give id a list of columns.",
        "term overlaps": " If end is the first day not covered, end_inclusive must be false.",
        "claim outside every term": " If end is the last day covered, set end_inclusive = true.",
        "the peril": " List each value of the column under one of [perils].",
        "claim with no quote": " Ids must be written alike in both files: 007 is not 7.",
    }
    if flag:
        status = f" List the values of {flag!r} that mean yes in yes = [...]."
        hints |= dict.fromkeys([f"unreadable yes or no in {flag}", f"missing {flag}"], status)
    else:
        unbound = " If these are quotes that did not bind, name the column that says so in bound."
        hints |= dict.fromkeys(["missing exposure", "zero exposure without"], unbound)
    commonest = rejected["reason"].mode().sort()[0]
    return next((hint for start, hint in hints.items() if commonest.startswith(start)), "")


def _policies_lost(sources: Sources, rejected: pl.DataFrame) -> str:
    """Where few quotes bind, a small share of the rows can be a large share of the policies."""
    bound = sources.bound & sources.wanted
    lost = sum(
        bound[rows].sum() for rows in rejections(sources.quotes, rejected, "quotes").values()
    )
    if not (lost and sources.book.has_selection):
        return ""
    return f" They take {lost / bound.sum():.1%} of the quotes that bound."


def _reasons(rejected: pl.DataFrame, sources: Sources, shown: int = 5) -> str:
    """The commonest reasons, each with its first row: a failed run leaves no table to look in."""
    groups = (
        rejected.group_by("source", "reason", maintain_order=True)
        .agg(pl.len(), pl.col("file", "row", "value").first())
        .sort("len", descending=True, maintain_order=True)
    )
    ids = _ids_among(groups["value"].drop_nulls(), sources)
    sentences = [
        f"{count:,} of the {source}: {reason} (first at {file} row {row}"
        f"{f', {value!r}' if value and value not in ids else ''})."
        for source, reason, count, file, row, value in groups.head(shown).rows()
    ]
    if groups.height > shown:
        sentences.append(f"{groups['len'][shown:].sum():,} for other reasons.")
    return " ".join(sentences)


def _ids_among(values: pl.Series, sources: Sources) -> set[str]:
    """A message outlives the tables and their erasure, so it must not name a policy or a claim."""
    if values.is_empty():
        return set()
    named = list(id_columns(sources.quotes, sources.book.quotes.id))
    if sources.book.claims:
        section, claims = sources.claim_file
        named.extend(id_columns(claims, [*section.id, *filter(None, [section.claim])]))
    return {value for column in named for value in values.filter(values.is_in(column.implode()))}
