"""A whole run of freMTPL2, and a second one after a change of `risk_loading`."""

import os
import tempfile
from pathlib import Path

from benchmarks.speed.french import BOOK
from benchmarks.speed.timing import COMMAND, call, require
from insurance_assets import Store


def main():
    with tempfile.TemporaryDirectory() as folder:
        book, store, seconds = Path(folder, "book.toml"), Path(folder, "store"), []
        for name, loading in ("first run", 0.1), ("with another risk_loading", 0.2):
            settings = f"[models]\nrisk_loading = {loading}"
            book.write_text(BOOK.read_text("utf-8").replace("[models]", settings), "utf-8")
            before = os.times()
            timing = call(COMMAND, "run", book, "--store", store)
            processor = sum(os.times()[2:4]) - sum(before[2:4])
            seconds.append((timing.seconds, processor))
            print(f"{name}: {timing}, {processor:.1f} s of CPU", flush=True)
        made = [key for key, m in Store(store).run().manifests.items() if not m.reused]
    print(f"Made again: {', '.join(made)}")
    require(not any("/" in key for key in made), "A model was fitted again.")
    wall, processor = (second / first for first, second in zip(*seconds, strict=True))
    print(f"The second takes {wall:.0%} of the first's time, and {processor:.0%} of its CPU.")
