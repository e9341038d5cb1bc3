"""What the search for a tariff is given, and the fit that it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.credibility.field import Credibility
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, Feature, Terms, paired
from insurance_assets.stats.glm.identify import independent_terms
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.penalised.corners import Grid, Pair, Sides
from insurance_assets.stats.penalised.prior import claim_information, thin_level_ridge

# The ridge on a fine step or a corner, over its lasso weight. The lasso alone puts a smooth rise
# into a few jumps, which move when the data does.
SMOOTHING = 10.0
# Bonferroni's bound on the chance that noise opens a table at one penalty. The test is repeated
# along the path, so this is well under the one book in ten that is tolerable.
_FALSE_TABLES = 0.025
_MOST_LEVELS_CROSSED = 150  # past any fine factor; a wider table is one that nobody could review
_LEAST_RIDGE = 1e-3  # a lasso alone leaves terms that repeat each other with no single solution


@dataclass(frozen=True)
class TariffFit:
    """A fitted tariff, on the log scale. It holds no rows.

    Attributes
    ----------
    terms, coef
        The main effects and declared interactions, with step-coded coefficients.
    tables : mapping
        For each pair that the search found, a matrix by the levels of both.
    credibility : mapping
        For each credibility factor, the effect of each level and then of each parent.
    """

    terms: Terms
    coef: Vector
    tables: Mapping[Pair, Matrix] = field(default_factory=dict)
    credibility: Mapping[str, Vector] = field(default_factory=dict)

    def predictor(self, columns: Columns, rows: int) -> Vector:
        """The linear predictor, without offsets. `columns` has the credibility codes too."""
        eta = self.terms.design(columns, rows, steps=True).matvec(self.coef)
        for (first, second), table in self.tables.items():
            eta += table[columns[first], columns[second]]
        for name, effects in self.credibility.items():
            eta += effects[columns[name]]
        return eta


@dataclass(frozen=True)
class Problem:
    """A tariff to be found.

    Attributes
    ----------
    sample : Sample
        The training rows. Its terms leave out the credibility factors.
    l1_ratio : float
        The lasso's share of the penalty; above zero.
    fine : set of str
        The ordered factors whose levels are fine steps, to be smoothed.
    tables : int
        The most two-way tables to add.
    monotone : mapping
        1 for a factor that may only raise the price as it rises, and −1 for the reverse.
    credibility : mapping
        The credibility factors, by name.
    uncrossed : set of str
        Factors that may join no table.
    excluded : set of str
        Factors that have no effect at all.
    """

    sample: Sample
    l1_ratio: float = 0.9
    fine: frozenset[str] = frozenset()
    tables: int = 0
    monotone: Mapping[str, int] = field(default_factory=dict)
    credibility: Mapping[str, Credibility] = field(default_factory=dict)
    uncrossed: frozenset[str] = frozenset()
    excluded: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if not self.l1_ratio > 0:
            raise ValueError("Fine steps, tables and monotone factors need an l1_ratio above 0.")
        if not self.sample.y.any():
            raise DataError("There are no claims at all, so there is nothing to model.")
        features = {f.name: f for f in self.sample.terms.features}
        for name in self.monotone:
            f = features.get(name)
            if f is None or f.control or (isinstance(f, Factor) and not f.ordered):
                raise ValueError(
                    f"{name!r} cannot be monotone: it must be ordered, or a number, and no control."
                )
            if isinstance(f, Factor) and f.levels[f.base] == MISSING and len(f.levels) > 1:
                raise DataError(f"{name!r} cannot be monotone while its base is {MISSING}.")

    @cached_property
    def free(self) -> Index:
        """The terms that are fitted.

        A penalised term stays even if others repeat it: a fine factor may refine a coarse one,
        and a repeat of a monotone factor's step may have no other way to fall.
        """
        terms, design = self.sample.terms, self.sample.step_design
        keep = terms.penalised & ~self._contradictory
        keep &= [term.factor not in self.excluded for term in terms]
        keep[~terms.penalised] = independent_terms(design.select(~terms.penalised))
        return np.flatnonzero(keep)

    @cached_property
    def design(self) -> Design:
        return self.sample.step_design.select(np.isin(range(len(self.sample.terms)), self.free))

    @cached_property
    def columns(self) -> Columns:
        return {**self.sample.columns, **{n: c.codes for n, c in self.credibility.items()}}

    @cached_property
    def one_claim(self) -> float:
        return claim_information(self.sample)[1]

    @cached_property
    def lasso(self) -> Vector:
        """Each free term's lasso weight, for a penalty of one."""
        return np.where(self.sample.terms.penalised[self.free], self.l1_ratio, 0.0)

    @cached_property
    def ridge(self) -> Vector:
        """Each free term's ridge, for a penalty of one."""
        terms = self.sample.terms
        is_step = np.array([t.factor in self.fine and t.level != MISSING for t in terms])
        ridge = 1 - self.l1_ratio + SMOOTHING * self.l1_ratio * is_step
        return (np.maximum(ridge, _LEAST_RIDGE) * terms.penalised)[self.free]

    @cached_property
    def prior(self) -> Vector:
        return thin_level_ridge(self.sample)[self.free]

    @cached_property
    def signs(self) -> Vector:
        """The sign that each free term must keep, or 0."""
        return np.sign(self._wanted.sum(axis=0))[self.free]

    @cached_property
    def _contradictory(self) -> Mask:
        """Cells of two monotone factors that could move neither way."""
        return self._wanted.prod(axis=0) < 0

    @cached_property
    def _wanted(self) -> Matrix:
        """The sign that each term's first factor asks of it, and its second."""
        terms = self.sample.terms
        own = {f.name: _step_signs(f) * self.monotone.get(f.name, 0) for f in terms.features}
        wanted = np.zeros((2, len(terms)))
        for name, signs in own.items():
            wanted[0, terms.by_factor[name][: len(signs)]] = signs
        for a, b in terms.interactions:
            crossed = [terms.feature(a), terms.feature(b)]
            if {a, b} & self.monotone.keys() and not all(isinstance(f, Factor) for f in crossed):
                raise ValueError(
                    f"{paired(a, b)} has a slope in it, so it cannot be kept monotone."
                )
            cells = terms.by_factor[paired(a, b)]
            wanted[:, cells] = np.repeat(own[a], len(own[b])), np.tile(own[b], len(own[a]))
        return wanted

    @cached_property
    def grids(self) -> dict[Pair, Grid]:
        """The pairs that the search may cross."""
        terms = self.sample.terms
        sides = [
            Sides(f, self.monotone.get(f.name, 0))
            for f in (terms.features if self.tables else ())
            if isinstance(f, Factor)
            and not (f.control or f.name in self.uncrossed | self.excluded)
            and 1 < len(f.levels) <= _MOST_LEVELS_CROSSED
        ]
        declared = [set(pair) for pair in terms.interactions]
        grids = (Grid(*pair) for pair in combinations(sides, 2))
        return {grid.pair: grid for grid in grids if set(grid.pair) not in declared}

    def threshold(self, grid: Grid) -> float:
        """The z that opens a table. Each pair has an equal share of the chance of a false one."""
        tests = len(self.grids) * grid.first.tests * grid.second.tests
        return float(-special.ndtri(_FALSE_TABLES / 2 / tests))


def _step_signs(f: Feature) -> Vector:
    """The sign of each of a feature's terms where the price rises with it."""
    if not isinstance(f, Factor):
        return np.ones(1)
    return np.array([0.0 if f.levels[k] == MISSING else np.sign(k - f.base) for k in f.others])
