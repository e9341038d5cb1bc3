"""Signs in the data that the book leaves something out. Each gives a sentence, or nothing."""

import re

import numpy as np
import polars as pl

from insurance_assets.prepare.ledger import TELLING_SILENCE
from insurance_assets.prepare.runoff import Runoff, cover_ages

# A smaller shortfall in cost is within the error of most base rates.
MATERIAL = 0.02
# A quarter's claims are the ones most plainly incomplete.
_RECENT_DAYS = 90
# No trend takes this much off recent claims; and the gap must be over three standard errors.
_LARGEST_TREND, _CLEAR = 0.1, 3.3

_CODE = re.compile(r"-1|-?9+|-?9+[78]|0")
# A code stands this many usual steps from the real values, or is this many times as common.
_APART, _SPIKE = 5, 5


def unknown_codes(column: pl.Series) -> dict[float, int]:
    """Values such as 999 and -1 that lie at an end of a numeric factor, and do not belong."""
    values, counts = np.unique(column.drop_nulls().to_numpy(), return_counts=True)
    found = {}
    for end, inner in (-1, -2), (-1, -2), (0, 1), (0, 1):  # two codes may lie at one end
        if len(values) <= _APART or not _CODE.fullmatch(f"{values[end]:.15g}"):
            continue
        value, beside = values[end], values[inner]
        step = np.median(np.diff(np.delete(values, end)))
        apart, common = abs(value - beside) > _APART * step, counts[end] >= _SPIKE * counts[inner]
        if end == 0 and value < 0:
            is_code = beside >= 0 or (apart and value < 2 * beside) or values[2] >= 0 > value + 2
        elif end == 0:  # 0 is often a real value, as for an excess, unless the rest run in ones
            is_code = value == 0 and apart and step == 1
        else:
            is_code = value > 90 and (value > 2 * beside or (apart and common))
        if is_code:
            found[float(value)] = int(counts[end])
            values, counts = np.delete(values, end), np.delete(counts, end)
    return found


def immaturity(runoff: Runoff, *, has_delays: bool) -> tuple[float, str]:
    """The share of the ultimate that the dates show to be missing, and how they show it."""
    if runoff.claims.is_empty() or runoff.policies.is_empty():
        return 0.0, ""
    history, exposure = runoff.history(), runoff.exposure
    pattern = history.pattern()
    late = 1 - pattern.cost @ exposure / exposure.sum()
    developed = history.booked @ pattern.to_ultimate(history.ages)
    unbooked = 1 - history.booked.sum() / developed if developed else 0.0
    signs = [
        (late, "is on claims not yet reported"),
        (unbooked, "is still to be booked on reported claims"),
        (_beyond_the_claims(runoff), "is on cover that runs past the last claim's date"),
        (0.0 if has_delays else _recent_shortfall(runoff), "is missing from the latest policies"),
    ]
    missing = 1 - np.prod([1 - share for share, _ in signs[:2]]) * (1 - max(signs[2:])[0])
    shown = [f"{share:.1%} {cause}" for share, cause in signs if abs(share) > MATERIAL / 4]
    return float(missing), ", and ".join(shown)


def _beyond_the_claims(runoff: Runoff) -> float:
    rows = runoff.policies
    after = ((pl.col("end") - runoff.as_at).dt.total_days() - 1).clip(0)
    part = (after / (pl.col("end") - pl.col("start")).dt.total_days()).clip(0, 1)
    share = rows.select((part * pl.col("exposure")).sum() / pl.col("exposure").sum()).item()
    return share if share * runoff.claims.height > TELLING_SILENCE * (1 - share) else 0.0


def _recent_shortfall(runoff: Runoff) -> float:
    """With one date for a claim there are no delays to see, only a fall in recent frequency."""
    rows = runoff.policies
    recent = cover_ages(rows, runoff.as_at)[0] < _RECENT_DAYS
    counts = (
        rows["row"]
        .to_frame()
        .join(runoff.claims.group_by("row").len(), on="row", how="left", maintain_order="left")
    )
    count, exposure = counts["len"].fill_null(0).to_numpy(), rows["exposure"].to_numpy()
    earlier, actual = count[~recent].sum(), count[recent].sum()
    if not earlier:
        return 0.0
    expected = earlier * exposure[recent].sum() / exposure[~recent].sum()
    noise = np.sqrt(expected + expected**2 / earlier)
    if expected - actual <= max(_LARGEST_TREND * expected, _CLEAR * noise):
        return 0.0
    return float((expected - actual) / (expected + earlier))
