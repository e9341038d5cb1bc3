"""The share of a book's cost that a failed check puts in doubt."""

import polars as pl

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.report.results import Results
from insurance_assets.store import CheckResult

# The value of these checks is itself a share of the cost.
_BY_VALUE = ("models_agree", "prices_stable", "clipping")
# These doubt the correction for who bought, so all that it moves is at stake.
_BY_CORRECTION = (
    *("repeat_quotes", "renewals_agree", "instrument_periods", "instruments_agree"),
    *("theta_constant", "theta_in_range", "mean_precision"),
)


def stake_of(results: Results, check: CheckResult, model: ModelSpec | None) -> float | None:
    """As the check gave it, or as the run's tables show it; None if nothing measures it.

    Parameters
    ----------
    results
        The run.
    check, model
        The failure, and the model that it is of, if any.
    """
    stake = check.stake
    if stake is None and check.name in _BY_VALUE:
        stake = check.value
    elif stake is None and check.name in _BY_CORRECTION:
        means = results.mean_costs
        stake = means[1] / means[0] - 1 if means else None
    elif stake is None and check.name == "no_rows_rejected":
        stake = _rejected(results.table("reconciliation"))
    elif stake is None and check.name == "counts_match_amounts":
        claims = results.headlines("experience").get("claim_count")
        stake = check.value / claims if claims and check.value else None
    return None if stake is None else abs(stake) * results.share(model.peril if model else None)


def _rejected(lines: pl.DataFrame) -> float | None:
    """The largest share that was rejected of the rows, the exposure, the claims or their cost."""
    totals = pl.col("rows", "exposure", "claim_count", "claim_amount")
    lost = totals.filter(pl.col("step").str.starts_with("rejected")).abs().sum()
    shares = lines.select(lost / totals.first().abs()).row(0)
    return max((share for share in shares if share and share <= 1), default=None)
