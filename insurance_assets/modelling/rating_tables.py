"""A book's `Tariff`, from its models' stored tables."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from insurance_assets.book import Book
from insurance_assets.book.history import peril_names
from insurance_assets.book.premium import current_premium
from insurance_assets.book.sources import columns_in
from insurance_assets.errors import BookError
from insurance_assets.ingest.operands import sql_operands
from insurance_assets.ingest.parsing.words import key, missing_spellings
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.layout import Layout
from insurance_assets.tariff.parts import ColumnType, Conversion, Formula, Model, Peril
from insurance_assets.tariff.percentile import tabulate
from insurance_assets.tariff.tables import Curve, Factor, NewLevels, Rating, Site, Table

# Points from a chance of 1e-15 to one of 1 - 1e-9. The second derivative of log Φ is within 1,
# so at this step its interpolation is within 1.3e-4.
_LEAST_POINTS, _MOST_POINTS, _POINTS_STEP = -8.0, 6.0, 1 / 32
# As many as a level is smoothed over when it is fitted.
_NEIGHBOURS = 6


def inputs_of(book: Book) -> tuple[str, ...]:
    """The assets that `build_tariff` reads."""
    models = (spec.asset(name) for spec in specs(book) for name in ("tariff", "dispersion"))
    return ("quotes", "factor_levels", *["selection_test"] * book.has_selection, *models)


def build_tariff(inputs: Inputs, quotes: pl.DataFrame) -> Tariff:
    """Gather all that a price depends on. `quotes` gives the types of the columns."""
    book = inputs.book
    layout = Layout.of(book, *(inputs.table("factor_levels", d) for d in (None, "members")))
    current = current_premium(book) if book.premium.max_change is not None else None
    unrated = _unrated(inputs, current)
    factors = layout.factors | {n: f for n, f in unrated.items() if n not in layout.factors}
    layout, buying = Layout(factors, layout.levels), _buying(inputs)
    perils = tuple(
        Peril(
            name=name,
            covered=book.perils[name].covered if name else None,
            models={s.response: _model(inputs, s, layout) for s in specs(book) if s.peril == name},
            buyers=_points(buying, f"theta.{name}" if name else "theta", layout),
        )
        for name in peril_names(book)
    )
    conditions = [peril.covered for peril in perils if peril.covered]
    derived = _derived(book, [*factors, *(n for sql in conditions for n in columns_in(sql))])
    points = _points(buying, "index", layout)
    return Tariff(
        book=book.name,
        header=tuple(inputs.table("quotes", "header")["column"]),
        derived=derived,
        operands={sql: dict(_operands(quotes, sql)) for sql in (*derived.values(), *conditions)},
        blanks=tuple(missing_spellings(book.quotes, label=True)),
        factors=factors,
        perils=perils,
        conversion=Conversion(points=points, log_chances=_log_chances()) if points else None,
        premium=Formula(
            **book.premium.model_dump(), risk_loading=book.models.risk_loading, current=current
        ),
        percentile=tabulate(perils) if perils[0].cost_from else None,
    )


def _unrated(inputs: Inputs, current: str | None) -> dict[str, Factor]:
    """Columns that a risk may do without: the premium in force, and what places a new level."""
    numbers = [current] if current else []
    parents: dict[str, dict[str, None]] = {}
    for spec in specs(inputs.book):
        for name, factor in spec.factors.items():
            numbers += getattr(factor, "coordinates", None) or ()
            if within := getattr(factor, "within", None):
                known = inputs.table(spec.asset("tariff"), "new_levels").filter(table=name)
                parents.setdefault(within, {}).update(dict.fromkeys(known["parent"].drop_nulls()))
    return dict.fromkeys(numbers, Factor(kind="number", allows_missing=True, optional=True)) | {
        name: Factor(kind="label", levels=tuple(levels), open=True, optional=True)
        for name, levels in parents.items()
        if levels
    }


def _model(inputs: Inputs, spec: ModelSpec, layout: Layout) -> Model:
    own, spread = spec.asset("tariff"), spec.asset("dispersion")
    rates, found = inputs.headlines(own), inputs.headlines(spread)
    cells = inputs.table(own).rename({"relativity": "value"})
    try:
        axes = layout.axes(inputs.table(own, "axes"))
    except BookError:
        axes = {}
    mean = layout.rating(rates["base_rate"], cells, axes)
    tables = tuple(_with_new_levels(table, inputs, spec, layout) for table in mean.tables)
    loading, power = rates["large_loss_loading"], found["power"]
    # The loading scales the whole distribution, so it scales the variance by its square.
    dispersion = found["base_dispersion"] * loading ** (2 - power)
    return Model(
        mean=mean.model_copy(update={"tables": tables}),
        dispersion=layout.rating(
            dispersion, inputs.table(spread).rename({"factor": "table", "fitted": "value"})
        ),
        power=power,
        large_loss_loading=loading,
    )


def _with_new_levels(table: Table, inputs: Inputs, spec: ModelSpec, layout: Layout) -> Table:
    name = table.axes[0].factor
    if not layout.factors[name].open:
        return table
    settings = spec.factors[name]
    rows = inputs.table(spec.asset("tariff"), "new_levels").filter(table=name)
    values = dict(rows["parent", "relativity"].rows())
    rule = NewLevels(mean=values.pop(None))
    if settings.within and values:
        axis, by_key = layout.axis(settings.within), {key(n): v for n, v in values.items()}
        listed = tuple(by_key.get(key(label), rule.mean) for label in axis.labels)
        parent = Table(name=settings.within, axes=(axis,), values=listed)
        rule = rule.model_copy(update={"parent": parent})
    if settings.coordinates:
        by_level = dict(zip(table.axes[0].labels, table.values, strict=True))
        placed = inputs.table(spec.asset("tariff"), "sites").filter(table=name).drop_nulls()
        sites = tuple(
            Site(x=x, y=y, value=by_level[n]) for n, x, y in placed["level", "x", "y"].rows()
        )
        near = {"coordinates": settings.coordinates, "sites": sites, "neighbours": _NEIGHBOURS}
        rule = rule.model_copy(update=near if sites else {})
    return table.model_copy(update={"new_levels": rule})


def _buying(inputs: Inputs) -> pl.DataFrame | None:
    """The probit's index and θ by level, which only the control function has."""
    method = inputs.book.has_selection and inputs.headlines("selection_test")["method"]
    return inputs.table("selection_test", "buying") if method == "control_function" else None


