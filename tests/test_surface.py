"""Today's public surface, pinned in surface.txt. `tests/release` holds it to the released one.

After a deliberate addition, `make surface` rewrites the file. Read its diff before committing.
"""

import os
import re
from pathlib import Path

from tests.surface import assets, surface

SNAPSHOT = Path(__file__).with_name("surface.txt")
ROOT = Path(__file__).parents[1]
SAMPLE_BOOK = ROOT / "data" / "motor" / "book.toml"


def test_the_public_surface_is_as_pinned():
    lines = [line for name, part in surface(SAMPLE_BOOK).items() for line in (f"# {name}", *part)]
    if os.environ.get("REWRITE_SURFACE"):
        SNAPSHOT.write_text("\n".join(lines) + "\n", "utf-8")
    pinned = SNAPSHOT.read_text("utf-8").splitlines()
    assert [line for line in pinned if line not in lines] == [], "changed or gone"
    assert [line for line in lines if line not in pinned] == [], "new: see `make surface`"


def test_the_manual_names_every_column_and_check():
    page = (ROOT / "docs" / "assets.md").read_text("utf-8").splitlines()
    for line in assets(SAMPLE_BOOK):
        key, _, item = line.removeprefix("motor/").partition(": ")
        name = item.removeprefix("check ").partition(" ")[0]
        if item and key not in ("quotes", "claims") and name not in ("schema", "one_version"):
            key, name = re.sub(r".*/", "<r>/", key), re.sub(r"\..*", ".*", name)
            assert any(row.startswith(f"| `{key}`") and f"`{name}`" in row for row in page), line
