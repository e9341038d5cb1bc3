"""`tariff.xlsx`: all that a rating engine needs to reproduce `score`, and the run it came from."""

from datetime import datetime

import polars as pl

from insurance_assets.pipeline.stage import Inputs
from insurance_assets.report.sheets import to_xlsx

_ESTIMATES = ("tariff", "relativity", "lower", "upper", "p_value", "uncorrected", "status")
_BANDING = ("lower_edge", "upper_edge")
_SCALING = ("centre", "unit", "transform")

_HOW_TO_PRICE = {
    "Price": "A response's base_rate, times one tariff for each factor on that response's sheet.",
    "Level": "Take the level's row. A band runs from lower_edge to just below upper_edge.",
    "Slope": "Raise tariff to the power (x - centre) / unit, or ln(x / centre) / unit under log.",
    "Cell": "An interaction a × b has a row for each pair of levels, on top of a's and b's own.",
    "Missing": "An empty value takes the row (missing), in place of the slope if there is one.",
    "Pooled": "The sheet members maps rare values and other spellings to their level.",
    "Controls": "A control's tariff is 1: its average effect is in the base rate.",
    "Large losses": "base_rate is fitted_rate times large_loss_loading, for cost above the cap.",
    "Variance": "base_dispersion × each factor's fitted × (mean / loading)^power × loading².",
    "Intervals": "relativity, lower and upper are the debiased estimate and its 95% interval.",
}


def workbook(inputs: Inputs) -> bytes:
    responses, levels = inputs.book.responses, inputs.table("factor_levels")
    sheets = {"run": _identity(inputs)}
    if responses:
        sheets["base_rates"] = inputs.table("prices", "base_rates")
        sheets |= {r: _rating_table(inputs.table(f"{r}/relativities"), levels) for r in responses}
        sheets["dispersion"] = pl.concat(
            inputs.table(f"{r}/dispersion").select(
                pl.lit(r).alias("response"),
                *("factor", "level", "fitted", "relativity", "lower", "upper", "status", "kind"),
            )
            for r in responses
        )
    sheets |= {"levels": levels, "members": inputs.table("factor_levels", "members")}
    return to_xlsx(sheets, datetime.fromisoformat(inputs.run.started))


def _rating_table(relativities: pl.DataFrame, levels: pl.DataFrame) -> pl.DataFrame:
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


def _identity(inputs: Inputs) -> pl.DataFrame:
    run, book = inputs.run, inputs.book
    items = {"Book": run.book, "Run": run.run, "Started": run.started, "As of": run.as_of}
    for key, manifest in inputs.manifests.items():
        items |= {f"SHA-256 of {source['file']}": source["sha256"] for source in manifest.sources}
        if key.endswith("/relativities") or key == "prices":
            items[f"Manifest of {key}"] = manifest.digest
    if book.responses:
        cap = book.models.large_loss_cap
        items["Large-loss cap"] = f"{cap:,.10g}" if cap else "none"
        items["Premium"] = f"Pure premium plus {book.models.risk_loading:g} standard deviations."
        items |= _HOW_TO_PRICE
    else:
        items["Tariff"] = "There is none, because the book has no claims."
    return pl.DataFrame({"item": items.keys(), "value": items.values()}).drop_nulls()
