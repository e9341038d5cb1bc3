"""What a model's columns mean: factors, numbers and interactions, and the design they give."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.matrix import Coded, Design

MISSING = "(missing)"
MAX_TERMS = 4_000  # a matrix of terms × terms is then 128 MB, and a fit holds several
MAX_BINS = 2 * MAX_TERMS  # so that a model at that limit has room to refine its bands

Columns = Mapping[str, NDArray[Any]]
"""For each feature's name, a factor's codes or a number's values (NaN where missing)."""


@dataclass(frozen=True)
class Factor:
    """A term for each level but the base. A `control` is never penalised."""

    name: str
    levels: tuple[str, ...]
    base: int = 0
    ordered: bool = False
    control: bool = False

    @property
    def others(self) -> list[int]:
        return [k for k in range(len(self.levels)) if k != self.base]

    def contrast(self, steps: bool) -> Matrix:
        """Levels × terms. With `steps`, an ordered level's term also covers all those beyond it.

        A step at zero then merges a band with its neighbour on the base's side.
        """
        full = np.eye(len(self.levels))
        ranked = len(self.levels) - (self.levels[-1] == MISSING)
        if steps and self.ordered and self.base < ranked:
            for k in range(ranked):
                full[slice(k, ranked) if k > self.base else slice(k + 1), k] = 1
        return full[:, self.others]


@dataclass(frozen=True)
class Number:
    """One slope, fitted on (x − centre)/scale, and a term for missing values if there are any."""

    name: str
    centre: float = 0.0
    scale: float = 1.0
    has_missing: bool = False
    control: bool = False

    @classmethod
    def fit(
        cls, name: str, values: Vector, weight: Vector | None = None, *, control: bool = False
    ) -> "Number":
        """Standardised by its weighted mean and standard deviation."""
        weight = np.ones(len(values)) if weight is None else weight
        missing = np.isnan(values)
        known = ~missing & (weight > 0)
        values, weight = values[known], weight[known]
        if not len(values) or values.min() == values.max():
            centre, scale = (values[0] if len(values) else 0.0), 1.0
        else:
            centre = np.average(values, weights=weight)
            scale = np.sqrt(np.average((values - centre) ** 2, weights=weight))
        return cls(name, float(centre), float(scale), bool(missing.any()), control)

    def standardise(self, values: Vector) -> Vector:
        return np.nan_to_num((values - self.centre) / self.scale, copy=False)


Feature = Factor | Number


@dataclass(frozen=True)
class Term:
    factor: str
    level: str
    kind: Literal["intercept", "level", "slope", "cell"]
    control: bool = False
    scale: float = 1.0

    @property
    def name(self) -> str:
        return f"{self.factor}[{self.level}]" if self.level else self.factor


def paired(first: str, second: str) -> str:
    """The name of an interaction, or of one of its cells."""
    return f"{first} × {second}"


