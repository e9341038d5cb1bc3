"""A run as the pack reads it. Asking for a table that the run lacks gives nothing, not an error."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import polars as pl

from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.pipeline.keys import looked_up
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.stored import read_tariff

Row = dict[str, Any]


class Results:
    """The upstream assets of the pack, and the models that made them.

    Parameters
    ----------
    inputs
        The inputs of the pack's stage.

    Attributes
    ----------
    models
        Every model of the book.
    priced
        The models that make the price: each peril's pure premium if it has one, else the rest.
    shown
        The models that the pack draws: all of them, but with perils only those that are priced.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.book, self.manifests = inputs, inputs.book, inputs.manifests
        self.models: list[ModelSpec] = list(specs(self.book))
        direct = {model.peril for model in self.models if model.response == "pure_premium"}
        self.priced = [
            m for m in self.models if m.response == "pure_premium" or m.peril not in direct
        ]
        self.shown = self.priced if self.book.perils else self.models

    def has(self, key: str, detail: str | None = None) -> bool:
        """Whether the run made this asset, or this detail of it."""
        return key in self.manifests and (not detail or detail in self.manifests[key].details)

    def table(self, key: str, detail: str | None = None) -> pl.DataFrame:
        """A table that the run is known to have."""
        return self.inputs.table(key, detail)

    def scan(self, key: str) -> LazyTable:
        """The same, for a table with a row for every quote."""
        return self.inputs.scan(key)

    def rows(self, key: str, detail: str | None = None, /, **equal: Any) -> list[Row]:
        """The rows that have these values; none if the run does not have the table."""
        if not self.has(key, detail):
            return []
        wanted = (pl.col(name).eq_missing(value) for name, value in equal.items())
        return self.table(key, detail).filter(True, *wanted).to_dicts()

    def rows_of(self, model: ModelSpec, key: str, detail: str | None = None) -> list[Row]:
        """One model's rows, in a table that has every model's."""
        rows = self.rows(key, detail, response=model.response)
        return [row for row in rows if row.get("peril") == model.peril]

    def headlines(self, key: str) -> Mapping[str, Any]:
        """An asset's headline figures; none if the run does not have it."""
        return self.manifests[key].headlines if key in self.manifests else {}

    def holdout(self, model: ModelSpec) -> Row | None:
        """How a model's tariff did on the hold-out, if it was tested."""
        return next(iter(self.rows(model.asset("validation"), model="tariff")), None)

    @property
    def measure(self) -> str:
        """What the price is a figure of: pure premium, unless the models cannot give a cost."""
        responses = self.book.responses
        return responses[0].replace("_", " ") if len(responses) == 1 else "pure premium"

    @cached_property
    def tariff(self) -> Tariff | None:
        """What `prices` was made with; None for a book without claims."""
        return read_tariff(self.inputs) if self.has("prices") else None

    @cached_property
    def caps(self) -> dict[str | None, float]:
        """The cap on a claim, for each peril that has one."""
        figures = (
            (*name.partition("."), value) for name, value in self.headlines("ledger").items()
        )
        return {peril or None: cap for name, _, peril, cap in figures if name == "large_loss_cap"}

    @cached_property
    def method(self) -> str:
        """The selection correction that the fits used."""
        return next((row["method"] for row in self.rows("selection_test")), "none")

    @cached_property
    def costs(self) -> dict[str | None, float]:
        """The recorded cost of each peril, and under None of the book. Counts, if it has none."""
        measures = ("claim_amount", "claim_excess") if self.book.has_amounts else ("claim_count",)
        experience = self.scan("experience")
        suffixes = {None: ""} | {peril: f".{peril}" for peril in self.book.perils}
        return {
            peril: sum(float(experience[f"{name}{suffix}"].sum()) for name in measures)
            for peril, suffix in suffixes.items()
        }

    @cached_property
    def mean_costs(self) -> tuple[float, float] | None:
        """The priced measure's mean among buyers, and in the market; None if it is not known."""
        totals = []
        for estimator in ("naive", self.headlines("market_means").get("estimator")):
            by_peril: dict[str | None, float] = {}
            for model in self.priced:  # a peril's models multiply, and perils add
                means = {r["estimator"]: r["estimate"] for r in self.rows_of(model, "market_means")}
                if not means.get(estimator):
                    return None
                by_peril[model.peril] = by_peril.get(model.peril, 1) * means[estimator]
            totals.append(sum(by_peril.values()))
        return (totals[0], totals[1]) if self.priced else None

    @cached_property
    def two_costs(self) -> dict[str, float]:
        """The mean annual cost of the policies sold on each basis, if the tariff has both."""
        if not self.tariff or "buyers_pure_premium" not in self.tariff.figures:
            return {}
        quotes = self.scan("experience")
        columns = {"market": "pure_premium", "buyers": "buyers_pure_premium"}
        sold = quotes["row"].filter(quotes["bound"])
        prices = looked_up(self.scan("prices"), sold, *columns.values())
        return {basis: float(prices[name].to_numpy().mean()) for basis, name in columns.items()}

    def share(self, peril: str | None) -> float:
        """A peril's share of the book's cost."""
        return self.costs[peril] / self.costs[None] if self.costs[None] else 1.0

    def model_of(self, key: str) -> ModelSpec | None:
        """The model that an asset belongs to, if any."""
        return next((m for m in self.models if key.startswith(f"{m.key}/")), None)
