"""The sign-off pack: one HTML file with no scripts and no links out, and the workbook beside it."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.report import wording
from insurance_assets.report.charts import line_chart
from insurance_assets.report.factors import (
    coverage_by_segment,
    dispersion_charts,
    factor_pages,
    shared_width,
)
from insurance_assets.report.selection import imbalances
from insurance_assets.report.summary import summarise
from insurance_assets.report.verdicts import CLEAR, SIGNIFICANCE, VERDICTS, verdicts
from insurance_assets.report.workbook import workbook
from insurance_assets.stages.data.sources import source_keys
from insurance_assets.stages.selection.market_means import ESTIMATORS
from insurance_assets.store.files import digest_of

SCHEMA = pa.DataFrameSchema(
    {
        "response": columns.text("The model."),
        "factor": columns.text("The rating factor, or a pair of them."),
        "verdict": columns.text("Whether its joint test is passed at 5%.", *VERDICTS),
        "p_value": columns.probability("Of that test.", nullable=True),
        "in_tariff": columns.flag("Whether it moves a price."),
        "spread": columns.amount("Its highest tariff relativity over its lowest."),
    }
)


def stage(book: Book, upstream: Sequence[Stage]) -> Stage:
    """The last stage. It reports every other one's checks, so it takes them all as given."""
    used = {key for other in upstream for key in other.inputs}
    unread = (*source_keys(book), "experience", "elastic_net")
    keys = [s.key for s in upstream if s.key not in used or s.key.rpartition("/")[2] not in unread]
    tested = [f"{response}/relativities" for response in book.responses]
    return Stage(
        key="signoff_pack",
        description="A factor's verdict in one model. The files are pack.html and tariff.xlsx.",
        inputs=tuple(keys),
        schema=SCHEMA,
        compute=_compute,
        settings=("purpose", "factors"),
        lineage={
            "verdict": [(key, "p_value") for key in tested],
            "spread": [(key, "tariff") for key in tested],
        }
        if tested
        else {},
    )


def _compute(inputs: Inputs) -> Output:
    table = verdicts(inputs)
    return Output(
        table,
        files={"pack.html": render(inputs, table).encode(), "tariff.xlsx": workbook(inputs)},
        headlines={"factors_holding": table.filter(verdict="holds")["factor"].n_unique()},
    )


def render(inputs: Inputs, verdicts: pl.DataFrame) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    def rows(key: str, detail: str | None = None) -> list[dict[str, Any]]:
        """A table's rows; none if this book or this run does not have it."""
        manifest = inputs.manifests.get(key)
        if manifest is None or (detail and detail not in manifest.details):
            return []
        return inputs.table(key, detail).to_dicts()

    templates = Environment(
        loader=PackageLoader("insurance_assets.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {name: getattr(wording, name) for name in wording.__all__}
    templates.filters |= {"digest": digest_of}
    summary = summarise(inputs, verdicts)
    templates.globals |= {
        "book": inputs.book,
        "run": inputs.run,
        "started": datetime.fromisoformat(inputs.run.started),
        "manifests": inputs.manifests,
        "rows": rows,
        "line_chart": line_chart,
        "summary": summary,
        "verdicts": verdicts.to_dicts(),
        "significance": SIGNIFICANCE,
        "clear": CLEAR,
        "chart_width": shared_width(inputs),
        "priced": bool(set(inputs.book.responses) - {"frequency"}),
        "estimators": ESTIMATORS,
    }
    validated = [r for r in inputs.book.responses if rows(f"{r}/validation")]
    return templates.get_template("pack.html").render(
        pages=factor_pages(inputs, verdicts, corrected=summary.method != "none"),
        dispersion_charts=dispersion_charts(inputs),
        imbalances=imbalances(inputs),
        coverage={response: coverage_by_segment(inputs, response) for response in validated},
    )
