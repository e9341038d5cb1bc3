"""`tariff.xlsx`: the one tariff and its calculator, then the evidence for it on other sheets."""

from collections.abc import Callable
from datetime import UTC, date, datetime
from typing import Any

import polars as pl

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.progress import phase
from insurance_assets.report.results import Results
from insurance_assets.report.sections.judgements import judgements, premium_rule
from insurance_assets.report.sheets import Spreadsheet
from insurance_assets.report.workbook.approval import add_approval
from insurance_assets.report.workbook.calculator import Calculator
from insurance_assets.report.workbook.rates import SHEET, Rates

_ESTIMATES = ("tariff", "relativity", "lower", "upper", "p_value", "uncorrected", "status")
_DISPERSION = ("factor", "level", "fitted", "relativity", "lower", "upper", "status", "kind")
_BANDING = ("lower_edge", "upper_edge")
_SCALING = ("centre", "unit", "transform")
_TO_CHARGE, _EVIDENCE = "#2e7d32", "#b6bfc9"  # the colours of the tabs
_NOT_THE_TARIFF = "This sheet is evidence, not the tariff. Price from the sheet tariff."

_HOW_TO_PRICE = {
    "The tariff": "The sheet tariff, and no other. The sheet calculator prices a risk from it.",
    "Price": "The base rate, times one relativity from each table. Perils that are covered add up.",
    "Level": "Take the level's row. A band runs from lower_edge to just below upper_edge.",
    "Slope": "Raise relativity to the power (x - centre) / unit, or ln(x / centre) / unit if log.",
    "Cell": "A table a × b has a row for each pair of levels, on top of a's and b's own.",
    "Missing": "An empty value takes the row (missing), in place of the slope if there is one.",
    "Pooled": "The sheet members maps rare values and other spellings to their level.",
    "Controls": "A control has no table: its average effect is in the base rate.",
    "Large losses": "The base rate includes the loading for cost above the cap.",
    "Evidence": "The sheets with grey tabs show how sure each figure is. Do not price from them.",
    "Intervals": "There, relativity, lower and upper are the debiased estimate and its 95% range.",
    "Variance": "base_dispersion × each factor's fitted × (mean / loading)^power × loading².",
}


@phase("writing the workbook")
def workbook(results: Results, verdicts: pl.DataFrame, attention: pl.DataFrame) -> bytes:
    """Write the workbook.

    Parameters
    ----------
    results
        The run.
    verdicts, attention
        The pack's own tables.
    """
    run, tariff = results.inputs.run, results.tariff
    book = Spreadsheet(datetime.fromisoformat(run.started))
    book.add_table("run", _identity(results))
    if tariff:
        rates = Rates(tariff)
        sheet = book.add_table(SHEET, rates.table)
        sheet.set_tab_color(_TO_CHARGE)
        sheet.activate()
        calculator = Calculator(book, tariff, rates)
    book.add_table("attention", attention)
    add_approval(book, run.run)
    if imposed := judgements(results):
        book.add_table("judgements", pl.DataFrame(imposed, ["key", "judgement"], orient="row"))
    if tariff:
        book.add_table("base_rates", results.table("prices", "base_rates"))
    for name, table in _evidence(results, verdicts).items():
        sheet = book.add_table(name, table)
        sheet.set_tab_color(_EVIDENCE)
        if "tariff" in table.columns:
            sheet.write_comment(0, table.columns.index("tariff"), _NOT_THE_TARIFF)
    book.add_table("levels", results.table("factor_levels"))
    book.add_table("members", results.table("factor_levels", "members"))
    if tariff:
        calculator.add_lookups()
    return book.close()


def _evidence(results: Results, verdicts: pl.DataFrame) -> dict[str, pl.DataFrame]:
    if not results.models:
        return {}

    def stacked(table: Callable[[ModelSpec], pl.DataFrame], only: str = "") -> pl.DataFrame:
        return pl.concat(
            table(model).insert_column(0, pl.lit(model.peril).alias("peril"))
            if model.peril
            else table(model)
            for model in results.models
            if only in ("", model.response)
        )

    def estimates(model: ModelSpec) -> pl.DataFrame:
        table = results.table(model.asset("relativities"))
        return _with_bands(table, results.table("factor_levels"))

    def dispersion(model: ModelSpec) -> pl.DataFrame:
        table = results.table(model.asset("dispersion"))
        return table.select(pl.lit(model.response).alias("response"), *_DISPERSION)

    sheets = {"verdicts": verdicts}
    for response in results.book.responses:
        sheets[response] = stacked(estimates, response)
    return sheets | {"dispersion": stacked(dispersion)}


def _with_bands(relativities: pl.DataFrame, levels: pl.DataFrame) -> pl.DataFrame:
    """The relativities, with the edges of each band and the centre and unit of each slope."""
    bands = levels.filter(kind="ordered").select("factor", "level", *_BANDING)
    slopes = levels.filter("base", kind="linear").select("factor", *_SCALING, kind=pl.lit("slope"))
    return (
        relativities.select(
            "factor", "level", *_ESTIMATES, "exposure", "claim_count", "kind", "control"
        )
        .join(bands, on=["factor", "level"], how="left", maintain_order="left")
        .join(slopes, on=["factor", "kind"], how="left", maintain_order="left")
    )


def _identity(results: Results) -> pl.DataFrame:
    run, book = results.inputs.run, results.book
    items: dict[str, Any] = {
        "Book": run.book,
        "Run": run.run,
        "Started": datetime.fromisoformat(run.started).astimezone(UTC).replace(tzinfo=None),
        "As of": run.as_of and date.fromisoformat(run.as_of),
        "Currency": book.currency,
    }
    if results.models:
        caps = (f"{f'{peril} ' * bool(peril)}{cap:,.10g}" for peril, cap in results.caps.items())
        items["Large-loss cap"] = "; ".join(caps) or "none"
        items["Premium"] = premium_rule(book)
        items |= _HOW_TO_PRICE
    else:
        items["Tariff"] = "There is none, because the book has no claims."
    for key, manifest in results.manifests.items():
        for source in manifest.sources:
            items[f"SHA-256 of {source['file']}"] = source["sha256"]
            items[f"Version of {source['file']}"] = source.get("version")
        if key.endswith(("/relativities", "/tariff")) or key == "prices":
            items[f"Manifest of {key}"] = manifest.digest
    known = {item: value for item, value in items.items() if value is not None}
    return pl.DataFrame(
        [pl.Series("item", list(known)), pl.Series("value", list(known.values()), pl.Object)]
    )
