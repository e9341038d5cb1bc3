"""Whether each factor holds: by one test of all its levels, and then on the hold-out."""

from collections.abc import Iterator

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.pipeline import columns
from insurance_assets.report.results import Results, Row
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.sandwich import critical_value

SIGNIFICANCE = 0.05  # of a test that stands alone
FAMILY_ERROR = 0.02  # the chance that any factor with no effect holds, in any model of a run
DECISIVE = 1e-4  # an adjusted p-value that a hold-out's bad luck should not overturn
BREAK_EVEN = 0.5  # with less of its effect than this, the hold-out is better priced without it
TESTED = ("holds", "not_borne_out", "not_shown", "not_testable")
# A table that was imposed, searched for or shrunk level by level has no honest joint test.
UNTESTED = ("fixed", "found", "credibility")
VERDICTS = (*TESTED, "control", *UNTESTED)

_COLUMNS = {
    "response": columns.text("The model."),
    "factor": columns.text("The rating factor, or a pair of them."),
    "verdict": columns.text("What its joint test and the hold-out show.", *VERDICTS),
    "p_value": columns.probability("Of that test alone.", nullable=True),
    "in_tariff": columns.flag("Whether it moves a price."),
    "spread": columns.amount("Its highest tariff relativity over its lowest."),
    "adjusted_p_value": columns.probability("Allowing for all the run's tests.", nullable=True),
    "borne_out": columns.number("The share of its effect that the hold-out shows.", nullable=True),
    "borne_out_error": columns.amount("The standard error of that share.", nullable=True),
    "moves": columns.amount("The mean share by which it moves a price."),
}


def schema(perils: bool) -> pa.DataFrameSchema:
    """The verdicts' columns, for a book with or without perils."""
    return pa.DataFrameSchema(({"peril": columns.text("The peril.")} if perils else {}) | _COLUMNS)


def verdicts(results: Results) -> pl.DataFrame:
    """Judge every factor in every model.

    Returns
    -------
    polars.DataFrame
        A row for each. `peril` is there even if the book has none.
    """
    types = {name: column.dtype.type for name, column in schema(perils=True).columns.items()}
    rows = [
        {"peril": model.peril, "response": model.response} | row
        for model in results.models
        for row in _evidence(results, model)
    ]
    return judge(pl.DataFrame(rows, types))


def judge(evidence: pl.DataFrame) -> pl.DataFrame:
    """Fill in `adjusted_p_value`, and each `verdict` that is still empty.

    Notes
    -----
    The adjustment is Holm's step-down, which is valid however the tests depend on each other.
    """
    tested = pl.when(pl.col("verdict").is_null()).then("p_value")
    stepped = (tested * (tested.count() + 1 - tested.rank("ordinal"))).clip(upper_bound=1)
    adjusted, share = pl.col("adjusted_p_value"), pl.col("borne_out")
    contradicted = share + critical_value(0.95) * pl.col("borne_out_error") < 1
    verdict = (
        pl.when(adjusted.is_null())
        .then(pl.lit("not_testable"))
        .when(adjusted >= FAMILY_ERROR)
        .then(pl.lit("not_shown"))
        .when((share < BREAK_EVEN) & (contradicted | (adjusted > DECISIVE)))
        .then(pl.lit("not_borne_out"))
        .otherwise(pl.lit("holds"))
    )
    return (
        evidence.with_row_index()
        .sort("p_value", maintain_order=True)
        .with_columns(adjusted_p_value=stepped.cum_max())
        .sort("index")
        .drop("index")
        .with_columns(pl.col("verdict").fill_null(verdict))
    )


