"""Which perils a draft models, and what it calls them."""

import keyword
import re
from typing import TypeVar

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.plan import Plan

_FEWEST_CLAIMS = 200  # a peril with fewer cannot carry models of its own

_Peril = TypeVar("_Peril")


def grouped(sizes: dict[_Peril, float]) -> list[list[_Peril]]:
    """Each peril alone, largest first, but for the thinnest, which are put together."""
    order = sorted(sizes, key=lambda peril: -sizes[peril])
    thin: list[_Peril] = []
    while order and (
        sizes[order[-1]] < _FEWEST_CLAIMS
        or (thin and sum(map(sizes.__getitem__, thin)) < _FEWEST_CLAIMS)
    ):
        thin.insert(0, order.pop())
    return [[peril] for peril in order] + [thin] * bool(thin)


def peril_name(text: str, plan: Plan) -> str:
    """A name that can go into asset keys, and that no other peril has."""
    name = re.sub("[^a-z0-9]+", "_", names.plain(text)).strip("_")[:40]
    if not name[:1].isalpha() or keyword.iskeyword(name):
        name = f"peril_{name}".rstrip("_")
    while name in plan.perils:
        name += "_2"
    return name
