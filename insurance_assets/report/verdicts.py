"""Whether each factor holds. It is judged by one test of all its levels, never by its best."""

import polars as pl

from insurance_assets.pipeline.stage import Inputs

SIGNIFICANCE = 0.05
CLEAR = 0.01
VERDICTS = ("holds", "not_shown", "not_testable", "control")

_COLUMNS = {
    "response": pl.String,
    "factor": pl.String,
    "verdict": pl.String,
    "p_value": pl.Float64,
    "in_tariff": pl.Boolean,
    "spread": pl.Float64,
}


def verdicts(inputs: Inputs) -> pl.DataFrame:
    rows = []
    for response in inputs.book.responses:
        key = f"{response}/relativities"
        p_values = dict(inputs.table(key, "factors").select("factor", "p_value").rows())
        for (factor,), levels in inputs.table(key).group_by("factor", maintain_order=True):
            p_value = p_values.get(factor)
            if levels["control"].any():
                verdict = "control"
            elif p_value is None:
                verdict = "not_testable"
            else:
                verdict = "holds" if p_value < SIGNIFICANCE else "not_shown"
            used = levels["tariff"].ne(1).any()
            rows.append((response, factor, verdict, p_value, used, _spread(inputs, levels)))
    return pl.DataFrame(rows, _COLUMNS, orient="row")


def _spread(inputs: Inputs, levels: pl.DataFrame) -> float:
    """The highest tariff over the lowest; for a slope, between its outermost band edges."""
    tariffs = levels["tariff"].to_list()
    if "slope" in levels["kind"]:
        bands = inputs.table("factor_levels").filter(factor=levels["factor"][0])
        edges = bands.select(linear_value(pl.col("lower_edge"))).to_series().drop_nulls()
        slope = levels.filter(kind="slope")["tariff"][0]
        tariffs = [1.0, *levels.filter(kind="level")["tariff"], *(slope**edge for edge in edges)]
    return max(tariffs) / min(tariffs)


def linear_value(raw: pl.Expr) -> pl.Expr:
    """A linear factor's units from its centre, within a table of its levels."""
    logged = pl.col("transform") == "log"
    centre = pl.col("centre")
    return pl.when(logged).then((raw / centre).log()).otherwise(raw - centre) / pl.col("unit")
