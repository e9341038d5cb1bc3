"""Work on many rows, a block at a time and on every core.

A block's temporary arrays stay in cache and take no memory to speak of. The blocks depend on the
number of rows alone, and their results are combined in order, so the number of cores changes no
digit of an answer.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from insurance_assets.stats.threads import cores

T = TypeVar("T")

ROWS = 1 << 16
"""The least in a block: Python's share of the work is then about a tenth."""

_MOST_THREADS = 8  # more would only wait for Python's lock, and for memory


def split(rows: int, count: int) -> list[slice]:
    """About equal runs of rows: this many, and at least one."""
    count = max(count, 1)
    return [slice(*ends) for ends in pairwise(rows * k // count for k in range(count + 1))]


def blocks(rows: int) -> list[slice]:
    return split(rows, rows // ROWS)


def each(work: Callable[[slice], T], parts: Sequence[slice]) -> Iterator[T]:
    """Each part's result, in order. Work that has a thread already, as a fold has, stays on it."""
    threads = min(len(parts), cores(), _MOST_THREADS)
    if threads < 2 or threading.current_thread() is not threading.main_thread():
        yield from map(work, parts)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[T]] = deque()
        for part in parts:
            waiting.append(pool.submit(copy_context().run, work, part))  # with numpy's errstate
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def summed(work: Callable[[slice], Any], parts: Sequence[slice]) -> Any:
    """The sum of the parts' results: of numbers or new arrays, or of each in a tuple of them."""
    results = each(work, parts)
    total = next(results)
    for result in results:
        if isinstance(total, tuple):
            total = tuple(a + b for a, b in zip(total, result, strict=True))
        else:
            total += result
    return total


def filled(work: Callable[[slice], np.ndarray], rows: int, dtype: DTypeLike = float) -> np.ndarray:
    """A value for every row, from a function that gives those of a block."""
    if rows < 2 * ROWS:
        return work(slice(0, rows)).astype(dtype, copy=False)
    out = np.empty(rows, dtype)

    def fill(block: slice) -> None:
        out[block] = work(block)

    deque(each(fill, blocks(rows)), maxlen=0)
    return out


def elementwise(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """A costly function of vectors of one length."""
    return filled(lambda block: function(*(array[block] for array in arrays)), len(arrays[0]))
