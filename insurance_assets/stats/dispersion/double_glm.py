"""The double GLM: a GLM for the mean, and a log-linear model for the dispersion φ.

Each round fits the mean with weights w/φ, then log φ with the means held, then (for a Tweedie
whose power is not given) takes a Newton step in the power.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from insurance_assets.errors import FitError
from insurance_assets.progress import phase, progress
from insurance_assets.stats.arrays import Mask, Matrix, Vector, sum_by
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Columns, Terms
from insurance_assets.stats.dispersion.likelihoods import LIKELIHOODS, DispersionLoss, Likelihood
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.debias import Errors, fit_unpenalised
from insurance_assets.stats.glm.estimate import Estimate, claims_by_term
from insurance_assets.stats.glm.identify import Identified, identify_on
from insurance_assets.stats.glm.losses import glm_loss, mean_and_slope
from insurance_assets.stats.glm.pivot import Pivot
from insurance_assets.stats.glm.sample import Linearised, Sample
from insurance_assets.stats.glm.sandwich import (
    at_least,
    invert,
    outer_scores,
    robust_meat,
    with_nuisance,
)
from insurance_assets.stats.glm.solver import TOLERANCE, Objective, minimise

Method = Literal["ml", "reml"]

POWER_LIMITS = (1.01, 1.99)  # at 1 and 2 the compound Poisson–Gamma likelihood degenerates
FEWEST_CLAIMS = 5
"""A level with fewer gets no dispersion of its own: the likelihood would drive it to zero."""

_MAX_ROUNDS = 300  # the rounds converge linearly, and a sound fit takes a few dozen at most
_SETTLED = 1e-10  # a round's movement, in squared standard errors
_NUDGE = 1e-4  # about ε^¼, which balances rounding against truncation in a second difference
_RUNAWAY = 25  # a range of log φ that only a dispersion heading to zero reaches
_LONGEST_POWER_STEP = 0.1  # far from its peak, the likelihood of the power may curve the wrong way
_EXACT_FIT = 1e-20  # of the response's own square: residuals that agree to ten digits


@dataclass(frozen=True)
class State:
    mean: Vector
    dispersion: Vector
    power: float


@dataclass(frozen=True)
class DoubleModel:
    """A double GLM on the rows and terms that can be estimated."""

    sample: Sample
    family: str
    free_power: bool
    design: Design
    identified: Identified
    terms: Terms
    dispersion_design: Design
    dispersion_identified: Identified
    start: State

    @classmethod
    def of(
        cls,
        sample: Sample,
        family: str,
        terms: Terms,
        columns: Columns,
        *,
        free_power: bool = False,
    ) -> "DoubleModel":
        """`terms` and `columns` are the dispersion's, on the sample's rows."""
        identified, coef, at = fit_unpenalised(sample)
        used = at.sample
        columns = {name: column[identified.rows] for name, column in columns.items()}
        design = terms.design(columns, len(used))
        found = identify_on(terms, columns, design, _informative_rows(used, terms, columns))
        if not found.rows.any():
            found = Identified.intercept_alone(~found.rows, len(terms))
        level = np.zeros(found.fitted.sum())
        if family != "negative_binomial":
            level[0] = np.log(_first_dispersion(at))
        start = State(coef, level, sample.power)
        design = design.select(found.fitted)
        return cls(used, family, free_power, at.design, identified, terms, design, found, start)

    def with_constant_dispersion(self) -> "DoubleModel":
        found = self.dispersion_identified
        alone = Identified.intercept_alone(found.rows, len(found.fitted))
        return replace(
            self,
            dispersion_design=self.dispersion_design.select(alone.fitted[found.fitted]),
            dispersion_identified=replace(alone, aliases=found.aliases),
            start=replace(self.start, dispersion=self.start.dispersion[:1]),
        )

    def padded(self, state: State) -> State:
        """The constant model's state as one of this model's."""
        added = self.dispersion_design.width - len(state.dispersion)
        return replace(state, dispersion=np.pad(state.dispersion, (0, added)))

    def fit(self, method: Method, start: State | None = None) -> "DoubleFit":
        """`start` may be the constant model's. Raises `FitError` if the rounds do not settle."""
        fit = DoubleFit(self, method, self.padded(start or self.start))
        # A thin level's scoring step can overshoot, and within the solver's tolerance nothing
        # shortens it. The rounds then swing to and fro, by no more than this.
        unchecked, before = 4 * TOLERANCE * len(self.sample), np.inf
        for _ in progress(iter(range(_MAX_ROUNDS)), "round"):  # with no total: it is only a limit
            state, moved = fit.next_round()
            fit = DoubleFit(self, method, state)
            if moved < _SETTLED or before / 2 < moved < unchecked:
                return fit
            before = moved
            if (
                np.ptp(fit.log_dispersion) > _RUNAWAY
                or state.dispersion[0] < self.start.dispersion[0] - _RUNAWAY
            ):
                break
        raise FitError(
            "The double GLM did not converge: the dispersion is heading to zero for some rows. "
            "It needs fewer terms or more claims. In Python, try method='reml', or for counts "
            "that are not overdispersed, family='poisson'."
        )

    @cached_property
    def row_weight(self) -> Vector:
        """Each row's weight in the dispersion step."""
        weight = self.sample.correction.weight
        return weight / weight.mean() * self.dispersion_identified.rows


