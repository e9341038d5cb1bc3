"""The pack's first page, for a committee member who has two minutes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from insurance_assets.report.attention import in_words
from insurance_assets.report.results import Results, Row
from insurance_assets.report.sections import figures
from insurance_assets.report.sections.lift import RIVALS, Lift, lifts
from insurance_assets.report.sections.selection import COMMON, whether_selection_matters
from insurance_assets.report.verdicts import TESTED
from insurance_assets.report.wording import counted, day, listed, percent

# These keep the page to one sheet of A4, whatever the book.
MOST_MODELS, MOST_FACTORS = 4, 12
FREE_LINES, LINE_LENGTH = 30, 105  # for all its text, in a font a tenth wider than Arial
_RUN_LENGTH = 75  # of the words that identify the run
_GAP = 0.2  # of a line, between two points of attention
_OVERLEAF_LINES = 3  # for the headings of the points that are not told in full
_OVERLEAF_LENGTH = _OVERLEAF_LINES * LINE_LENGTH - len("Overleaf, 10 more points:")
_LARGE_TYPE = 1.6  # the room that the bottom line's text takes, against the rest


@dataclass(frozen=True)
class Summary:
    """Lists of text are sentences. The first of `selection` is the answer in short.

    `told` is how many points of attention the page has room to give in full, `overleaf` the
    headings of the rest, and `longest` how many characters it has for any other paragraph.
    """

    sale: str
    scope: list[str]
    bottom_line: list[str]
    volume: dict[str, str]
    price: dict[str, str]
    basis: list[str]
    lift: list[Lift]
    rivals: dict[str, str]
    factors: list[str]
    conversion: list[tuple[Row, Row]]
    selection: list[str]
    elasticity: list[str]
    told: int = 0
    overleaf: str = ""
    longest: int = 2 * LINE_LENGTH


def summarise(results: Results, verdicts: pl.DataFrame, attention: pl.DataFrame) -> Summary:
    """Word the first page."""
    sale = "retention" if results.book.quotes.lapsed else "conversion"
    lift = lifts(results)[:MOST_MODELS]
    summary = Summary(
        sale=sale,
        scope=_scope(results),
        bottom_line=_bottom_line(results, attention),
        volume=figures.volume(results, sale),
        price=figures.price(results),
        basis=figures.basis(results),
        lift=lift,
        rivals={key: name for key, name in RIVALS.items() if any(key in own.gains for own in lift)},
        factors=_factors(verdicts),
        conversion=_conversion(results),
        selection=whether_selection_matters(results),
        elasticity=_elasticity(results),
    )
    told = _room_for(attention, FREE_LINES - _taken(results, summary))
    return replace(summary, told=told, overleaf=_overleaf(attention["heading"][told:].to_list()))


def _taken(results: Results, summary: Summary) -> float:
    """The lines that the page needs for all but the points of attention."""
    paragraphs = [
        (results.book.purpose or "")[: summary.longest],
        " ".join(summary.scope) + " " * _RUN_LENGTH,
        " ".join(summary.basis),
        " ".join(summary.factors)[: summary.longest],
        " ".join([*summary.selection, *summary.elasticity * (not results.models)]),
        " " * summary.longest,  # what changed
    ]
    large = _lines(" ".join(summary.bottom_line))
    tables = len(summary.lift) + len(summary.conversion)
    return sum(map(_lines, paragraphs)) + _LARGE_TYPE * large + tables


def _lines(text: str) -> int:
    return math.ceil(len(text) / LINE_LENGTH)


def _room_for(attention: pl.DataFrame, lines: float) -> int:
    totals = np.cumsum([_lines(in_words(point)) + _GAP for point in attention.to_dicts()])
    return (
        len(totals) if (totals <= lines).all() else int((totals <= lines - _OVERLEAF_LINES).sum())
    )


def _overleaf(headings: list[str]) -> str:
    """As many whole headings as there is room for."""
    fitting = int((np.cumsum([len(heading) + 1 for heading in headings]) < _OVERLEAF_LENGTH).sum())
    return " ".join(headings[:fitting] + ["…"] * (fitting < len(headings)))


def _scope(results: Results) -> list[str]:
    book, experience = results.book, results.scan("experience")
    scope = ["The book gives no dates, so the period is not known."]
    if "date" in experience.columns and experience["date"].count():
        first, last = experience.select("date").select(pl.min("date"), last=pl.max("date")).row(0)
        rows = "Quotes" if book.has_selection else "Policies"
        scope = [f"{rows} from {day(first)} to {day(last)}."]
    if book.has_amounts:
        scope.append(f"Amounts are in {book.currency or 'the currency of the data'}.")
    return scope


def _bottom_line(results: Results, attention: pl.DataFrame) -> list[str]:
    """Bad news from the hold-out leads, as it leads the list."""
    points = attention.height
    needs = f"{counted(points, 'point')} need{'s' * (points == 1)} attention."
    return [
        *attention.head(1).filter(check="beats_flat")["heading"],
        *(_on_the_holdout(results) if results.models else ["This book gives no tariff."]),
        needs if points else "Every check passed.",
    ]


def _on_the_holdout(results: Results) -> list[str]:
    """Actual over expected for what is priced: a peril's models multiply, and perils add."""
    tests = [(model, row) for model in results.priced if (row := results.holdout(model))]
    if len(tests) < len(results.priced):
        return [f"The tariff is {'only partly tested' if tests else 'not tested'} on new policies."]
    actual = expected = 0.0
    for peril in dict.fromkeys(model.peril for model, _ in tests):
        own = [row for model, row in tests if model.peril == peril]
        actual += own[-1]["actual"]
        expected += own[-1]["expected"] / math.prod(row["ratio"] for row in own[:-1])
    outside = [model.name for model, row in tests if not row["lower"] <= 1 <= row["upper"]]
    if len(tests) == 1:
        chance = f"which is {'outside' if outside else 'within'} the usual range of chance"
    elif outside:
        chance = f"and the gap in {listed(outside, 3)} is outside the usual range of chance"
    else:
        chance = "and each model is within the usual range of chance"
    capped = "capped " * bool(results.caps)
    outcome = "claims were" if results.measure == "frequency" else f"{capped}claims cost"
    return [
        f"On policies kept back as a test, {outcome} {percent(actual / expected, 0)} of what the "
        f"tariff expected, {chance}."
    ]


