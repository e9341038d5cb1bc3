"""Erasure, on the real stages and through Dagster."""

import json
import re
import shutil
import zipfile
from dataclasses import replace
from datetime import date
from pathlib import Path

import dagster as dg
import polars as pl
import pytest

from insurance_assets import Book, Store
from insurance_assets.defs.home import open_instance
from insurance_assets.defs.launch import launch
from insurance_assets.simulate import simulate_history
from insurance_assets.simulate.shopping import demo_market
from insurance_assets.store import ErasedError
from insurance_assets.store.approve import approve
from insurance_assets.store.erase import erase, plan
from insurance_assets.store.verify import verify_store
from tests.stored import run_into
from tests.support import SMALL_BOOK, small_market, write_book
from tests.toy import command, cut_short

SECTIONS = SMALL_BOOK | {"models": {"responses": ["pure_premium"], "folds": 3}}
ABOUT_PEOPLE = {
    "quotes",
    "claims",
    "rejected_rows",
    "ledger",
    "experience",
    "propensity",
    "frame",
    "challenger",
    "large_losses",
    "prices",
}
LONG_SUMMARIES = {
    ("development", "daily"),
    ("development", "triangles"),
    ("prices", "curve"),
    ("market_means", "levels"),
}


def market(folder, mark, seed):
    quotes, claims = small_market(1500, seed)
    quotes = quotes.with_columns((mark + pl.col("quote_id", "customer_id")).name.keep())
    claims = claims.with_columns(quote_id=mark + pl.col("quote_id"))
    claims[0, "quote_id"] = f"{mark}999999"  # on no policy, so it is among the rejected rows
    return write_book(folder, quotes, claims, **SECTIONS)


def holding(folder, pattern):
    """The files below a folder in which a pattern occurs, once they are unpacked."""

    def text(file):
        if file.suffix == ".parquet":
            table = pl.read_parquet(file)
            return (table.write_json() + repr(table.schema)).encode()
        if file.suffix in (".xlsx", ".zip"):
            with zipfile.ZipFile(file) as archive:
                return b"".join(map(archive.read, archive.namelist()))
        return file.read_bytes()

    return [f for f in folder.rglob("*") if f.is_file() and re.search(pattern.encode(), text(f))]


@pytest.mark.system
def test_an_erasure_leaves_no_id_and_a_model_that_still_works(tmp_path):
    home = tmp_path / "kept"
    store, book = Store(home / "store"), market(tmp_path / "book", "PERSON-", 0)

    def cli(*arguments):
        result = command(*arguments, "--store", store.location)
        assert result.exit_code == 0, result.output
        return result.stdout

    def prices():
        cli("score", book.folder / "quotes.csv", "--out", tmp_path / "priced.csv")
        return (tmp_path / "priced.csv").read_text()

    first, second = launch(book.folder, store), launch(book.folder, store)
    assert not holding(home / "store.dagster", "PERSON-")
    shown = dg.AssetMaterialization(["test", "quotes"], metadata={"preview": "PERSON-000001"})
    with dg.DagsterInstance.ephemeral() as scratch:
        scratch.report_runless_asset_event(shown)
        (entry,) = scratch.fetch_materializations(shown.asset_key, limit=1).records
    with open_instance(store) as instance:  # as the first release's previews did
        instance.store_event(entry.event_log_entry._replace(run_id=second.id))
    cli("approve", first.id, "--by", "Committee")
    before = prices()

    told = cli("erase", first.id, "--by", "Privacy")
    assert "The table of quotes" in told.partition(f"runs are erased too: {second.id}\n")[2]
    assert second.table("experience").height
    assert "dry run" in cli("erase", second.id, "--by", "Privacy", "--dry-run")
    assert holding(home / "store", "PERSON-")
    assert holding(home / "store.dagster", "PERSON-")
    cli("erase", "--before", "2999-01-01", "--by", "Privacy")
    assert not holding(home, "PERSON-")

    cli("verify", "--expect", first.digest)
    assert prices() == before
    assert "North" in cli("show", "pure_premium/relativities")
    assert "North" in cli("show", "factor_levels")
    cli("export", tmp_path / "export")
    cli("diff", first.id, second.id)
    assert "can no longer be replayed, because rows were erased" in cli("replay", first.id)
    assert "Rows erased by Privacy" in cli("audit", "prices")
    assert all(run["erased"] for run in json.loads(cli("runs", "--format", "json")))
    with pytest.raises(ErasedError, match="The table of experience was erased by Privacy"):
        Store(store.location).table("experience")
    cli("approve", second.id, "--by", "Committee")
    third = launch(market(tmp_path / "book", "OTHER-", 1).folder, Store(store.location))
    cli("approve", third.id, "--by", "Committee")
    cli("verify")
    assert not holding(home, "PERSON-")


def shoppers(folder):
    made = demo_market(12_000)
    marked = ("PERSON-" + pl.col("^(quote|customer|vehicle)_id$").cast(pl.String)).name.keep()
    quotes, claims = (table.with_columns(marked) for table in (made.quotes, made.claims))
    return replace(made, quotes=quotes, claims=claims).write(folder)


