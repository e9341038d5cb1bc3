"""A stored run's tariff."""

from collections.abc import Mapping
from typing import Protocol

import polars as pl

from insurance_assets.ingest.parsing.words import missing_spellings
from insurance_assets.ingest.roles import column_kinds
from insurance_assets.store import Manifest, Run
from insurance_assets.store.settings import stored_book
from insurance_assets.tariff.layout import Layout
from insurance_assets.tariff.model import FILE_NAME, Tariff
from insurance_assets.tariff.parts import Formula, Model, Peril
from insurance_assets.tariff.percentile import from_values
from insurance_assets.tariff.tables import Rating


class Upstream(Protocol):
    """The inputs of a stage that depends on `prices`."""

    @property
    def manifests(self) -> Mapping[str, Manifest]: ...

    def read(self, path: str) -> bytes: ...


def read_tariff(source: Run | Upstream) -> Tariff:
    """The tariff that `prices` was made with, from a run or from a stage's inputs."""
    if not isinstance(source, Run):
        return Tariff.from_json(source.read(source.manifests["prices"].files[FILE_NAME]))
    if path := source.manifest("prices").files.get(FILE_NAME):
        return Tariff.from_json(source.store.files.read(path))
    return _from_tables(source)


def _from_tables(run: Run) -> Tariff:
    """The first release stored no `tariff.json`, and priced from these tables."""
    book = stored_book(run.start.settings)
    layout = Layout.of(book, run.table("factor_levels"), run.table("factor_levels", "members"))

    def rating(base: float, key: str, column: str) -> Rating:
        cells = run.table(key).select("level", "kind", table="factor", value=pl.col(column))
        return layout.rating(base, cells)

    models = {}
    for row in run.table("prices", "base_rates").iter_rows(named=True):
        response, loading, power = row["response"], row["large_loss_loading"], row["power"]
        dispersion = row["base_dispersion"] * loading ** (2 - power)
        models[response] = Model(
            mean=rating(row["base_rate"], f"{response}/relativities", "tariff"),
            dispersion=rating(dispersion, f"{response}/dispersion", "fitted"),
            power=power,
            large_loss_loading=loading,
        )
    perils = (Peril(models=models),)
    curve = run.table("prices", "curve").to_series() if perils[0].cost_from else None
    return Tariff(
        book=book.name,
        header=tuple(column_kinds(book, "quotes")),
        blanks=tuple(missing_spellings(book.quotes, label=True)),
        factors=layout.factors,
        perils=perils,
        premium=Formula(risk_loading=run.headlines("prices")["risk_loading"]),
        percentile=None if curve is None else from_values(perils, curve),
    )
