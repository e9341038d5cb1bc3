"""A policy system's history with known truth: terms, and claim movements by peril.

Claims are reported late, the late ones are larger, each is paid in parts, and costs inflate.
Meanwhile the mix drifts towards a dearer channel, which a naive trend would take for inflation.
"""

from dataclasses import dataclass
from datetime import date
from importlib.resources import files
from pathlib import Path

import numpy as np
import polars as pl

FIRST_DAY, AS_AT, PRICED_FOR = date(2021, 1, 1), date(2025, 12, 31), date(2026, 7, 1)
INFLATION, FREQUENCY_TREND = 0.06, -0.02
RENEWS, CHANGES_CAR, HAS_THEFT = 0.7, 0.12, 0.6
FILES = ("terms.csv", "movements.csv")
# No delay is longer than this many days, so that the oldest years are complete.
_LONGEST = 730


@dataclass(frozen=True)
class PerilTruth:
    """A peril's claims at the base levels, on the date priced for.

    `relativities` maps a (factor, level) to its multipliers of frequency and severity. A claim
    reported after d days costs in proportion to 1 + `late_loading` * d / `report_days`.
    Frequency swings by the share `season` through the year, and `weather` is the standard
    deviation of each quarter's own shock to it.
    """

    values: tuple[str, ...]
    frequency: float
    severity: float
    report_days: float
    settle_days: float
    late_loading: float
    relativities: dict[tuple[str, str], tuple[float, float]]
    season: float = 0.0
    weather: float = 0.0


PERILS = {
    "liability": PerilTruth(
        ("TPL",), 0.09, 3600, 90, 150, 0.4,
        {
            ("channel", "online"): (1.25, 1.15),
            ("region", "city"): (1.3, 1.1),
            ("driver", "young"): (1.8, 1.2),
            ("driver", "senior"): (1.1, 1.0),
        },
    ),
    "damage": PerilTruth(
        ("Collision", "Glass"), 0.14, 1300, 15, 30, 0.1,
        {
            ("channel", "online"): (1.1, 1.0),
            ("region", "rural"): (0.9, 1.15),
            ("driver", "young"): (1.5, 1.0),
            ("car", "large"): (1.0, 1.4),
        },
    ),
    "theft": PerilTruth(
        ("Theft", "Fire"), 0.025, 4200, 5, 45, 0.0,
        {("region", "city"): (2.0, 1.0), ("car", "large"): (1.3, 1.6)},
    ),
}  # fmt: skip


@dataclass(frozen=True)
class History:
    """The two files of an extract, and each term's true yearly cost on the date priced for.

    `truth` has a row for each term, and a column for each peril: 0 where there is no cover.
    """

    terms: pl.DataFrame
    movements: pl.DataFrame
    truth: pl.DataFrame

    def write(self, folder: Path) -> Path:
        """Write the terms, the movements and their book into a folder; return the book's path."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, rows in zip(FILES, (self.terms, self.movements), strict=True):
            rows.write_csv(folder / name)
        (folder / "book.toml").write_text(history_book_text(), "utf-8")
        return folder / "book.toml"


def history_book_text() -> str:
    """The book file that describes a history's two files."""
    return files("insurance_assets.simulate").joinpath("history.toml").read_text("utf-8")


def simulate_history(
    policies: int, seed: int = 0, perils: dict[str, PerilTruth] | None = None
) -> History:
    """Five years of a growing book, as an extract on the last day would show it.

    Parameters
    ----------
    policies : int
        Each has about 2.1 terms, counting renewals and changes of car.
    seed : int
    perils : dict, optional
        In place of `PERILS`. One named "theft" is an optional cover.
    """
    rng = np.random.default_rng(seed)
    terms = _draw_terms(policies, rng)
    movements, truth = [], {}
    for name, peril in (perils or PERILS).items():
        rate = np.full((terms.height, 2), (peril.frequency, peril.severity))
        for (factor, level), multipliers in peril.relativities.items():
            rate[(terms[factor] == level).to_numpy()] *= multipliers
        if name == "theft":
            rate[:, 0] *= terms["has_theft"].to_numpy()
        truth[name] = rate.prod(axis=1)
        movements.append(_draw_movements(terms, name, peril, rate, rng))
    known = pl.concat(movements).filter(pl.col("paid_on") <= AS_AT)
    return History(terms, known.sort("paid_on", maintain_order=True), pl.DataFrame(truth))


