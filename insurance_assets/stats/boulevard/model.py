"""Boulevard: an additive model boosted by averaging random trees, with intervals for its shapes.

Each round fits a tree for each factor to the residual of the others, centres it and averages it
in. The limit is the likelihood penalised by P = H⁻¹ − diag(c), which is solved directly, with
covariance (G + P)⁻¹Ω(G + P)⁻¹ and an allowance for smoothing bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Matrix, Vector, sum_by
from insurance_assets.stats.boulevard.binned import Component, Pair, pair, single
from insurance_assets.stats.boulevard.boosting import boost
from insurance_assets.stats.boulevard.leaves import Cuts
from insurance_assets.stats.boulevard.smoothed import Smoothed
from insurance_assets.stats.boulevard.smoothing import Block, choose_smoothing, joint_penalty
from insurance_assets.stats.design.terms import Columns, Factor, Terms
from insurance_assets.stats.glm.sample import Linearised, Sample
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.glm.solver import Penalty, minimise
from insurance_assets.stats.threads import fold_threads

# A tree holds a bin to its neighbours in proportion to its weight, so a near-empty bin would go
# wherever its few rows sent it. It counts as this share of the average bin instead.
_THINNEST = 0.1
_BAND_DRAWS = 4_000  # puts the band's multiplier within about 1% of its limit
# Centring leaves one eigenvalue at rounding error, whose root would show in the eighth digit.
_NULL_EIGENVALUE = 1e-12
_PILOT_TOLERANCE = 1e-7  # the pilot gives only weights, and a start for the fit


@dataclass(frozen=True)
class Shape:
    """A component's effects, centred by exposure."""

    component: Component
    effect: Vector
    covariance: Matrix
    cut_probability: float
    edf: float
    p_value: float

    @property
    def std_error(self) -> Vector:
        return np.sqrt(np.maximum(np.diagonal(self.covariance), 0))

    def band_multiplier(self, confidence: float) -> float:
        """The number of standard errors within which every bin lies at once."""
        scale = np.where(self.std_error > 0, self.std_error, 1)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.where(values > _NULL_EIGENVALUE, values, 0))) @ vectors.T
        draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(scale))) @ root
        widest = np.quantile(np.abs(draws).max(axis=1), confidence)
        return float(max(widest, critical_value(confidence)))

    def table(self, confidence: float) -> pl.DataFrame:
        margin = critical_value(confidence) * self.std_error
        band = self.band_multiplier(confidence) * self.std_error
        return pl.DataFrame(
            {
                "factor": self.component.name,
                "level": self.component.levels,
                "kind": "ordered" if isinstance(self.component.trees, Cuts) else "categorical",
                "effect": self.effect,
                "std_error": self.std_error,
                "lower": self.effect - margin,
                "upper": self.effect + margin,
                "band_lower": self.effect - band,
                "band_upper": self.effect + band,
                "exposure": self.component.exposure,
            }
        )


@dataclass(frozen=True)
class Boulevard:
    intercept: float
    shapes: dict[str, Shape]
    terms: Terms
    covariance: Matrix
    dispersion: float

    def significance(self) -> pl.DataFrame:
        rows = [(name, s.p_value, s.edf, s.cut_probability) for name, s in self.shapes.items()]
        names = ["factor", "p_value", "edf", "cut_probability"]
        return pl.DataFrame(rows, schema=names, orient="row").fill_nan(None)

    def predictor(self, columns: Columns, rows: int) -> Vector:
        """On the link's scale. A bin without data adds the average effect, zero."""
        eta = np.full(rows, self.intercept)
        for shape in self.shapes.values():
            eta += np.append(shape.effect, 0.0)[shape.component.codes(columns)]
        return eta

    def predictor_variance(self, columns: Columns, rows: int) -> Vector:
        codes = {name: np.maximum(s.component.codes(columns), 0) for name, s in self.shapes.items()}
        return self.terms.design(codes, rows).quadratic(self.covariance)


