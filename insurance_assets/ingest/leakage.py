"""Whether a column predicts claims too well to have been known when the policy was sold."""

import numpy as np

# Real rating factors explain a few per cent of the deviance in who claims.
_MOST_EXPLAINED = 0.25
# Where claims are frequent they can explain more, but no real factor splits a book into two
# parts whose frequencies differ this much.
_WIDEST_RATIO = 15
_FEWEST_CLAIMS = 30  # with fewer, chance can do as well as hindsight
_FEWEST_SURE = 15  # rows that all claim; at the rate below, chance does that once in 70 million
_NEARLY_ALL = 0.95  # a flag that is set after a claim has a few errors
_NEARLY_NONE = 0.02  # and so has a bonus that a claim resets
_UNLIKELY = 0.3  # a level's expected share of rows with a claim, for all of them to be strange


def gives_claims_away(codes: np.ndarray, claimed: np.ndarray, exposure: np.ndarray) -> str | None:
    """How a column's levels mark the rows with a claim, or None if they do not.

    Parameters
    ----------
    codes
        Each row's level, from 0.
    claimed
        Whether each row has a claim.
    exposure
        Each row's time on risk, which is positive.
    """
    if not _can_tell(claimed):
        return None
    rows, claims, expected = _by_level(codes, claimed, exposure)
    sure = (claims >= _FEWEST_SURE) & (claims >= _NEARLY_ALL * rows) & (expected < _UNLIKELY * rows)
    if sure.any():
        return f"{claims[sure].sum():,.0f} of {rows[sure].sum():,} rows in some levels have a claim"
    some = claims > 0
    # The Poisson deviance that the levels explain, less the part that any levels would by chance.
    explained = 2 * np.sum(claims[some] * np.log(claims[some] / expected[some])) - (rows > 0).sum()
    flat = -2 * np.log(exposure[claimed] * claimed.sum() / exposure.sum()).clip(max=0).sum()
    high = claims > expected
    above, below = (claims[side].sum() * expected[~side].sum() for side in (high, ~high))
    if explained > _MOST_EXPLAINED * flat > 0 and above > _WIDEST_RATIO * below:
        return f"it alone explains {min(explained / flat, 1):.0%} of the deviance in who claims"
    return None


def rules_claims_out(codes: np.ndarray, claimed: np.ndarray, exposure: np.ndarray) -> str | None:
    """How some levels lack the claims that they should have, as a bonus reset by a claim does."""
    if not _can_tell(claimed):
        return None
    _, claims, expected = _by_level(codes, claimed, exposure)
    clear = (expected >= _FEWEST_CLAIMS) & (claims <= _NEARLY_NONE * expected)
    if not clear.any():
        return None
    found, due = claims[clear].sum(), expected[clear].sum()
    return f"some levels have {found:,.0f} rows with a claim where {due:,.0f} are expected"


def _can_tell(claimed: np.ndarray) -> bool:
    """Where most rows have a claim, they are cells of a tariff, and having one says little."""
    return bool(_FEWEST_CLAIMS <= claimed.sum() <= len(claimed) / 2)


def _by_level(
    codes: np.ndarray, claimed: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    expected = np.bincount(codes, exposure) * claimed.sum() / exposure.sum()
    return np.bincount(codes), np.bincount(codes, claimed), expected
