"""The speed benchmark: python -m benchmarks.speed [part ...]. Run it on an idle Linux machine.

It needs the packages in benchmarks/requirements.txt, and INSURANCE_ASSETS_PUBLIC_DATA.
"""

import argparse
from importlib import import_module

PARTS = (
    "elastic_net",
    "searched",
    "boulevard",
    "double_glm",
    "levels",
    "scale",
    "reuse",
    "startup",
    "reading",
    "scoring",
    "one_risk",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    for part in parts:
        print(f"\n== {part}", flush=True)
        import_module(f"benchmarks.speed.{part}").main()


if __name__ == "__main__":
    main()
