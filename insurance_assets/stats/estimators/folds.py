"""The setting `cv`: a number of folds, a scikit-learn splitter, or a list of splits."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from insurance_assets.errors import BookError
from insurance_assets.stats.arrays import Index, Mask, Vector

Splits = Sequence[tuple[Index, Index]]


def splits_of(cv: Any, y: Vector, clusters: Index | None) -> Splits | None:
    """A splitter's training and test rows; None if `cv` is only a number of folds."""
    if isinstance(cv, Integral):
        return None
    rows = np.arange(len(y))
    try:
        with warnings.catch_warnings():
            # `groups` also serve the errors, so they are not wasted on a splitter that takes none.
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            found = check_cv(cv).split(rows[:, None], y, clusters)
            return _usable([(rows[train], rows[test]) for train, test in found])
    except (IndexError, TypeError, ValueError) as error:
        raise BookError(f"cv cannot split the {len(y):,} rows: {error}") from error


def among(splits: Splits, kept: Mask) -> Splits:
    """The same splits, numbered among the rows that are kept."""
    place = np.cumsum(kept) - 1
    return _usable([(place[a[kept[a]]], place[b[kept[b]]]) for a, b in splits])


def _usable(splits: Splits) -> Splits:
    if not splits or not all(len(train) and len(test) for train, test in splits):
        raise BookError("Each split of cv needs rows to train on and rows to test on.")
    return splits


def as_partition(splits: Splits, rows: int) -> Index | None:
    """Each row's fold, if every row is tested once, by a fit on all the other folds."""
    folds = np.full(rows, -1)
    for k, (train, test) in enumerate(splits):
        once = np.bincount(np.concatenate([train, test]), minlength=rows) == 1
        if not once.all() or (folds[test] >= 0).any():
            return None
        folds[test] = k
    return folds if folds.min() >= 0 else None


def cross_fitting_folds(
    cv: Any, seen: Mask, clusters: Index | None, rng: np.random.Generator
) -> Index:
    """Each row's fold. A number gives equal folds, as near as whole customers allow."""
    rows = len(seen)
    if splits := splits_of(cv, seen.astype(float), clusters):
        if (folds := as_partition(splits, rows)) is None:
            raise BookError("Cross-fitting needs a cv that tests every row once, as KFold does.")
        return folds
    units = rows if clusters is None else clusters.max() + 1
    if cv > units:
        raise BookError(f"cv must be from 2 to the number of customers, {units:,}, not {cv}.")
    fold = rng.permutation(units) % cv
    return fold if clusters is None else fold[clusters]
