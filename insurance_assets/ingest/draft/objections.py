"""Why a column with no role should not be a rating factor either."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.sale import follows, is_price
from insurance_assets.ingest.draft.survey import NEARLY_ALL, Column
from insurance_assets.ingest.leakage import gives_claims_away

MOST_LEVELS = 100  # past this, levels are too thin to stand without credibility
BINS = 20  # of a number: enough to show a leak at one end, with claims in each

_MOST_CREDIBILITY_LEVELS = 50_000  # a run refuses more
_FEWEST_ROWS_EACH = 5  # with fewer, a label is nearer an id than a group
_SAME = 0.98  # the rank correlation of a column with a rounded or rescaled copy
_EVEN = 0.995  # the correlation of sorted values with their ranks; a normal sample has 0.977
_CHANCE = 1e-6  # small enough for some hundreds of columns to be tried
_ROUNDING = 0.01  # how far a fixed share of a price may stray, once both are rounded
_LARGEST_PART = 2  # a premium with its tax and fees is less than this many of itself


@dataclass(frozen=True)
class Experience:
    """What happened on each row, as far as the draft knows. Any part may be None."""

    claimed: np.ndarray | None
    sold: np.ndarray | None
    exposure: np.ndarray | None
    price: Column | None

    @cached_property
    def exposure_ranks(self) -> np.ndarray:
        return pl.Series(self.exposure).rank().to_numpy()

    def on_policies(self, column: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A column's levels or bins, with the claims and exposure, for the rows on risk."""
        codes = column.codes
        if column.form != "text" and column.distinct > MOST_LEVELS:
            edges = np.unique(np.quantile(codes, np.linspace(0, 1, BINS + 1)))
            codes = np.searchsorted(edges, codes)
        exposure = np.ones(len(codes)) if self.exposure is None else self.exposure
        claimed = np.zeros(len(codes), bool) if self.claimed is None else self.claimed
        rows = (exposure > 0) & (True if self.sold is None else self.sold)
        return codes[rows], claimed[rows], exposure[rows]


def objections(column: Column, experience: Experience) -> Iterator[str]:
    """Each reason to leave a column out, the most telling first."""
    rows = len(column.text)
    if column.distinct < 2:
        yield "it has no two different values"
    if column.form == "date":
        yield "a date"
    many = column.distinct > min(MOST_LEVELS, rows / 2)
    is_code = column.called(f"{names.CODE}|{names.YEAR}")
    if (column.called(names.ID) and not is_code) or (
        column.called(names.ID) and many and _is_thin(column)
    ):
        yield "it looks like an id"
    if experience.claimed is not None and _only_with(column, experience.claimed):
        yield "an outcome: it is set only where there is a claim"
    if column.is_unique and (not column.is_numeric or _is_serial(column)):
        yield "it looks like an id"
    if column.called(f"{names.OUTCOME}|{names.LAPSED}") and not column.called(names.PAST):
        yield "its name suggests an outcome; add it if it is known at quote"
    if experience.sold is not None and (
        follows(column, experience.sold) or _only_with(column, experience.sold)
    ):
        yield "it is known only after the sale"
    if column.called(names.EXPOSURE_STEM) or _tracks_exposure(column, experience):
        yield "it measures exposure"
    if _is_policy_state(column):
        yield "it says what became of the policy, which is not known at quote"
    if column.called(names.INSTRUMENT):
        yield "it may suit [selection] instruments"
    if is_price(column) or column.called(names.FOLLOWS_PRICE):
        yield "it follows from pricing; it may suit [selection] covariates"
    if _is_share_of(column, experience.price) or (
        column.called(names.PART_OF_PRICE) and column.form == "number"
    ):
        yield "it is a part of the price, such as a tax or a commission"
    if column.called(f"{names.LONGITUDE}|{names.LATITUDE}"):
        yield "a coordinate"
    if column.called(names.SPLIT):
        yield "it splits the rows for testing"
    if is_label(column) and many and _is_thin(column):
        yield f"{column.distinct:,} values, with too few rows in each; group them"
    if sign := gives_claims_away(*experience.on_policies(column)):
        yield f"it seems to be known only after a claim: {sign}"


def _is_serial(column: Column) -> bool:
    """Whether numbers that never repeat rise with the rows or lie evenly, as money does not."""
    numbers = column.numbers
    if np.ptp(numbers) < 2 * column.distinct or np.mean(np.diff(numbers) > 0) > NEARLY_ALL:
        return True
    return bool(np.corrcoef(np.sort(numbers), np.arange(len(numbers)))[0, 1] > _EVEN)


def _only_with(column: Column, event: np.ndarray) -> bool:
    """Whether a column has one value on rows without an event, and others only on rows with it."""
    if event.all() or not event.any():
        return False
    differs = column.codes != np.bincount(column.codes[~event]).argmax()
    if not differs.any() or np.mean(event[differs]) < NEARLY_ALL:
        return False
    return bool(event.mean() < 0.8 and event.mean() ** differs.sum() < _CHANCE)


def _tracks_exposure(column: Column, experience: Experience) -> bool:
    if experience.exposure is None or column.form != "number" or np.ptp(experience.exposure) == 0:
        return False
    ranks = column.values.fill_null(0).rank().to_numpy()
    return np.ptp(ranks) > 0 and abs(np.corrcoef(ranks, experience.exposure_ranks)[0, 1]) > _SAME


def is_label(column: Column) -> bool:
    """Whether its values are names or codes, and not quantities."""
    is_code = column.called(names.CODE) and not column.called(names.SCALE)
    return not column.is_numeric or (column.is_whole and is_code)


def _is_thin(column: Column) -> bool:
    return column.distinct > min(len(column.text) / _FEWEST_ROWS_EACH, _MOST_CREDIBILITY_LEVELS)


def _is_share_of(column: Column, price: Column | None) -> bool:
    """Whether a column is a fixed share of the price on most rows, as a tax or a commission is.

    A sum insured may be in proportion too, but it is far larger.
    """
    if price is None or column.form != "number":
        return False
    rows = column.filled & price.filled
    if not rows.any():
        return False
    shares = column.array[rows] / price.array[rows]
    is_part = 0 < np.median(shares) < _LARGEST_PART
    return bool(is_part and _is_steady(shares) and not _is_steady(price.array[rows]))


def _is_steady(values: np.ndarray) -> bool:
    return bool(np.isclose(values, np.median(values), _ROUNDING, 0).mean() > 0.5)


def _is_policy_state(column: Column) -> bool:
    """Whether most of its labels are such as Live, Expired and Cancelled."""
    labels = column.values_on(column.filled) if column.may_be_status else []
    return not column.called(names.PAST) and names.share_matching(names.POLICY_STATE, labels) > 0.5
