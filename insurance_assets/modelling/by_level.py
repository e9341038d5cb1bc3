"""Results for terms, laid out as tables with a row for every level, base levels included."""

from dataclasses import dataclass

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.pipeline import columns as col
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, Number, Terms, paired
from insurance_assets.stats.glm.estimate import Estimate, Inference

TERM_COLUMNS: dict[str, pa.Column] = {
    "factor": col.text("The rating factor, or a pair of them"),
    "level": col.text("The level; for a linear factor, the step that its slope is for"),
}
STATUSES = ("base", "estimated", "not_estimable", "aliased")
SLOPES = pa.DataFrameSchema(TERM_COLUMNS, strict=True)
LEVEL_COLUMNS: dict[str, pa.Column] = {
    **TERM_COLUMNS,
    "kind": col.text(
        "A level, a linear factor's slope, or a pair's cell", "level", "slope", "cell"
    ),
    "control": col.flag("Fitted, but left out of prices"),
    "status": col.text("Whether the data gives an estimate", *STATUSES),
    "relativity": col.amount("The estimate, against the base level", nullable=True),
    "lower": col.amount("Lower end of the 95% interval", nullable=True),
    "upper": col.amount(
        "Upper end of the 95% interval; one-sided where there is no estimate", nullable=True
    ),
    "std_error": col.amount("Of the log relativity", nullable=True),
    "p_value": col.probability("For no difference from the base level", nullable=True),
}


def ratio(log_value: Vector) -> Vector:
    """exp, kept finite: a level with almost no data has an interval beyond any float."""
    return np.exp(np.clip(log_value, -700, 700))


def slope_labels(levels: pl.DataFrame) -> pl.DataFrame:
    """The step that each linear factor's relativity is for. `levels` is `factor_levels`."""
    rows = levels.filter(kind="linear").unique("factor", keep="first", maintain_order=True)
    steps = [
        (factor, _step(*scale)) for factor, *scale in rows["factor", "transform", "unit"].rows()
    ]
    return pl.DataFrame(steps, col.dtypes(SLOPES), orient="row")


def _step(transform: str | None, unit: float) -> str:
    if transform:
        return f"per unit of {transform}"
    return f"per {unit:,.0f}" if unit >= 1 else f"per {unit:g}"


def term_labels(terms: Terms, slopes: pl.DataFrame) -> pl.DataFrame:
    """`factor` and `level` for each term."""
    steps = dict(slopes.rows())
    labels = [steps[t.factor] if t.kind == "slope" else t.level for t in terms]
    return pl.DataFrame({"factor": [t.factor for t in terms], "level": labels})


@dataclass(frozen=True)
class ByLevel:
    """`positions` has each row's term, and −1 for a base."""

    terms: Terms
    rows: pl.DataFrame
    positions: Index

    @classmethod
    def of(cls, terms: Terms, slopes: pl.DataFrame) -> "ByLevel":
        steps = dict(slopes.rows())
        rows: list[tuple[str, str, str, bool, int]] = []
        for f in terms.features:
            own = iter(terms.by_factor[f.name].tolist())
            if isinstance(f, Number):
                rows.append((f.name, steps[f.name], "slope", f.control, next(own)))
                rows += [(f.name, MISSING, "level", f.control, j) for j in own]
            else:
                for k, level in enumerate(f.levels):
                    rows.append(
                        (f.name, level, "level", f.control, -1 if k == f.base else next(own))
                    )
        for a, b in _pairs(terms):
            name = paired(a.name, b.name)
            own = iter(terms.by_factor[name].tolist())
            for i, first in enumerate(a.levels):
                for k, second in enumerate(b.levels):
                    j = -1 if i == a.base or k == b.base else next(own)
                    rows.append((name, paired(first, second), "cell", a.control or b.control, j))
        schema = {"factor": pl.String, "level": pl.String, "kind": pl.String, "control": pl.Boolean}
        frame = pl.DataFrame([row[:-1] for row in rows], schema=schema, orient="row")
        return cls(terms, frame, np.array([row[-1] for row in rows], int))

    @property
    def keys(self) -> pl.DataFrame:
        return self.rows.select(*TERM_COLUMNS)

    def spread(self, by_term: Vector, base: float = 0.0) -> Vector:
        return np.append(by_term, base)[self.positions]

    def table(
        self, estimate: Estimate, bounds: Vector | None = None, found: Inference | None = None
    ) -> pl.DataFrame:
        """LEVEL_COLUMNS. `bounds` are one-sided, for terms that have no estimate.

        `found` replaces the estimate's own intervals, as a bootstrap's do.
        """
        found = found or estimate.inference(0.95)
        upper = found.upper if bounds is None else np.fmin(found.upper, bounds)
        table = self.rows.with_columns(
            status=pl.Series(np.append(estimate.status, "base")[self.positions], dtype=pl.String),
            relativity=ratio(self.spread(found.coef)),
            lower=ratio(self.spread(found.lower)),
            upper=ratio(self.spread(upper)),
            std_error=self.spread(found.std_error, np.nan),
            p_value=self.spread(found.p_value, np.nan),
        )
        constant = (pl.len().over("factor") == 1) & (pl.col("kind") == "level")
        return table.with_columns(
            pl.when(~constant).then(pl.col("relativity", "lower", "upper")).name.keep(),
            status=pl.when(constant).then(pl.lit("aliased")).otherwise("status"),
        ).fill_nan(None)

    def totals(self, columns: Columns, values: Vector) -> Vector:
        """The sum of `values` over each row's risks."""
        parts = []
        for f in self.terms.features:
            if isinstance(f, Number):
                parts.append(np.bincount(np.isnan(columns[f.name]), values, 1 + f.has_missing))
            else:
                parts.append(np.bincount(columns[f.name], values, len(f.levels)))
        for a, b in _pairs(self.terms):
            cells = columns[a.name].astype(int) * len(b.levels) + columns[b.name]
            parts.append(np.bincount(cells, values, len(a.levels) * len(b.levels)))
        return np.concatenate(parts)


def _pairs(terms: Terms) -> list[tuple[Factor, Factor]]:
    factors = {f.name: f for f in terms.features if isinstance(f, Factor)}
    return [(factors[a], factors[b]) for a, b in terms.interactions]


def base_value(terms: Terms, columns: Columns, coef: Vector, weight: Vector) -> float:
    """exp(intercept), times the controls' average effect, since prices leave controls out."""
    design = terms.design(columns, len(weight))
    raw = terms.to_raw_units @ coef
    priced = np.linalg.solve(terms.to_raw_units, raw * terms.penalised).astype(float)
    total, without = weight @ np.exp(design.matvec(coef)), weight @ np.exp(design.matvec(priced))
    return float(total / without)
