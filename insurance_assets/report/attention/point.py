"""One thing that needs attention, and its place among the others."""

from collections.abc import Sequence
from dataclasses import dataclass

from insurance_assets.report.attention.advice import UNMEASURED

# The tariff's failures on the hold-out come first, whatever is at stake.
_FIRST = ("beats_flat", "holdout_balance", "holdout_interval")


@dataclass(frozen=True)
class Point:
    """`stake` is a share of the cost, and `presumed` stands in for it where nothing measures it.

    `priced` is false if the point is only about models that the price is not made from.
    """

    check: str
    heading: str
    detail: str
    assets: Sequence[str]
    stake: float | None
    remedy: str
    priced: bool = True
    presumed: float = UNMEASURED

    @property
    def order(self) -> tuple[bool, float, float]:
        if self.check in _FIRST:
            return False, not self.priced, _FIRST.index(self.check)
        return True, 0, -(self.presumed if self.stake is None else self.stake)
