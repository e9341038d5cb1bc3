import json
import shutil
from unittest import mock

import openpyxl
import polars as pl

from insurance_assets.defs import metadata
from insurance_assets.store.files import digest_of
from insurance_assets.tariff import Tariff
from insurance_assets.tariff.exports import InexpressibleError
from tests.report.books import HOSTILE, HOSTILE_FACTOR
from tests.tariff.engines import assert_same_prices, in_duckdb
from tests.toy import command


def test_export_has_the_stored_pack_and_every_result_but_no_customer_data(run, exported):
    listing = json.loads((exported / "run.json").read_text())
    assert (listing["run"], listing["digest"]) == (run.id, run.digest)
    on_disk = {p.relative_to(exported).as_posix() for p in exported.rglob("*") if p.is_file()}
    assert on_disk == {*listing["files"], "run.json"}
    for name, path in run.manifest("signoff_pack").files.items():
        assert listing["files"][name] == digest_of(path)
    left_out = {key for key in run.manifests if f"tables/{key}.csv" not in on_disk}
    frames = {key for key in run.manifests if key.endswith("/frame")}
    assert left_out == {"quotes", "claims", "ledger", "experience", *frames}
    assert {"tariff.json", "tariff.sql", "tariff.pmml"} <= on_disk
    assert len(list(exported.rglob("*.png"))) == sum(len(m.plots) for m in run.manifests.values())


def test_a_second_export_removes_the_first_ones_tables_and_nothing_else(run, exported, tmp_path):
    folder = shutil.copytree(exported, tmp_path / "again")
    listing = json.loads((folder / "run.json").read_text())
    listing["files"]["tables/older.csv"] = listing["files"]["tables/prices.csv"]
    (folder / "run.json").write_text(json.dumps(listing))
    for name in ("older.csv", "mine.csv"):
        shutil.copy(folder / "tables/prices.csv", folder / "tables" / name)
    assert command("export", folder, "--store", run.store.location).exit_code == 0
    assert not (folder / "tables/older.csv").exists()
    assert (folder / "tables/mine.csv").exists()


def test_the_workbook_names_its_run(run, exported):
    identity = dict(openpyxl.load_workbook(exported / "tariff.xlsx")["run"].values)
    assert identity["Run"] == run.id
    assert (
        identity["Manifest of severity/relativities"]
        == run.manifest("severity/relativities").digest
    )


def test_hostile_names_are_text_in_the_workbook(exported):
    workbook = openpyxl.load_workbook(exported / "tariff.xlsx")
    cells = [
        cell
        for sheet in workbook
        if sheet.title != "calculator"
        for row in sheet.iter_rows()
        for cell in row
    ]
    assert not [cell for cell in cells if cell.data_type == "f" or cell.hyperlink]
    assert {row[1] for row in workbook["frequency"].values if row[0] == HOSTILE_FACTOR} == set(
        HOSTILE
    )


def test_no_exported_csv_has_a_formula(exported):
    cells = {
        cell
        for path in exported.rglob("*.csv")
        for column in pl.read_csv(path, infer_schema=False)
        for cell in column.drop_nulls().unique()
    }
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_hostile_names_never_reach_the_uis_markdown(run):
    for manifest in run.manifests.values():
        for entry in metadata.materialisation(run.store, manifest).values():
            markdown = getattr(entry, "md_str", "")
            assert not [name for name in (*HOSTILE, HOSTILE_FACTOR) if name in markdown]


def test_the_exported_json_and_sql_give_the_runs_prices(run, market, exported):
    tariff, quotes = Tariff.load(exported), market[0]
    prices = run.table("prices").select(tariff.figures)
    assert tariff.score(quotes).equals(prices)
    found = in_duckdb((exported / "tariff.sql").read_bytes(), quotes).sort("quote_id")
    assert found["premium_input"].equals(quotes["premium"])
    assert_same_prices(found, prices)


def test_a_format_that_cannot_hold_the_tariff_is_left_out_with_a_note(run, exported, tmp_path):
    folder = shutil.copytree(exported, tmp_path / "again")
    with mock.patch(
        "insurance_assets.report.export.to_pmml", side_effect=InexpressibleError("why")
    ):
        result = command("export", folder, "--store", run.store.location)
    assert result.exit_code == 0
    assert "tariff.pmml is left out, because why" in result.stderr
    assert {path.suffix for path in folder.glob("tariff.*")} == {".json", ".sql", ".xlsx"}
