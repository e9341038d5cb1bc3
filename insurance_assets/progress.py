"""How far long work has got, as INFO records of the logger `insurance_assets.progress`.

Loops only count, on whichever thread they run. The outermost phase or loop keeps a thread that
reads the counts now and then, so quick work says nothing, and work that counts nothing still shows
that it is alive. Unless the logger is enabled for INFO, nothing is counted and no thread starts.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

_LOG = logging.getLogger(__name__)
# About as long as people wait before they suspect a hang.
_SHORTEST_WAIT = 10.0
# The wait grows to a fifth of the time taken, up to a minute, so that an hour is not 360 lines.
_WAIT_SHARE, _LONGEST_WAIT = 0.2, 60.0


@dataclass(eq=False)
class _Task:
    name: str
    total: int | None = None
    reached: int = 0

    def __str__(self) -> str:
        if not self.reached:
            return self.name
        return f"{self.name} {self.reached:,}" + (f" of {self.total:,}" if self.total else "")


_under_way: list[_Task] = []
_outermost = threading.Lock()


def progress(items: Iterable[T], noun: str, total: int | None = None) -> Iterator[T]:
    """Iterate, and report which item is in hand: "fold 2 of 5".

    Parameters
    ----------
    items : iterable
    noun : str
        What one item is. It reaches Dagster's log, so it must name no person.
    total : int, optional
        How many there are. Default: their length, if they have one.
    """
    if not _LOG.isEnabledFor(logging.INFO):
        return iter(items)
    if total is None and isinstance(items, Sized):
        total = len(items)
    return _counted(items, _Task(noun, total))


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Name the work of a block or, as a decorator, of a function: "choosing the penalty"."""
    if _LOG.isEnabledFor(logging.INFO):
        with _tracked(_Task(name)):
            yield
    else:
        yield


def relay(line: str) -> None:
    """Report a line that another process wrote."""
    _LOG.info("%s", line)


@contextmanager
def sent_to(show: Callable[[str], object]) -> Iterator[None]:
    """Turn progress on for a block, and give each line to `show`."""
    handler, level = _Forwarder(show), _LOG.level
    _LOG.addHandler(handler)
    _LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        _LOG.setLevel(level)
        _LOG.removeHandler(handler)


class _Forwarder(logging.Handler):
    def __init__(self, show: Callable[[str], object]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record.getMessage())


def _counted(items: Iterable[T], task: _Task) -> Iterator[T]:
    with _tracked(task):
        for item in items:
            task.reached += 1
            yield item


@contextmanager
def _tracked(task: _Task) -> Iterator[None]:
    _under_way.append(task)
    try:
        if _outermost.acquire(blocking=False):
            try:
                with _reporting(task):
                    yield
            finally:
                _outermost.release()
        else:
            yield
    finally:
        _under_way.remove(task)


@contextmanager
def _reporting(outermost: _Task) -> Iterator[None]:
    started, ended = time.monotonic(), threading.Event()

    def report() -> None:
        taken = 0.0
        while not ended.wait(min(max(_SHORTEST_WAIT, _WAIT_SHARE * taken), _LONGEST_WAIT)):
            taken = time.monotonic() - started
            relay(_line(outermost, taken))

    reporter = threading.Thread(target=report, name="progress", daemon=True)
    reporter.start()
    try:
        yield
    finally:
        ended.set()
        reporter.join()


def _line(outermost: _Task, seconds: float) -> str:
    """Where threads run the same loop side by side, the one that began first speaks for all."""
    inner: dict[str, _Task] = {}
    for task in _under_way.copy():
        if task is not outermost:
            inner.setdefault(task.name, task)
    minutes, rest = divmod(round(seconds), 60)
    taken = f"{minutes} min {rest} s" if minutes else f"{rest} s"
    return f"{outermost}, {taken} so far: {', '.join(map(str, inner.values())) or 'working'}"
