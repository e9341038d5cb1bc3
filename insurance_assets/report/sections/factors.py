"""Each factor as a committee sees it: its verdicts, and observed against fitted."""

from dataclasses import dataclass

import polars as pl
from markupsafe import Markup

from insurance_assets.plots.scales import band_start
from insurance_assets.report.canvas import LEFT, LINE, PAGE_WIDTH, RIGHT
from insurance_assets.report.charts import observed_chart
from insurance_assets.report.results import Results, Row

ABREAST = 3  # the most charts, or models' columns, across the page
MOST_DRAWN = 60  # the most levels that can be named across the page


@dataclass(frozen=True)
class FactorView:
    """`verdicts` has an item for each model shown: None where the factor is not in it."""

    name: str
    rationale: str | None
    verdicts: list[Row | None]
    spread: float
    charts: list[Markup]
    drawn: int
    levels: int


def factor_views(results: Results, verdicts: pl.DataFrame) -> list[FactorView]:
    """The factors, by how far they move the price, with the controls at the end."""
    views = [_view(results, own) for own in verdicts.partition_by("factor", maintain_order=True)]
    controls = set(verdicts.filter(verdict="control")["factor"])
    return sorted(views, key=lambda view: (view.name in controls, -view.spread))


def _view(results: Results, verdicts: pl.DataFrame) -> FactorView:
    name = verdicts["factor"][0]
    factor = results.book.factors.get(name)
    ordered = factor is not None and factor.kind in ("ordered", "linear")
    own = {(row["peril"], row["response"]): row for row in verdicts.to_dicts()}
    charts, drawn, levels = [], 0, 0
    for model in results.shown:
        if rows := results.rows(model.asset("relativities"), "observed", factor=name):
            table = pl.DataFrame(rows).rename({"exposure": "volume"})
            if factor and factor.is_numeric:
                table = table.with_columns(level=pl.Series(map(band_start, table["level"])))
            shown = table if ordered else table.filter(largest(table["volume"], MOST_DRAWN))
            width, drawn, levels = chart_width(results, name, shown.height), shown.height, len(rows)
            charts.append(observed_chart(shown.to_dicts(), model.title, width, ordered=ordered))
    priced = (own.get((model.peril, model.response)) for model in results.priced)
    return FactorView(
        name=name,
        rationale=factor.rationale if factor else None,
        verdicts=[own.get((model.peril, model.response)) for model in results.shown],
        spread=max((row["spread"] for row in priced if row), default=1.0),
        charts=charts,
        drawn=drawn,
        levels=levels,
    )


def largest(volume: pl.Series, most: int) -> pl.Series:
    """Which rows are among those with the most volume."""
    return volume.fill_null(0).rank("ordinal", descending=True) <= most


def shared_width(results: Results) -> int:
    """The width of one model's chart, in a row with the others'."""
    return width_among(len(results.shown))


def width_among(charts: int) -> int:
    """The width of each of so many charts. Four go two by two, so that none stands alone."""
    return PAGE_WIDTH // (2 if charts in (1, 2, 4) else ABREAST)


def chart_width(results: Results, name: str, levels: int) -> int:
    """The models' charts go side by side, unless it takes the page to tell the levels apart.

    Bands are in order, so it is enough to name every other one.
    """
    factor, shared = results.book.factors.get(name), shared_width(results)
    each = LINE / 2 if factor and factor.kind == "ordered" else LINE
    return shared if LEFT + levels * each + RIGHT <= shared else PAGE_WIDTH
