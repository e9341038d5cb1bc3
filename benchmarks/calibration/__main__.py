"""The calibration study: python -m benchmarks.calibration [part ...]. It prints Markdown."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context

PARTS = (
    "regression",
    "thin_levels",
    "large_losses",
    "shapes",
    "corrections",
    "selection_means",
    "markets",
    "scenarios",
    "effects",
    "history",
    "monitoring",
    "peers",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--repetitions", type=int, default=500)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--world", action="append", help="of markets or scenarios; by default all")
    options = parser.parse_args()
    if options.world and not set(options.parts or PARTS) <= {"markets", "scenarios"}:
        parser.error("--world is for the parts markets and scenarios")
    chosen = {"worlds": options.world} if options.world else {}
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
        os.environ[name] = "1"
    table = import_module("benchmarks.calibration.harness").table
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for part in options.parts or PARTS:
            study = import_module(f"benchmarks.calibration.{part}").study
            for title, results in study(options.repetitions, pool, **chosen).items():
                print(f"### {title}\n\n{table(results)}\n", flush=True)


if __name__ == "__main__":
    main()
