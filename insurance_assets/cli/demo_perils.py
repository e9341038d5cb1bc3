"""`insurance-assets demo --perils`: a simulated history, and its estimates beside the truth."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from insurance_assets.cli.demo_folder import writing_demo
from insurance_assets.cli.output import echo_table, note

if TYPE_CHECKING:
    from insurance_assets.store import Run

TERMS = 200_000  # theft, the thinnest peril, then has some 3,000 claims
_TERMS_A_POLICY = 2.1


def simulate(folder: Path, terms: int, seed: int) -> Path:
    """Write the history, and give its book. A user's own files are left alone."""
    from insurance_assets.simulate.history import FILES, history_book_text, simulate_history

    with writing_demo(folder, FILES, [history_book_text()]):
        note(f"Simulating about {terms:,} policy terms")
        return simulate_history(round(terms / _TERMS_A_POLICY), seed).write(folder)


def echo_results(run: "Run") -> None:
    from insurance_assets.simulate.history import FREQUENCY_TREND, INFLATION, PERILS, PRICED_FOR

    trend, rows = run.table("trend").filter(response="pure_premium"), []
    for name, truth in PERILS.items():
        found = run.headlines(f"{name}/pure_premium/relativities")
        base = [found[f"base_{end}"] for end in ("estimate", "lower", "upper")]
        rates = trend.filter(peril=name)["rate", "lower", "upper"].row(0)
        rows.append(
            [
                name,
                f"{truth.frequency * truth.severity:,.0f}",
                "too few claims" if None in base else "{:,.0f} ({:,.0f} to {:,.0f})".format(*base),
                f"{(1 + FREQUENCY_TREND) * (1 + INFLATION) - 1:+.1%}",
                "{:+.1%} ({:+.1%} to {:+.1%})".format(*rates),
            ]
        )
    click.echo(f"\nA year's cost at the base levels on {PRICED_FOR}, with 95% intervals:\n")
    echo_table(["peril", "true", "estimated", "true trend", "estimated trend"], rows)
    click.echo("\nFrom the cost that is modelled to the cost that is priced:\n")
    steps = run.table("cost_bridge")["step", "kind", "amount"].rows()
    echo_table(
        ["step", "amount"],
        [[step, f"{amount:{'+' * (kind == 'change')},.0f}"] for step, kind, amount in steps],
    )
