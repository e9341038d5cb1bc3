"""The rows that a model is fitted on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector, sum_by
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Columns, Terms
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.losses import Link, glm_loss, mean_and_slope
from insurance_assets.stats.glm.sandwich import Meat, invert, robust_meat, shortfall
from insurance_assets.stats.glm.solver import BlockObjective, Objective

_NORMAL_CLAIMS = 5.0  # Cochran's least expected count for a χ² test


@dataclass(frozen=True)
class Sample:
    """A rate y with mean μ and variance φμ^power/weight.

    Attributes
    ----------
    terms, columns : Terms, Columns
        The model, and each row's codes and values.
    y, weight : ndarray
        The rate, and the exposure or the claims behind it.
    power : float
        The family's variance power.
    customers : ndarray of int
        Rows that share a number may be correlated.
    correction : Correction
        For who bought.
    counts : ndarray, optional
        Claim counts, if known.
    link : {"log", "identity", "inverse"}
    known_offset : ndarray, optional
        A part of the linear predictor that is given.
    offset_error : ndarray of shape (n, k), optional
        Doubt in that offset: each column is one standard error from an independent source.
    """

    terms: Terms
    columns: Columns
    y: Vector
    weight: Vector
    power: float
    customers: Index
    correction: Correction
    counts: Vector | None = None
    link: Link = "log"
    known_offset: Vector | None = None
    offset_error: Matrix | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Mask | Index) -> Self:
        if rows.dtype == bool and rows.all():
            return self
        index = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return replace(
            self,
            columns={name: column[index] for name, column in self.columns.items()},
            y=self.y[index],
            weight=self.weight[index],
            customers=self.customers[index],
            correction=self.correction.take(index),
            counts=None if self.counts is None else self.counts[index],
            known_offset=None if self.known_offset is None else self.known_offset[index],
            offset_error=None if self.offset_error is None else self.offset_error[index],
        )

    @cached_property
    def design(self) -> Design:
        """With each level against its base."""
        return self.terms.design(self.columns, len(self))

    @cached_property
    def step_design(self) -> Design:
        """With ordered factors in steps, as the penalty sees them."""
        return self.terms.design(self.columns, len(self), steps=True)

    @cached_property
    def clusters(self) -> Index | None:
        """The customers, unless each has one row."""
        return self.customers if np.bincount(self.customers).max() > 1 else None

    @cached_property
    def fit_weight(self) -> Vector:
        return self.weight * self.correction.weight

    @property
    def claims(self) -> Vector:
        """Each row's number of claims; for costs with no counts, whether it has any."""
        if self.counts is not None:
            return self.counts
        if self.power == 1:
            return self.y * self.weight
        return self.weight if self.power >= 2 else (self.y != 0).astype(float)

    @cached_property
    def offset(self) -> Vector | None:
        """All of the linear predictor that is not fitted: what is known, and the correction."""
        parts = [part for part in (self.known_offset, self.correction.offset()) if part is not None]
        return np.sum(parts, axis=0) if parts else None

    def for_buyers(self, eta: Vector) -> Vector:
        """Buyers' means under a log link, from the market's linear predictor."""
        return np.exp(eta if self.offset is None else eta + self.offset)

    def objective(self, design: Design, rows: Index | None = None) -> Objective:
        """The quasi-likelihood of a design of these rows, or of some of them."""
        y, weight, offset = self.y, self.fit_weight, self.offset
        if rows is not None:
            design, y, weight = design.take(rows), y[rows], weight[rows]
            offset = None if offset is None else offset[rows]
        return BlockObjective(design, glm_loss(y, weight, self.power, self.link), offset)

    def pooled_objective(self, design: Design, first: Index, rows: Index | slice) -> Objective:
        """The same but for a constant, on fewer rows: each joins the `first` that is like it."""
        weight = sum_by(first[rows], self.fit_weight[rows])
        total = sum_by(first[rows], self.fit_weight[rows] * self.y[rows])
        kept = np.flatnonzero(weight)
        loss = glm_loss(total[kept] / weight[kept], weight[kept], self.power, self.link)
        offset = None if self.offset is None else self.offset[kept]
        return BlockObjective(design.take(kept), loss, offset)

    def linearise(self, design: Design, coef: Vector) -> "Linearised":
        eta = design.matvec(coef) + (0.0 if self.offset is None else self.offset)
        mean, slope = mean_and_slope(eta, self.link)
        per_unit = self.fit_weight * slope / mean**self.power
        weight = per_unit * slope
        return Linearised(
            self, design, mean, per_unit * (self.y - mean), weight, design.gram(weight)
        )