def _factors(verdicts: pl.DataFrame) -> list[str]:
    rated = verdicts.filter(pl.col("verdict").is_in(TESTED))
    if not rated.height:
        return []
    names = rated["factor"].unique(maintain_order=True)
    holding = set(rated.filter(verdict="holds")["factor"])
    failing = set(rated.filter(verdict="not_borne_out")["factor"]) - holding
    where = " in at least one model" * (rated.height > len(names))
    sentences = [
        f"{len(holding)} of {counted(len(names), 'tested factor')} "
        f"hold{'s' * (len(holding) == 1)}{where}."
    ]
    if failing:
        sentences.append(f"The hold-out does not bear out {listed(sorted(failing), 4)}.")
    if rest := [name for name in names if name not in holding | failing]:
        sentences.append(f"Beside the others, no effect is shown for {listed(rest, 5)}.")
    return sentences


def _conversion(results: Results) -> list[tuple[Row, Row]]:
    """For a book without claims: each factor's lowest and highest level, widest gap first."""
    if results.models or not results.has("propensity", "overlap"):
        return []
    segments = results.table("propensity", "overlap").filter(
        pl.col("factor").is_in(list(results.book.factors)),
        pl.col("quotes") >= COMMON * results.headlines("experience")["quotes"],
    )
    ranked = segments.sort("conversion", maintain_order=True).partition_by(
        "factor", maintain_order=True
    )
    ends = [(levels.row(0, named=True), levels.row(-1, named=True)) for levels in ranked]
    return sorted(ends, key=lambda end: end[0]["conversion"] - end[1]["conversion"])[:MOST_FACTORS]


def _elasticity(results: Results) -> list[str]:
    """What a rise of 1% does to conversion, for each kind of business."""
    effects, sentences = results.rows("price_effects", outcome="conversion"), []
    for row in effects:
        change, low, high = (
            percent(row[name] / row["mean"] / 100, 1, "+")
            for name in ("estimate", "lower", "upper")
        )
        sold = "policies sold" if len(effects) == 1 else f"policies sold as {row['business']}"
        doubt = ", so no effect is shown" if row["lower"] <= 0 <= row["upper"] else ""
        sentences.append(
            f"A price rise of 1% changes the number of {sold} by {change} "
            f"(95% interval {low} to {high}{doubt})."
        )
    return sentences
