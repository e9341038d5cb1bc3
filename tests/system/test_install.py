import shutil
import sys

import pytest

from tests.support import ROOT
from tests.system.servers import BIN, call, environment, free_port, program, served_assets, serving

pytestmark = pytest.mark.system


def wheel(folder):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    call(program("git"), "clone", "--quiet", ROOT, folder)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_demo_and_ui_work_from_a_new_environment(tmp_path, package):
    venv, work, port = tmp_path / "venv", tmp_path / "work", free_port()
    work.mkdir()
    call(sys.executable, "-m", "venv", venv)
    uv = shutil.which("uv")
    pip = [uv, "pip", "install", "-p", venv] if uv else [venv / "bin/pip", "install"]
    call(*pip, "-c", ROOT / "constraints.txt", package(tmp_path / "package"), cwd=work)

    command, env = venv / "bin" / "insurance-assets", environment()
    env["PATH"] = env["PATH"].replace(str(BIN), str(work))
    assert "Warning" not in call(command, "demo", "--quotes", 20_000, cwd=work, env=env).stderr
    with serving(command, "ui", "--port", port, cwd=work, env=env):
        assert any(key.endswith("/signoff_pack") for key in served_assets(port))
    shutil.rmtree(venv)


def test_dg_checks_and_serves_the_checkout(tmp_path):
    env, port = environment(DAGSTER_HOME=tmp_path, VIRTUAL_ENV=BIN.parent), free_port()
    assert "Warning" not in call("dg", "check", "defs", cwd=ROOT, env=env).stderr
    env["INSURANCE_ASSETS_STORE"] = str(tmp_path / "store")
    with serving("dg", "dev", "--port", port, cwd=ROOT, env=env):
        assert "motor/frequency/relativities" in served_assets(port)
