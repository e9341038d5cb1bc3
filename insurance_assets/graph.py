"""A book's stages. To add one, write its module and name it here, after its inputs."""

from collections.abc import Iterable
from dataclasses import replace
from types import ModuleType

from insurance_assets.book import Book
from insurance_assets.pipeline.stage import Stage
from insurance_assets.report import pack
from insurance_assets.stages.data import (
    experience,
    factor_levels,
    hindsight,
    ledger,
    reconciliation,
    rejected_rows,
    sources,
)
from insurance_assets.stages.models import (
    challenger,
    development,
    dispersion,
    elastic_net,
    factor_tests,
    frame,
    relativities,
    shapes,
    tariff,
    trend,
    validation,
)
from insurance_assets.stages.results import (
    cost_bridge,
    dislocation,
    large_losses,
    model_change,
    monitoring,
    prices,
    scenarios,
    total_validation,
)
from insurance_assets.stages.selection import (
    market_means,
    price_effects,
    propensity,
    selection_test,
    sensitivity,
)

DATA = (
    sources,
    rejected_rows,
    ledger,
    factor_levels,
    experience,
    reconciliation,
    hindsight,
    development,
)
SELECTION = propensity, selection_test, market_means, sensitivity, price_effects
MODELS = (
    trend,
    frame,
    elastic_net,
    tariff,
    relativities,
    factor_tests,
    dispersion,
    shapes,
    challenger,
    validation,
)
RESULTS = (
    total_validation,
    large_losses,
    prices,
    cost_bridge,
    dislocation,
    scenarios,
    monitoring,
    model_change,
)


def stages(book: Book) -> list[Stage]:
    """Every stage that applies to a book, each after its inputs. The pack reports on them all."""
    upstream = [
        *(replace(stage, group="data") for stage in _of(DATA, book)),
        *(replace(stage, group="selection") for stage in _of(SELECTION, book)),
        *_of(MODELS, book),
        *_of(RESULTS, book),
    ]
    return [*upstream, pack.stage(book, upstream)]


def _of(modules: Iterable[ModuleType], book: Book) -> list[Stage]:
    return [stage for module in modules for stage in module.stages(book)]
