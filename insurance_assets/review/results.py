"""One side of a comparison: a finished run, or the one that is under way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from insurance_assets.book import Book
from insurance_assets.store import Run, Start
from insurance_assets.store.settings import stored_book
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.stored import read_tariff


@dataclass(frozen=True)
class Results:
    """`table` takes an asset's key and, for a detail table, its name."""

    start: Start
    table: Callable[..., Any]
    read_tariff: Callable[[], Tariff]

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(run.start, run.table, lambda: read_tariff(run))

    @cached_property
    def tariff(self) -> Tariff:
        return self.read_tariff()

    @cached_property
    def book(self) -> Book:
        return stored_book(self.start.settings)
