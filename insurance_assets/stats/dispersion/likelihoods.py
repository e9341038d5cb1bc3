"""Each family's likelihood as a function of log φ, with the means held fixed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm import series
from insurance_assets.stats.glm.losses import unit_deviance


@dataclass(frozen=True)
class Rows:
    """For each row: the log-likelihood, its derivative in log φ, and the information."""

    value: Vector
    score: Vector
    information: Vector


@dataclass(frozen=True)
class Likelihood:
    """Rates y with variance φμ^power/weight. `current` is the latest φ."""

    y: Vector
    mean: Vector
    weight: Vector
    power: float
    current: Vector
    counts: Vector | None = None

    is_proper: ClassVar[bool] = True

    def at(self, eta: Vector) -> Rows:
        raise NotImplementedError

    def mean_weight(self) -> Vector:
        """The prior weights of the mean step."""
        return self.weight / self.current

    def restricted(self, leverage: Vector, own_leverage: Callable[[], Vector]) -> Vector:
        """What REML adds to the score, given the mean model's leverage and the dispersion's."""
        return leverage / 2

    def least_variance(self, doubt: Callable[[], Vector]) -> Vector | None:
        """A floor for each score's variance, given the variance of each row's log φ."""
        return None

    @cached_property
    def deviance(self) -> Vector:
        return self.weight * unit_deviance(self.y, self.mean, self.power)


class Normal(Likelihood):
    """Gaussian and inverse Gaussian: the deviance is exactly φ times a χ² on one degree."""

    def at(self, eta: Vector) -> Rows:
        half = self.deviance * np.exp(-eta) / 2
        constant = np.log(2 * np.pi * self.y**self.power / self.weight)
        return Rows(-half - (eta + constant) / 2, half - 0.5, np.full(len(eta), 0.5))


class Gamma(Likelihood):
    """With shape ν = w/φ the deviance has mean 2w(log ν − ψ(ν)), which is above φ."""

    @cached_property
    def _log_y(self) -> Vector:
        return np.log(self.y)

    def at(self, eta: Vector) -> Rows:
        precision = np.exp(-eta)
        constant, expected, information = series.gamma_shape_terms(self.weight * precision)
        half = self.deviance * precision / 2
        return Rows(constant - half - self._log_y, half - expected, information)


class Tweedie(Likelihood):
    """A Poisson number N of Gamma claims. Without counts, N is summed out."""

    @cached_property
    def _exponent(self) -> Vector:
        """−wt, with t = yμ^(1−p)/(1−p) − μ^(2−p)/(2−p)."""
        p = self.power
        return self.weight * self.mean ** (1 - p) * (self.y / (p - 1) + self.mean / (2 - p))

    def at(self, eta: Vector) -> Rows:
        p, claimed = self.power, np.flatnonzero(self.y)
        shape, log_y = (2 - p) / (p - 1), np.log(self.y[claimed])
        log_precision = np.log(self.weight[claimed]) - eta[claimed]
        z = shape * (log_y - np.log(p - 1)) - np.log(2 - p) + log_precision / (p - 1)
        if self.counts is None:
            log_sum, count, spread = series.claim_count_terms(z, shape)
        else:
            count, spread = self.counts[claimed], 0.0
            log_sum = count * z - gammaln(count + 1) - gammaln(count * shape)
        score = self._exponent * np.exp(-eta)
        value, information = -score, score.copy()
        value[claimed] += log_sum - log_y
        score[claimed] -= count / (p - 1)
        information[claimed] = np.maximum(information[claimed] - spread / (p - 1) ** 2, 1e-9)
        return Rows(value, score, information)


class QuasiPoisson(Likelihood):
    """Squared Pearson residuals r², since at low frequency the deviance says little about φ.

    The score is r²/φ − y/μ, not r²/φ − 1: it then does not move with errors in μ, and sheds the
    noise of the claim count itself. Rows are weighted by one over the variance of r²/φ.
    """

    is_proper = False

    @cached_property
    def _precision(self) -> Vector:
        return 1 / (2 + self.current / (self.weight * self.mean))

    @cached_property
    def _parts(self) -> tuple[Vector, Vector]:
        squares = self.weight * (self.y - self.mean) ** 2 / self.mean
        return self._precision * squares, self._precision * self.y / self.mean

    def at(self, eta: Vector) -> Rows:
        squares, ratio = self._parts
        scaled = squares * np.exp(-eta)
        return Rows(-scaled - ratio * eta, scaled - ratio, self._precision)

    def restricted(self, leverage: Vector, own_leverage: Callable[[], Vector]) -> Vector:
        return self._precision * leverage

    def least_variance(self, doubt: Callable[[], Vector]) -> Vector:
        """That of negative binomial counts with this φ; at φ = 1, Poisson's.

        It comes from the few rows with several claims, so the residuals usually fall short of it.
        A thin level without such rows has a low φ too. That is raised towards the whole book's by
        what half a row of two claims would add: about one over the level's claims.
        """
        pooled = np.average(self.current, weights=self._precision)
        phi = np.maximum(self.current, np.minimum(self.current * np.exp(doubt()), pooled))
        excess = np.maximum(3 * phi - 1, 0) * (phi - 1) / phi
        return self._precision**2 * (2 + excess / (self.weight * self.mean))


class NegativeBinomial(Likelihood):
    """Counts with mean m = wμ and variance m + φm²."""

    def at(self, eta: Vector) -> Rows:
        counts = np.rint(self.y * self.weight)
        return Rows(*series.negative_binomial_terms(counts, self.mean * self.weight, np.exp(eta)))

    def mean_weight(self) -> Vector:
        return self.weight / (1 + self.current * self.mean * self.weight)

    def restricted(self, leverage: Vector, own_leverage: Callable[[], Vector]) -> Vector:
        """With Jeffreys' prior too, which keeps φ above zero where counts are not overdispersed."""
        poisson_share = self.mean_weight() / self.weight
        return leverage * (1 - poisson_share) / 2 + own_leverage() * poisson_share


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Normal,
    "poisson": QuasiPoisson,
    "negative_binomial": NegativeBinomial,
    "tweedie": Tweedie,
    "gamma": Gamma,
    "inverse_gaussian": Normal,
}


class DispersionLoss:
    """A likelihood as the solver's loss, with sampling weights and REML's addition."""

    longest_step = 3.0
    start = 0.0

    def __init__(self, likelihood: Likelihood, weight: Vector, addition: Vector) -> None:
        self._likelihood, self._weight, self._addition = likelihood, weight, addition
        self._last: tuple[Vector, Rows] | None = None
        self.scale = float(weight.sum())

    def rows(self, eta: Vector) -> Rows:
        if self._last is None or self._last[0] is not eta:
            self._last = eta, self._likelihood.at(eta)
        return self._last[1]

    def evaluate(self, eta: Vector) -> tuple[float, Vector]:
        rows = self.rows(eta)
        value = self._weight @ rows.value + self._addition @ eta
        return -float(value), self._weight * rows.score + self._addition

    def curvature(self, eta: Vector) -> Vector:
        return self._weight * self.rows(eta).information + self._addition
