"""How soon `monitoring` finds a rise in frequency, and how often it alarms on a stable book.

    python -m benchmarks.calibration.monitoring

Each book's model is fitted on 80% of two years, and then judged at the end of every month.
"""

import numpy as np

from insurance_assets.stats.actuarial.monitoring import chart, past_noise

BOOKS = 200
FREQUENCY = 0.1


def first_alarm(rng, policies, rise, months, delay=30.0, season=0.0, shock=0.0):
    """The first month at whose end the check fails, or None. `delay` is the mean, in days."""
    calendar = np.arange(-24, months)
    typical = policies * FREQUENCY / 12
    level = (1 + season * np.cos(calendar * np.pi / 6)) * rng.lognormal(0, shock, len(calendar))
    past = rng.poisson(typical * level[:24])
    fitted_on = rng.binomial(past.sum(), 0.8)
    estimate = fitted_on / 0.8 / 24
    noise = past_noise(past, np.full(24, estimate), calendar[:24])

    days = np.arange(months * 30) + 0.5
    share = (1 - np.exp(-days / delay)).reshape(months, 30).mean(axis=1)  # by age in months
    arrivals = rng.poisson(np.outer(typical * rise * level[24:], np.diff(share, prepend=0)))
    for now in range(1, months + 1):
        ages = now - 1 - np.arange(now)
        actual = arrivals.cumsum(axis=1)[np.arange(now), ages]
        expected = estimate * share[ages] * noise.season[np.arange(now) % 12]
        found = chart(
            actual, expected, typical=estimate, level_error=fitted_on**-0.5, shock=noise.shock
        )
        if max(found.rise.max(), found.fall.max()) > 1:
            return now
    return None


def main():
    worlds = {
        "100,000 policies": {"policies": 100_000},
        "reported within days": {"policies": 100_000, "delay": 5.0},
        "10,000 policies": {"policies": 10_000},
        "seasons of ±15%": {"policies": 100_000, "season": 0.15},
        "monthly shocks of 5%": {"policies": 100_000, "shock": 0.05},
    }
    print("| Book | Finds a 10% rise in 3 months | Alarms in 24 stable months |\n|---|---|---|")
    for name, world in worlds.items():
        rng = np.random.default_rng(0)
        found, false = (
            np.mean([first_alarm(rng, rise=r, months=m, **world) is not None for _ in range(BOOKS)])
            for r, m in ((1.1, 3), (1.0, 24))
        )
        print(f"| {name} | {found:.0%} | {false:.0%} |", flush=True)


if __name__ == "__main__":
    main()
