"""The sums behind three likelihoods, where library functions lose their digits or are too slow."""

import math

import numpy as np

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.kernels import compiled


@compiled
def gamma_shape_terms(shape: Vector) -> Matrix:
    """For each ν: ν log ν − ν − log Γ(ν), ν(log ν − ψ(ν)) and ν²ψ′(ν) − ν.

    Each is a small difference of large numbers when ν is large, so it comes from Stirling's
    series directly, after the recurrence has lifted ν to eight.
    """
    out = np.empty((3, len(shape)))
    for i, nu in enumerate(shape):
        x, product, first, second = nu, 1.0, 0.0, 0.0
        while x < 8:
            product, first, second = product * x, first + 1 / x, second + 1 / x**2
            x += 1
        r, s = 1 / x, 1 / x**2
        gap = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
        digamma = r / 2 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
        trigamma = s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
        log_x = math.log(x)
        out[0, i] = (log_x - math.log(2 * math.pi)) / 2 - gap
        if x > nu:
            log_nu = math.log(nu)
            out[0, i] += nu * log_nu - nu - x * log_x + x + math.log(product)
            digamma += log_nu - log_x + first
            trigamma += r - 1 / nu + second
        out[1, i], out[2, i] = nu * digamma, nu**2 * trigamma
    return out


@compiled
def claim_count_terms(log_ratio: Vector, shape: float) -> Matrix:
    """log Σ exp(jz)/(j! Γ(j·shape)) over counts j ≥ 1, and the mean and variance of j in it."""
    out = np.empty((3, len(log_ratio)))
    for i, z in enumerate(log_ratio):
        likeliest = math.exp(min((z - shape * math.log(shape)) / (1 + shape), 30.0))
        peak = max(1.0, np.rint(likeliest))
        stride = max(1.0, np.floor(math.sqrt(peak / (1 + shape)) / 2))
        top = peak * z - math.lgamma(peak + 1) - math.lgamma(peak * shape)
        total, first, second = 1.0, 0.0, 0.0
        for step in (stride, -stride):
            j, term = peak + step, 1.0
            while j >= 1 and term > 1e-15 * total:
                term = math.exp(j * z - math.lgamma(j + 1) - math.lgamma(j * shape) - top)
                total += term
                first, second = first + term * (j - peak), second + term * (j - peak) ** 2
                j += step
        out[0, i] = top + math.log(total * stride)
        out[1, i], out[2, i] = peak + first / total, second / total - (first / total) ** 2
    return out


@compiled
def negative_binomial_terms(count: Vector, mean: Vector, alpha: Vector) -> Matrix:
    """Each count's log-probability, its derivative in log α, and that derivative's variance."""
    out = np.zeros((3, len(count)))
    for i in range(len(count)):
        m, a = mean[i], alpha[i]
        log_chance = -math.log1p(a * m) / a
        score = -log_chance - m / (1 + a * m)
        j, last = 0, 50 + m * (10 + 100 * a)
        while j <= count[i] or (j < last and (j < m or log_chance > -30)):
            if j == count[i]:
                out[0, i], out[1, i] = log_chance, score
            out[2, i] += math.exp(log_chance) * score**2
            log_chance += math.log((1 + a * j) * m / ((1 + a * m) * (j + 1)))
            score += a * j / (1 + a * j) - a * m / (1 + a * m)
            j += 1
    return out
