"""How long `--help` and `show` take, against importing the one library that each must have."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.speed.timing import COMMAND, alternate, call

BOOK = Path(__file__).parents[2] / "data" / "motor" / "book.toml"


def main():
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store")
        call(COMMAND, "run", BOOK, "--store", store)
        show = ["show", "frequency/relativities", "--store", store]
        for library, arguments in ("click", ["--help"]), ("polars", show):
            bare, own = alternate(
                partial(call, sys.executable, "-c", f"import {library}"),
                partial(call, COMMAND, *arguments),
                repeats=10,
            )
            print(
                f"{arguments[0]:<7}{own:.3f} s, import {library} {bare:.3f} s: "
                f"ratio {own / bare:.2f}"
            )
