"""Which terms the data can estimate.

A term is `aliased` if earlier terms already say all that it does. It is `not_estimable` if it has
no rows, or if the likelihood pushes it to infinity, as for a level with no claims. Such a level's
rows say nothing about the other terms, so an unpenalised fit leaves them out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Mask, Matrix
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Columns, Factor, Terms
from insurance_assets.stats.glm.sample import Sample

_REPEAT = 1e-10  # a term with less than this share of its squares unexplained repeats others
_NEEDED = 1e-6  # a smaller coefficient in a repeat is rounding error
_NAMED = 5  # terms in a remark; the table has them all
_PANEL = 128  # columns of the Cholesky that are brought up to date by one matrix product


@dataclass(frozen=True)
class Identified:
    rows: Mask
    fitted: Mask
    status: NDArray[np.str_]
    aliases: dict[str, tuple[str, ...]]  # a factor with aliased terms, and the factors it repeats

    @classmethod
    def intercept_alone(cls, rows: Mask, terms: int) -> Self:
        alone = np.arange(terms) == 0
        return cls(rows, alone, np.where(alone, "estimated", "not_estimable"), {})

    @property
    def estimated(self) -> Mask:
        return self.status == "estimated"

    def aliasing(self) -> list[str]:
        return [
            f"{factor!r} has aliased terms: "
            + (f"they repeat {', '.join(map(repr, others))}." if others else "it does not vary.")
            for factor, others in self.aliases.items()
        ]

    def remarks(self, terms: Terms, lacking: str = "no claims") -> list[str]:
        """A sentence for each factor that has terms without an estimate."""
        found = self.aliasing()
        for factor, positions in terms.by_factor.items():
            lost = [terms.terms[j].name for j in positions if self.status[j] == "not_estimable"]
            if lost:
                more = f" and {len(lost) - _NAMED} more" if len(lost) > _NAMED else ""
                found.append(
                    f"{factor!r} has terms that are not estimable, as they or their base have "
                    f"{lacking}: {', '.join(lost[:_NAMED])}{more}."
                )
        return found


def independent(gram: Matrix) -> Mask:
    """The terms that are no combination of earlier ones: a Cholesky that skips empty pivots."""
    size = len(gram)
    root, keep = np.zeros((size, size)), np.zeros(size, bool)
    for first in range(0, size, _PANEL):
        own = slice(first, first + _PANEL)
        panel = gram[first:, own] - root[first:, :first] @ root[own, :first].T
        for k, j in enumerate(range(size)[own]):
            column = panel[k:, k] - root[j:, first:j] @ root[j, first:j]
            keep[j] = column[0] > _REPEAT * gram[j, j] and gram[j, j] > 0
            if keep[j]:
                root[j:, j] = column / np.sqrt(column[0])
    return keep


def independent_terms(design: Design) -> Mask:
    return independent(design.gram(np.ones(len(design))))


def identify(sample: Sample) -> Identified:
    """For the mean of a sample."""
    rows = np.ones(len(sample), bool)
    if sample.link == "log" and sample.power > 0:
        if not sample.y.any():
            raise DataError("There are no claims at all, so there is nothing to model.")
        for codes in sample.terms.partitions(sample.columns):
            rows &= (np.bincount(codes, sample.y) > 0)[codes]
    return identify_on(sample.terms, sample.columns, sample.design, rows)


def identify_on(terms: Terms, columns: Columns, design: Design, rows: Mask) -> Identified:
    """For any terms, when only `rows` carry information."""
    gram = design.gram(np.ones(len(design)))
    distinct = independent(gram)
    status = np.where(distinct, "estimated", "aliased").astype("U13")
    is_slope = np.array([term.kind == "slope" for term in terms])
    status[(np.diagonal(gram) == 0) & ~is_slope] = "not_estimable"
    for f in terms.features:
        if isinstance(f, Factor) and len(f.levels) > 1 and not np.any(columns[f.name] == f.base):
            own = terms.by_factor[f.name]
            constant = np.diagonal(gram)[own] == len(design)
            status[own[~constant]] = "not_estimable"

    aliases: dict[str, tuple[str, ...]] = {
        f: () for f, own in terms.by_factor.items() if not len(own)
    }
    repeats = _dependence(gram, distinct)
    for j in np.flatnonzero(status == "aliased"):
        factor = terms.terms[j].factor
        others = [terms.terms[k].factor for k in np.flatnonzero(repeats[:, j]) if k]
        named = dict.fromkeys([*aliases.get(factor, ()), *others])
        aliases[factor] = tuple(name for name in named if name != factor)

    fitted = distinct
    if not rows.all():
        gram = design.gram(rows.astype(float)) * np.outer(distinct, distinct)
        fitted = independent(gram)
        lost = distinct & ~fitted
        status[lost | _dependence(gram, fitted)[:, lost].any(axis=1)] = "not_estimable"
    return Identified(rows, fitted, status, aliases)


def _dependence(gram: Matrix, keep: Mask) -> Mask:
    """[k, j] is true if kept term k is needed to write dropped term j."""
    needed = np.zeros(gram.shape, bool)
    if not keep.all():
        factor = linalg.cho_factor(gram[np.ix_(keep, keep)])
        shares = linalg.cho_solve(factor, gram[np.ix_(keep, ~keep)])
        needed[np.ix_(keep, ~keep)] = np.abs(shares) > _NEEDED
    return needed
