import json
import shutil
import uuid
from dataclasses import replace

import polars as pl
import pytest

from insurance_assets.pipeline.replay import compare
from insurance_assets.store import environment, openlineage
from insurance_assets.store.files import digest_of, sha256
from tests.toy import QUOTES, SMALL, command, negative


def test_audit_reaches_the_source_file_with_settings_code_and_checks(toy):
    run = toy.run()
    toy.cli("approve", run.id, "--by", "Committee", "--note", "Minute 4.")
    shown = toy.cli("audit", "summary").stdout
    for fact in (
        sha256(QUOTES.encode()),
        run.digest,
        sha256(environment.code()),
        f"polars {pl.__version__}",
        "models.seed = 0",
        "small passed (1.5; threshold 10)",
        "Approved by Committee",
        "experience (above)",
    ):
        assert fact in shown


def test_audit_as_json_holds_the_ancestors_and_no_more(toy):
    run = toy.run()
    trail = json.loads(toy.cli("audit", "totals", "--format", "json").stdout)
    assert [m["asset"] for m in trail["manifests"].values()] == ["totals", "experience", "quotes"]
    assert trail["digest"] == run.digest


def test_openlineage_events_carry_inputs_versions_and_column_lineage(toy, monkeypatch):
    run = toy.run()
    monkeypatch.chdir(toy.folder)
    printed = toy.cli("audit", "experience", "--format", "openlineage").stdout
    written = (toy.folder / "openlineage.jsonl").read_text()
    assert written == printed
    events = [json.loads(line) for line in written.splitlines()]
    assert [event["eventType"] for event in events] == ["START", "COMPLETE"] * 2

    def version(dataset):
        return dataset["facets"]["version"]["datasetVersion"]

    assert version(events[1]["inputs"][0]) == sha256(QUOTES.encode())
    assert version(events[3]["inputs"][0]) == version(events[1]["outputs"][0])
    made = events[3]["outputs"][0]
    assert version(made) == digest_of(run.manifest("experience").table)
    origin = made["facets"]["columnLineage"]["fields"]["exposure"]["inputFields"][0]
    assert (origin["name"], origin["field"]) == ("toy/quotes", "exposure")

    source = events[1]["inputs"][0]
    assert (source["namespace"], source["name"]) == ("file", str(toy.folder / "quotes.csv"))
    ids = [uuid.UUID(event["run"]["runId"]) for event in events]
    assert ([i.version for i in ids], ids[0], len(set(ids))) == ([7] * 4, ids[1], 2)
    assert events[0]["run"]["facets"]["parent"]["run"]["runId"] == run.id


@pytest.mark.parametrize(
    ("path", "address"),
    [
        ("s3://pricing/in/*.csv", ("s3://pricing", "in/quotes.csv")),
        ("gcs://pricing/in/", ("gs://pricing", "in/quotes.csv")),
        ("https://127.0.0.1/in/quotes.csv?sig=secret", ("https://127.0.0.1", "in/quotes.csv")),
    ],
)
def test_openlineage_names_a_source_by_its_own_address(toy, path, address):
    toy.path.write_text(toy.path.read_text().replace("quotes.csv", path))
    (source,) = openlineage.events(toy.run(), "quotes")[0].inputs
    assert (source.namespace, source.name) == address


@pytest.mark.parametrize(("scale", "result"), [(1 + 1e-9, "within tolerance"), (1.01, "different")])
def test_replay_looks_inside_lists(scale, result):
    stored = pl.DataFrame({"path": [[1.0, 2.0], None, []]})
    assert compare(stored, stored.select(pl.col("path") * scale))[0] == result


def test_replay_compares_checks_and_says_that_the_code_is_the_same(toy):
    toy.run()
    toy.hooks["model/fit"] = lambda out: replace(
        out, findings=[SMALL.at_most(11, 10), out.findings[1]]
    )
    replayed = toy.cli("replay", "latest")
    assert "checks: another result for small" in replayed.stdout
    assert (replayed.exit_code, "Nor have the code" in replayed.stderr) == (1, True)


