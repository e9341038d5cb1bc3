"""Printing to a terminal."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from insurance_assets.store import Run
    from insurance_assets.store.changes import Change

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text on one line, with no character that a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def note(text: str) -> None:
    click.echo(printable(text), err=True)


def note_progress(line: str) -> None:
    note(f"    ... {line}")


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}" if 1000 <= abs(value) < 1e15 else f"{value:.5g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else printable(str(value))


def echo_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Aligned columns: numbers to the right, the rest to the left."""
    lines = [[cell(value) for value in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [any(type(row[i]) in (int, float) for row in rows) for i in range(len(header))]
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        click.echo("  ".join(c.rjust(w) if n else c.ljust(w) for c, w, n in cells).rstrip())


def echo_json(value: Any) -> None:
    import json

    click.echo(json.dumps(value, indent=2, default=str))


def say_which(run: "Run", asked: str | None) -> None:
    """Warn of anything surprising in the choice of a run."""
    if run.status != "complete":
        note(f"Run {run.id[:8]} is {run.status}.")
    if run.mixes_code:
        note(f"Run {run.id[:8]} mixes versions of the code or packages; `diff` names them.")
    if asked in (None, "latest") and (newest := run.store.runs(run.book)[-1]).id != run.id:
        note(f"This is run {run.id[:8]}. The newer run {newest.id[:8]} is {newest.status}.")


def echo_changes(changes: Sequence["Change"], *kinds: str) -> None:
    for kind in kinds:
        found = [change for change in changes if change.kind == kind]
        click.echo(f"{kind.capitalize()}:{'' if found else ' no change.'}")
        for change in found:
            before, after = change.before or "none", change.after or "none"
            click.echo(printable(f"  {change.name}: {before} -> {after}"))
