"""How far to trust a propensity: its calibration, where buyers are scarce, and their balance."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import polars as pl

from insurance_assets.stats.arrays import Index, Mask, Vector, sum_by
from insurance_assets.stats.design.crosstab import Crosstab
from insurance_assets.stats.design.frames import codes_of, levels_of
from insurance_assets.stats.design.terms import MISSING, paired
from insurance_assets.stats.tally import binned, quantiles

SCARCE = 0.05
"""A segment is scarce if it converts at less than this share of the book's rate."""

EXPECTED_SALES = 8
"""A smaller segment could make no sale by chance."""

_MOST_CROSSED = 100  # levels: no rule for declining is written on more
_CUTS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)  # finer in the tails, where buyers run out


def effective_size(weight: Vector) -> float:
    """Kish's: the number of equally weighted rows that would be as precise."""
    return float(weight.sum() ** 2 / (weight @ weight))


def calibration(propensity: Vector, bound: Mask, groups: int = 10) -> pl.DataFrame:
    """Expected and actual conversion, in groups of equal size from the least likely to bind."""
    group = binned(propensity, np.unique(quantiles(propensity, np.arange(1, groups) / groups)))
    quotes = sum_by(group).astype(int)
    used = quotes > 0
    return pl.DataFrame(
        {
            "quotes": quotes[used],
            "expected": sum_by(group, propensity)[used] / quotes[used],
            "actual": sum_by(group, bound)[used] / quotes[used],
        }
    )


def calibration_error(table: pl.DataFrame) -> float:
    """The root mean square of actual/expected − 1 over buyers, less what chance would give."""
    quotes, expected, actual = (table[c].to_numpy() for c in ("quotes", "expected", "actual"))
    expected = expected.clip(1 / quotes.sum())
    excess = quotes * (actual - expected) ** 2 / expected - 2 * (1 - expected)
    return float(np.sqrt(max(excess.sum(), 0) / (quotes @ expected)))


def conversion_by_segment(frame: pl.DataFrame, bound: Mask, propensity: Vector) -> pl.DataFrame:
    """Every level or band of each column, then pairs of levels that are scarce only together.

    Such a pair is usually a decline rule, which an additive propensity cannot see.
    """
    coded = {column.name: _segments(column) for column in frame}
    singles = pl.concat(
        pl.DataFrame(
            {
                "factor": name,
                "level": levels,
                "quotes": sum_by(codes, None, len(levels)).astype(int),
                "buyers": sum_by(codes, bound, len(levels)).astype(int),
                "propensity": sum_by(codes, propensity, len(levels)),
            }
        )
        for name, (levels, codes) in coded.items()
    )
    factors = [c.name for c in frame if not c.dtype.is_numeric()]
    crossed = {name: coded[name] for name in factors if len(coded[name][0]) <= _MOST_CROSSED}
    return (
        pl.concat([singles, _scarce_pairs(crossed, bound, propensity)])
        .filter(pl.col("quotes") > 0)
        .with_columns(
            pl.col("propensity") / pl.col("quotes"), conversion=pl.col("buyers") / pl.col("quotes")
        )
    )


def _scarce_pairs(
    coded: Mapping[str, tuple[list[str], Index]], bound: Mask, propensity: Vector
) -> pl.DataFrame:
    sized = {name: (codes, len(levels)) for name, (levels, codes) in coded.items()}
    design = Crosstab.of(len(bound), sized).design
    quotes, buyers, expected = (
        design.gram(weight)[1:, 1:] for weight in (np.ones(len(bound), bool), bound, propensity)
    )
    scarce = buyers < SCARCE * bound.mean() * quotes
    usual = ~np.diagonal(scarce)
    # Among so many pairs, more sales must be missing than from one level.
    found = np.triu(scarce & np.outer(usual, usual) & (expected >= 2 * EXPECTED_SALES))
    labels = [(name, level) for name, (levels, _) in coded.items() for level in levels]
    rows = [
        (*map(paired, labels[i], labels[j]), int(quotes[i, j]), int(buyers[i, j]), expected[i, j])
        for i, j in np.argwhere(found)
    ]
    schema = {"factor": str, "level": str, "quotes": int, "buyers": int, "propensity": float}
    return pl.DataFrame(rows, schema, orient="row")


def _segments(column: pl.Series) -> tuple[list[str], Index]:
    """A column's levels; for a number, bands that are finer in the tails."""
    if not column.dtype.is_numeric() or column.is_null().all():
        levels = levels_of(column)
        return list(levels), codes_of(column, levels)
    values = column.to_numpy()
    cuts = np.unique(quantiles(values, _CUTS, lower=True))
    bands = [f"up to {cuts[0]:.6g}"]
    bands += [f"over {a:.6g} to {b:.6g}" for a, b in pairwise(cuts)]
    return [*bands, f"over {cuts[-1]:.6g}", MISSING], binned(values, cuts)


def balance(frame: pl.DataFrame, bound: Mask, weight: Vector) -> pl.DataFrame:
    """Buyers' mean less the market's, in its standard deviations, without and with their weights.

    A row is a level's share or, where the level is empty, a number's mean.
    """
    buyers = np.flatnonzero(bound)
    weights = {"unweighted": np.ones(len(buyers)), "weighted": weight}
    tables = []
    for column in frame:
        if column.dtype.is_numeric() and column.gather(buyers).count():
            values = column.to_numpy()
            values = values.clip(*quantiles(values, (0.01, 0.99)))
            levels, market, spread = [""], np.nanmean(values), np.nanstd(values)
            seen = ~np.isnan(values[buyers])
            means = [np.average(values[buyers][seen], weights=w[seen]) for w in weights.values()]
        else:
            levels, codes = _segments(column)
            market = sum_by(codes, None, len(levels)) / len(codes)
            spread = np.sqrt(market * (1 - market))
            means = [np.bincount(codes[buyers], w, len(levels)) / w.sum() for w in weights.values()]
        spread = np.where(spread > 1e-9 * np.abs(market), spread, np.inf)
        gaps = {
            k: np.atleast_1d((m - market) / spread) for k, m in zip(weights, means, strict=True)
        }
        tables.append(pl.DataFrame({"factor": column.name, "level": levels, **gaps}))
    return pl.concat(tables)
