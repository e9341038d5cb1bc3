"""The selection correction, as it reaches relativities, market means, shapes and dispersion.

A quote binds when a + v > 0, where a depends on the factors and on a randomised loading. Under
"hidden" selection v also lowers frequency and severity. Under "observed" selection a known score,
which is not rated on, takes v's part, and the fits are weighted by the propensity.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import optimize, special

from benchmarks.calibration.harness import repeat, split
from insurance_assets.stats.boulevard.model import fit_boulevard
from insurance_assets.stats.design.terms import Factor, Number, Terms
from insurance_assets.stats.dispersion.double_glm import DoubleModel
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.debias import debias
from insurance_assets.stats.glm.population import population_means
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.sample_selection.control_function import (
    at_theta,
    estimate_theta,
    fit_first_stage,
    roles,
)
from insurance_assets.stats.sample_selection.propensity import (
    fit_propensity,
    propensity_floor,
    weights_for_fits,
)

QUOTES = {0.03: 120_000, 0.2: 30_000, 0.8: 10_000}
FREQUENCY, SEVERITY, DISPERSION = 0.2, 2_500.0, 0.4
THETA = {"frequency": -0.5, "severity": -0.3}
AGES = np.arange(8)
# By level: the log effects on frequency and severity, and the effect on the probit index.
LEVELS = {
    "channel": np.array([[0, 0.2, -0.15], [0, 0.1, -0.1], [0, 1.0, -0.2]]),
    "age": np.array([0.6 * np.exp(-AGES / 2) - 0.6, -0.03 * AGES, 0.15 * AGES]),
}
TERMS = Terms((Factor("channel", tuple("ABC")), Factor("age", tuple("01234567"), ordered=True)))
PROBIT = Terms((*TERMS.features, Number("loading")))
EFFECTS = {
    "frequency": {name: by_level[0] for name, by_level in LEVELS.items()},
    "severity": {name: by_level[1] for name, by_level in LEVELS.items()},
    "pure_premium": {name: by_level[0] + by_level[1] for name, by_level in LEVELS.items()},
}
_frequency, _cost = (
    np.prod([np.exp(effect).mean() for effect in EFFECTS[response].values()])
    for response in ("frequency", "pure_premium")
)
MEANS = {
    "frequency": FREQUENCY * _frequency,
    "severity": SEVERITY * _cost / _frequency,
    "pure_premium": FREQUENCY * SEVERITY * _cost,
}


@dataclass(frozen=True)
class Market:
    columns: dict[str, np.ndarray]
    bound: np.ndarray
    samples: dict[str, Sample]  # a sample's customers are its rows among the quotes


def draw(selection, conversion, rng):
    size = QUOTES[conversion]
    columns = {name: rng.integers(len(by[0]), size=size) for name, by in LEVELS.items()}
    columns["loading"], hidden = rng.standard_normal((2, size))
    index = sum(by[2][columns[name]] for name, by in LEVELS.items())
    if selection != "observed":
        index -= 0.8 * columns["loading"]
    index += optimize.brentq(lambda s: special.ndtr(index[:4000] + s).mean() - conversion, -9, 9)
    if selection == "observed":
        columns["score"] = hidden
        bound = index + 0.4 * hidden + np.sqrt(1 - 0.4**2) * rng.standard_normal(size) > 0
    else:
        bound = index + hidden > 0
    rows = np.flatnonzero(bound)
    own = {name: columns[name][rows] for name in LEVELS}
    v = rng.standard_normal(len(rows)) if selection == "none" else hidden[rows]
    often, large = THETA.values()
    log_frequency, log_severity = (sum(by[k][own[n]] for n, by in LEVELS.items()) for k in (0, 1))
    exposure = np.minimum(rng.uniform(0.05, 3, len(rows)), 1)
    count = rng.poisson(exposure * FREQUENCY * np.exp(log_frequency + often * v - often**2 / 2))
    claim = SEVERITY * np.exp(log_severity + large * v - large**2 / 2 - often * large)
    cost, none = rng.gamma(count / DISPERSION, claim * DISPERSION), Correction(np.ones(len(rows)))
    frequency = Sample(TERMS, own, count / exposure, exposure, 1.0, rows, none)
    severity = replace(frequency, y=cost / np.maximum(count, 1), weight=count * 1.0, power=2.0)
    samples = {
        "frequency": frequency,
        "severity": severity.take(count > 0),
        "pure_premium": replace(frequency, y=cost / exposure, power=1.5),
    }
    return Market(columns, bound, samples)


def by_control_function(market):
    """Each response's corrected sample, and its p-value for no selection."""
    size = len(market.bound)
    design = PROBIT.design(market.columns, size)
    first = fit_first_stage(design, market.bound, np.arange(design.width) == design.width - 1)
    corrected, p_values, frequency = {}, [], None
    for response, sample in market.samples.items():
        parts = roles(response, sample.power, after_frequency=frequency is not None)
        start = at_theta(0.0, parts, first, design, size, frequency)
        found = estimate_theta(sample, start, sample.customers)
        frequency = frequency or found.correction
        corrected[response] = replace(sample, correction=found.correction.take(sample.customers))
        p_values.append(found.p_value)
    return corrected, np.array(p_values)