def _draw_terms(policies: int, rng: np.random.Generator) -> pl.DataFrame:
    span = (AS_AT - FIRST_DAY).days + 1
    when = rng.random(policies) ** 0.8
    first = (when * span).astype(int)
    years = np.minimum(rng.geometric(1 - RENEWS, policies), (span - 1 - first) // 365 + 1)
    policy = np.repeat(np.arange(policies), years)
    start = first[policy] + 365 * (np.arange(len(policy)) - (years.cumsum() - years)[policy])
    change = start + rng.integers(1, 365, len(start))
    changed = (rng.random(len(start)) < CHANGES_CAR) & (change < span)
    large = (rng.random(policies) < 0.35)[policy]
    end = np.r_[np.where(changed, change, start + 365), start[changed] + 365]
    start, large = np.r_[start, change[changed]], np.r_[large, ~large[changed]]
    policy = np.r_[policy, policy[changed]]
    return pl.DataFrame(
        {
            "policy_id": policy + 1,
            "inception": np.datetime64(FIRST_DAY) + start,
            "expiry": np.datetime64(FIRST_DAY) + end,
            "channel": np.where(rng.random(policies) < 0.05 + 0.7 * when, "online", "broker")[
                policy
            ],
            "region": rng.choice(["town", "city", "rural"], policies, p=[0.45, 0.3, 0.25])[policy],
            "driver": rng.choice(["adult", "young", "senior"], policies, p=[0.6, 0.2, 0.2])[policy],
            "car": np.where(large, "large", "small"),
            "has_theft": (rng.random(policies) < HAS_THEFT).astype(int)[policy],
        }
    ).sort("policy_id", "inception")


def _draw_movements(
    terms: pl.DataFrame, name: str, peril: PerilTruth, rate: np.ndarray, rng: np.random.Generator
) -> pl.DataFrame:
    """A first payment on report and a second on settlement; one claim in ten has a recovery."""
    start = terms["inception"].to_numpy()
    length = (terms["expiry"].to_numpy() - start).astype(int)
    calendar = np.arange(start.min(), (start + length).max())
    time = (calendar - np.datetime64(PRICED_FOR)).astype(int) / 365.25
    quarter = calendar.astype("M8[M]").astype(int) // 3
    shocks = rng.lognormal(-(peril.weather**2) / 2, peril.weather, np.ptp(quarter) + 1)
    level = (1 + FREQUENCY_TREND) ** time * shocks[quarter - quarter[0]]
    level *= 1 + peril.season * np.sin(2 * np.pi * time)
    # Losses are drawn at a ceiling on the rate, and thinned to the level on their own day.
    ceiling = level.max()
    row = np.repeat(np.arange(terms.height), rng.poisson(ceiling * rate[:, 0] * length / 365))
    loss = start[row] + rng.integers(length[row])
    day = (loss - calendar[0]).astype(int)
    kept = ceiling * rng.random(len(row)) < level[day]
    row, loss, years, size = row[kept], loss[kept], time[day[kept]], kept.sum()

    def wait(mean: float) -> np.ndarray:
        return np.minimum(rng.exponential(mean, size), _LONGEST)

    delay = wait(peril.report_days)
    mean_delay = 1 - np.exp(-_LONGEST / peril.report_days)
    late = (1 + peril.late_loading * delay / peril.report_days) / (
        1 + peril.late_loading * mean_delay
    )
    cost = rate[row, 1] * (1 + INFLATION) ** years * late * rng.gamma(1.5, 1 / 1.5, size)
    reported = loss + delay.astype(int)
    settled = reported + wait(peril.settle_days).astype(int)
    first, recovered = rng.uniform(0.3, 0.8, size), 0.3 * (rng.random(size) < 0.1)
    claims = pl.DataFrame(
        {
            "claim_id": [f"{name[0].upper()}{number + 1}" for number in range(size)],
            "policy_id": terms["policy_id"].gather(row),
            "cover": rng.choice(peril.values, size),
            "loss_date": loss,
            "reported": reported,
        }
    )
    parts = (reported, first), (settled, 1 - first + recovered), (settled + 30, -recovered)
    paid = [claims.with_columns(paid_on=on, paid=(share * cost).round(2)) for on, share in parts]
    return pl.concat(paid).filter(pl.col("paid") != 0)
