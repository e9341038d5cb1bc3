"""The lines of the reconciliation: for the whole book, and for each peril."""

from collections.abc import Sequence

import numpy as np
import polars as pl

MEASURES = ("rows", "exposure", "claim_count", "claim_amount")

NIL = "nil claims"
RECOVERIES = "recoveries (negative amounts)"
NO_AMOUNT = "claims counted without an amount"
NO_COUNT = "amounts without a claim count"

_COLUMNS = {"peril": pl.String, "step": pl.String, "rows": pl.Int64}
_COLUMNS |= dict.fromkeys(MEASURES[1:], pl.Float64)


class Steps:
    """What was read, and each signed change to it. A line with no peril is the whole book's."""

    def __init__(self, perils: Sequence[str]) -> None:
        self._perils = perils
        self._lines: list[tuple[str | None, str, int, float, float, float]] = []

    def add(
        self,
        step: str,
        rows: int = 0,
        exposure: float = 0.0,
        count: float = 0.0,
        amount: float = 0.0,
        *,
        peril: str | None = None,
    ) -> None:
        """Record a line of one reconciliation, or a part of one."""
        self._lines.append((peril, step, int(rows), float(exposure), float(count), float(amount)))

    def add_quotes(self, step: str, rows: int, exposure: float) -> None:
        for peril in None, *self._perils:
            self.add(step, rows, exposure, peril=peril)

    def add_claims(
        self, step: str, perils: np.ndarray, count: np.ndarray | float, amount: np.ndarray | float
    ) -> None:
        """`perils` has each claim's place among the perils."""
        _, count, amount = np.broadcast_arrays(perils, count, amount)
        self.add(step, count=count.sum(), amount=np.nansum(amount))
        for place, peril in enumerate(self._perils):
            own = perils == place
            self.add(step, count=count[own].sum(), amount=np.nansum(amount[own]), peril=peril)

    def table(self) -> pl.DataFrame:
        """Parts of a line are summed, and a line that changes nothing is left out."""
        parts = pl.DataFrame(self._lines, _COLUMNS, orient="row")
        lines = parts.group_by("peril", "step", maintain_order=True).sum()
        return lines.filter(pl.any_horizontal(pl.col(MEASURES) != 0))
