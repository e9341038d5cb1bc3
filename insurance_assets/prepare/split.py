"""Clusters, folds and the hold-out, from a hash that is ours and so never changes.

A row's place depends on the seed and its customer, else its id, else its content. It does not
depend on the other rows, so appending data moves nothing that was there.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.words import FLAGS, as_text, distinct, key
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats import blocks

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Split:
    cluster: np.ndarray
    fold: np.ndarray
    holdout: np.ndarray


def split(quotes: LazyTable, book: Book) -> Split:
    """Place each kept quote. With `holdout_from`, a customer goes by their first quote's date."""
    section, models = book.quotes, book.models
    identity, unnamed = np.zeros(quotes.height, np.uint64), np.ones(quotes.height, bool)
    cluster = np.arange(quotes.height)
    if section.customer:
        _identify(identity, unnamed, [quotes[section.customer]])
        cluster = _clusters(identity, unnamed)
    if section.id and (section.start or unnamed.any()):
        _identify(identity, unnamed, [quotes[name] for name in section.id])
        if section.start:  # a policy's terms are one customer's
            cluster = _clusters(identity, unnamed)
    if unnamed.any():
        identity[unnamed] = _content(quotes.filter(unnamed), book)

    draw = _mix(identity ^ _mix(np.array([models.seed], np.uint64)))
    fold = (_mix(draw) % np.uint64(models.folds)).astype(np.int8)
    if not book.has_holdout:
        holdout = np.zeros(quotes.height, bool)
    elif models.holdout_from and section.dated_by:
        holdout = np.ones(quotes.height, bool)
        holdout[cluster[(quotes[section.dated_by] < models.holdout_from).to_numpy()]] = False
        holdout = holdout[cluster]
    else:
        holdout = (draw >> np.uint64(11)) < models.holdout * 2**53
    if holdout.all():
        raise DataError(
            "Every quote is in the hold-out, which leaves none to fit on. Under [models], give a "
            "later holdout_from or a smaller holdout."
        )
    return Split(cluster, fold, holdout)


def _mix(x: np.ndarray) -> np.ndarray:
    """One step of SplitMix64: each bit of the input flips half the bits of the output."""

    def part(run: slice) -> np.ndarray:
        z = x[run] + _GOLDEN
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return z ^ (z >> np.uint64(31))

    return blocks.filled(part, len(x), np.uint64)


def hash_text(text: pl.Series) -> np.ndarray:
    """Start from the length, and mix in the UTF-8 bytes as little-endian words of eight."""
    import pyarrow as pa

    def part(run: slice) -> np.ndarray:
        block = text[run].fill_null("").to_arrow().cast(pa.large_string())
        _, offset_buffer, data = block.buffers()
        offsets = np.frombuffer(offset_buffer, np.int64)[block.offset :][: len(block) + 1]
        padded = (data.to_pybytes() if data else b"") + bytes(8)
        words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
        starts, lengths = offsets[:-1], np.diff(offsets)
        state = _mix(lengths.astype(np.uint64))
        for done in range(0, lengths.max(), 8):
            rows = np.flatnonzero(lengths > done)
            spare = (8 * np.maximum(done + 8 - lengths[rows], 0)).astype(np.uint64)
            state[rows] = _mix(state[rows] ^ (words[starts[rows] + done] << spare >> spare))
        return state

    return blocks.filled(part, len(text), np.uint64) if len(text) else np.empty(0, np.uint64)


def _identify(identity: np.ndarray, unnamed: np.ndarray, columns: list[pl.Series]) -> None:
    """Give an identity to the rows that lack one and have all these columns."""
    rows = unnamed & np.all([column.is_not_null().to_numpy() for column in columns], axis=0)
    state = np.zeros(rows.sum(), np.uint64)
    for column in columns:
        state = _mix(state ^ hash_text(as_text(column.filter(rows))))
    identity[rows], unnamed[rows] = state, False


def _clusters(identity: np.ndarray, unnamed: np.ndarray) -> np.ndarray:
    """Number customers in order of first appearance; a row without one is its own."""
    first = np.arange(len(identity), dtype=np.int32)
    named = first[~unnamed]
    named = named[pl.Series(identity[named]).arg_sort().to_numpy()]
    if len(named):
        starts = np.flatnonzero(np.append(True, np.diff(identity[named]) != 0))
        sizes = np.diff(starts, append=len(named))
        first[named] = np.repeat(np.minimum.reduceat(named, starts), sizes)
    return (np.cumsum(first == np.arange(len(first), dtype=np.int32)) - 1)[first]


def _content(quotes: LazyTable, book: Book) -> np.ndarray:
    """A hash of a row's date and levels, and of how many such rows came before it.

    Outcomes are left out, as they develop between retrainings, and so are linear factors, as a
    change of their units must not change the folds.
    """
    names = [name for name, factor in book.factors.items() if factor.kind != "linear"]
    state = np.zeros(quotes.height, np.uint64)
    for name in [*sorted(names, key=key), *filter(None, [book.quotes.date])]:
        values, codes = distinct(quotes[name])
        keys = pl.Series([*(str(FLAGS.get(key(v), key(v))) for v in values), ""], dtype=pl.String)
        state = _mix(state ^ hash_text(keys)[codes.cast(pl.Int64).fill_null(-1).to_numpy()])
    order = np.argsort(state, kind="stable")
    ordered, places = state[order], np.arange(len(state))
    run_starts = np.maximum.accumulate(
        np.where(np.r_[True, ordered[1:] != ordered[:-1]], places, 0)
    )
    state[order] = _mix(ordered ^ _mix((places - run_starts).astype(np.uint64)))
    return state