def by_weighting(market):
    known = {name: pl.Series(market.columns[name]).cast(pl.String) for name in LEVELS}
    frame = pl.DataFrame(known).with_columns(score=market.columns["score"])
    propensity = fit_propensity(frame, market.bound, np.arange(frame.height) % 5, "probit")
    weight = market.bound.mean() / propensity.clip(propensity_floor(propensity, 0.005))
    weight = weights_for_fits(weight, frame.drop("score"), market.bound)
    return {
        response: replace(sample, correction=Correction(weight[sample.customers]))
        for response, sample in market.samples.items()
    }


def within(error, std_error):
    return np.abs(error) <= special.ndtri(0.975) * std_error


def relativities_hold(estimate, response):
    coef, std_error = estimate.in_raw_units()
    truth = np.concatenate([effect[1:] for effect in EFFECTS[response].values()])
    return within(coef[1:] - truth, std_error[1:])


def means_hold(market, estimates):
    design = TERMS.design(market.columns, len(market.bound))
    for response, estimate in estimates.items():
        per = estimates["frequency"] if response == "severity" else None
        mean, std_error = population_means(estimate, design, per=per)
        yield response, within(np.log(mean / MEANS[response]), std_error / mean)


def shape_holds(sample, response):
    shape = fit_boulevard(sample).shapes["age"]
    truth = shape.component.centring() @ EFFECTS[response]["age"]
    return within(shape.effect - truth, shape.std_error)


def dispersion_holds(sample):
    """Against the Gamma dispersion of single claims in the whole market: log ν − ψ(ν) adds up."""

    def gap(shape):
        return np.log(shape) - special.digamma(shape)

    spread = gap(1 / DISPERSION) + THETA["severity"] ** 2 / 2
    truth = -np.log(optimize.brentq(lambda shape: gap(shape) - spread, 0.1, 100))
    single = sample.take(sample.weight == 1)
    model = DoubleModel.of(single, "gamma", Terms(()), {})
    coef, std_error = model.fit("reml").dispersion_estimate().in_raw_units()
    return within(coef - truth, std_error)


def trial(selection, conversion, rng):
    market, found = draw(selection, conversion, rng), {}
    if selection == "observed":
        corrected = by_weighting(market)
    else:
        corrected, p_values = by_control_function(market)
        found["means: test rejects"] = p_values < 0.05
    for label, samples in (("", corrected), ("naive ", market.samples)):
        estimates = {response: debias(sample).estimate for response, sample in samples.items()}
        for response, estimate in estimates.items():
            found[f"relativities: {label}{response}"] = relativities_hold(estimate, response)
        if selection != "observed":
            found |= {f"means: {label}{r}": held for r, held in means_hold(market, estimates)}
        if (selection, conversion) == ("hidden", 0.2):
            for response, sample in samples.items():
                found[f"later: {label}{response} shape"] = shape_holds(sample, response)
            found[f"later: {label}severity dispersion"] = dispersion_holds(samples["severity"])
    return found


def study(repetitions, pool):
    worlds = {
        f"{selection}, {conversion:.0%} conversion": partial(trial, selection, conversion)
        for selection in ("hidden", "observed", "none")
        for conversion in QUOTES
    }
    results = {name: repeat(name, world, repetitions, pool) for name, world in worlds.items()}
    return {
        "Relativities under selection": split(results, "relativities: "),
        "Market means by the control function": split(results, "means: "),
        "Shapes and dispersion under selection": split(results, "later: "),
    }
