"""Shortening the seconds that a command spends before it computes anything."""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Spare the garbage collector the many objects that imports make: it saves a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Have numba compile on a spare core while the data is prepared.

    That takes ten seconds after installing, and is cached. A step that comes to a loop which is
    not ready compiles it itself, and reports any fault, so nothing depends on this process.
    """
    if (os.cpu_count() or 1) == 1:
        yield
        return
    command = [sys.executable, "-P", "-m", "insurance_assets.stats.precompile"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as compiler:
        try:
            yield
        finally:
            compiler.terminate()
