"""A whole run of freMTPL2's frequency with fine steps and six tables, against tuning LightGBM."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.accuracy import books, contenders
from benchmarks.speed.timing import COMMAND, call, contend
from tests.support import write_book


def boosting():
    return partial(contenders.lightgbm, next(books.french()), every_fold=True)


def main():
    split = next(books.french())
    with tempfile.TemporaryDirectory() as folder:
        write_book(
            Path(folder),
            split.training,
            quotes={"id": "id", "exposure": "exposure", "claim_count": "claims"},
            factors=split.factors,
            tariff={"steps": "fine", "tables": 6},
        )
        ours = call(COMMAND, "run", folder, "--store", Path(folder, "store"))
    print(f"{ours.answer}\nA whole run: {ours}", flush=True)
    theirs = contend(boosting)
    print(f"LightGBM: {theirs}. Ours takes {ours.seconds / theirs.seconds:.2f} of that.")
