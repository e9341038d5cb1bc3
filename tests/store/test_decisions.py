"""Approvals and withdrawals, and what a damaged or untidy store does with them."""

import io
import json
import shutil
import zipfile
from dataclasses import replace

import pytest

from insurance_assets.errors import StoreError
from insurance_assets.store import environment
from insurance_assets.store.approve import approve, withdraw
from insurance_assets.store.choice import run_to_score
from insurance_assets.store.files import sha256
from insurance_assets.store.verify import verify_store
from tests.toy import cut_short


@pytest.fixture
def approved(toy):
    """An approved run, with a newer one that `score` must not fall back to."""
    first = toy.run()
    approve(first, "Committee")
    toy.run()
    return first


def scored(toy, **options):
    return run_to_score(toy.store, None, None, **options)[0].id


def spoil(path, how):
    if how == "altered":
        for file in path.rglob("*.json"):
            file.write_text("{}")
        return
    shutil.rmtree(path)
    if how == "unlistable":
        path.write_text("a file where the folder was")


@pytest.mark.parametrize("how", ["lost", "altered", "unlistable"])
@pytest.mark.parametrize("order", [1, -1])
def test_one_copy_of_the_approvals_is_enough_and_none_stops_scoring(toy, approved, how, order):
    first, second = ["approvals", "copies/approvals"][::order]
    spoil(toy.location / first, how)
    assert scored(toy) == approved.id
    assert toy.cli("verify").exit_code == 1
    spoil(toy.location / second, how)
    with pytest.raises(StoreError):
        scored(toy)


def test_an_approval_whose_run_and_record_disagree_fails_verification(toy, approved):
    (genuine,) = toy.store.approvals("toy")
    forged = replace(genuine, record=toy.store.run().record.path, previous=genuine.path)
    path = toy.store.files.seal("approvals/toy", forged.content())
    result = toy.cli("verify")
    assert (result.exit_code, result.stdout.startswith(f"{path}: not consistent")) == (1, True)
    with pytest.raises(StoreError, match="record of another"):
        scored(toy)


def test_stray_files_are_ignored_and_noted(toy, approved):
    folders = [toy.location, *(path for path in toy.location.rglob("*") if path.is_dir())]
    for folder in folders:
        (folder / "Thumbs.db").write_bytes(b"\xd0\xcf")
    assert scored(toy) == approved.id
    assert toy.run().status == "complete"
    result = toy.cli("verify")
    assert result.exit_code == 0
    assert "Note: approvals/toy/Thumbs.db is not a file that the store writes" in result.stdout


def test_a_withdrawal_leaves_the_last_approval_that_stands(toy, approved):
    second = toy.store.run()
    approve(second, "Committee")
    told = toy.cli("withdraw", second.id, "--by", "Board", "--note", "A wrong extract.").stdout
    assert f"Run {approved.id[:8]} is in force" in told
    assert scored(toy, approved_only=True) == approved.id
    listed = json.loads(toy.cli("runs", "--format", "json").stdout)
    assert [run["approval"] for run in listed] == ["approved", "withdrawn"]
    assert "Withdrawn by Board" in toy.cli("audit", "summary").stdout
    assert toy.cli("withdraw", second.id, "--by", "Board").exit_code == 1
    with pytest.raises(StoreError, match="not the approved run"):
        run_to_score(toy.store, second.id, None, approved_only=True)

    withdraw(approved, "Board")
    with pytest.raises(StoreError, match="No run of toy is in force"):
        scored(toy, approved_only=True)
    assert "was withdrawn" in run_to_score(toy.store, None, None)[1][-1]
    assert not toy.run().start.reference_approved
    approve(second, "Board")
    assert scored(toy, approved_only=True) == second.id
    assert toy.cli("verify").exit_code == 0


def test_a_lost_withdrawal_does_not_bring_its_approval_back(toy, approved):
    withdrawal = withdraw(approved, "Board")
    approve(toy.store.run(), "Board")
    for path in withdrawal.path, f"copies/{withdrawal.path}":
        (toy.location / path).unlink()
    with pytest.raises(StoreError, match="is missing"):
        scored(toy)


@pytest.mark.parametrize("decide", [approve, withdraw])
def test_a_decision_killed_at_any_write_is_made_or_not(toy, approved, decide):
    run = toy.store.run() if decide is approve else approved
    outcomes = []
    for store in cut_short(toy.location, lambda store: decide(store.run(run.id), "Board")):
        assert not verify_store(store.files).faults
        outcomes.append(getattr(store.approved(), "id", None))
        approve(store.run(approved.id), "Board")
        assert store.approved().id == approved.id
    after = run.id if decide is approve else None
    assert outcomes == [approved.id] * 3 + [after] * 3


def test_the_code_is_kept_once_and_matches_its_listing(toy):
    first, second = toy.run(), toy.run()
    assert first.start.source == second.start.source
    assert len(list(toy.location.rglob("*.zip"))) == 1
    archive = zipfile.ZipFile(io.BytesIO(toy.store.files.read(first.start.source)))
    kept = {name.partition("/")[2]: sha256(archive.read(name)) for name in archive.namelist()}
    assert kept == json.loads(environment.code())
    assert first.start.source in toy.cli("audit", "summary").stdout


def test_a_run_that_mixes_versions_of_the_code_shows_it(toy, monkeypatch):
    before = toy.run()
    listing = json.loads(environment.code()) | {"graph.py": "f" * 64}
    monkeypatch.setattr(environment, "code", lambda: json.dumps(listing).encode())
    mixed, clean = toy.run(["summary"], parents=[before.id]), toy.run()
    assert (mixed.mixes_code, clean.mixes_code) == (True, False)
    shown = toy.cli("diff", clean.id, mixed.id)
    assert "mixes versions" in shown.stderr
    assert " and ffffffffffff" in shown.stdout
