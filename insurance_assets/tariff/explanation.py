"""One risk's price, factor by factor."""

import math
from collections.abc import Iterator

import polars as pl

from insurance_assets.ingest.parsing.words import MISSING
from insurance_assets.prepare.bands import number_label
from insurance_assets.tariff.coding import NEW
from insurance_assets.tariff.expression import Lookup
from insurance_assets.tariff.formula import BUILD_UP, relativity
from insurance_assets.tariff.parts import Contents
from insurance_assets.tariff.single import Risk, compiled, position
from insurance_assets.tariff.tables import Rating

_COLUMNS = {
    "peril": pl.String,
    "response": pl.String,
    "step": pl.String,
    "level": pl.String,
    "operation": pl.String,
    "value": pl.Float64,
    "amount": pl.Float64,
}


def explanation(tariff: Contents, risk: Risk) -> pl.DataFrame:
    """The rows of `Tariff.explain`, for a risk whose steps have been worked out."""
    rows: list[tuple[object, ...]] = []
    for peril in tariff.perils:
        if not risk.covered.get(peril.name or "", True):
            rows.append((peril.name, "pure_premium", "not covered", None, "=", 0.0, 0.0))
            continue
        for response in peril.priced:
            mean = peril.models[response].mean
            amount = mean.base
            rows.append((peril.name, response, "base rate", None, "=", amount, amount))
            for name, level, value in _relativities(mean, risk):
                amount *= value
                rows.append((peril.name, response, name, level, "×", value, amount))
    before = None
    for step, words in BUILD_UP.items():
        if step in risk.steps:
            amount = risk.steps[step]
            operation, value = ("=", amount) if before is None else ("+", amount - before)
            rows.append((None, "premium", words, None, operation, value, amount))
            before = amount
    return pl.DataFrame(rows, _COLUMNS, orient="row")


def _relativities(rating: Rating, risk: Risk) -> Iterator[tuple[str, str, float]]:
    for table in rating.tables:
        is_new = table.new_levels and risk.values[table.axes[0].factor] == NEW
        level = " × ".join(axis.labels[position(axis)(risk)] for axis in table.axes)
        yield table.name, "(new)" if is_new else level, compiled(Lookup(table))(risk)
    for slope in rating.slopes:
        value = risk.values[slope.factor]
        level = MISSING if math.isnan(value) else number_label(value)
        yield slope.factor, level, compiled(relativity(slope))(risk)
