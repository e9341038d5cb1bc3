"""The manual's commands and examples run, and its links lead somewhere.

A page's `sh` and `python` blocks run in order, in a folder that holds the sample data and a store
with one run of the sample book. A block with `title="name"` is written to a file of that name.
"""

import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.support import ROOT
from tests.system.servers import call

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^( *)```(\w*)(?: title="(.+?)")?\n(.*?)^\1```$', re.MULTILINE | re.DOTALL)
# Installing and serving have system tests of their own, and benchmarks take too long.
NOT_RUN = re.compile(
    r"^(make |git clone|cd insurance-assets|source |insurance-assets ui)|benchmarks"
)
RUNNER = """
import subprocess, sys
from pathlib import Path

namespace = {"__name__": "__main__"}
for language, title, text in %r:
    if title:
        Path(title).parent.mkdir(parents=True, exist_ok=True)
        Path(title).write_text(text, "utf-8")
    elif language == "python":
        exec(compile(text, "the manual", "exec"), namespace)
    else:
        subprocess.run(["bash", "-euxo", "pipefail", "-c", text], check=True)
"""


def blocks(page):
    found = []
    for indent, language, title, text in BLOCK.findall(page.read_text("utf-8")):
        lines = [line.removeprefix(indent) for line in text.splitlines()]
        if language in ("sh", "bash", "shell", "console") and not title:
            lines = [small(line) for line in lines if not NOT_RUN.search(line)]
        elif language != "python" and not title:
            continue
        if lines:
            found.append((language, title, "\n".join(lines) + "\n"))
    return found


def small(line):
    return re.sub(r"(insurance-assets demo[^#&|;]*)", r"\1 --quotes 5000 ", line)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "data", folder / "data")
    call("insurance-assets", "run", "data/motor/book.toml", cwd=folder)
    return folder


@pytest.mark.system
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_examples_run(page, checkout, tmp_path):
    folder = shutil.copytree(checkout, tmp_path / "checkout")
    ran = call(sys.executable, "-c", RUNNER % blocks(page), cwd=folder)
    assert not re.findall(r"insurance_assets\S*\.py:\d+: \w*Warning.*", ran.stderr)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"`.*?`", "", BLOCK.sub("", page.read_text("utf-8")))
    for link in re.findall(r"\]\((?!https?:)(.+?)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / Path(name or page.name)
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", ["methods.md", "architecture.md"])
def test_the_modules_that_are_named_exist(name):
    folders = ROOT / "insurance_assets", ROOT / "tests"
    modules = [path.as_posix() for folder in folders for path in folder.rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / name).read_text("utf-8"))
    assert [each for each in named if not any(m.endswith(f"/{each}") for m in modules)] == []
