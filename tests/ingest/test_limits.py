"""Files that would exhaust a machine are read, or refused quickly, under a cap on memory."""

import bz2
import gzip
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from insurance_assets.errors import DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.limits import MIB
from tests.ingest.reading import read, saved, xlsx

KINDS = {"a": "text", "b": "number"}
SHEET = "xl/worksheets/sheet1.xml"
CAPPED = """
import json, resource, sys, time
from pathlib import Path
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from insurance_assets.errors import DataError
from tests.ingest.reading import read
start = time.process_time()
try:
    outcome = read(Path(sys.argv[1]).read_bytes(), {"a": "text", "b": "number"}).table.height
except DataError as error:
    outcome = str(error)
print(json.dumps([outcome, time.process_time() - start]))
"""


def edited(part, old, new):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(xlsx(data=[["a", "b"], ["x", 1]]))) as before,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as after,
    ):
        assert old in before.read(part)
        for name in before.namelist():
            content = before.read(name)
            after.writestr(name, content.replace(old, new) if name == part else content)
    return stream.getvalue()


def zipped(stream):
    with (
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("q.csv", "w") as entry,
    ):
        for _ in range(300):
            entry.write(b"x,1\n" * (MIB // 4))


def nulls(stream):
    block = pa.table({name: pa.nulls(4_000_000, pa.int8()) for name in KINDS})
    with pq.ParquetWriter(stream, block.schema) as writer:
        for _ in range(10):
            writer.write_table(block)


def repeated_cell(stream):
    cells = pa.DictionaryArray.from_arrays(pa.repeat(0, 5000), ["x" * 2 * MIB])
    pq.write_table(pa.table({"a": cells, "b": range(5000)}), stream, store_schema=False)


ROWS = b"x,1\n" * (MIB // 4)
FAR = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
HOSTILE = {
    "gzip": lambda: gzip.compress(b"a,b\n") + gzip.compress(ROWS) * 8000,
    "zstd": lambda: pa.compress(ROWS, "zstd", asbytes=True) * 8000,
    "bzip2": lambda: bz2.compress(bytes(MIB)) * 8000,
    "zip": lambda: saved(zipped),
    "gzip of empty lines": lambda: gzip.compress(b"a,b\n") + gzip.compress(b"\n" * MIB) * 100,
    "long line": lambda: b"a,b\nx,1\n" + b"x," * 15 * MIB + b"\n",
    "long first line": lambda: b"a,b," * 8 * MIB,
    "wide header": lambda: b"a,b" + b",c" * MIB + b"\nx,1\n",
    "long cell": lambda: b"a,b\n" + b"x" * 50 * MIB + b",1\n",
    "long quoted cell": lambda: b'a,b\n"' + (b"x" * 999 + b"\n") * 50_000 + b'",1\n',
    "long cell in json": lambda: b'[{"a": "' + b"x" * 50 * MIB + b'", "b": 1}]',
    "long cell in a sheet": lambda: edited(
        "xl/sharedStrings.xml", b">x<", b">%b<" % (b"x" * 50 * MIB)
    ),
    "sheet larger than stated": lambda: edited(SHEET, b"</sheetData>", FAR),
    "strings overstated": lambda: edited("xl/sharedStrings.xml", b'Count="3', b'Count="9999999999'),
    "parquet of nothing": lambda: saved(nulls),
    "parquet of one long cell": lambda: saved(repeated_cell),
}


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize("name", HOSTILE)
def test_each_is_refused_quickly_under_a_cap_on_memory(tmp_path, name):
    """In a process of its own: the cap counts address space that allocators keep from before."""
    (tmp_path / "file").write_bytes(HOSTILE[name]())
    command = [sys.executable, "-c", CAPPED, tmp_path / "file"]
    ran = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(__file__).parents[2], timeout=600
    )
    assert ran.returncode == 0, ran.stderr
    outcome, seconds = json.loads(ran.stdout)
    assert "is past the limit of" in str(outcome)
    assert "limit of the memory here" not in outcome  # which is said after spending it
    assert seconds < 10


def test_a_sheet_smaller_than_it_states_is_read():
    assert read(edited(SHEET, b'"A1:B2"', b'"A1:XFD1048576"'), KINDS).table.height == 1


def test_a_long_note_is_within_the_limits():
    text = 'a,b,note\nx,1,5" ' + "n" * 200_000 + "\n" + "y" * 200_000 + ",2,\n"
    assert read(text, KINDS).table["b"].to_list() == [1, 2]


def test_content_that_is_measured_first_is_still_read_whole(monkeypatch):
    monkeypatch.setattr(limits, "ANY_RATIO_BYTES", 100)
    text = "a,b\n" + "".join(f"x,{i}\n" for i in range(1000))
    assert read(gzip.compress(text.encode()), KINDS).table["b"].to_list() == list(range(1000))


def test_the_limit_follows_the_memory_there_is(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 3 * MIB)
    with pytest.raises(DataError, match="past the limit of 1 MiB, a third of the memory"):
        read(b"a,b\n" + ROWS, KINDS)