@dataclass(frozen=True)
class DoubleFit:
    """The model at one state: the next round from it, and once converged, its inference."""

    model: DoubleModel
    method: Method
    state: State

    @cached_property
    def _predictor(self) -> Vector:
        return self.model.design.matvec(self.state.mean)

    @cached_property
    def _mean_and_slope(self) -> tuple[Vector, Vector]:
        sample = self.model.sample
        offset = 0.0 if sample.offset is None else sample.offset
        return mean_and_slope(self._predictor + offset, sample.link)

    @cached_property
    def log_dispersion(self) -> Vector:
        """The market's."""
        return self.model.dispersion_design.matvec(self.state.dispersion)

    def _offset_by(self, correction: Correction, nudge: float = 0.0) -> Vector | None:
        sample, power = self.model.sample, self.state.power
        if sample.offset is None:
            return None
        size = sample.weight * np.exp((2 - power) * self._predictor)
        return correction.dispersion_offset(np.exp(self.log_dispersion + nudge), size, power)

    @cached_property
    def _offset(self) -> Vector | None:
        return self._offset_by(self.model.sample.correction)

    @cached_property
    def _eta(self) -> Vector:
        """Buyers' log dispersion."""
        return self.log_dispersion + (0.0 if self._offset is None else self._offset)

    @cached_property
    def _likelihood(self) -> Likelihood:
        sample, mean = self.model.sample, self._mean_and_slope[0]
        family = LIKELIHOODS[self.model.family]
        return family(
            sample.y, mean, sample.weight, self.state.power, np.exp(self._eta), sample.counts
        )

    @cached_property
    def _mean_weight(self) -> Vector:
        weight = self.model.sample.correction.weight
        return self._likelihood.mean_weight() * weight / weight.mean()

    @cached_property
    def _loss(self) -> DispersionLoss:
        model = self.model
        addition = np.zeros(len(model.sample))
        if self.method == "reml":
            mean, slope = self._mean_and_slope
            leverage = _leverage(
                model.design, self._mean_weight * slope**2 / mean**self.state.power
            )
            addition = model.dispersion_identified.rows * self._likelihood.restricted(
                leverage,
                lambda: _leverage(
                    model.dispersion_design,
                    model.row_weight * self._likelihood.at(self._eta).information,
                ),
            )
        return DispersionLoss(self._likelihood, model.row_weight, addition)

    def next_round(self) -> tuple[State, float]:
        """The next state, and how far it is from this one in squared standard errors."""
        model, sample, state = self.model, self.model.sample, self.state
        loss = glm_loss(sample.y, self._mean_weight, state.power, sample.link)
        mean = minimise(Objective(model.design, loss, sample.offset), start=state.mean)
        half = replace(self, state=replace(state, mean=mean.coef))
        objective = Objective(model.dispersion_design, half._loss, half._offset)
        dispersion = minimise(objective, start=state.dispersion)
        moved = sum(
            (new.coef - old) @ new.hessian @ (new.coef - old)
            for new, old in ((mean, state.mean), (dispersion, state.dispersion))
        )
        if not model.free_power:
            return State(mean.coef, dispersion.coef, state.power), float(moved)
        bread = invert(dispersion.hessian)
        score, slope, information = half._in_power(dispersion.point.eta, bread)
        pull = score.sum() + slope @ (dispersion.coef - dispersion.point.coef)
        step = pull / max(information, abs(pull) / _LONGEST_POWER_STEP)
        step = float(np.clip(state.power + step, *POWER_LIMITS)) - state.power
        new = State(mean.coef, dispersion.coef + step * bread @ slope, state.power + step)
        return new, float(moved + step**2 * abs(information))

    def _in_power(self, eta: Vector, bread: Matrix) -> tuple[Vector, Vector, float]:
        """Each row's score for the power, the slope of Z′u in it, and its profile information."""
        up, down = (
            replace(self._likelihood, power=self.state.power + nudge).at(eta)
            for nudge in (_NUDGE, -_NUDGE)
        )
        weight = self.model.row_weight / (2 * _NUDGE)
        slope = self.model.dispersion_design.rmatvec(weight * (up.score - down.score))
        bend = weight @ (2 * self._loss.rows(eta).value - up.value - down.value) * 2 / _NUDGE
        return weight * (up.value - down.value), slope, float(bend - slope @ bread @ slope)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the rates. NaN for Poisson, whose dispersion comes from moments."""
        if not self._likelihood.is_proper:
            return np.nan
        weight = self.model.sample.correction.weight
        return float(weight @ self._likelihood.at(self._eta).value / weight.mean())

    @property
    def parameters(self) -> int:
        return len(self.state.mean) + len(self.state.dispersion) + self.model.free_power

    def mean_estimate(self, errors: Errors = "robust") -> Estimate:
        model = self.model
        weighted = replace(
            model.sample, weight=self._likelihood.mean_weight(), power=self.state.power
        )
        at = weighted.linearise(model.design, self.state.mean)
        meat = at.meat().matrix if errors == "robust" else at.model_meat(1.0)
        estimate = Estimate.of(
            model.sample.terms, model.identified, self.state.mean, at.bread @ meat @ at.bread
        )
        pivot = Pivot.of(at, model.identified.fitted, 1.0)
        return replace(estimate, pivot=pivot, claims=claims_by_term(model.sample))

    def dispersion_estimate(self, errors: Errors = "robust") -> Estimate:
        found, covariance = self.model.dispersion_identified, self.dispersion_step(errors)[1]
        return Estimate.of(self.model.terms, found, self.state.dispersion, covariance)

    def dispersion_step(self, errors: Errors) -> tuple[Vector, Matrix]:
        """The scoring step from here, which is zero at the fit, and its covariance."""
        model, sample, design = self.model, self.model.sample, self.model.dispersion_design
        score = self._loss.evaluate(self._eta)[1]
        weight = model.row_weight * self._loss.rows(self._eta).information
        bread = invert(design.gram(weight))
        least = self._likelihood.least_variance(lambda: design.quadratic(bread))
        if errors == "model" and least is None:
            meat = design.gram(weight * model.row_weight)
        else:
            sampling = sample.correction.weight
            meat = robust_meat(
                design, score, weight, bread, sample.clusters, sampling=sampling
            ).matrix
        if least is not None:
            meat = at_least(design.gram(model.row_weight**2 * least), meat)
        meat = sample.correction.two_step_meat(
            meat, design, score, weight, sample.customers, self._offset_by
        )
        if model.free_power and POWER_LIMITS[0] < self.state.power < POWER_LIMITS[1]:
            own, slope, information = self._in_power(self._eta, bread)
            own += score * design.matvec(bread @ slope)
            influence = sum_by(sample.customers, own / information)[:, None]
            # The power's error can cancel nearly all of the scores' own, so none may be left out.
            meat = at_least(outer_scores(design, score, sample.clusters), meat)
            meat = with_nuisance(meat, design, score, sample.customers, slope[:, None], influence)
        nudged = self._offset_by(sample.correction, _NUDGE)
        if nudged is not None and self._offset is not None:
            # Buyers' dispersion does not move one for one with the market's.
            bread = invert(design.gram(weight * (1 + (nudged - self._offset) / _NUDGE)))
        return bread @ design.rmatvec(score), bread @ meat @ bread


@phase("estimating the Tweedie power")
def estimate_power(sample: Sample) -> float:
    """The Tweedie power by maximum likelihood, with one dispersion for all rows."""
    try:
        model = DoubleModel.of(sample, "tweedie", Terms(()), {}, free_power=True)
        return model.fit("ml").state.power
    except FitError as error:
        raise FitError(
            "The Tweedie power cannot be estimated from these claims. Give one, such as 1.5: "
            "tweedie_power in a book's [models], or power in Python."
        ) from error


def _informative_rows(sample: Sample, terms: Terms, columns: Columns) -> Mask:
    """The rows outside levels that have too few claims, or only one value."""
    claims = sample.y != 0 if sample.power else np.ones(len(sample), bool)
    rows = np.ones(len(sample), bool)
    for codes in terms.partitions(columns):
        some_value = np.zeros(int(codes.max()) + 1)
        some_value[codes] = sample.y
        varies = np.bincount(codes, sample.y != some_value[codes]) > 0
        rows &= (varies & (np.bincount(codes, claims) >= FEWEST_CLAIMS))[codes]
    return rows


def _first_dispersion(at: Linearised) -> float:
    """A ratio of totals, which a large claim on a tiny exposure does not carry away."""
    sample = at.sample
    variance = at.mean**sample.power
    share = np.minimum(sample.weight, np.median(sample.weight))
    dispersion = (share * sample.weight) @ ((sample.y - at.mean) ** 2 / variance) / share.sum()
    if dispersion < _EXACT_FIT * np.mean(sample.weight * sample.y**2 / variance):
        raise FitError("The mean model fits every row exactly, so there is no dispersion to model.")
    return float(dispersion)


def _leverage(design: Design, weight: Vector) -> Vector:
    return weight * design.quadratic(invert(design.gram(weight)))
