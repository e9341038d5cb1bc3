import dagster as dg
import polars as pl
import pytest

from insurance_assets import Book, build_definitions
from insurance_assets.defs.assets import AS_OF_TAG
from insurance_assets.simulate.history import history_book_text
from insurance_assets.store import personal
from tests.toy import QUOTES, negative


def materialise(toy, *only, **options):
    job = build_definitions(toy.book, toy.store).resolve_job_def("toy_retrain")
    selection = [dg.AssetKey(["toy", *key.split("/")]) for key in only] or None
    return job.execute_in_process(asset_selection=selection, raise_on_error=False, **options)


def made(result):
    events = result.get_asset_materialization_events()
    return {"/".join(event.asset_key.path[1:]): event.materialization for event in events}


def checks(result):
    found = result.get_asset_check_evaluations()
    return {("/".join(check.asset_key.path[1:]), check.check_name): check for check in found}


def test_a_materialisation_shows_its_figures_preview_plot_and_checks(toy, monkeypatch):
    monkeypatch.setattr(personal, "_SUMMARIES", {"fit"})
    toy.write_quotes(QUOTES.replace("north", "![x](//a)"))
    toy.write_book(seed=9)
    with dg.DagsterInstance.ephemeral() as instance:
        result = materialise(toy, instance=instance)
    assert result.success
    assert toy.store.run(result.run_id).status == "complete"
    shown = made(result)["model/fit"].metadata
    assert shown["total"].value == 15.0
    assert shown["largest"] == dg.TextMetadataValue("![x](//a)")
    assert shown["preview"].records[0].data == {"region": "![x](//a)", "exposure": 10.0}
    assert "![x]" not in repr(made(result)["experience"].metadata)
    markdown = [v.value for v in shown.values() if isinstance(v, dg.MarkdownMetadataValue)]
    assert [text[:30] for text in markdown] == ["![plot](data:image/png;base64,"]

    found = checks(result)
    small = found["model/fit", "small"]
    assert (small.passed, small.severity) == (False, dg.AssetCheckSeverity.WARN)
    assert (small.metadata["value"].value, small.metadata["threshold"].value) == (15, 10)
    assert found["model/fit", "unused"].passed
    assert found["model/fit", "schema"].target_materialization_data.run_id == result.run_id


def test_definitions_carry_the_schema_and_column_lineage(toy):
    specs = build_definitions(toy.book, toy.store).resolve_all_asset_specs()
    spec = next(spec for spec in specs if spec.key.path[-1] == "experience")
    assert [c.name for c in spec.metadata["dagster/column_schema"].columns] == [
        "region",
        "exposure",
    ]
    (origin,) = spec.metadata["dagster/column_lineage"].deps_by_column["exposure"]
    assert origin.asset_key == dg.AssetKey(["toy", "quotes"])


def test_data_versions_follow_content(toy):
    def versions():
        result = materialise(toy)
        (source,) = result.get_asset_observation_events()
        found = {**made(result), "quote_log": source.asset_observation_data.asset_observation}
        return {key: event.tags["dagster/data_version"] for key, event in found.items()}

    first = versions()
    toy.write_book(seed=1)
    second = versions()
    assert {key for key in first if first[key] == second[key]} == {"quote_log", "quotes"}


def test_a_broken_schema_stops_dependants_now_and_in_a_later_run(toy):
    materialise(toy)
    toy.hooks["experience"] = negative
    tables = set(toy.location.rglob("*.parquet"))
    result = materialise(toy)
    assert not result.success
    assert not checks(result)["experience", "schema"].passed
    assert list(made(result)) == ["quotes"]
    assert set(toy.location.rglob("*.parquet")) == tables
    assert toy.store.run(result.run_id).status == "failed"

    toy.hooks.clear()
    later = materialise(toy, "summary")
    assert (later.success, made(later)) == (False, {})


def test_mixed_versions_fail_an_asset_check(toy):
    materialise(toy)
    toy.write_quotes(QUOTES.replace("0.5", "0.7"))
    result = materialise(toy, "quotes", "experience", "totals", "summary")
    assert not checks(result)["summary", "one_version"].passed
    assert "summary" not in made(result)


def test_a_bad_as_of_tag_is_explained(toy):
    (failure,) = materialise(toy, tags={AS_OF_TAG: "soon"}).get_step_failure_events()
    assert "Give a date" in failure.step_failure_data.user_failure_data.description


def test_re_execution_from_failure_reads_the_parent_run(toy):
    arguments = toy.book.model_dump_json(), str(toy.folder), str(toy.location)
    job = dg.build_reconstructable_job("insurance_assets.defs.launch", "rebuild_job", arguments)
    with dg.instance_for_test() as instance:
        toy.hooks["totals"] = negative
        parent = dg.execute_job(job, instance)
        toy.hooks.clear()
        toy.write_quotes(QUOTES.replace("0.5", "0.7"))
        toy.run()
        options = dg.ReexecutionOptions.from_failure(parent.run_id, instance)
        child = dg.execute_job(job, instance, reexecution_options=options)
    run = toy.store.run(child.run_id)
    assert (run.status, run.start.planned) == ("complete", ["totals", "summary"])
    assert run.store.manifest(run.manifest("totals").inputs["experience"]).run == parent.run_id
    assert run.table("summary")["exposure"].sum() == 3.0


@pytest.mark.filterwarnings("error")
def test_a_book_merges_into_a_project_and_takes_nothing_over(toy):
    @dg.asset
    def warehouse_quotes():
        return pl.DataFrame({"region": ["east"], "exposure": [4.0]})

    @dg.asset(ins={"summary": dg.AssetIn(["toy", "summary"])})
    def dashboard(summary):
        return summary["exposure"].sum()

    theirs = dg.Definitions(
        assets=[warehouse_quotes, dashboard],
        jobs=[dg.define_asset_job("retrain")],
        resources={"io_manager": dg.InMemoryIOManager()},
        executor=dg.multiprocess_executor,
    )
    fed = build_definitions(toy.path, toy.location, quotes="warehouse_quotes")
    other = build_definitions(toy.write_book(name="other"), toy.location)
    merged = dg.Definitions.merge(theirs, fed, other)
    dg.Definitions.validate_loadable(merged)
    assert merged.executor is dg.multiprocess_executor
    assert [sensor.name for sensor in merged.sensors] == ["other_sources"]
    graph = merged.resolve_asset_graph()
    assert graph.get(dg.AssetKey(["toy", "quotes"])).parent_keys == {warehouse_quotes.key}

    result = merged.resolve_job_def("retrain").execute_in_process()
    assert result.output_for_node("dashboard") == 8.0
    assert [run.status for run in toy.store.runs()] == ["complete", "complete"]


def test_no_step_of_one_peril_waits_for_another_perils(tmp_path):
    (tmp_path / "book.toml").write_text(history_book_text())
    book = Book.load(tmp_path)
    assets = build_definitions(book, tmp_path / "store").resolve_asset_graph()
    own = {peril: dg.AssetSelection.key_prefixes([book.name, peril]) for peril in book.perils}
    for peril, selection in own.items():
        awaited = {key.path[1] for key in selection.upstream().resolve(assets)}
        assert awaited & own.keys() == {peril}
