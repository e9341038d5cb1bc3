"""Noise factors with thin levels: thirty of falling size, and one of a handful of claims."""

import warnings
from functools import partial

import numpy as np
import polars as pl

from benchmarks.calibration import worlds
from benchmarks.calibration.harness import covers, repeat, split
from insurance_assets.errors import InferenceWarning
from insurance_assets.stats import DebiasedGLM, DoubleGLM

SHARES = 1 / np.arange(1, 31)
# The noise, the rows and the dispersion: for a lognormal, the variance of the log.
WORLDS = {
    "Poisson": ("poisson", 25_000, 1.0),
    "Overdispersed counts": ("overdispersed", 25_000, 1.1),
    "Gamma": ("gamma", 2_500, 0.6),
    "Lognormal, σ = 1.2": ("lognormal", 2_500, 1.44),
    "Tweedie": ("tweedie", 15_000, 200.0),
}
HANDFULS = (1, 2, 5, 10, 30)
HANDFUL_WORLDS = {
    "Gamma, shape 1": ("gamma", 1_000, 1.0),
    "Gamma, shape 5": ("gamma", 1_000, 0.2),
    "Lognormal, σ = 0.8": ("lognormal", 1_000, 0.64),
    "Lognormal, σ = 1.2": ("lognormal", 1_000, 1.44),
    "Lognormal, σ = 1.6": ("lognormal", 1_000, 2.56),
    "Poisson": ("poisson", 5_000, 1.0),
    "Tweedie": ("tweedie", 3_000, 200.0),
}


def trial(noise, rows, dispersion, rng):
    family, value = worlds.FAMILY[noise], rng.standard_normal(rows)
    codes = rng.choice(len(SHARES), rows, p=SHARES / SHARES.sum())
    X = pl.DataFrame({"region": codes.astype(str), "value": value})
    rate = worlds.BASE_RATE[family] * np.exp(0.15 * value)
    exposure = worlds.draw_exposure(rng, noise, rows)
    claims = worlds.draw_claims(rng, noise, rate, exposure, np.full(rows, dispersion))
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        mean = DebiasedGLM(family, power=worlds.POWER, alpha=0).fit(X, claims.total, exposure)
        double = DoubleGLM(family, power=worlds.POWER, dispersion=["region"])
        double.fit(X, claims.total, exposure, claim_count=claims.count)
    truth = {f"region[{code}]": 0.0 for code in range(len(SHARES))}
    ratio, score = double.test_constant_dispersion()["pvalue"].to_numpy()
    return {
        "relativities cover": covers(mean.summary(), truth),
        "dispersions cover": covers(double.summary("dispersion").drop_nulls("coef"), truth),
        "factor flagged": mean.factor_tests().filter(feature="region")["pvalue"] < 0.05,
        "dispersion flagged, robust": score < 0.05,
        "by likelihood ratio": np.nan if np.isnan(ratio) else ratio < 0.05,
    }


def handful(noise, rows, dispersion, claims, rng):
    """One level with so many claims, or so many expected, beside a well-filled base."""
    family = worlds.FAMILY[noise]
    rate = worlds.BASE_RATE[family]
    claims_a_row = {"gamma": 1, "poisson": rate, "tweedie": 2 * rate**0.5 / dispersion}[family]
    own = round(claims / claims_a_row)
    X = pl.DataFrame({"level": ["A"] * rows + ["B"] * own})
    ones = np.ones(X.height)
    total = worlds.draw_claims(rng, noise, rate * ones, ones, dispersion * ones).total
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        model = DebiasedGLM(family, power=worlds.POWER, alpha=0).fit(X, total)
    p_value = model.factor_tests()["pvalue"].fill_null(1).item()
    return {
        f"covers: {claims}": covers(model.summary(), {"level[B]": 0.0}),
        f"holds: {claims}": p_value < 0.01,
    }


def handfuls(noise, rows, dispersion, rng):
    found = (handful(noise, rows, dispersion, claims, rng) for claims in HANDFULS)
    return {measure: outcome for each in found for measure, outcome in each.items()}


def study(repetitions, pool):
    few = {
        name: repeat(f"handful {name}", partial(handfuls, *world), repetitions, pool)
        for name, world in HANDFUL_WORLDS.items()
    }
    return {
        "A level of so many claims: coverage": split(few, "covers: "),
        "A noise level of so many claims: significant at 1%": split(few, "holds: "),
        "Thin levels": {
            name: repeat(f"thin {name}", partial(trial, *world), repetitions, pool)
            for name, world in WORLDS.items()
        },
    }
