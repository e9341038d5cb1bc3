"""The appendix's evidence for each factor: its tests, its estimates and its dispersion."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from markupsafe import Markup

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.report.charts import level_chart
from insurance_assets.report.results import Results, Row
from insurance_assets.report.sections.factors import ABREAST, chart_width, largest, shared_width
from insurance_assets.report.verdicts import SIGNIFICANCE, UNTESTED

MOST_LEVELS = 40  # a table of more would fill a page; the workbook has them all
_HOLDOUT = {"level": pl.String, "ratio": pl.Float64, "off": pl.Boolean}


@dataclass(frozen=True)
class Estimates:
    """One factor, in some models. `tests`, and each level in `rows`, has an item for each."""

    name: str
    kind: str
    models: Sequence[ModelSpec]
    scale: Row | None
    tests: list[Row]
    charts: list[Markup]
    rows: list[tuple[Row, ...]]
    levels: int


def estimates(results: Results, verdicts: pl.DataFrame) -> list[Estimates]:
    """Each factor's evidence, in as many models at a time as fit across the page."""
    found = []
    estimated = verdicts.filter(~pl.col("verdict").is_in(UNTESTED))
    for tests in estimated.partition_by("factor", maintain_order=True):
        own = {(row["peril"], row["response"]): row for row in tests.to_dicts()}
        models = [(m, row) for m in results.shown if (row := own.get((m.peril, m.response)))]
        for start in range(0, len(models), ABREAST):
            found.append(_estimates(results, *zip(*models[start : start + ABREAST], strict=True)))
    return found


def _estimates(results: Results, models: Sequence[ModelSpec], tests: Sequence[Row]) -> Estimates:
    name = tests[0]["factor"]
    factor = results.book.factors.get(name)
    kind = factor.kind if factor else "interaction"
    tables = [_levels(results, model, name) for model in models]
    shown = largest(tables[0]["exposure"], MOST_LEVELS)

    charts, shapes = [], []
    for model, table in zip(models, tables, strict=True):
        if kind != "linear":
            marks = ["tariff"] * (not table["control"].any())
            marks += ["uncorrected"] * (results.method != "none")
            drawn = table.filter(shown).select(
                "level", "lower", "upper", *marks, estimate="relativity", volume=_volume(model)
            )
            charts.append(level_chart(drawn, model.title, chart_width(results, name, drawn.height)))
        bins = results.table(model.asset("shapes")).filter(factor=name, kind="ordered")
        if bins.height > 2:
            ratios = pl.col("effect", "lower", "upper").exp()
            drawn = bins.select("level", ratios, volume="exposure").rename({"effect": "estimate"})
            title = f"{model.title}: shape"
            shapes.append(level_chart(drawn, title, shared_width(results), curve=True))

    return Estimates(
        name=name,
        kind=kind,
        models=models,
        scale=next(iter(results.rows("factor_levels", factor=name, kind="linear")), None),
        tests=[r | _second_opinions(results, m, name) for m, r in zip(models, tests, strict=True)],
        charts=charts + shapes,
        rows=list(zip(*(table.filter(shown).to_dicts() for table in tables), strict=True)),
        levels=tables[0].height,
    )


def _volume(model: ModelSpec) -> str:
    return "claim_count" if model.per_claim else "exposure"


def _levels(results: Results, model: ModelSpec, factor: str) -> pl.DataFrame:
    """A factor's relativities, with each level's actual over expected on the hold-out."""
    held = results.rows(model.asset("validation"), "levels", factor=factor)
    holdout = pl.DataFrame([r | {"off": not r["lower"] <= 1 <= r["upper"]} for r in held], _HOLDOUT)
    levels = results.table(model.asset("relativities")).filter(factor=factor)
    return levels.join(holdout, on="level", how="left", maintain_order="left")


def _second_opinions(results: Results, model: ModelSpec, factor: str) -> Row:
    """The whole-curve test of the shape, and the tests of the terms given their selection."""
    shape = results.rows(model.asset("shapes"), "factors", factor=factor)
    terms = results.table(model.asset("factor_tests")).filter(factor=factor)["p_value"]
    return {
        "shape_p_value": shape[0]["p_value"] if shape else None,
        "terms": len(terms),
        "terms_holding": terms.lt(SIGNIFICANCE).sum(),
    }


def dispersion_charts(results: Results) -> dict[str, list[Markup]]:
    """For each factor across whose levels dispersion differs, a chart for each model."""
    charts: dict[str, list[Markup]] = {}
    for model in results.shown:
        p_value = results.headlines(model.asset("dispersion"))["robust_p_value"]
        if p_value is None or p_value >= SIGNIFICANCE:
            continue
        volumes = results.table(model.asset("relativities"))
        table = results.table(model.asset("dispersion")).join(
            volumes.select("factor", "level", volume=_volume(model)),
            on=["factor", "level"],
            maintain_order="left",
        )
        for (name,), levels in table.group_by("factor", maintain_order=True):
            if "slope" not in levels["kind"] and levels.height <= MOST_LEVELS:
                drawn = levels.select("level", "lower", "upper", "volume", estimate="relativity")
                width = chart_width(results, name, levels.height)
                charts.setdefault(name, []).append(level_chart(drawn, model.title, width))
    return charts


def coverage_by_segment(results: Results, model: ModelSpec, most: int = 6) -> list[Row]:
    """The largest levels of the factor where constant dispersion covers most unevenly."""
    levels = results.table(model.asset("validation"), "levels")
    coverage, policies = pl.col("coverage_constant"), pl.col("policies")
    overall = (coverage * policies).sum() / policies.sum()
    # A chi-squared statistic less its degrees of freedom, so that many levels earn nothing.
    unevenness = (policies * (coverage - overall) ** 2).sum() / (overall * (1 - overall)) - pl.len()
    factors = levels.group_by("factor", maintain_order=True).agg(unevenness=unevenness)
    own = levels.filter(factor=factors.sort("unevenness", maintain_order=True)["factor"][-1])
    return own.filter(largest(own["policies"], most)).to_dicts()
