"""Negative log-likelihoods as functions of the linear predictor η."""

from copy import copy
from typing import Literal, Protocol, Self

import numpy as np
from scipy import special

from insurance_assets.stats import blocks
from insurance_assets.stats.arrays import Mask, Vector

Link = Literal["log", "identity", "inverse"]


class Loss(Protocol):
    scale: float
    """The size of the loss in its own units; tolerances are relative to it."""
    longest_step: float
    """How far one step may move a coefficient. On a log scale a long step can land on a plateau."""

    @property
    def start(self) -> float:
        """An intercept from which to start."""

    def evaluate(self, eta: Vector) -> tuple[float, Vector]:
        """The loss, and each row's score: minus its derivative in η."""

    def curvature(self, eta: Vector) -> Vector:
        """Each row's second derivative, or a stand-in that is never negative."""


class RowLoss(Loss, Protocol):
    """A loss that can be taken a block of rows at a time."""

    def part(self, rows: slice) -> Self:
        """The loss of a run of rows. Those of all the runs add up to the whole."""


def unit_deviance(y: Vector, mean: Vector, power: float) -> Vector:
    """The Tweedie family's: power 0 is Gaussian, 1 Poisson, 2 Gamma and 3 inverse Gaussian."""
    if power == 0:
        return (y - mean) ** 2
    if power == 1:
        return 2 * special.kl_div(y, mean)
    if power == 2:
        return 2 * (y / mean - 1 - np.log(y / mean))
    a, b = 1 - power, 2 - power
    return 2 * (y**b / (a * b) - y * mean**a / a + mean**b / b)


class TweedieLoss:
    """Half the deviance under a log link, for powers from 1 (Poisson) to 2 (Gamma).

    Up to a constant it is Σ wμ^(2−p)/(2−p) + Σ wyμ^(1−p)/(p−1). The second sum runs over the
    rows with a claim only, which on most books is one in ten.
    """

    longest_step = 5.0

    def __init__(self, y: Vector, weight: Vector | Mask, power: float) -> None:
        self._weight, self._power = weight, power
        self._claimed = np.flatnonzero(y)
        y, weight = y[self._claimed], weight[self._claimed]
        self._total = weight * y
        mean = self._total.sum() / self._weight.sum()
        self.start = float(np.log(mean)) if mean > 0 else 0.0
        self.scale = float(self._weight.sum() * np.exp((2 - power) * self.start))
        if power == 1:
            self._saturated = self._total @ (1 - np.log(y))
        elif power == 2:
            self._saturated = weight @ (1 + np.log(y))
        else:
            self._saturated = weight @ y ** (2 - power) / ((2 - power) * (power - 1))

    def part(self, rows: slice) -> Self:
        own, claimed = copy(self), slice(*np.searchsorted(self._claimed, (rows.start, rows.stop)))
        own._weight, own._total = self._weight[rows], self._total[claimed]
        own._claimed = self._claimed[claimed] - rows.start
        own._saturated = 0.0 if rows.start else self._saturated
        return own

    def _parts(self, eta: Vector) -> tuple[Vector, Vector]:
        p = self._power
        expected = np.exp(eta if p == 1 else (2 - p) * eta)
        expected *= self._weight
        if p == 1:
            return expected, self._total
        return expected, self._total * np.exp((1 - p) * eta[self._claimed])

    def evaluate(self, eta: Vector) -> tuple[float, Vector]:
        p = self._power
        expected, observed = self._parts(eta)
        value = self._weight @ eta if p == 2 else expected.sum() / (2 - p)
        value += -(observed @ eta[self._claimed]) if p == 1 else observed.sum() / (p - 1)
        score = np.negative(expected, out=expected)
        score[self._claimed] += observed
        return float(value - self._saturated), score

    def curvature(self, eta: Vector) -> Vector:
        expected, observed = self._parts(eta)
        expected *= 2 - self._power
        expected[self._claimed] += (self._power - 1) * observed
        return expected


def mean_and_slope(eta: Vector, link: Link) -> tuple[Vector, Vector]:
    """μ and dμ/dη."""
    if link == "log":
        mean = np.exp(eta)
        return mean, mean
    if link == "identity":
        return eta, np.ones_like(eta)
    return 1 / eta, -1 / eta**2


