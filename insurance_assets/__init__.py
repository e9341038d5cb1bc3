"""Insurance pricing as Dagster assets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from insurance_assets.book import Book
    from insurance_assets.defs.build import build_definitions
    from insurance_assets.defs.component import BookComponent
    from insurance_assets.store import Store
    from insurance_assets.tariff import Tariff

__all__ = ["Book", "BookComponent", "Store", "Tariff", "build_definitions"]

# Each is imported when first asked for: Dagster alone takes seconds, and most commands need none.
_MODULES = {
    "Book": "book",
    "BookComponent": "defs.component",
    "Store": "store",
    "Tariff": "tariff",
    "build_definitions": "defs.build",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
