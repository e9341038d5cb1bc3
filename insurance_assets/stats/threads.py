"""Threads for fits that do not depend on each other, such as folds and tests."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import polars as pl
from threadpoolctl import ThreadpoolController

# Rows, or entries of X′WX. With fewer, Python's share of the work keeps the threads waiting.
_WORTH_THREADS = 50_000


@contextmanager
def fold_threads(rows: int, terms: int = 0) -> Iterator[ThreadPoolExecutor]:
    """A thread for each core, with BLAS held to one so that the two do not compete."""
    threads = cores() if max(rows, terms**2) >= _WORTH_THREADS else 1
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        yield pool


def cores() -> int:
    """As polars counts them, which heeds a container's quota and POLARS_MAX_THREADS."""
    return pl.thread_pool_size()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
