"""The sign-off pack: one HTML file with no scripts and no links out, and the workbook beside it."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial

import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling.spec import specs
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.report import attention, charts, verdicts, wording
from insurance_assets.report.results import Results
from insurance_assets.report.sections import (
    checks,
    estimates,
    factors,
    history,
    lift,
    perils,
    rates,
    selection,
)
from insurance_assets.report.sections.judgements import judgements
from insurance_assets.report.sections.summary import summarise
from insurance_assets.report.workbook import workbook
from insurance_assets.stages.data.sources import source_keys
from insurance_assets.stages.selection.market_means import ESTIMATORS
from insurance_assets.store.files import digest_of

# The models' working, and the customers' rows. Their checks come with what was made from them.
_UNREAD = ("ledger", "frame", "penalty_path", "elastic_net")


def stage(book: Book, upstream: Sequence[Stage]) -> Stage:
    """The last stage. It reports every other one's checks, so it takes them all as given."""
    used = {key for other in upstream for key in other.inputs}
    unread = (*source_keys(book), *_UNREAD)
    keys = [s.key for s in upstream if s.key not in used or s.key.rpartition("/")[2] not in unread]
    tested = [spec.asset("relativities") for spec in specs(book)]
    origins = {"verdict": "p_value", "spread": "tariff"} if tested else {}
    return Stage(
        key="signoff_pack",
        description="A factor's verdict in one model. The files are pack.html and tariff.xlsx.",
        inputs=tuple(keys),
        schema=verdicts.schema(perils=bool(book.perils)),
        compute=_compute,
        settings=("purpose", "currency", "factors"),
        lineage={name: [(key, origin) for key in tested] for name, origin in origins.items()},
        details={"attention": attention.SCHEMA},
    )


def _compute(inputs: Inputs) -> Output:
    results = Results(inputs)
    judged = verdicts.verdicts(results)
    points = attention.attention(results, judged)
    table = judged if inputs.book.perils else judged.drop("peril")
    return Output(
        table,
        details={"attention": points},
        files={
            "pack.html": render(results, judged, points).encode(),
            "tariff.xlsx": workbook(results, table, points),
        },
        headlines={
            "factors_holding": table.filter(verdict="holds")["factor"].n_unique(),
            "attention": points.height,
        },
    )


def render(results: Results, judged: pl.DataFrame, points: pl.DataFrame) -> str:
    """Write the pack.

    Parameters
    ----------
    results
        The run.
    judged, points
        The factors' verdicts, and what needs attention.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader("insurance_assets.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {name: getattr(wording, name) for name in wording.__all__}
    templates.filters |= {"digest": digest_of}
    run, tables = results.inputs.run, rates.rate_tables(results)
    templates.globals |= {
        "results": results,
        "book": results.book,
        "run": run,
        "started": datetime.fromisoformat(run.started),
        "manifests": results.manifests,
        "rows": results.rows,
        "line_chart": charts.line_chart,
        "observed_chart": charts.observed_chart,
        "chart_width": factors.shared_width(results),
        "at_stake": attention.at_stake,
        "coverage": partial(estimates.coverage_by_segment, results),
        "gains": partial(lift.gains, results),
        "unsaid": checks.Unsaid(results),
        "significance": verdicts.SIGNIFICANCE,
        "family_error": verdicts.FAMILY_ERROR,
        "estimators": ESTIMATORS,
    }
    return templates.get_template("pack.html").render(
        summary=summarise(results, judged, points),
        attention=points.to_dicts(),
        tests=judged["adjusted_p_value"].count(),
        factors=factors.factor_views(results, judged),
        rate_tables=tables,
        perils=perils.perils(results),
        development=history.development(results),
        trend=history.trend(results),
        monitoring=history.monitoring_charts(results),
        maps=rates.maps(tables),
        judgements=judgements(results),
        estimates=estimates.estimates(results, judged),
        dispersion_charts=estimates.dispersion_charts(results),
        checks=checks.checks(results),
        imbalances=selection.imbalances(results),
        largest_shift=selection.largest_shift(results),
    )
