"""A book's stages. To add one, write its module and name it here, after its inputs."""

from insurance_assets.book import Book
from insurance_assets.pipeline.stage import Stage
from insurance_assets.report import pack
from insurance_assets.stages.data import (
    experience,
    factor_levels,
    reconciliation,
    rejected_rows,
    sources,
)
from insurance_assets.stages.models import (
    dispersion,
    elastic_net,
    factor_tests,
    relativities,
    shapes,
    validation,
)
from insurance_assets.stages.results import model_change, prices
from insurance_assets.stages.selection import (
    market_means,
    price_effects,
    propensity,
    selection_test,
    sensitivity,
)

INGESTION = sources, rejected_rows, factor_levels, experience, reconciliation
SELECTION = propensity, selection_test, market_means, sensitivity, price_effects
MODELS = elastic_net, relativities, factor_tests, dispersion, shapes
RESULTS = validation, prices, model_change


def stages(book: Book) -> list[Stage]:
    """Every stage that applies to a book, each after its inputs. The pack reports on them all."""
    modules = *INGESTION, *SELECTION, *MODELS, *RESULTS
    upstream = [stage for module in modules for stage in module.stages(book)]
    return [*upstream, pack.stage(book, upstream)]
