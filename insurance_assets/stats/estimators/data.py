"""The rows that a regression estimator is fitted on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import Columns, Terms
from insurance_assets.stats.estimators import inputs
from insurance_assets.stats.estimators.folds import Splits, splits_of
from insurance_assets.stats.estimators.inputs import warn
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.losses import Link
from insurance_assets.stats.glm.sample import Sample

_LARGEST_OFFSET = 100.0  # far past any log of money or time, and its exp can still be cubed


@dataclass(frozen=True)
class Data:
    """What a user passed to `fit`, on the rows that carry weight. `kept` marks those rows."""

    frame: pl.DataFrame
    total: Vector
    exposure: Vector
    sampling: Vector
    customers: Index
    offset: Vector | None
    power: float
    kept: Mask

    @classmethod
    def check(
        cls,
        X: Any,
        y: Any,
        power: float,
        exposure: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Self:
        """Read `fit`'s arguments for a family with this variance power."""
        inputs.require_aligned(
            X=X, y=y, exposure=exposure, sample_weight=sample_weight, groups=groups, offset=offset
        )
        frame = inputs.as_frame(X)
        rows = frame.height if frame.width or y is None else len(y)
        total = inputs.as_vector(y, "y", rows, minimum=0 if power else None)
        if rows < 2:
            raise DataError(f"A fit needs two rows or more, but n_samples = {rows}.")
        exposure = inputs.weights_of(exposure, "exposure", rows)
        sampling = inputs.weights_of(sample_weight, "sample_weight", rows)
        frames.refuse_rows((exposure == 0) & (total != 0), "y is not zero though exposure is")
        if empty := np.sum((exposure == 0) & (sampling > 0)):
            warn(f"{empty:,} rows have no exposure and no claims, and are left out.")
        kept = exposure * sampling > 0
        if not kept.any():
            raise DataError("There are no rows with exposure to fit on: every weight is zero.")
        if power >= 2:
            frames.refuse_rows(
                kept & (total == 0), "y, which this family needs above zero, is zero"
            )
        if power and not total[kept].any():
            raise DataError("There are no claims at all, so there is nothing to model.")
        if offset is not None:
            offset = inputs.as_floats(offset, "offset", rows)
            frames.refuse_rows(kept & ~np.isfinite(offset), "offset is missing or infinite")
            offset = offset[kept]
        customers = inputs.as_clusters(groups, rows)
        customers = (np.arange(rows) if customers is None else customers)[kept]
        frame = frame if kept.all() or not frame.width else frame.filter(kept)
        sampling = sampling[kept] / sampling[kept].mean()
        return cls(frame, total[kept], exposure[kept], sampling, customers, offset, power, kept)

    def terms(self, frame: pl.DataFrame | None = None, **options: Any) -> Terms:
        """The terms of these columns, or of others on the same rows."""
        claims = self.total if self.power else None
        frame = self.frame if frame is None else frame
        return frames.learn_terms(frame, self.exposure * self.sampling, claims=claims, **options)

    def sample(self, terms: Terms, columns: Columns | None = None, link: Link = "log") -> Sample:
        """The rows as a model of these terms sees them."""
        if link == "log" and self.offset is not None:
            too_large = np.abs(self.offset) > _LARGEST_OFFSET
            frames.refuse_rows(too_large, "offset, which must be a log, is too large for one")
        return Sample(
            terms,
            frames.encode(terms, self.frame) if columns is None else columns,
            self.total / self.exposure,
            self.exposure,
            self.power,
            self.customers,
            Correction(self.sampling),
            link=link,
            known_offset=self.offset,
        )

    def splits(self, cv: Any, groups: Any) -> Splits | None:
        """What a splitter makes of all the rows that were passed, kept or not."""
        total = np.zeros(len(self.kept))
        total[self.kept] = self.total
        return splits_of(cv, total, inputs.as_clusters(groups, len(total)))

    def warn_of_guessed_order(self, X: Any, ordered: Iterable[str]) -> None:
        """Show the order used for each of these columns that has none of its own."""
        for name in ordered:
            if not inputs.has_own_order(X, self.frame[name]):
                warn(
                    f"{name!r} is ordered, but is text, so its levels are taken alphabetically: "
                    f"{' < '.join(frames.levels_of(self.frame[name]))}. To set the order, make it "
                    "a polars Enum or an ordered pandas Categorical."
                )
