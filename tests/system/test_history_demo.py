"""`demo --perils`, then a second run and a replay, through the command line."""

import polars as pl
import pytest

from tests.system.servers import call

pytestmark = pytest.mark.system


def test_a_change_to_one_peril_is_reviewed_in_that_peril_and_in_the_total(tmp_path):
    def command(*words):
        return call("insurance-assets", *words, cwd=tmp_path).stdout

    printed = command("demo", "--perils", "--quotes", "4000")
    assert all(word in printed for word in ("theft", "true trend", "claims not yet reported"))
    assert (tmp_path / "demo/report/pack.html").is_file()

    book = tmp_path / "demo/book.toml"
    own = 'covered = "has_theft = 1"'
    book.write_text(book.read_text().replace(own, own + ", development = { tail = 1.25 }"))
    command("run", str(book))
    changes = pl.read_csv(command("show", "model_change", "--format", "csv").encode())
    totals = changes.filter(kind="price", name="total")
    moved = {peril: float(change.strip("'%")) for peril, change in totals["peril", "after"].rows()}
    assert moved["theft"] == pytest.approx(25, abs=1)
    assert moved["liability"] == moved["damage"] == 0
    assert 0 < moved[None] < 10
    command("replay", "latest")

    # The history has a start of cover, and no date of quote.
    run = command("run", str(book), "--as-of", "2024-06-30", "--until", "reconciliation").split()[1]
    steps = command("show", "reconciliation", "--run", run, "--format", "csv")
    assert "exposure not earned at the as-of date" in steps
