"""A book's `Tariff`, from its models' stored tables."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from insurance_assets.book import Book
from insurance_assets.book.premium import current_premium
from insurance_assets.ingest.operands import sql_operands
from insurance_assets.ingest.parsing.words import missing_spellings
from insurance_assets.ingest.roles import sql_columns
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.layout import Layout
from insurance_assets.tariff.parts import ColumnType, Conversion, Formula, Model, Peril, cost_from
from insurance_assets.tariff.percentile import tabulate
from insurance_assets.tariff.tables import Curve, Factor, Rating

# Points from a chance of 1e-15 to one of 1 - 1e-9. The second derivative of log Φ is within 1,
# so at this step its interpolation is within 1.3e-4.
_LEAST_POINTS, _MOST_POINTS, _POINTS_STEP = -8.0, 6.0, 1 / 32


def inputs_of(book: Book) -> tuple[str, ...]:
    """The assets that `build_tariff` reads."""
    models = (spec.asset(name) for spec in specs(book) for name in ("tariff", "dispersion"))
    return ("quotes", "factor_levels", *["selection_test"] * book.has_selection, *models)


def build_tariff(inputs: Inputs, quotes: pl.DataFrame) -> Tariff:
    """Gather all that a price depends on. `quotes` gives the types of the columns."""
    book = inputs.book
    layout = Layout.of(book, *(inputs.table("factor_levels", d) for d in (None, "members")))
    conversion = _conversion(inputs, layout)
    perils = tuple(
        Peril(
            name=name,
            covered=book.perils[name].covered if name else None,
            models={s.response: _model(inputs, s, layout) for s in specs(book) if s.peril == name},
            buyers=_theta(inputs, name, layout) if conversion else None,
        )
        for name in book.perils or [None]
    )
    current = current_premium(book) if book.premium.max_change is not None else None
    unrated = Factor(kind="number", allows_missing=True, optional=True)
    factors = layout.factors | {n: unrated for n in [current] if n and n not in layout.factors}
    conditions = [peril.covered for peril in perils if peril.covered]
    derived = _derived(book, [*factors, *(n for sql in conditions for n in sql_columns(sql))])
    return Tariff(
        book=book.name,
        header=tuple(inputs.table("quotes", "header")["column"]),
        derived=derived,
        operands={sql: dict(_operands(quotes, sql)) for sql in (*derived.values(), *conditions)},
        blanks=tuple(missing_spellings(book.quotes, label=True)),
        factors=factors,
        perils=perils,
        conversion=conversion,
        premium=Formula(
            **book.premium.model_dump(), risk_loading=book.models.risk_loading, current=current
        ),
        percentile=tabulate(perils) if perils[0].cost_from else None,
    )


def _model(inputs: Inputs, spec: ModelSpec, layout: Layout) -> Model:
    key, spread = spec.asset("tariff"), spec.asset("dispersion")
    rates, found = inputs.headlines(key), inputs.headlines(spread)
    loading, power = rates["large_loss_loading"], found["power"]
    # The loading scales the whole distribution, so it scales the variance by its square.
    dispersion = found["base_dispersion"] * loading ** (2 - power)
    return Model(
        mean=layout.rating(rates["base_rate"], inputs.table(key).rename({"relativity": "value"})),
        dispersion=layout.rating(
            dispersion, inputs.table(spread).rename({"factor": "table", "fitted": "value"})
        ),
        power=power,
        large_loss_loading=loading,
    )


def _conversion(inputs: Inputs, layout: Layout) -> Conversion | None:
    """Only the control function has a probit on the rated factors."""
    base = inputs.book.has_selection and inputs.headlines("selection_test").get("base_points")
    if not isinstance(base, float):
        return None
    cells = inputs.table("selection_test", "points").rename({"points": "value"})
    return Conversion(points=layout.rating(base, cells, neutral=0.0), log_chances=_log_chances())


def _theta(inputs: Inputs, peril: str | None, layout: Layout) -> Rating | None:
    """Of cost, which is frequency's plus severity's. Over a control, its average is taken."""
    thetas = inputs.table("selection_test", "thetas").filter(pl.col("peril").eq_missing(peril))
    own = thetas.filter(pl.col("response").is_in(cost_from(set(thetas["response"]))))
    if own.is_empty():
        return None
    average = own.filter(pl.col("factor").is_null()).select("response", average="theta")
    cells = (
        own.drop_nulls("factor")
        .join(average, on="response", maintain_order="left")
        .group_by(pl.col("factor").alias("table"), "level", maintain_order=True)
        .agg(kind=pl.lit("level"), value=(pl.col("theta") - pl.col("average")).sum())
    )
    return layout.rating(float(average["average"].sum()), cells, neutral=0.0)


def _log_chances() -> Curve:
    knots = np.arange(_LEAST_POINTS, _MOST_POINTS + _POINTS_STEP, _POINTS_STEP)
    return Curve(start=_LEAST_POINTS, step=_POINTS_STEP, values=tuple(log_ndtr(knots)))


def _derived(book: Book, used: list[str]) -> dict[str, str]:
    """The derived columns that these columns are, or are derived from, in the book's order."""
    needed = set(used)
    for name, sql in reversed(book.derived.items()):
        if name in needed:
            needed.update(sql_columns(sql))
    return {name: sql for name, sql in book.derived.items() if name in needed}


def _operands(quotes: pl.DataFrame, sql: str) -> Iterator[tuple[str, ColumnType]]:
    """The types that the quotes gave an expression. Left to each file, they could differ."""
    types = sql_operands(quotes.clear(), sql).schema
    for name in sql_columns(sql):
        if types[name].is_numeric() or types[name] == pl.Null:
            yield name, "number"
        elif types[name].is_temporal():
            yield name, "date"
        else:
            yield name, "flag" if types[name] == pl.Boolean else "text"
