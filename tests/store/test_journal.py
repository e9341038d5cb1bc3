from dataclasses import replace
from datetime import date

import pytest

from insurance_assets.errors import BookError, DataError
from insurance_assets.pipeline.execute import execute, graph_of
from insurance_assets.pipeline.stage import Output
from insurance_assets.store.approve import approve
from insurance_assets.store.journal import Journal
from tests.toy import QUOTES, negative


def tables(run):
    return {asset: manifest.table for asset, manifest in run.manifests.items()}


def test_the_last_step_closes_the_run(toy):
    run = toy.run()
    assert run.status == "complete"
    assert list(run.manifests) == ["quotes", "experience", "model/fit", "totals", "summary"]
    assert not toy.store.files.list("pending")


def test_a_manifest_records_what_was_read_and_made(toy):
    run = toy.run()
    fit = run.manifest("model/fit")
    assert fit.inputs == {"experience": run.paths["experience"]}
    assert [(c.name, c.value, c.threshold) for c in fit.checks][2] == ("small", 1.5, 10)
    assert fit.notes == ["Two rows are few."]
    assert run.store.files.read(fit.files["note.txt"]) == b"fitted"
    assert run.manifest("experience").settings == {"models.seed": 0}
    assert run.manifest("quotes").sources[0]["file"] == "quotes.csv"


def test_running_twice_gives_the_same_tables_and_a_new_setting_keeps_the_old(toy):
    first, second = toy.run(), toy.run()
    assert tables(first) == tables(second)
    toy.write_book(seed=1)
    toy.run()
    assert toy.store.table("totals")["exposure"].sum() == 3.0
    assert toy.store.table("totals", first.id[:8])["exposure"].sum() == 1.5


def test_partial_failed_and_unfinished_runs_are_not_the_latest(toy):
    good = toy.run()
    toy.run(["quotes", "experience"])
    toy.run(["summary"])
    toy.hooks["totals"] = negative
    toy.run()
    execute(toy.stages(toy.book)[0], toy.book, toy.open())
    statuses = [run.status for run in toy.store.runs()]
    assert statuses == ["complete", "partial", "partial", "failed", "unfinished"]
    assert toy.store.run("latest").id == good.id


def test_overlapping_runs_read_only_their_own_outputs(toy):
    books = [toy.write_book(seed=seed) for seed in (1, 2)]
    journals = [toy.open(book=book) for book in books]
    for stage in toy.stages(books[0]):
        for book, journal in zip(books, journals, strict=True):
            execute(stage, book, journal)
    for run, total in zip(toy.store.runs(), [6.0, 9.0], strict=True):
        assert run.table("summary")["exposure"].sum() == total
        assert {m.run for m in run.store.ancestry(run.manifests.values())} == {run.id}


def test_a_failed_ancestor_stops_a_later_run_until_it_is_made_again(toy):
    toy.run()
    toy.hooks["experience"] = negative
    toy.run()
    toy.hooks.clear()
    with pytest.raises(DataError, match="experience failed when it was last tried"):
        toy.run(["summary"])
    toy.run(["experience"])
    assert toy.run(["summary"]).status == "partial"


def test_a_step_without_its_input_says_so(toy):
    with pytest.raises(DataError, match="quotes has not been made"):
        toy.run(["experience"])


def test_a_blocking_check_keeps_the_evidence_but_fails_the_run(toy):
    toy.write_book(seed=99)
    run = toy.run()
    assert run.status == "failed"
    assert run.table("model/fit").height == 2
    assert "Absurd." in run.manifest("model/fit").error


@pytest.mark.parametrize(
    ("change", "options", "told"),
    [
        (lambda toy: toy.write_quotes(QUOTES.replace("0.5", "0.7")), {}, "quotes differs"),
        (lambda toy: toy.write_book(seed=1), {}, "experience differs"),
        (lambda toy: None, {"as_of": date(2025, 6, 1)}, "another as-of date"),
    ],
)
def test_inputs_of_different_versions_are_not_joined(toy, change, options, told):
    toy.run()
    change(toy)
    toy.run(["quotes", "experience", "totals"], **options)
    mixed = toy.run(["summary"]).manifest("summary")
    assert mixed.table is None
    assert [(check.name, check.passed) for check in mixed.checks] == [("one_version", False)]
    assert told in mixed.error


def test_an_input_made_under_other_settings_is_refused(toy):
    toy.run()
    toy.write_book(seed=1)
    assert "models.seed" in toy.run(["totals"]).manifest("totals").error


def test_the_same_data_from_two_runs_is_one_version_and_keeps_its_date(toy):
    toy.run(as_of=date(2025, 6, 1))
    toy.run(["quotes", "experience", "totals"], as_of=date(2025, 6, 1))
    run = toy.run(["summary"])
    assert (run.status, run.start.as_of) == ("partial", "2025-06-01")


def test_the_reference_is_the_approved_run_else_the_previous(toy):
    first = toy.run()
    assert first.headlines("summary") == {"before": None}
    toy.write_book(seed=1)
    assert toy.run().manifest("summary").reference == {"totals": first.paths["totals"]}
    assert toy.run().headlines("summary") == {"before": 3.0}
    approve(first, "Committee")
    assert toy.run().headlines("summary") == {"before": 1.5}
    assert toy.store.approved().id == first.id


def test_an_approval_during_a_run_does_not_move_its_reference(toy):
    first = toy.run()
    toy.write_book(seed=1)
    toy.run()
    toy.hooks["totals"] = lambda output: approve(first, "Committee") and None
    assert toy.run().headlines("summary") == {"before": 3.0}


def test_a_retried_step_completes_a_run_that_had_failed(toy):
    journal, stages = toy.open(), toy.stages(toy.book)
    toy.hooks["quotes"] = negative
    execute(stages[0], toy.book, journal)
    assert toy.store.run().status == "failed"
    toy.hooks.clear()
    for stage in stages:
        execute(stage, toy.book, journal)
    assert toy.store.run().status == "complete"


def test_a_book_may_not_change_under_a_run(toy):
    start = toy.open().start
    book = toy.write_book(seed=5)
    with pytest.raises(BookError, match="changed while"):
        Journal.open(toy.store, start.run, book.model_dump(mode="json"), graph_of(toy.stages(book)))


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (lambda table: table.drop("region"), "region is missing"),
        (lambda table: table.with_columns(exposure=float("inf")), "exposure fails finite"),
        (lambda table: table.with_columns(region=1), "region fails"),
    ],
)
def test_a_table_that_breaks_its_schema_is_not_stored(toy, spoil, told):
    toy.hooks["quotes"] = lambda output: replace(output, table=spoil(output.table))
    assert told in toy.run().manifest("quotes").error
    assert not list(toy.location.rglob("*.parquet"))


def test_a_stage_reads_a_detail_only_if_it_has_a_schema(toy, monkeypatch):
    *others, fit, totals, summary = toy.stages(toy.book)
    reader = replace(summary, compute=lambda inputs: Output(inputs.table("model/fit", "first")))
    monkeypatch.setattr(toy, "stages", lambda book: [*others, fit, totals, reader])
    with pytest.raises(LookupError, match="first of model/fit has no schema"):
        toy.run()
    fit = replace(fit, details={"first": fit.schema})
    assert toy.run(fresh=True).table("summary").height == 1
    toy.hooks["model/fit"] = lambda out: replace(out, details={"first": negative(out).table})
    assert "in first, exposure fails" in toy.run(fresh=True).manifest("model/fit").error