def _points(buying: pl.DataFrame | None, column: str, layout: Layout) -> Rating | None:
    if buying is None or column not in buying.columns or buying[column].has_nulls():
        return None
    cells = buying.select("table", "level", "kind", value=pl.col(column))
    base = cells.filter(kind="intercept")["value"].item()
    return layout.rating(base, cells.filter(pl.col("kind") != "intercept"), neutral=0.0)


def _log_chances() -> Curve:
    knots = np.arange(_LEAST_POINTS, _MOST_POINTS + _POINTS_STEP, _POINTS_STEP)
    return Curve(start=_LEAST_POINTS, step=_POINTS_STEP, values=tuple(log_ndtr(knots)))


def _derived(book: Book, used: list[str]) -> dict[str, str]:
    """The derived columns that these columns are, or are derived from, in the book's order."""
    needed = set(used)
    for name, sql in reversed(book.derived.items()):
        if name in needed:
            needed.update(columns_in(sql))
    return {name: sql for name, sql in book.derived.items() if name in needed}


def _operands(quotes: pl.DataFrame, sql: str) -> Iterator[tuple[str, ColumnType]]:
    """The types that the quotes gave an expression. Left to each file, they could differ."""
    types = sql_operands(quotes.head(1), sql).schema
    for name in columns_in(sql):
        if types[name].is_numeric() or types[name] == pl.Null:
            yield name, "number"
        elif types[name].is_temporal():
            yield name, "date"
        else:
            yield name, "flag" if types[name] == pl.Boolean else "text"