@dataclass(frozen=True)
class Linearised:
    """A fit's means μ, scores u, working weights W and G = X′WX."""

    sample: Sample
    design: Design
    mean: Vector
    score: Vector
    weight: Vector
    gram: Matrix

    @cached_property
    def bread(self) -> Matrix:
        return invert(self.gram)

    def meat(self, bread: Matrix | None = None) -> Meat:
        """The robust Ω with the correction's uncertainty. A penalised fit gives its own bread."""
        meat = self._robust_meat(self.bread if bread is None else bread)
        matrix = meat.matrix
        if bread is None:
            gain = self._shortfall(meat, slice(None))
            lift = self.gram[gain > 0] * np.sqrt(gain[gain > 0])[:, None]
            matrix = matrix + lift.T @ lift
        return replace(meat, matrix=self._with_earlier_steps(matrix))

    def robust_covariance(self, terms: Mask | slice) -> tuple[Matrix, float]:
        """Some terms' part of G⁻¹ΩG⁻¹, and the pooled dispersion."""
        meat, bread = self._robust_meat(self.bread), self.bread[terms]
        covariance = bread @ self._with_earlier_steps(meat.matrix) @ bread.T
        return covariance + np.diag(self._shortfall(meat, terms)), meat.pooled

    def _robust_meat(self, bread: Matrix) -> Meat:
        return robust_meat(
            self.design,
            self.score,
            self.weight,
            bread,
            self.sample.clusters,
            log_scale=self.sample.link == "log",
            sampling=self.sample.correction.weight,
        )

    def _with_earlier_steps(self, meat: Matrix) -> Matrix:
        """Ω with the errors of the correction and of the known offset."""
        meat = self.sample.correction.two_step_meat(
            meat, self.design, self.score, self.weight, self.sample.customers
        )
        return meat if self.sample.offset_error is None else meat + self._offset_meat

    @cached_property
    def _offset_meat(self) -> Matrix:
        """What doubt in the known offset adds to Ω: an error e in it moves X′u by −X′We."""
        errors = () if self.sample.offset_error is None else self.sample.offset_error.T
        shifts = np.array([self.design.rmatvec(self.weight * error) for error in errors])
        shifts = shifts.reshape(-1, self.design.width)
        return shifts.T @ shifts

    def _shortfall(self, meat: Meat, terms: Mask | slice) -> Vector:
        """What these terms' variances must gain for no thin one to be under the pooled φ's."""
        bread = self.bread[terms]
        variance = np.einsum("ij,ij->i", bread @ meat.matrix, bread)
        return shortfall(variance, self.model_variance(meat.pooled)[terms], self.thinness[terms])

    @property
    def thinness(self) -> Vector:
        """For each term, about 1/n₁ + 1/n₀: the rows with a claim in its level and in its base."""
        per_claim = self.weight.sum() / max(np.count_nonzero(self.sample.y), 1)
        return np.diagonal(self.bread) * per_claim

    @cached_property
    def _unit_variance(self) -> Vector:
        sampling = self.sample.correction.weight
        if not np.ptp(sampling):
            return sampling[0] * np.diagonal(self.bread)
        return np.einsum("ij,ij->i", self.bread @ self._unit_meat, self.bread)

    @cached_property
    def _unit_meat(self) -> Matrix:
        sampling = self.sample.correction.weight
        if np.ptp(sampling):
            return self.design.gram(self.weight * sampling)
        return sampling[0] * self.gram

    def model_variance(self, dispersion: float) -> Vector:
        """Each term's variance if every row has this φ."""
        return dispersion * self._unit_variance

    def too_thin_for_normal(self, dispersion: float) -> Mask:
        """The terms whose score is far from normal, as this fit expects them so few claims."""
        return (self.model_variance(dispersion) > 1 / _NORMAL_CLAIMS) & (self.sample.link == "log")

    def model_meat(self, dispersion: float) -> Matrix:
        """Ω if the variance is as the family says. Without sampling weights it is φG."""
        return dispersion * self._unit_meat + self._offset_meat

    def pearson_dispersion(self) -> float:
        """φ on the scale of the prior weights, whatever the scale of the sampling weights."""
        rows = len(self.mean)
        squares = np.sum(self.score**2 / self.weight) / self.sample.correction.weight.mean()
        return float(squares / max(rows - self.design.width, 1))
