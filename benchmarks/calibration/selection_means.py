"""Market means by weighting: when they hold, and when they cannot.

Risk rises with a covariate that is not rated on, and claims are lognormal. Buying is random
("none"), follows the factor and that covariate ("observed"), or follows hidden risk too ("hidden").
"""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.special import ndtr

from benchmarks.calibration.harness import Figure, repeat, split
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.market_means import ESTIMATORS, Buyers, Segments
from insurance_assets.stats.sample_selection.propensity import fit_propensity, propensity_floor

QUOTES = {0.03: 40_000, 0.2: 10_000, 0.8: 4_000}
REGIONS = pl.Series(list("ABCD"), dtype=pl.Enum(list("ABCD")))
SHARES = np.array([0.4, 0.3, 0.2, 0.1])
FREQUENCY = 0.12 * np.array([1.0, 0.8, 1.3, 1.7])
SEVERITY = 2_500 * np.array([1.0, 1.0, 1.1, 1.3])
APPEAL = np.array([0.0, 0.2, -0.15, -0.3])
ON_FREQUENCY, ON_SEVERITY, ON_APPEAL = 0.35, 0.15, -0.25  # the covariate's slopes

_frequency = FREQUENCY * np.exp(ON_FREQUENCY**2 / 2)
_cost = FREQUENCY * SEVERITY * np.exp((ON_FREQUENCY + ON_SEVERITY) ** 2 / 2)
BY_REGION = {"frequency": _frequency, "severity": _cost / _frequency, "pure_premium": _cost}
TRUTH = {"frequency": SHARES @ _frequency, "pure_premium": SHARES @ _cost}
TRUTH["severity"] = TRUTH["pure_premium"] / TRUTH["frequency"]


def draw(rng: np.random.Generator, selection: str, conversion: float, rows: int) -> pl.DataFrame:
    customer = rng.integers(rows, size=rows)
    region = rng.choice(4, rows, p=SHARES)[customer]
    score, hidden = rng.standard_normal((2, rows))[:, customer]
    appeal = (APPEAL[region] + ON_APPEAL * score) * (selection != "none")
    appeal += brentq(lambda s: ndtr(appeal[:2000] + s).mean() - conversion, -5, 5, xtol=1e-3)
    noise = rng.standard_normal(rows)
    bound = appeal + (0.8 * hidden + 0.6 * noise if selection == "hidden" else noise) > 0

    # Unless buying is random, riskier customers also cancel sooner.
    cancels = rng.random(rows) < (0.25 if selection == "none" else ndtr(score - 0.7))
    exposure = bound * np.where(cancels, rng.uniform(0.1, 1, rows), 1)
    rate = FREQUENCY[region] * np.exp(ON_FREQUENCY * score + 0.5 * hidden - 0.5**2 / 2)
    count = rng.poisson(exposure * rate)
    claimant = np.repeat(np.arange(rows), count)
    size = np.bincount(claimant, rng.lognormal(-0.5, 1, len(claimant)), rows)
    return pl.DataFrame(
        {
            "customer": customer,
            "region": REGIONS.gather(region),
            "score": score,
            "bound": bound,
            "exposure": exposure,
            "frequency": count.astype(float),
            "pure_premium": size * SEVERITY[region] * np.exp(ON_SEVERITY * score),
        }
    )


def fit(quotes: pl.DataFrame) -> Buyers:
    known, bound = quotes["region", "score"], quotes["bound"].to_numpy()
    folds = quotes["customer"].to_numpy() % 5
    propensity = fit_propensity(known, bound, folds, "logit")
    return Buyers.fit(
        Predictors.of(known, quotes.height),
        np.flatnonzero(bound),
        quotes["exposure"].to_numpy()[bound],
        {name: quotes[name].to_numpy()[bound] for name in ("frequency", "pure_premium")},
        propensity.clip(propensity_floor(propensity, 0.005))[bound],
        folds,
    )


def with_wrong_models(buyers: Buyers) -> dict[str, Buyers]:
    """The same buyers with constant weights, with constant predictions, and with both."""
    equal, years = np.ones(len(buyers.rows)), buyers.exposure.sum()
    flat = {n: np.full_like(buyers.predicted[n], t.sum() / years) for n, t in buyers.totals.items()}
    return {
        "propensity wrong": replace(buyers, weight=equal),
        "outcome model wrong": replace(buyers, predicted=flat),
        "both wrong": replace(buyers, weight=equal, predicted=flat),
    }


def trial(selection: str, conversion: float, rng: np.random.Generator) -> dict:
    quotes = draw(rng, selection, conversion, QUOTES[conversion])
    buyers, customers = fit(quotes), quotes["customer"].to_numpy()
    market = Segments.whole(customers)
    regions = Segments.of(customers, quotes["region"].to_physical().to_numpy(), len(REGIONS))

    def covers(means: dict, estimator: str, truths: dict) -> np.ndarray:
        ends = {response: means[response, estimator].interval() for response in truths}
        return np.ravel(
            [(low <= truths[r]) & (truths[r] <= high) for r, (low, high) in ends.items()]
        )

    def bias(means: dict, estimator: str) -> np.ndarray:
        return means["pure_premium", estimator].value / TRUTH["pure_premium"] - 1

    means = buyers.means(market)
    found = {f"covers {estimator}": covers(means, estimator, TRUTH) for estimator in ESTIMATORS}
    found["covers aipw, by level"] = covers(buyers.means(regions), "aipw", BY_REGION)
    found |= {f"bias {estimator}": bias(means, estimator) for estimator in ESTIMATORS}
    if selection == "observed":
        for name, wrong in with_wrong_models(buyers).items():
            found[f"bias aipw, {name}"] = bias(wrong.means(market), "aipw")
    return found


def study(repetitions: int, pool: Executor | None) -> dict[str, dict[str, dict[str, Figure]]]:
    worlds = [(s, c) for s in ("none", "observed") for c in QUOTES] + [("hidden", 0.2)]
    named = {f"Selection {s}, {c:.0%} conversion": partial(trial, s, c) for s, c in worlds}
    results = {name: repeat(name, world, repetitions, pool) for name, world in named.items()}
    return {
        "Market means by weighting: coverage, over the three responses": split(results, "covers "),
        "Market means by weighting: bias in pure premium": split(results, "bias "),
    }
