"""What a factor of many levels adds to a whole run, and one response at the limits.

`python -m benchmarks.speed.levels [case ...]` runs some of the cases alone.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.timing import COMMAND, call
from insurance_assets.simulate.market import book_text
from insurance_assets.simulate.risks import draw_risks, true_risk
from tests.support import write_book

POLICIES = 300_000
# Standard deviations between a factor's levels, on the log scale.
FREQUENCY_SPREAD, SEVERITY_SPREAD, VOLUME_SPREAD = 0.2, 0.1, 0.5
# The factors that each case adds to the simulated market's twelve, with their kinds and levels.
# A territory is a credibility factor with coordinates.
CASES = {
    "without": {},
    "credibility": {"postcode": ("credibility", 20_000)},
    "territory": {"postcode": ("territory", 20_000)},
    "plain": {"model": ("categorical", 900)},
    "limits": {
        "postcode": ("territory", 50_000),
        "model": ("categorical", 1_000),
        "broker": ("categorical", 1_000),
        "occupation": ("categorical", 1_000),
        "district": ("categorical", 945),
    },
}


def write(folder, added, responses=None, policies=POLICIES):
    """Policies with counts and amounts, on which each added factor has a true effect."""
    rng = np.random.default_rng(0)
    risks = draw_risks(policies, rng)
    frequency, severity, dispersion = true_risk(risks).drop("appeal").to_numpy().T
    factors = tomllib.loads(book_text())["factors"]
    for name, (kind, levels) in added.items():
        volume = rng.lognormal(0, VOLUME_SPREAD, levels)
        codes = rng.choice(levels, policies, p=volume / volume.sum())
        frequency = frequency * rng.lognormal(0, FREQUENCY_SPREAD, levels)[codes]
        severity = severity * rng.lognormal(0, SEVERITY_SPREAD, levels)[codes]
        risks = risks.with_columns(pl.format("L{}", pl.Series(codes)).alias(name))
        factors[name] = kind
        if kind == "territory":
            x, y = rng.random((2, levels))[:, codes]
            frequency *= np.exp(FREQUENCY_SPREAD * (np.sin(9 * x) + np.cos(7 * y)))
            risks = risks.with_columns(x=x, y=y)
            factors[name] = {"kind": "credibility", "coordinates": ["x", "y"]}
    exposure = np.minimum(rng.uniform(0.05, 6, policies), 1).round(3)
    claims = rng.poisson(exposure * frequency)
    paid = rng.gamma(claims / dispersion, severity * dispersion).round(2).clip(0.01 * claims)
    write_book(
        folder,
        risks.with_columns(exposure=exposure, claims=claims, paid=paid),
        quotes={
            "id": "quote_id",
            "exposure": "exposure",
            "claim_count": "claims",
            "claim_amount": "paid",
        },
        factors=factors,
        models={"responses": responses},
    )


def main(cases=tuple(CASES)):
    seconds = {}
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), CASES[case], ["frequency"] if case == "limits" else None)
            ran = call(COMMAND, "run", folder, "--store", Path(folder, "store"))
        seconds[case] = ran.seconds
        compared = "without" in seconds and case not in ("without", "limits")
        times = f"; {ran.seconds / seconds['without']:.1f} times without" if compared else ""
        print(f"{case}: {ran}{times}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(CASES))