def _evidence(results: Results, model: ModelSpec) -> list[Row]:
    key, rows = model.asset("relativities"), []
    cells = results.table(model.asset("tariff"))
    untested = {row["factor"]: row for row in _untested(cells)}
    p_values = dict(results.table(key, "factors").select("factor", "p_value").rows())
    for (factor,), levels in results.table(key).group_by("factor", maintain_order=True):
        if factor in untested:
            continue
        untestable = next((status for status in UNTESTED if status in levels["status"]), None)
        effects = _effects(results, levels)
        effect, exposure = effects["effect"].to_numpy(), effects["exposure"].to_numpy()
        # The tariff may step within a band, so its own cells give the spread.
        steps = cells.filter(pl.col("kind") != "slope", table=factor)["relativity"].log()
        held = results.rows(model.asset("validation"), "levels", factor=factor)
        share, error = (
            borne_out(pl.DataFrame(held).join(effects, on="level")) if held else (None, None)
        )
        rows.append(
            {
                "factor": factor,
                "verdict": "control" if levels["control"].any() else untestable,
                "p_value": p_values.get(factor),
                "in_tariff": levels["tariff"].ne(1).any() or steps.ne(0).any(),
                "spread": np.exp(np.ptp(np.append(effect, steps))),
                "borne_out": share,
                "borne_out_error": error,
                "moves": _mean_move(np.exp(effect), exposure),
            }
        )
    return [*rows, *untested.values()]


def _untested(cells: pl.DataFrame) -> Iterator[Row]:
    untested = cells.filter(pl.col("source").is_in(UNTESTED))
    for (name,), own in untested.group_by("table", maintain_order=True):
        relativity, exposure = own["relativity"].to_numpy(), own["exposure"].fill_null(0).to_numpy()
        yield {
            "factor": name,
            "verdict": own["source"][0],
            "in_tariff": bool((relativity != 1).any()),
            "spread": relativity.max() / relativity.min(),
            "moves": _mean_move(relativity, exposure),
        }


def _effects(results: Results, levels: pl.DataFrame) -> pl.DataFrame:
    """The log of the tariff by level. A slope is read at each band's middle, or its one edge."""
    own = levels.select("level", "exposure", effect=pl.col("tariff").fill_null(1).log())
    if "slope" not in levels["kind"]:
        return own
    slope = own.filter(levels["kind"] == "slope")["effect"][0]
    middle = pl.mean_horizontal(_units(pl.col("lower_edge")), _units(pl.col("upper_edge")))
    bands = results.table("factor_levels").filter(factor=levels["factor"][0])
    return pl.concat(
        [
            bands.select("level", "exposure", effect=slope * middle).drop_nulls(),
            own.filter(levels["kind"] == "level"),
            own.head(1).with_columns(exposure=0.0, effect=0.0),
        ]
    )


def _units(raw: pl.Expr) -> pl.Expr:
    """A linear factor's units from its centre, within a table of its levels."""
    logged, centre = pl.col("transform") == "log", pl.col("centre")
    return pl.when(logged).then((raw / centre).log()).otherwise(raw - centre) / pl.col("unit")


def _mean_move(relativity: Vector, exposure: Vector) -> float:
    total = exposure @ relativity
    return float(exposure @ abs(relativity - total / exposure.sum()) / total) if total else 0.0


def borne_out(levels: pl.DataFrame) -> tuple[float | None, float | None]:
    """How much of a factor's effect the hold-out shows.

    Parameters
    ----------
    levels
        For each level: `effect`, the log of its relativity, and the hold-out's actual over
        expected as `ratio`, with its 95% interval from `lower` to `upper`.

    Returns
    -------
    share, error
        1 plus the weighted slope of actual over expected on the effect, and its standard error.
        The share is 1 if the relativities are right and 0 if the factor has no effect. Both are
        None if the factor moves no price in the hold-out.
    """
    effect, ratio, lower, upper = levels.select("effect", "ratio", "lower", "upper").to_numpy().T
    # On the square-root scale an interval's width does not depend on the level's own luck.
    weight = (critical_value(0.95) / (np.sqrt(upper) - np.sqrt(lower))) ** 2
    if not (len(effect) and np.ptp(effect) and weight @ ratio):
        return None, None
    centred = effect - np.average(effect, weights=weight)
    information, overall = weight @ centred**2, np.average(ratio, weights=weight)
    slope = weight @ (centred * ratio) / overall / information
    return float(1 + slope), float((information * overall) ** -0.5)
