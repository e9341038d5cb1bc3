"""A log-link model's mean over a population, with its delta-method error."""

import numpy as np

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.blocks import elementwise
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.debias import Estimate


def population_means(
    model: Estimate,
    design: Design,
    segments: Design | None = None,
    per: Estimate | None = None,
    share: Vector | None = None,
) -> tuple[Vector, Vector]:
    """The mean and its standard error in each segment, a column of zeros and ones, else overall.

    With `per`, rows are weighted by that model's mean: severity per claim is weighted by frequency.
    The error is the models', plus that of the population being itself a sample. `share` is the
    part of a shopper that each row stands for; rows that share one are taken to be alike.
    """

    def total(values: Vector) -> Vector:
        return values.sum(keepdims=True) if segments is None else segments.rmatvec(values)

    def by_term(values: Vector) -> Matrix:
        return design.rmatvec(values)[None] if segments is None else segments.cross(design, values)

    def times_mean(factor: Vector, fitted: Estimate) -> Vector:
        return elementwise(lambda f, eta: f * np.exp(eta), factor, design.matvec(fitted.coef))

    def over_share(first: Vector, second: Vector) -> Vector:
        return total(elementwise(lambda a, b, s: a * b / s, first, second, own))

    own = np.ones(len(design)) if share is None else share
    weight = own if per is None else times_mean(own, per)
    value = times_mean(weight, model)
    size = total(weight)
    size[size == 0] = np.nan
    gradient = by_term(value) / size[:, None]
    mean = gradient[:, 0]
    variance = np.einsum("ij,ij->i", gradient @ model.covariance, gradient)
    if per is not None:
        gradient = gradient - by_term(weight) * (mean / size)[:, None]
        variance += np.einsum("ij,ij->i", gradient @ per.covariance, gradient)
    squares = over_share(value, value) - 2 * mean * over_share(weight, value)
    squares += mean**2 * over_share(weight, weight)
    return mean, np.sqrt(np.maximum(variance, 0) + np.maximum(squares, 0) / size**2)
