"""Running stages in memory, without Dagster or a store, on small books written for a test."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from insurance_assets import graph
from insurance_assets.book import Book
from insurance_assets.pipeline.stage import Finding, Output, Stage
from insurance_assets.prepare.lazy import LazyTable

ROOT = Path(__file__).parents[1]
SMALL_BOOK = {
    "quotes": {
        "id": "quote_id",
        "exposure": "exposure",
        "bound": "bound",
        "date": "quote_date",
        "customer": "customer_id",
        "price": "premium",
    },
    "claims": {"id": "quote_id", "amount": "paid", "date": "reported"},
    "factors": {
        "region": "categorical",
        "age": "ordered",
        "value": {"kind": "linear", "transform": "log"},
    },
    "selection": {"instruments": ["loading"], "covariates": ["premium"]},
}


class Blocked(Exception):
    """A blocking check failed. The message is the check's."""


@dataclass
class MemoryInputs:
    book: Book
    as_of: date | None
    stage: Stage
    outputs: Mapping[str, Output]
    earlier: Mapping[str, Output]
    schemas: Mapping[str, Mapping] = field(default_factory=dict)

    def table(self, key, detail=None):
        assert key in self.stage.inputs, f"{self.stage.key} reads {key} without declaring it"
        assert not detail or detail in self.schemas.get(key, [detail]), f"{detail} has no schema"
        return self.outputs[key].details[detail] if detail else self.outputs[key].table

    def scan(self, key):
        return LazyTable(self.table(key))

    def headlines(self, key):
        assert key in self.stage.inputs, f"{self.stage.key} reads {key} without declaring it"
        return self.outputs[key].headlines

    def reference(self, key, detail=None):
        if key not in self.earlier:
            return None
        return self.earlier[key].details.get(detail) if detail else self.earlier[key].table


def run_stages(book, *modules, as_of=None, reference=None, supplied=None) -> dict[str, Output]:
    """Run the data stages, the modules' and those they need, held to schemas and blocking checks.

    `reference` is the result of an earlier call. `supplied` maps keys to upstream frames, or to
    outputs that stand in for their stages.
    """
    outputs = {k: v if isinstance(v, Output) else Output(v) for k, v in (supplied or {}).items()}
    known = {s.key: s for s in graph.stages(book)}
    asked = {s.key: s for m in [*graph.DATA, *modules] for s in m.stages(book)}
    known, needed, keys = known | asked, set(), list(asked)
    while keys:
        if (key := keys.pop()) in known and key not in outputs and key not in needed:
            needed.add(key)
            keys += known[key].inputs
    pending = [stage for stage in known.values() if stage.key in needed]
    schemas = {key: stage.details for key, stage in known.items()}
    while pending:
        waiting = {stage.key for stage in pending}
        stage = next(stage for stage in pending if waiting.isdisjoint(stage.inputs))
        pending = [other for other in pending if other is not stage]
        output = stage.compute(MemoryInputs(book, as_of, stage, outputs, reference or {}, schemas))
        stage.schema.validate(output.table)
        for name in stage.details.keys() & output.details.keys():
            stage.details[name].validate(output.details[name])
        for result in output.findings:
            assert result.check in stage.checks, f"{result.check.name} is not declared"
            if result.check.blocking and not result.passed:
                raise Blocked(result.message)
        outputs[stage.key] = output
    return outputs


def computed(book, *keys, as_of=None) -> dict[str, Output]:
    """Just these assets and those that they need, unchecked: for the many runs of a study."""
    stages, outputs = {stage.key: stage for stage in graph.stages(book)}, {}

    def compute(key):
        if key in stages and key not in outputs:
            for earlier in stages[key].inputs:
                compute(earlier)
            outputs[key] = stages[key].compute(MemoryInputs(book, as_of, stages[key], outputs, {}))

    for key in keys:
        compute(key)
    return outputs


def finding(output: Output, name: str) -> Finding:
    return next(result for result in output.findings if result.check.name == name)


def write_book(folder: Path, quote_rows, claim_rows=None, /, **sections) -> Book:
    """Write frames (or text) as CSV files, and a book of these sections that points at them."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = {"name": "test", **sections}
    for source, rows in (("quotes", quote_rows), ("claims", claim_rows)):
        if rows is not None:
            text = rows if isinstance(rows, str | bytes) else rows.write_csv()
            (folder / f"{source}.csv").write_bytes(text.encode() if isinstance(text, str) else text)
            settings[source] = {"path": f"{source}.csv", **settings.get(source, {})}
    lines = [f"{key} = {_toml(value)}\n" for key, value in settings.items() if value is not None]
    (folder / "book.toml").write_text("".join(lines), "utf-8")
    return Book.load(folder)


def _toml(value) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_toml(key)} = {_toml(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return str(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


def small_market(n: int = 2000, seed: int = 0) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Quotes and claims for SMALL_BOOK. Half bind; the north and the young claim more."""
    rng = np.random.default_rng(seed)
    region = rng.choice(["North", "South", "East", "Côte"], n, p=[0.2, 0.4, 0.25, 0.15])
    age, loading = rng.integers(18, 80, n), rng.normal(0, 1, n).round(2)
    bound = loading + rng.normal(0, 1, n) < 0
    exposure = np.where(bound, rng.uniform(0.1, 1, n).round(4), 0)
    days = [date(2023, 1, 1) + timedelta(int(d)) for d in rng.integers(0, 730, n)]
    quotes = pl.DataFrame(
        {
            "quote_id": [f"{i:06d}" for i in range(n)],
            "customer_id": [f"C{c}" for c in rng.integers(0, n, n)],
            "quote_date": days,
            "bound": bound,
            "exposure": exposure,
            "premium": (500 * np.exp(0.1 * loading + rng.normal(0, 0.5, n))).round(2),
            "loading": loading,
            "region": region,
            "age": age,
            "value": rng.lognormal(9.3, 0.6, n).round(2),
        }
    )
    rate = 0.4 * np.where(region == "North", 1.5, 1) * np.where(age < 30, 1.6, 1)
    rows = np.repeat(np.arange(n), rng.poisson(rate * exposure))
    delays = (rng.random(len(rows)) * exposure[rows] * 365).astype(int)
    claims = pl.DataFrame(
        {
            "quote_id": quotes["quote_id"].gather(rows),
            "reported": [days[i] + timedelta(int(d)) for i, d in zip(rows, delays, strict=True)],
            "paid": (rng.gamma(2, 1200, len(rows)) + 1).round(2),
        }
    )
    return quotes, claims