@dataclass(frozen=True)
class Terms:
    """An intercept, each feature's terms, then each interaction's: `limit` at most."""

    features: tuple[Feature, ...]
    interactions: tuple[tuple[str, str], ...] = ()
    limit: int = field(default=MAX_TERMS, compare=False, repr=False)

    def __post_init__(self) -> None:
        sizes = {f.name: _width(f) for f in self.features}
        sizes |= {paired(a, b): sizes[a] * sizes[b] for a, b in self.interactions}
        if sum(sizes.values()) > self.limit:
            largest = max(sizes, key=sizes.__getitem__)
            raise DataError(
                f"The model has {sum(sizes.values()):,} terms and the limit is {self.limit:,}. "
                f"{largest!r} has {sizes[largest]:,} of them: group its levels or leave it out."
            )

    def __len__(self) -> int:
        return len(self.terms)

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def feature(self, name: str) -> Feature:
        return next(f for f in self.features if f.name == name)

    def without(self, names: Collection[str]) -> "Terms":
        """Less some features, and the interactions that they are in."""
        pairs = tuple(pair for pair in self.interactions if not set(pair) & set(names))
        features = tuple(f for f in self.features if f.name not in names)
        return replace(self, features=features, interactions=pairs)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        terms = [Term("intercept", "", "intercept", control=True)]
        for f in self.features:
            terms += _main_terms(f)
            if isinstance(f, Number) and f.has_missing:
                terms.append(Term(f.name, MISSING, "level", f.control))
        for a, b in self.interactions:
            control = self.feature(a).control or self.feature(b).control
            for s in _main_terms(self.feature(a)):
                for t in _main_terms(self.feature(b)):
                    level = paired(s.level, t.level) if s.level and t.level else s.level + t.level
                    terms.append(Term(paired(a, b), level, "cell", control, s.scale * t.scale))
        return tuple(terms)

    @cached_property
    def by_factor(self) -> dict[str, Index]:
        """The positions of each feature's and each interaction's terms."""
        names = [f.name for f in self.features] + [paired(*pair) for pair in self.interactions]
        owner = np.array([t.factor for t in self.terms[1:]], dtype=object)
        return {name: 1 + np.flatnonzero(owner == name) for name in names}

    @property
    def penalised(self) -> Mask:
        return np.array([not term.control for term in self.terms])

    def design(self, columns: Columns, rows: int, *, steps: bool = False) -> Design:
        blocks: list[Coded | Vector] = []
        for f in self.features:
            if isinstance(f, Factor):
                blocks.append(Coded(columns[f.name], f.contrast(steps)))
                continue
            blocks.append(f.standardise(columns[f.name]))
            if f.has_missing:
                blocks.append(Coded(np.isnan(columns[f.name]).view(np.uint8), np.eye(2)[:, 1:]))
        for a, b in self.interactions:
            first, second = self.feature(a), self.feature(b)
            if isinstance(first, Factor) and isinstance(second, Factor):
                contrast = np.kron(first.contrast(steps), second.contrast(steps)).astype(float)
                blocks.append(Coded(_cells(columns, first, second), contrast))
            else:
                left, right = _expand(first, columns[a], steps), _expand(second, columns[b], steps)
                blocks += [x * z for x in left for z in right]
        return Design.of(rows, blocks)

    def partitions(self, columns: Columns) -> Iterator[Index]:
        """The codes of each way in which the model can give a set of rows a mean of its own."""
        for f in self.features:
            if isinstance(f, Factor):
                yield columns[f.name]
            elif f.has_missing:
                yield np.isnan(columns[f.name]).view(np.uint8)
        for a, b in self.interactions:
            first, second = self.feature(a), self.feature(b)
            if isinstance(first, Factor) and isinstance(second, Factor):
                yield _cells(columns, first, second)

    @cached_property
    def steps_to_levels(self) -> Matrix:
        """The matrix that turns step-coded coefficients into contrasts with the base."""
        own = {
            f.name: f.contrast(True)[f.others] if isinstance(f, Factor) else np.eye(1)
            for f in self.features
        }
        blocks = [np.eye(1)]
        for f in self.features:
            blocks += [own[f.name]] + [np.eye(1)] * (isinstance(f, Number) and f.has_missing)
        return linalg.block_diag(*blocks, *(np.kron(own[a], own[b]) for a, b in self.interactions))

    @cached_property
    def to_raw_units(self) -> Matrix:
        """The matrix that gives slopes per unit, and the intercept where the numbers are zero.

        A number that is part of an interaction must not be centred.
        """
        matrix = np.diag([1 / term.scale for term in self.terms])
        for f in self.features:
            if isinstance(f, Number):
                slope, *missing = self.by_factor[f.name]
                matrix[0, slope] = -f.centre / f.scale
                matrix[missing, slope] = f.centre / f.scale
        return matrix

    @cached_property
    def from_raw_units(self) -> Matrix:
        """The inverse of `to_raw_units`."""
        scale = np.array([term.scale for term in self.terms])
        matrix = -self.to_raw_units * scale
        np.fill_diagonal(matrix, scale)
        return matrix


def _width(feature: Feature) -> int:
    return len(feature.levels) - 1 if isinstance(feature, Factor) else 1


def _main_terms(f: Feature) -> list[Term]:
    if isinstance(f, Number):
        return [Term(f.name, "", "slope", f.control, f.scale)]
    return [Term(f.name, f.levels[k], "level", f.control) for k in f.others]


def _cells(columns: Columns, first: Factor, second: Factor) -> Index:
    return columns[first.name].astype(np.int64) * len(second.levels) + columns[second.name]


def _expand(feature: Feature, column: NDArray[Any], steps: bool) -> list[Vector]:
    if isinstance(feature, Number):
        return [feature.standardise(column)]
    return [term[column] for term in feature.contrast(steps).T]
