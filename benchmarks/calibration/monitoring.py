"""How soon `monitoring` finds a rise in frequency, and how often it alarms on a stable book.

Each book's model is fitted on 80% of two years, and then judged at the end of every month.
"""

from functools import partial

import numpy as np

from benchmarks.calibration.harness import repeat
from insurance_assets.stats.actuarial.monitoring import SHIFT, baseline, chart, cusum, past_noise

WORLDS = {
    "100,000 policies": {},
    "reported within days": {"delay": 5.0},
    "fitted without development": {"missed": 0.04},
    "a frequency of 5%": {"frequency": 0.05},
    "10,000 policies": {"policies": 10_000},
    "seasons of ±15%": {"season": 0.15},
    "monthly shocks of 5%": {"shock": 0.05},
}


def first_alarm(
    rng,
    rise,
    months,
    policies=100_000,
    frequency=0.1,
    delay=30.0,
    season=0.0,
    shock=0.0,
    missed=0.0,
):
    """The first month at whose end the check fails, or None.

    `delay` is the mean, in days. `missed` is the share of claims unreported at the fit, and not
    allowed for in it.
    """
    calendar = np.arange(-24, months)
    typical = policies * frequency / 12
    level = (1 + season * np.cos(calendar * np.pi / 6)) * rng.lognormal(0, shock, len(calendar))
    past = rng.poisson(typical * level[:24])
    fitted_on = rng.binomial(past.sum(), 0.8 * (1 - missed))
    estimate = fitted_on / 0.8 / 24
    usual, error = baseline(past.sum(), 24 * estimate, fitted_on)
    noise = past_noise(past, np.full(24, estimate), calendar[:24])

    days = np.arange(months * 30) + 0.5
    share = (1 - np.exp(-days / delay)).reshape(months, 30).mean(axis=1)  # by age in months
    arrivals = rng.poisson(np.outer(typical * rise * level[24:], np.diff(share, prepend=0)))
    for now in range(1, months + 1):
        ages = now - 1 - np.arange(now)
        actual = arrivals.cumsum(axis=1)[np.arange(now), ages]
        expected = usual * estimate * share[ages] * noise.season[np.arange(now) % 12]
        if not any(cusum(actual[None], expected, s)[0, -1] for s in (SHIFT, 1 / SHIFT)):
            continue  # no limit is below zero, so there is no need to simulate one
        found = chart(
            actual, expected, typical=usual * estimate, level_error=error, shock=noise.shock
        )
        if max(found.rise[-1], found.fall[-1]) > 1:
            return now
    return None


def trial(world, rng):
    month = first_alarm(rng, 1.1, 6, **world) or np.inf
    return {
        "finds a 10% rise in 3 months": month <= 3,
        "in 6 months": month <= 6,
        "alarms in 24 stable months": first_alarm(rng, 1.0, 24, **world) is not None,
    }


def study(repetitions, pool):
    return {
        "Monitoring": {
            name: repeat(f"monitoring {name}", partial(trial, world), repetitions, pool)
            for name, world in WORLDS.items()
        }
    }
