"""Who bought: each quote's chance of binding, and the weight that makes buyers like the market."""

from typing import TYPE_CHECKING

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling.weighted_market import predictor_columns
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats.arrays import Mask, Vector
from insurance_assets.stats.sample_selection import overlap
from insurance_assets.stats.sample_selection.overlap import EXPECTED_SALES, SCARCE
from insurance_assets.stats.sample_selection.propensity import (
    LEAST_EFFECTIVE_SHARE,
    fit_propensity,
    propensity_floor,
    weights_for_fits,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMA = pa.DataFrameSchema(
    {
        "row": columns.row_key(),
        "propensity": columns.probability("The chance of binding, from other customers' quotes."),
        "weight": columns.amount("The book's conversion over the clipped propensity."),
        "fit_weight": columns.amount("What models use: the weight, evened out if it is heavy."),
    }
)
_SEGMENT = {"factor": columns.text("A factor or covariate."), "level": columns.text("Its level.")}
DETAILS = {
    "calibration": pa.DataFrameSchema(
        {
            "business": columns.text("All quotes, or new business and renewals apart."),
            "quotes": columns.count("In a tenth of them, by propensity."),
            "expected": columns.probability("Their mean propensity."),
            "actual": columns.probability("Their conversion."),
        }
    ),
    "overlap": pa.DataFrameSchema(
        {
            **_SEGMENT,
            "quotes": columns.count("The segment's quotes."),
            "buyers": columns.count("Those that bound."),
            "propensity": columns.amount("Their mean propensity."),
            "conversion": columns.probability("Buyers over quotes."),
        }
    ),
    "balance": pa.DataFrameSchema(
        {
            **_SEGMENT,
            "unweighted": columns.number("Buyers less the market, in standard deviations."),
            "weighted": columns.number("The same, with buyers weighted."),
        }
    ),
}

CALIBRATION = Check("calibration", "Conversion is within 10% of the propensity, tenth by tenth.")
OVERLAP = Check("overlap", "Every segment converts at a twentieth of the book's rate or more.")
BALANCE = Check("balance", "Weighted buyers match the market within 0.1 standard deviations.")
EFFECTIVE_SIZE = Check("effective_size", "Weighting leaves a fifth of the buyers' information.")
CLIPPING = Check("clipping", "Clipping removes at most 5% of the buyers' weight.")


def stages(book: Book) -> list[Stage]:
    if not book.has_selection:
        return []
    used = [("experience", name) for name in ("bound", "fold", *predictor_columns(book))]
    return [
        Stage(
            key="propensity",
            description="A quote, with its cross-fitted chance of binding and its weight.",
            inputs=("experience",),
            schema=SCHEMA,
            compute=_compute,
            checks=(CALIBRATION, OVERLAP, BALANCE, EFFECTIVE_SIZE, CLIPPING),
            settings=(
                "factors",
                "selection.covariates",
                "selection.propensity",
                "selection.clip_quantile",
            ),
            lineage={"propensity": used, "weight": used, "fit_weight": used},
            details=DETAILS,
        )
    ]


def _compute(inputs: Inputs) -> Output:
    book, experience = inputs.book, inputs.scan("experience")
    bound, folds = experience["bound"].to_numpy(), experience["fold"].to_numpy()
    if not bound.any():
        raise DataError("No quote binds. Check the column that `bound` or `lapsed` names.")

    propensity, calibrated = np.empty(len(bound)), []
    for business, rows in kinds_of_business(experience).items():
        propensity[rows] = fit_propensity(
            experience.filter(rows).select(*predictor_columns(book)),
            bound[rows],
            folds[rows],
            book.selection.propensity,
        )
        tenths = overlap.calibration(propensity[rows], bound[rows])
        calibrated.append(tenths.select(pl.lit(business).alias("business"), pl.all()))
    floor = propensity_floor(propensity, book.selection.clip_quantile)
    weight = bound.mean() / propensity.clip(floor)
    factors = (name for name in predictor_columns(book) if not name.startswith("covariate."))
    fit_weight = weights_for_fits(weight, experience.select(*factors), bound)

    described = experience.select(
        *(f"factor.{name}" for name, f in book.factors.items() if f.kind != "credibility"),
        *experience.named("covariate.", "renewal"),
    )
    described.columns = [name.partition(".")[2] or "(renewal)" for name in described.columns]
    details = {
        "calibration": pl.concat(calibrated),
        "overlap": overlap.conversion_by_segment(described, bound, propensity),
        "balance": overlap.balance(described, bound, weight[bound]),
    }
    size = overlap.effective_size(weight[bound])
    unclipped = bound.mean() / propensity[bound].clip(1 / len(bound))
    removed = 1 - weight[bound].sum() / unclipped.sum()
    error = overlap.calibration_error(details["calibration"])
    return Output(
        experience.select("row").with_columns(
            propensity=propensity, weight=weight, fit_weight=fit_weight
        ),
        details=details,
        plots={
            "overlap": _plot_overlap(propensity, bound, floor, details["calibration"]),
            "conversion": _plot_conversion(details["overlap"], bound.mean()),
            "balance": _plot_balance(details["balance"]),
        },
        headlines={
            "model": book.selection.propensity,
            "conversion": float(bound.mean()),
            "buyers": int(bound.sum()),
            "effective_size": size,
            "floor": floor,
            "clipped_quotes": int((propensity < floor).sum()),
            "largest_weight": float(weight[bound].max()),
        },
        findings=[
            CALIBRATION.at_most(
                error, 0.1, f"Beyond chance, conversion is {error:.1%} away from the propensity."
            ),
            _overlap(details["overlap"], bound.mean()),
            _balance(details["balance"], size),
            _effective_size(weight[bound], fit_weight[bound]),
            CLIPPING.at_most(
                removed,
                0.05,
                f"The floor of {floor:.2g} on the propensity removes {removed:.1%} of the weight.",
            ),
        ],
        notes=["Every quote binds, so every weight is 1."] if bound.all() else [],
    )


def kinds_of_business(experience: LazyTable) -> dict[str, Mask]:
    """Renewing and buying are different decisions, so each has a model of its own."""
    if "renewal" not in experience.columns:
        return {"all quotes": np.ones(experience.height, bool)}
    renewal = experience["renewal"].to_numpy()
    return {
        k: rows for k, rows in (("new business", ~renewal), ("renewals", renewal)) if rows.any()
    }


def _effective_size(weight: Vector, fit_weight: Vector) -> Finding:
    size, evened = overlap.effective_size(weight), overlap.effective_size(fit_weight)
    message = f"Weighted, the {len(weight):,} buyers are worth {size:,.0f} of equal weight."
    if evened != size:
        message += f" For the models the weights are evened out, which leaves {evened:,.0f}."
    return EFFECTIVE_SIZE.at_least(size / len(weight), LEAST_EFFECTIVE_SHARE, message)


def _overlap(segments: pl.DataFrame, conversion: float) -> Finding:
    judged = segments.filter(pl.col("quotes") * conversion >= EXPECTED_SALES)
    judged = judged.sort("conversion", "quotes", descending=[False, True], maintain_order=True)
    if judged.is_empty():
        return OVERLAP.at_least(1, SCARCE, "No segment has enough quotes to judge.")
    scarce = judged.filter(pl.col("conversion") < SCARCE * conversion)
    named = "; ".join(
        f"{s['factor']} = {s['level']} ({s['buyers']:,} of {s['quotes']:,} quotes bind)"
        for s in judged.head(min(max(scarce.height, 1), 3)).iter_rows(named=True)
    )
    message = f"The lowest conversion is in {named}."
    if scarce.height:
        more = f", and {scarce.height - 3} more" if scarce.height > 3 else ""
        message = (
            f"Almost nobody buys in {named}{more}. No weight can stand in for them, so market "
            "figures there are extrapolated. If we declined these quotes, name the column "
            "that says so as declined under [quotes]."
        )
    return OVERLAP.at_least(judged["conversion"][0] / conversion, SCARCE, message)


def _balance(balance: pl.DataFrame, size: float) -> Finding:
    worst = balance.sort(pl.col("weighted").abs(), maintain_order=True).row(-1, named=True)
    name = f"{worst['factor']} = {worst['level']}" if worst["level"] else worst["factor"]
    return BALANCE.at_most(
        abs(worst["weighted"]),
        max(0.1, 3 / np.sqrt(size)),  # few buyers cannot be expected to match more closely
        f"Weighted buyers differ most from the market in {name}: by {abs(worst['weighted']):.2f} "
        f"standard deviations, against {abs(worst['unweighted']):.2f} unweighted.",
    )


def _plot_overlap(propensity: Vector, bound: Mask, floor: float, tenths: pl.DataFrame) -> "Figure":
    figure, (spread, fit) = plots.figure(1, 2, title="Overlap and calibration of the propensity")
    top = max(np.quantile(propensity, 0.999), 0.01)
    for i, (label, rows) in enumerate((("bound", bound), ("did not bind", ~bound))):
        if rows.any():
            counts, edges = np.histogram(propensity[rows].clip(max=top), 40, (0, top))
            line = {key: plots.series(i)[key] for key in ("color", "linestyle")}
            spread.stairs(counts / counts.sum(), edges, label=label, **line)
    spread.axvline(floor, color=plots.GREY, linestyle=":", label="clip")
    spread.set(xlabel="Propensity", ylabel="Share of the group's quotes")
    fit.axline((0, 0), slope=1, color=plots.PALE)
    for i, ((business,), part) in enumerate(tenths.group_by("business", maintain_order=True)):
        fit.plot(part["expected"], part["actual"], label=business, **plots.series(i + 2))
    fit.set(xlabel="Mean propensity, by tenth", ylabel="Conversion")
    plots.legend(figure)
    return figure


def _plot_conversion(segments: pl.DataFrame, conversion: float) -> "Figure":
    """The segments that differ most from the book; the rest are in the detail table."""
    surprise = (pl.col("conversion") - conversion).abs() * pl.col("quotes").sqrt()
    shown = segments.top_k(24, by=[surprise, "factor", "level"]).sort(
        "conversion", "factor", "level"
    )
    series = {"actual": "conversion", "mean propensity": "propensity"}
    return _dots(shown, series, "Segments whose conversion stands out", "Conversion", conversion)


def _plot_balance(balance: pl.DataFrame) -> "Figure":
    gap = pl.max_horizontal(pl.col("unweighted", "weighted").abs())
    shown = balance.top_k(24, by=[gap, "factor", "level"]).sort("unweighted", "factor", "level")
    series = {"weighted": "weighted", "unweighted": "unweighted"}
    label = "Buyers less the market, in standard deviations"
    return _dots(shown, series, "Where buyers differ most from the market", label, 0.0)


def _dots(
    table: pl.DataFrame, series: dict[str, str], title: str, label: str, reference: float
) -> "Figure":
    figure, (ax,) = plots.figure(title=title, size=(7.5, 1.6 + 0.17 * table.height), left=2.9)
    ax.axvline(reference, color=plots.GREY, linewidth=0.8)
    for i, (name, column) in enumerate(series.items()):
        style = plots.series(i) | {"linestyle": "none"}
        ax.plot(table[column], range(table.height), label=name, **style)
    names = (f"{f}: {level}" if level else f for f, level in table["factor", "level"].iter_rows())
    ax.set_yticks(range(table.height), [plots.plain(name) for name in names])
    ax.set_xlabel(label)
    plots.legend(figure)
    return figure
