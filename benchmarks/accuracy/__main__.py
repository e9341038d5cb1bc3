"""Accuracy on public books: python -m benchmarks.accuracy [contender ...]. It prints Markdown."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from benchmarks.accuracy import books, contenders
from benchmarks.accuracy.books import Split
from benchmarks.accuracy.contenders import Fitted

BOOKS = {"freMTPL2": books.french, "beMTPL97": books.belgian}
CONTENDERS: Mapping[str, Callable[[Split], Fitted]] = {
    "flat": contenders.flat,
    "tables": partial(contenders.ours, steps="fine", tables=6),
    "bands": partial(contenders.ours, steps="bands", tables=0),
    "lightgbm": contenders.lightgbm,
    "glum": contenders.glum,
}


def judged(name: str, splits: Sequence[Split]) -> tuple[float, float]:
    """A contender's deviance on the test rows and its size, each averaged over the splits."""
    found = []
    for split in splits:
        fitted = CONTENDERS[name](split)
        found.append((split.deviance(fitted.rate), fitted.size))
        progress = f"{split.name}, {name}: {found[-1][0]:.4f}, size {fitted.size}. {fitted.remark}"
        print(progress, file=sys.stderr, flush=True)
    return tuple(np.mean(found, axis=0))


def table(results: Mapping[str, tuple[float, float]]) -> str:
    flat = results["flat"][0]
    gain = flat - results["lightgbm"][0] if "lightgbm" in results else None
    lines = ["| Model | Deviance × 100 | Of LightGBM's gain | Size |", "|---|---|---|---|"]
    for name, (deviance, size) in results.items():
        share = f"{(flat - deviance) / gain:.1%}" if gain else ""
        lines.append(f"| {name} | {deviance:.3f} | {share} | {size:,.0f} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help=f"any of {', '.join(CONTENDERS)}")
    parser.add_argument("--book", choices=BOOKS, help="by default, both")
    options = parser.parse_args()
    if unknown := set(options.contenders) - set(CONTENDERS):
        parser.error(f"no such contender: {', '.join(unknown)}")
    names = dict.fromkeys(["flat", *(options.contenders or CONTENDERS)])
    for book in [options.book] if options.book else BOOKS:
        splits = list(BOOKS[book]())
        print(
            f"### {book}\n\n{table({name: judged(name, splits) for name in names})}\n", flush=True
        )


if __name__ == "__main__":
    main()