def policyholders(folder):
    made = simulate_history(2500)
    marked = ("PERSON-" + pl.col("^(policy|claim)_id$").cast(pl.String)).name.keep()
    terms, movements = (table.with_columns(marked) for table in (made.terms, made.movements))
    return replace(made, terms=terms, movements=movements).write(folder)


@pytest.mark.system
@pytest.mark.parametrize("write", [shoppers, policyholders])
def test_every_asset_of_the_demos_loses_its_people_and_keeps_its_summaries(tmp_path, write):
    book, store = Book.load(write(tmp_path / "book")), Store(tmp_path / "store")
    approve(run_into(store, book, as_of=date(2025, 6, 30)), "Committee")
    run = run_into(store, book)
    assert run.manifest("monitoring").rows
    tables = {
        (asset.rpartition("/")[2], detail, path): store.tables.read(path).height
        for asset, manifest in run.manifests.items()
        for detail, path in {None: manifest.table, **manifest.details}.items()
    }
    erase(store, plan(store, store.runs()), "Privacy")

    assert not holding(tmp_path / "store", "PERSON-")
    claims = run.headlines("reconciliation")["claim_count"]
    kept = {key: rows for key, rows in tables.items() if store.files.holds(key[2])}
    # Told by its length alone, whatever its columns are called. No summary grows with the book.
    long = {key[:2] for key, rows in kept.items() if rows >= claims / 2}
    assert long <= LONG_SUMMARIES
    assert {asset for asset, detail, _ in tables.keys() - kept if not detail} <= ABOUT_PEOPLE
    assert not {asset for asset, detail, _ in kept if not detail} & ABOUT_PEOPLE

    risks = book.folder / book.quotes.path
    for arguments in (
        ["verify"],
        ["export", tmp_path / "out"],
        ["score", risks, "--out", tmp_path / "p.csv"],
    ):
        result = command(*arguments, "--store", store.location)
        assert result.exit_code == 0, result.output
    assert not holding(tmp_path / "out", "PERSON-")
    assert run_into(Store(store.location), book).manifest("monitoring").rows


def test_a_store_of_the_first_format_is_erased_too(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    store = Store(tmp_path)
    heights = {run.manifest("experience").rows for run in store.runs()}
    erase(store, plan(store, store.runs()), "Privacy")
    assert not verify_store(store.files).faults
    assert not holding(tmp_path, r'"C\d{3,4}"')
    assert max(pl.read_parquet(file).height for file in tmp_path.rglob("*.parquet")) < min(heights)
    assert (tmp_path / "format.json").read_text() == '{"format": 2}\n'


@pytest.fixture
def named(toy):
    """A run whose notes give an id, and a file that a killed step left behind."""
    toy.write_quotes("region,exposure\nPERSON-1,1.0\nPERSON-2,0.5\n")
    toy.hooks["totals"] = lambda output: replace(output, notes=["PERSON-2 is odd."])
    run = toy.run()
    toy.store.files.put(b"PERSON-1", ".bin")
    return run


def test_an_erasure_killed_at_any_write_verifies_and_can_be_finished(toy, named):
    def erasing(store):
        erase(store, plan(store, store.runs()), "Privacy")

    reminders = 0
    for store in cut_short(toy.location, erasing):
        verdict = verify_store(store.files)
        assert not verdict.faults
        reminders += any("cut short" in note for note in verdict.notes)
        erasing(store)
        assert not holding(Path(store.location), "PERSON-")
        assert not verify_store(store.files).faults
        assert Store(store.location).run().manifest("totals").notes == ["[erased] is odd."]
    assert reminders > 5


def test_an_erasure_does_not_excuse_a_later_loss(toy, named):
    erasure = erase(toy.store, plan(toy.store, [named]), "Privacy")
    again = toy.run().manifest("experience").table
    assert again in erasure.removed
    assert not verify_store(toy.store.files).faults
    (toy.location / again).unlink()
    assert list(verify_store(toy.store.files).faults) == [again]


def test_without_its_record_an_erasure_is_damage(toy, named):
    erasure = erase(toy.store, plan(toy.store, [named]), "Privacy")
    for path in erasure.path, f"copies/{erasure.path}":
        (toy.location / path).unlink()
        assert verify_store(toy.store.files).faults


def test_a_run_that_borrowed_rows_keeps_them(toy):
    first, later = toy.run(), toy.run(["summary"])
    planned = plan(toy.store, [first])
    assert planned.kept[first.manifest("quotes").table][1] == [later.id]
    assert not planned.removed


@pytest.mark.parametrize("arguments", [[], ["latest", "--before", "2020-01-01"], [""]])
def test_erase_must_be_told_exactly_what(toy, arguments):
    toy.run()
    assert toy.cli("erase", *arguments, "--by", "Privacy").exit_code == 2
    assert not toy.store.erasures()
