import os
from pathlib import Path

import pytest

os.environ["DAGSTER_DISABLE_TELEMETRY"] = "1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("no_skips") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("INSURANCE_ASSETS_PUBLIC_DATA")
    if not folder:
        pytest.skip("INSURANCE_ASSETS_PUBLIC_DATA does not name the folder of public books")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_outside():
    """A developer's own store, book or Dagster instance must never be touched by a test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in "STORE", "BOOK", "BROKER":
            patch.delenv(f"INSURANCE_ASSETS_{name}", raising=False)
        for name in list(os.environ):
            if name == "DAGSTER_HOME" or name.startswith("OPENLINEAGE"):
                patch.delenv(name)
        yield


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A small book whose stages stand in for the real ones."""
    from insurance_assets import graph
    from tests.toy import Toy

    made = Toy(tmp_path)
    monkeypatch.setattr(graph, "stages", made.stages)
    return made