def fit_boulevard(
    sample: Sample,
    pairs: Sequence[tuple[str, str]] = (),
    *,
    cut_probability: float | None = None,
    rounds: int | None = None,
    seed: int | None = 0,
) -> Boulevard:
    """The sample's features are factors of bins. With `rounds`, boost; else take the limit."""
    if sample.link == "log" and not sample.y.any():
        raise DataError("There are no claims at all, so there is nothing to model.")
    factors = [f for f in sample.terms.features if isinstance(f, Factor)]
    mains = {f.name: single(f, sample.columns[f.name], sample.fit_weight) for f in factors}
    joint = [pair(mains[a], mains[b], sample.columns, sample.fit_weight) for a, b in pairs]
    components = [*mains.values(), *(p.component for p in joint)]
    sample = replace(
        sample,
        terms=Terms(tuple(Factor(c.name, c.levels) for c in components), limit=sample.terms.limit),
        columns={c.name: c.codes(sample.columns) for c in components},
    )
    objective = sample.objective(sample.design)

    # A pilot fit with broad leaves gives the bins' working weights, and the data to choose q.
    coef = objective.first_guess()
    blocks = _blocks(components, sample.linearise(sample.design, coef))
    coef = minimise(
        objective, Penalty(quadratic=joint_penalty(blocks)), coef, _PILOT_TOLERANCE
    ).coef
    at = sample.linearise(sample.design, coef)
    blocks = _blocks(components, at)
    if cut_probability is not None:
        blocks = [replace(block, q=cut_probability) for block in blocks]
    else:
        blocks = choose_smoothing(blocks, at, coef)
    penalty = joint_penalty(blocks)
    if rounds is None:
        coef = minimise(objective, Penalty(quadratic=penalty), coef).coef
    else:
        coef = boost(objective, blocks, rounds, seed)

    fit = Smoothed.of(sample, coef, penalty)
    at, covariance = fit.at, fit.covariance
    edf = np.einsum("ij,ij->i", fit.bread, at.gram)
    maps = _effect_maps(components, joint, blocks, len(coef))

    def shape_of(component: Component, block: Block) -> Shape:
        to_effect = maps[component.name]
        p_value = fit.test_flatness(block, to_effect)
        spread = to_effect @ covariance @ to_effect.T
        own_edf = float(edf[block.positions].sum())
        return Shape(component, to_effect @ coef, spread, block.q, own_edf, p_value)

    with fold_threads(len(sample), len(coef)) as pool:
        each = pool.map(shape_of, components, blocks)
        shapes = {s.component.name: s for s in progress(each, "shape", len(blocks))}
    intercept = np.average(sample.design.matvec(coef), weights=sample.fit_weight)
    residual_df = max(len(sample) - edf.sum(), 1)
    dispersion = np.sum(at.score**2 / at.weight) / sample.correction.weight.mean() / residual_df
    return Boulevard(float(intercept), shapes, sample.terms, covariance, float(dispersion))


def _blocks(components: list[Component], at: Linearised) -> list[Block]:
    columns, places = at.sample.columns, at.sample.terms.by_factor
    weights = [sum_by(columns[c.name], at.weight) for c in components]
    return [
        Block(c.trees, places[c.name], np.maximum(own, _THINNEST * own.mean()), c.trees.coarse)
        for c, own in zip(components, weights, strict=True)
    ]


def _effect_maps(
    components: list[Component], pairs: list[Pair], blocks: list[Block], width: int
) -> dict[str, Matrix]:
    """From coefficients to centred effects. What is additive in a pair goes to its two factors."""
    maps = {}
    for c, block in zip(components, blocks, strict=True):
        maps[c.name] = np.zeros((len(c.levels), width))
        maps[c.name][np.arange(1, len(c.levels)), block.positions] = 1
    for p in pairs:
        name, (a, b) = p.component.name, p.component.factors
        to_first, to_second, rest = p.additive_part()
        maps[a] += to_first @ maps[name]
        maps[b] += to_second @ maps[name]
        maps[name] = rest @ maps[name]
    return {c.name: c.centring() @ maps[c.name] for c in components}
