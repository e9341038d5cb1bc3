"""The search on simulated books: python -m benchmarks.accuracy.simulated. It prints Markdown."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from benchmarks.accuracy.worlds import Policies, motor, tangled, territories
from benchmarks.calibration.harness import Trial, repeat, table
from insurance_assets.stats import ElasticNetGLM
from insurance_assets.stats.design.bands import Spread, band_of, choose_edges

_NEW_RISKS = 10_000
_BANDS, _EACH_VALUE_UP_TO = 10, 12
_COSTS = {"family": "tweedie", "power": 1.5}

World = Callable[[np.random.Generator, int], Policies]
_planted, _costs = partial(motor, planted=0.5), partial(motor, costs=True)


def _searched(book: Policies, rows: slice = slice(None), **family: Any) -> ElasticNetGLM:
    """A policy stays in its fold as the book grows, as it does in a book's own runs."""
    model = ElasticNetGLM(
        ordered=book.ordered, steps="fine", tables=6, cv=_folds(book, rows), **family
    )
    return model.fit(book.factors[rows], book.total[rows], book.exposure[rows])


def _on_bands(
    book: Policies, new: Policies, rows: slice = slice(None), **family: Any
) -> np.ndarray:
    """What the elastic net on a book's default bands charges the new risks."""
    own, others = book.factors[rows], new.factors
    for name in book.ordered:
        spread = Spread.of(own[name].to_numpy(), book.exposure[rows])
        edges = choose_edges(spread, _BANDS, _EACH_VALUE_UP_TO)
        own, others = (
            frame.with_columns(pl.Series(name, band_of(frame[name].to_numpy(), edges)))
            for frame in (own, others)
        )
    model = ElasticNetGLM(ordered=book.ordered, cv=_folds(book, rows), **family)
    return model.fit(own, book.total[rows], book.exposure[rows]).predict(others)


def _folds(book: Policies, rows: slice) -> list[tuple[np.ndarray, np.ndarray]]:
    folds = np.arange(len(book.total))[rows] % 5
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]


def tables(rng: np.random.Generator, world: World, n: int) -> dict:
    """Which tables are found, and how much of the true rates' gain over a flat one is had."""
    book, new = world(rng, n), world(rng, _NEW_RISKS)
    family = _COSTS if world is _costs else {}
    model, true = _searched(book, **family), {("age", "body")} if world is _planted else set()
    flat = special.kl_div(new.rate, new.rate.mean()).sum()
    fine, bands = (
        1 - special.kl_div(new.rate, rate).sum() / flat
        for rate in (model.predict(new.factors), _on_bands(book, new, **family))
    )
    return {
        "A false table": bool(model.tables_.keys() - true),
        "The planted one": [pair in model.tables_ for pair in true],
        "Gain, searched": fine,
        "Gain, bands": bands,
        "Difference": fine - bands,
    }


def stability(rng: np.random.Generator, world: World, n: int) -> dict:
    """How far new risks' prices move when a book of n policies gains 5% more."""
    book, new = world(rng, int(1.05 * n)), world(rng, _NEW_RISKS)
    before, after = _searched(book, slice(n)), _searched(book)
    moves = np.abs(after.predict(new.factors) / before.predict(new.factors) - 1)
    return {
        "Mean move": moves.mean(),
        "Moves over 5%": np.mean(moves > 0.05),
        "Tables change": before.tables_.keys() != after.tables_.keys(),
        "Mean move, bands": np.abs(
            _on_bands(book, new) / _on_bands(book, new, slice(n)) - 1
        ).mean(),
    }


def intervals(
    rng: np.random.Generator, shape: str, place: Any, n: int = 30_000, *, costs: bool = False
) -> dict:
    """Whether each of 400 postcodes' 95% interval holds its true relativity."""
    book, effects = territories(rng, shape, 400, n, costs=costs)
    columns = ["postcode", "body", *([place] if isinstance(place, str) else place or ())]
    model = ElasticNetGLM(credibility={"postcode": place}, **_COSTS if costs else {})
    levels = model.fit(book.factors[columns], book.total, book.exposure).credibility_["postcode"]
    truth = np.exp(effects[levels["level"].cast(int).to_numpy()])
    return {
        "Covered": (levels["lower"].to_numpy() <= truth) & (truth <= levels["upper"].to_numpy())
    }


STUDIES: dict[str, dict[str, Trial]] = {
    "tables": {
        "2,000 policies": partial(tables, n=2_000, world=motor),
        "8,000 policies": partial(tables, n=8_000, world=motor),
        "40,000 policies": partial(tables, n=40_000, world=motor),
        "60,000, tangled": partial(tables, n=60_000, world=tangled),
        "20,000 policies' costs": partial(tables, n=20_000, world=_costs),
        "40,000, with an interaction": partial(tables, n=40_000, world=_planted),
    },
    "stability": {
        "8,000 policies": partial(stability, n=8_000, world=motor),
        "40,000, with an interaction": partial(stability, n=40_000, world=_planted),
    },
    "intervals": {
        "Independent": partial(intervals, shape="independent", place=None),
        "Independent, 8,000 policies": partial(intervals, shape="independent", place=None, n=8_000),
        "Independent, costs": partial(intervals, shape="independent", place=None, costs=True),
        "Skewed": partial(intervals, shape="skewed", place=None),
        "Within districts": partial(intervals, shape="district", place="district"),
        "Smooth over the map": partial(intervals, shape="smooth", place=("x", "y")),
        "A city with a sharp edge": partial(intervals, shape="city", place=("x", "y")),
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--repetitions", type=int, default=20)
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")
    for study in options.studies or STUDIES:
        worlds = STUDIES[study].items()
        results = {name: repeat(name, trial, options.repetitions) for name, trial in worlds}
        print(f"### {study.title()}\n\n{table(results)}\n", flush=True)


if __name__ == "__main__":
    main()
