"""The code and packages that are computing now."""

import io
import json
import platform
import subprocess
import zipfile
from contextlib import suppress
from functools import cache
from importlib.metadata import distribution, version
from pathlib import Path

from insurance_assets.store.files import sha256, to_json

_PACKAGES = (
    "insurance-assets",
    "charset-normalizer",
    "dagster",
    "fastexcel",
    "jinja2",
    "llvmlite",
    "matplotlib",
    "numba",
    "numpy",
    "pandera",
    "polars",
    "pyarrow",
    "pydantic",
    "scikit-learn",
    "scipy",
    "xlsxwriter",
)
_ROOT = Path(__file__).parents[1]


@cache
def _files() -> dict[str, bytes]:
    files = {file.relative_to(_ROOT).as_posix(): file for file in _ROOT.rglob("[!.]*")}
    return {
        name: file.read_bytes().replace(b"\r\n", b"\n")
        for name, file in sorted(files.items())
        if "__pycache__" not in name and file.is_file()
    }


@cache
def code() -> bytes:
    """A listing of this package's files with their digests. Its own digest is the code's hash."""
    return to_json({name: sha256(content) for name, content in _files().items()})


@cache
def source() -> bytes:
    """Those files as a zip. It holds no times, so one version of the code is stored once."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in _files().items():
            entry = zipfile.ZipInfo(f"{_ROOT.name}/{name}")
            entry.create_system, entry.external_attr = 3, 0o644 << 16  # Unix, and readable
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@cache
def commit() -> str | None:
    """The checkout's commit, ending "-dirty" if it was edited, or the one that pip installed."""
    if (_ROOT.parent / ".git").exists():
        describe = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with suppress(OSError, subprocess.SubprocessError):
            return subprocess.check_output(
                describe, cwd=_ROOT.parent, text=True, stderr=subprocess.DEVNULL, timeout=10
            ).strip()
    installed = json.loads(distribution("insurance-assets").read_text("direct_url.json") or "{}")
    return installed.get("vcs_info", {}).get("commit_id")


@cache
def packages() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
