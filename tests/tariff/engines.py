"""Running an exported tariff in other people's engines."""

import duckdb
import numpy as np
import polars as pl

from insurance_assets.tariff import Tariff
from insurance_assets.tariff.parts import Model, Peril
from insurance_assets.tariff.tables import Factor, Rating, Slope


def in_duckdb(sql, risks):
    with duckdb.connect() as database:
        database.register("risks", risks.to_arrow())
        return database.sql(sql.decode()).pl()


def assert_same_prices(found, expected):
    for figure in expected.columns:
        if figure != "percentile_99_5":
            np.testing.assert_allclose(found[figure], expected[figure], rtol=1e-9, err_msg=figure)


OPERANDS = {"a": "number", "b": "number", "t": "text", "d": "date", "e": "date", "f": "flag"}
EXPRESSIONS = [
    "a / b + 7 / 2",
    "-a % 2 + round(a) + round(b / 3, 1) + cast(a AS int) + abs(a) * floor(a) - ceil(a)",
    "coalesce(ln(b), 9) + sqrt(abs(a)) + exp(b) + power(a, 2)",
    "sqrt(a)",
    "power(a, 0.5)",
    "power(a, -b)",
    "a / (b - 1)",
    "ln(a)",
    "least(a, b) + 2 * greatest(a, b, 1) + coalesce(nullif(b, 2), 5)",
    "CASE WHEN a > 0 OR b = 1 THEN 1 WHEN NOT (f AND a < 0) THEN 2 END",
    "CASE t WHEN 'x' THEN 1 WHEN 'it''s' THEN 2 ELSE 3 END",
    "a NOT IN (2.5, 1) AND b BETWEEN 1 AND 2",
    "if(t IS NULL, 1, 0) + if(a IS NOT NULL, 2, 0) + if(f IS TRUE, 4, 0) + if(f = 1, 8, 0)",
    "length(upper(left(t, 2)) || substr(t, 2, 1)) + length(concat(t, 'x'))",
    "t IN ('R&D <1]]', '') OR t || '' = 'x'",
    "t LIKE 'A_.%' OR t ILIKE 'X'",
    "year(d) + extract(month FROM d) * date_part('day', e)",
    "d - e",
    "(d - e) / 365",
    "datediff('day', e, d) + if(d > DATE '2020-02-29', 1, 0)",
]


def operand_rows():
    rng = np.random.default_rng(0)
    values = {
        "a": [2.5, -3.5, None, 0.5, 1.0, 0.0],
        "b": [2.0, 1.0, 3.0, None],
        "t": ["Ab.1", "Abc", "x", None, "it's", "R&D <1]]"],
        "d": ["2020-03-01", "2020-02-29", "1999-12-31", None],
        "e": ["2011-05-01", "2100-01-31"],
        "f": [True, False, None],
    }
    rows = pl.DataFrame(
        {n: pl.Series(v).gather(rng.integers(0, len(v), 200)) for n, v in values.items()}
    )
    return rows.with_columns(pl.col("d", "e").str.to_date()).with_row_index("id")


def rated_on(*expressions):
    """A tariff with a peril for each expression, whose frequency shows the expression's value."""
    derived = {f"x{place}": sql for place, sql in enumerate(expressions)}

    def peril(name):
        slope = Slope(factor=name, centre=0, unit=1000, log=False, per_unit=1.5, missing=77)
        model = Model(mean=Rating(base=1, slopes=(slope,)), dispersion=Rating(base=1), power=1)
        return Peril(name=name, models={"frequency": model})

    return Tariff(
        book="sql",
        header=("id", *OPERANDS),
        derived=derived,
        operands=dict.fromkeys(expressions, OPERANDS),
        factors=dict.fromkeys(derived, Factor(kind="number", allows_missing=True)),
        perils=tuple(map(peril, derived)),
    )