def test_a_moved_store_answers_without_sources_or_book(toy, tmp_path_factory):
    toy.run()
    toy.write_book(seed=1)
    toy.run()
    moved = shutil.move(toy.location, tmp_path_factory.mktemp("moved"))
    shutil.rmtree(toy.folder)
    for arguments in ["show", "totals"], ["audit", "totals"], ["verify"], ["replay", "latest"]:
        result = command(*arguments, "--store", moved)
        assert result.exit_code == 0
    assert "4 assets are identical." in result.stdout


def test_replay_uses_the_reference_that_the_run_had(toy):
    runs = [toy.write_book(seed=seed) and toy.run() for seed in range(3)]
    toy.cli("approve", runs[2].id, "--by", "Committee")
    assert [toy.cli("replay", run.id).exit_code for run in runs] == [0, 0, 0]


@pytest.mark.parametrize(
    ("change", "result", "code"),
    [
        (pl.col("exposure") * (1 + 1e-9), "within tolerance", 0),
        (pl.col("exposure") * 1.001, "different", 1),
        (pl.col("region") + "!", "different", 1),
        (pl.col("exposure").shift(), "different", 1),
    ],
)
def test_replay_grades_a_difference_and_names_what_changed(toy, monkeypatch, change, result, code):
    toy.run()
    toy.hooks["totals"] = lambda output: replace(output, table=output.table.with_columns(change))
    upgraded = environment.packages() | {"numpy": "99.0"}
    monkeypatch.setattr(environment, "packages", lambda: upgraded)
    replayed = toy.cli("replay", "latest")
    lines = {line.split()[0]: line for line in replayed.stdout.splitlines() if line}
    assert result in lines["totals"]
    assert "identical" in lines["summary"]
    assert lines["numpy:"].endswith("-> 99.0")
    assert replayed.exit_code == code


def test_replay_refuses_an_altered_table(toy):
    path = toy.run().manifest("summary").table
    (toy.location / path).write_bytes(b"x")
    replayed = toy.cli("replay", "latest")
    assert (replayed.exit_code, path in replayed.stderr) == (1, True)


def test_diff_names_the_data_and_settings_that_changed(toy):
    first = toy.run(["quotes"])
    toy.write_book(seed=3)
    toy.write_quotes(QUOTES + "west,1.0,0,2025-03-01\n")
    shown = toy.cli("diff", first.id[:8], toy.run().id[:8]).stdout
    assert "quotes rows: 2 -> 3" in shown
    assert f"quotes file quotes.csv: {sha256(QUOTES.encode())[:12]} -> " in shown
    assert "models.seed: 0 -> 3" in shown
    assert "Code: no change." in shown


def test_approvals_are_appended_and_retraining_leaves_them_alone(toy):
    first, second = toy.run(), toy.run()
    for run, name in (second, "Committee"), (first, "Board"):
        assert toy.cli("approve", run.id, "--by", name, "--note", "Agreed.").exit_code == 0
    toy.run()
    earlier, later = toy.store.approvals("toy")
    assert (later.by, later.note, later.previous) == ("Board", "Agreed.", earlier.path)
    assert digest_of(later.record) == toy.store.approved().digest == first.digest
    listed = json.loads(toy.cli("runs", "--format", "json").stdout)
    assert [run["approval"] for run in listed] == ["approved", "superseded", None]


def test_approve_refuses_failed_partial_and_damaged_runs(toy):
    damaged, partial = toy.run(), toy.run(["quotes"])
    toy.hooks["totals"] = negative
    failed = toy.run()
    (toy.location / damaged.manifest("summary").table).unlink()
    for run, told in [
        (damaged.id, "missing"),
        (partial.id, "partial"),
        (failed.id, "schema"),
        ("latest", "newest run"),
    ]:
        result = toy.cli("approve", run, "--by", "Committee")
        assert (result.exit_code, told in result.stderr) == (1, True)
    assert toy.store.approved() is None
