"""One small book, full of awkward things, run once into a real store for all these tests."""

import shutil

import pytest

from insurance_assets.pipeline.stored import StoredInputs
from insurance_assets.report.results import Results
from tests.report.books import awkward_book, awkward_market, run_into
from tests.toy import command


@pytest.fixture(scope="session")
def market():
    return awkward_market()


@pytest.fixture(scope="session")
def run(market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return run_into(folder / "store", awkward_book(folder, *market), draw=True)


@pytest.fixture(scope="session")
def exported(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    assert command("export", folder, "--store", run.store.location).exit_code == 0
    return folder


@pytest.fixture
def store(run, tmp_path):
    """A copy of the run's store, to add to."""
    return shutil.copytree(run.store.location, tmp_path / "store")


@pytest.fixture
def results(run, market, tmp_path):
    """The run, as the pack's stage sees it."""
    upstream = {key: manifest for key, manifest in run.manifests.items() if key != "signoff_pack"}
    return Results(StoredInputs(run.store, run.start, awkward_book(tmp_path, *market), upstream))
