"""A model's terms as a table, and their columns in a table of coded rows."""

import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline import columns as col
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats.design.terms import Columns, Factor, Feature, Number, Terms

SCHEMA = pa.DataFrameSchema(
    {
        "name": col.text("The feature, or the first of a pair."),
        "kind": col.text("How it enters.", "categorical", "ordered", "linear", "interaction"),
        "control": col.flag("Whether it is unpenalised, and left out of prices."),
        "levels": pa.Column(pl.List(pl.String), nullable=True, description="In order of code."),
        "base": col.count("The base level's code.", nullable=True),
        "centre": col.number("Subtracted from a number before it is fitted.", nullable=True),
        "scale": col.amount("What it is then divided by.", nullable=True),
        "has_missing": col.flag("Whether a number has a term for no value.", nullable=True),
        "crossed": col.text("The second of a pair.", nullable=True),
    },
    strict=True,
)


def to_table(terms: Terms) -> pl.DataFrame:
    rows = [_described(f) | {"name": f.name, "control": f.control} for f in terms.features]
    rows += [
        {"name": first, "kind": "interaction", "control": False, "crossed": second}
        for first, second in terms.interactions
    ]
    return pl.DataFrame(rows, col.dtypes(SCHEMA))


def _described(f: Feature) -> dict[str, object]:
    if isinstance(f, Number):
        return {
            "kind": "linear",
            "centre": f.centre,
            "scale": f.scale,
            "has_missing": f.has_missing,
        }
    kind = "ordered" if f.ordered else "categorical"
    return {"kind": kind, "levels": list(f.levels), "base": f.base}


def from_table(table: pl.DataFrame) -> Terms:
    features: list[Feature] = [
        Number(r["name"], r["centre"], r["scale"], r["has_missing"], r["control"])
        if r["kind"] == "linear"
        else Factor(r["name"], tuple(r["levels"]), r["base"], r["kind"] == "ordered", r["control"])
        for r in table.filter(pl.col("kind") != "interaction").iter_rows(named=True)
    ]
    return Terms(tuple(features), tuple(table.filter(kind="interaction")["name", "crossed"].rows()))


def columns_of(terms: Terms, rows: pl.DataFrame | LazyTable, *prefixes: str) -> Columns:
    """The codes and values that the terms need, from rows coded as in `experience`.

    A factor's codes come from the first of `prefixes` that it has, else from its levels.
    """
    columns = {}
    for f in terms.features:
        kinds = ("value.",) if isinstance(f, Number) else (*prefixes, "factor.")
        names = [kind + f.name for kind in kinds] + [f.name]
        columns[f.name] = rows[next(n for n in names if n in rows.columns)].to_physical().to_numpy()
    return columns


def enum_levels(column: pl.Series) -> tuple[str, ...]:
    """All of a coded column's levels, in order, whether or not a row has them."""
    assert isinstance(column.dtype, pl.Enum)
    return tuple(column.dtype.categories)
