"""Each factor's part of the pack: its tests, its charts and its table."""

from dataclasses import dataclass
from typing import Any

import polars as pl
from markupsafe import Markup

from insurance_assets.pipeline.stage import Inputs
from insurance_assets.report.charts import LEFT, LINE, PAGE_WIDTH, RIGHT, level_chart
from insurance_assets.report.verdicts import SIGNIFICANCE
from insurance_assets.report.wording import spoken
from insurance_assets.stages.models.validation import LEVEL

MOST_LEVELS = 100
_HOLDOUT = {"level": pl.String, "ratio": pl.Float64, "off": pl.Boolean}

Row = dict[str, Any]


@dataclass(frozen=True)
class FactorPage:
    """`tests` has a row for each response; so has each item of `rows`, which is a level."""

    name: str
    kind: str
    rationale: str | None
    scale: Row | None
    tests: list[Row]
    relativities: list[Markup]
    shapes: list[Markup]
    rows: list[tuple[Row, ...]]
    levels: int


def factor_pages(inputs: Inputs, verdicts: pl.DataFrame, corrected: bool) -> list[FactorPage]:
    return [
        _page(inputs, tests, corrected)
        for tests in verdicts.partition_by("factor", maintain_order=True)
    ]


def _page(inputs: Inputs, verdicts: pl.DataFrame, corrected: bool) -> FactorPage:
    name = verdicts["factor"][0]
    factor = inputs.book.factors.get(name)
    kind = factor.kind if factor else "interaction"
    tables = {r: _levels(inputs, r, name) for r in inputs.book.responses}
    first = next(iter(tables.values()))
    share, width = shared_width(inputs), _width(inputs, name, first.height)

    relativities, shapes = [], []
    for response, table in tables.items():
        title = spoken(response).capitalize()
        if kind != "linear":
            volume = "claim_count" if response == "severity" else "exposure"
            marks = ["tariff"] * (not table["control"].any()) + ["uncorrected"] * corrected
            drawn = table.select(
                "level", "lower", "upper", *marks, estimate="relativity", volume=volume
            )
            relativities.append(level_chart(drawn, title, width))
        bins = inputs.table(f"{response}/shapes").filter(factor=name, kind="ordered")
        if bins.height > 2:
            ratios = pl.col("effect", "lower", "upper").exp()
            drawn = bins.select("level", ratios, volume="exposure").rename({"effect": "estimate"})
            shapes.append(level_chart(drawn, f"{title}: shape", share, curve=True))

    shown = first["exposure"].fill_null(0).rank("ordinal", descending=True) <= MOST_LEVELS
    scale = inputs.table("factor_levels").filter(factor=name, kind="linear")
    return FactorPage(
        name=name,
        kind=kind,
        rationale=factor.rationale if factor else None,
        scale=scale.row(0, named=True) if scale.height else None,
        tests=[
            row | _second_opinions(inputs, row["response"], name) for row in verdicts.to_dicts()
        ],
        relativities=relativities,
        shapes=shapes,
        rows=list(zip(*(table.filter(shown).to_dicts() for table in tables.values()), strict=True)),
        levels=first.height,
    )


def shared_width(inputs: Inputs) -> int:
    """Of one response's chart, in a row with the others'."""
    return PAGE_WIDTH // max(len(inputs.book.responses), 2)


def _width(inputs: Inputs, name: str, levels: int) -> int:
    """The responses' charts go side by side, unless it takes the page to tell the levels apart.

    Bands are in order, so it is enough to name every other one.
    """
    factor = inputs.book.factors.get(name)
    each = LINE / 2 if factor and factor.kind == "ordered" else LINE
    return (
        shared_width(inputs) if LEFT + levels * each + RIGHT <= shared_width(inputs) else PAGE_WIDTH
    )


def _levels(inputs: Inputs, response: str, factor: str) -> pl.DataFrame:
    """A factor's relativities, with each level's actual over expected on the hold-out."""
    key = f"{response}/validation"
    holdout = pl.DataFrame(schema=_HOLDOUT)
    if key in inputs.manifests and "levels" in inputs.manifests[key].details:
        off = (pl.col("lower") > 1) | (pl.col("upper") < 1)
        holdout = (
            inputs.table(key, "levels").filter(factor=factor).select("level", "ratio", off=off)
        )
    levels = inputs.table(f"{response}/relativities").filter(factor=factor)
    return levels.join(holdout, on="level", how="left", maintain_order="left")


def _second_opinions(inputs: Inputs, response: str, factor: str) -> Row:
    """The whole-curve test of the shape, and the tests of the terms given their selection."""
    shape = inputs.table(f"{response}/shapes", "factors").filter(factor=factor)["p_value"]
    terms = inputs.table(f"{response}/factor_tests").filter(factor=factor)["p_value"]
    return {
        "shape_p_value": shape.first(),
        "terms": len(terms),
        "terms_holding": terms.lt(SIGNIFICANCE).sum(),
    }


def dispersion_charts(inputs: Inputs) -> dict[str, list[Markup]]:
    """For each factor with levels, a chart for each response."""
    charts: dict[str, list[Markup]] = {}
    for response in inputs.book.responses:
        volume = "claim_count" if response == "severity" else "exposure"
        volumes = inputs.table(f"{response}/relativities").select("factor", "level", volume=volume)
        table = inputs.table(f"{response}/dispersion").join(
            volumes, on=["factor", "level"], maintain_order="left"
        )
        for (name,), levels in table.group_by("factor", maintain_order=True):
            if "slope" not in levels["kind"]:
                drawn = levels.select("level", "lower", "upper", "volume", estimate="relativity")
                title = spoken(response).capitalize()
                charts.setdefault(name, []).append(
                    level_chart(drawn, title, _width(inputs, name, levels.height))
                )
    return charts


def coverage_by_segment(inputs: Inputs, response: str, most: int = 8) -> list[Row]:
    """The largest levels of the factor where constant dispersion covers most unevenly."""
    levels = inputs.table(f"{response}/validation", "levels")
    coverage, policies = pl.col("coverage_constant"), pl.col("policies")
    gap = coverage - (coverage * policies).sum() / policies.sum()
    # A chi-squared statistic less its degrees of freedom, so that many levels earn nothing.
    unevenness = (policies * gap**2 / (LEVEL * (1 - LEVEL))).sum() - pl.len()
    factors = levels.group_by("factor", maintain_order=True).agg(unevenness=unevenness)
    worst = factors.sort("unevenness", maintain_order=True)["factor"][-1]
    return (
        levels.filter(factor=worst)
        .filter(policies.rank("ordinal", descending=True) <= most)
        .to_dicts()
    )
