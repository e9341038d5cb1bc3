"""Every later release must open these stores. Never remake one: a new format adds another.

format-1.zip holds two runs of `small_market(1200)`, for frequency; the first is approved.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

from insurance_assets import Book, Store
from insurance_assets.store.changes import changes
from insurance_assets.store.settings import outdated
from tests.report.books import run_into
from tests.support import SMALL_BOOK, small_market, write_book
from tests.toy import command

APPROVED = "130d41844b7c479df28120e0fb4e861e7db3ca7b72a7d401523c305fba5edff0"


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path / "store")
    return tmp_path / "store"


def test_it_verifies_and_every_table_opens(store):
    assert command("verify", "--expect", APPROVED, "--store", store).exit_code == 0
    assert Store(store).approved().digest == APPROVED
    for run in Store(store).runs("motor"):
        assert run.status == "complete"
        assert all(run.table(asset).height == run.manifest(asset).rows for asset in run.paths)
    north = Store(store).table("frequency/relativities").filter(level="North")
    assert north["relativity"].item() == pytest.approx(1.4907, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["show", "frequency/relativities"], "Côte"),
        (["audit", "prices"], "quotes.csv"),
        (["diff", "latest"], "-15.3%"),
    ],
)
def test_it_answers_a_reviewer(store, arguments, expected):
    assert expected in command(*arguments, "--store", store).stdout


def test_its_replay_tells_changed_code_from_damage(store):
    replayed = command("replay", "latest", "--store", store)
    assert replayed.exit_code == 1
    assert "not damage to the store. The code or packages have changed" in replayed.stderr
    (store / Store(store).run().manifest("prices").table).write_bytes(b"x")
    assert "is altered" in command("replay", "latest", "--store", store).stderr


def test_reading_it_changes_no_file(store):
    def files():
        return {file: file.read_bytes() for file in store.rglob("*") if file.is_file()}

    before = files()
    for arguments in ["verify"], ["runs"], ["audit", "prices"]:
        assert command(*arguments, "--store", store).exit_code == 0
    assert files() == before


def test_keys_added_since_it_was_made_are_no_change(store):
    run = Store(store).run()
    today = Book.model_validate(run.start.settings).model_dump(mode="json")
    assert today != run.start.settings
    files, start = run.store.files, replace(run.start, settings=today)
    assert not changes(run.start, run.manifests, start, run.manifests, files.read)
    assert not any(outdated(files, manifest, today) for manifest in run.manifests.values())
    today["models"]["seed"] += 1
    assert list(outdated(files, run.manifest("experience"), today)) == ["models.seed"]


def test_it_prices_exports_and_takes_a_challenger(store, tmp_path):
    book = write_book(
        tmp_path / "book",
        *small_market(1500),
        **SMALL_BOOK | {"name": "motor", "models": {"responses": ["frequency"], "folds": 3}},
    )
    out = tmp_path / "priced.csv"
    command("score", book.folder / "quotes.csv", "--out", out, "--store", store)
    assert pl.read_csv(out)["frequency"][0] == pytest.approx(0.428274, abs=1e-6)
    assert command("export", tmp_path / "report", "--store", store).exit_code == 0
    assert "data" in run_into(store, book).table("model_change")["kind"]
