"""The buying index and θ as points for each level, so that a tariff can say what buyers cost."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline import columns as col
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.terms import MISSING, Factor, Feature, Number, paired
from insurance_assets.stats.sample_selection.buying import Buying

SCHEMA = pa.DataFrameSchema(
    {
        "table": col.text("A factor, a pair of them, or the intercept."),
        "level": col.text("Its level or cell; empty for a slope."),
        "kind": col.text("How the points apply.", "intercept", "level", "slope", "cell"),
        "index": col.number("Points towards the buying index; for a slope, for each unit."),
        r"^theta(\..+)?$": pa.Column(
            pl.Float64, regex=True, nullable=True, description="Points towards cost's theta."
        ),
    }
)

_INTERCEPT = ("intercept", "", "intercept")


def buying_points(
    buying: Buying, factor: str | None, thetas: Mapping[str, Vector | None]
) -> pl.DataFrame:
    """Lay out the probit, with instruments, controls and time at their means over episodes.

    `thetas` has, for each column to add, its mean θ and then that of each level of `factor`.
    """
    points = _index_points(buying)
    table = pl.DataFrame(
        [(*key, value) for key, value in points.items()],
        {"table": pl.String, "level": pl.String, "kind": pl.String, "index": pl.Float64},
        orient="row",
    )
    own = np.array([(name, kind) == (factor, "level") for name, _, kind in points])
    for name, theta in thetas.items():
        column = np.full(table.height, np.nan)
        if theta is not None:
            column = np.append(theta[0], np.zeros(table.height - 1))
            column[own] = theta[1:] - theta[0] if own.any() else 0
        table = table.with_columns(pl.Series(name, column, nan_to_null=True))
    return table


def _index_points(buying: Buying) -> dict[tuple[str, str, str], float]:
    terms, coef, rows = buying.terms, buying.first.coef, buying.decisions.rows
    rated = {f.name for f in buying.log.terms.features if not f.control}
    means = buying.design(rows).rmatvec(np.full(len(rows), 1 / len(rows)))
    points: dict[tuple[str, str, str], float] = defaultdict(float, {_INTERCEPT: coef[0]})

    def add(feature: Feature, own: Vector) -> None:
        if feature.name not in rated:
            points[_INTERCEPT] += float(means[terms.by_factor[feature.name]][: len(own)] @ own)
        elif isinstance(feature, Number):
            slope = own[0] / feature.scale
            points[_INTERCEPT] -= slope * feature.centre
            points[feature.name, "", "slope"] += slope
            if feature.has_missing:
                points[feature.name, MISSING, "level"] += own[1] + slope * feature.centre
        else:
            for level, value in zip(feature.levels, feature.contrast(False) @ own, strict=True):
                points[feature.name, level, "level"] += value

    for feature in terms.features:
        add(feature, coef[terms.by_factor[feature.name]])
    for pair in terms.interactions:
        a, b = map(terms.feature, pair)
        assert isinstance(a, Factor)
        cells = coef[terms.by_factor[paired(*pair)]]
        if not len(cells):
            continue
        cells = cells.reshape(len(a.others), -1)
        if b.name not in rated:
            add(a, cells @ means[terms.by_factor[b.name]][: cells.shape[1]])
        elif a.name not in rated:
            add(b, means[terms.by_factor[a.name]] @ cells)
        else:
            assert isinstance(b, Factor)
            for (i, k), value in np.ndenumerate(a.contrast(False) @ cells @ b.contrast(False).T):
                points[paired(*pair), paired(a.levels[i], b.levels[k]), "cell"] = value
    return points
