"""Today's public surface, pinned in surface.txt. `tests/release` holds it to the released one.

After a deliberate addition, `make surface` rewrites the file. Read its diff before committing.
"""

import os
import re
from pathlib import Path

import pytest

from insurance_assets import Book, graph
from tests.support import ROOT
from tests.surface import surface

SNAPSHOT = Path(__file__).with_name("surface.txt")
SAMPLE_BOOK = ROOT / "data" / "motor" / "book.toml"
SIMULATED_BOOKS = sorted((ROOT / "insurance_assets" / "simulate").glob("*.toml"))


def test_the_public_surface_is_as_pinned():
    lines = [line for name, part in surface(SAMPLE_BOOK).items() for line in (f"# {name}", *part)]
    if os.environ.get("REWRITE_SURFACE"):
        SNAPSHOT.write_text("\n".join(lines) + "\n", "utf-8")
    pinned = SNAPSHOT.read_text("utf-8").splitlines()
    assert [line for line in pinned if line not in lines] == [], "changed or gone"
    assert [line for line in lines if line not in pinned] == [], "new: see `make surface`"


@pytest.mark.parametrize("path", [SAMPLE_BOOK, *SIMULATED_BOOKS], ids=lambda path: path.stem)
def test_the_manual_names_every_asset_with_its_columns_and_checks(path):
    rows = re.findall(r"(?m)^\| (`.+?) \|(.*)", (ROOT / "docs" / "assets.md").read_text("utf-8"))
    absent = []
    for stage in graph.stages(Book.load(path)):
        key = re.sub(r".*/", "<r>/", stage.key)
        said = " ".join(rest for keys, rest in rows if f"`{key}`" in keys)
        assert said, key
        # A source's columns are the book's own, and the page lists the others for the sample.
        is_listed = path == SAMPLE_BOOK and key not in ("quotes", "claims")
        columns = stage.schema.columns if is_listed else ()
        names = [re.sub(r"\..*", ".*", name) for name in columns]
        names += [check.name for check in stage.checks]
        absent += [(key, name) for name in names if f"`{name}`" not in said]
    assert absent == []