class LinkedLoss:
    """Half the deviance for any power and link, with the expected curvature (Fisher scoring)."""

    def __init__(self, y: Vector, weight: Vector | Mask, power: float, link: Link) -> None:
        self._y, self._weight, self._power, self._link = y, weight, power, link
        mean = float(np.einsum("i,i", y, weight) / weight.sum())
        self.start = mean if link == "identity" else np.log(mean) if link == "log" else 1 / mean
        self.longest_step = 5.0 if link == "log" else np.inf
        spread = blocks.summed(
            lambda rows: weight[rows] @ unit_deviance(y[rows], np.array(mean), power),
            blocks.blocks(len(y)),
        )
        self.scale = float(spread) or float(weight.sum())

    def part(self, rows: slice) -> Self:
        own = copy(self)
        own._y, own._weight = self._y[rows], self._weight[rows]
        return own

    def evaluate(self, eta: Vector) -> tuple[float, Vector]:
        if (self._power, self._link) == (0, "identity"):
            score = self._weight * (residual := self._y - eta)
            return float(score @ residual) / 2, score
        mean, slope = mean_and_slope(eta, self._link)
        score = self._weight * (self._y - mean) * slope / mean**self._power
        if self._power and mean.min() <= 0:
            return np.inf, score
        return float(self._weight @ unit_deviance(self._y, mean, self._power)) / 2, score

    def curvature(self, eta: Vector) -> Vector:
        mean, slope = mean_and_slope(eta, self._link)
        return self._weight * slope**2 / mean**self._power


def glm_loss(y: Vector, weight: Vector | Mask, power: float, link: Link = "log") -> RowLoss:
    if link == "log" and 1 <= power <= 2:
        return TweedieLoss(y, weight, power)
    return LinkedLoss(y, weight, power, link)


def mills(index: Vector) -> Vector:
    """The inverse Mills ratio, pdf(a)/Φ(a), stable in both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


class _BinaryLoss:
    longest_step = 5.0

    def __init__(self, outcome: Vector | Mask, weight: Vector | Mask | None = None) -> None:
        self._sign = np.where(outcome, np.int8(1), np.int8(-1))
        self._weight = np.ones(len(outcome), bool) if weight is None else weight
        total = self._weight.sum()
        share = np.einsum("i,i", self._weight, outcome, dtype=float) / total
        self._share = float(np.clip(share, 1e-9, 1 - 1e-9))
        self.scale = float(total * min(self._share, 1 - self._share))

    def part(self, rows: slice) -> Self:
        own = copy(self)
        own._sign = self._sign[rows].astype(float)
        own._weight = self._weight[rows].astype(float, copy=False)
        return own


class LogitLoss(_BinaryLoss):
    @property
    def start(self) -> float:
        return float(special.logit(self._share))

    def evaluate(self, eta: Vector) -> tuple[float, Vector]:
        odds_against = np.exp(np.minimum(-self._sign * eta, 700))
        score = self._weight * self._sign * odds_against / (1 + odds_against)
        return float(self._weight @ np.log1p(odds_against)), score

    def curvature(self, eta: Vector) -> Vector:
        odds = np.exp(-np.abs(eta))
        return self._weight * odds / (1 + odds) ** 2


class ProbitLoss(_BinaryLoss):
    @property
    def start(self) -> float:
        return float(special.ndtri(self._share))

    def evaluate(self, eta: Vector) -> tuple[float, Vector]:
        signed = self._sign * eta
        log_chance = special.log_ndtr(signed)
        ratio = np.exp(-(signed**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
        return -float(self._weight @ log_chance), self._weight * self._sign * ratio

    def curvature(self, eta: Vector) -> Vector:
        signed = self._sign * eta
        ratio = mills(signed)
        return self._weight * ratio * (ratio + signed)

    def score_and_curvature(self, eta: Vector) -> tuple[Vector, Vector]:
        """Both for every row, from one Mills ratio."""
        ratio = blocks.elementwise(lambda sign, eta: sign * mills(sign * eta), self._sign, eta)
        curvature = ratio + eta
        ratio *= self._weight
        curvature *= ratio
        return ratio, curvature
