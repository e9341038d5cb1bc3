"""The workbook's sheet of approvals. A run is approved after it is stored, so `export` fills it."""

import io
import re
import zipfile
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from xml.sax.saxutils import escape

import polars as pl

from insurance_assets.report.sheets import TIME, Spreadsheet, fitted_to_a_cell

_SHEET = "approval"
_DAY_ZERO = datetime(1899, 12, 30, tzinfo=UTC)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def add_approval(spreadsheet: Spreadsheet, run: str) -> None:
    """Add the sheet, saying that the run is not approved."""
    how = f"Record it with `insurance-assets approve {run[:8]} --by NAME`, then export again."
    row = {"status": "Not approved", "by": None, "time_utc": None, "note": how}
    sheet = spreadsheet.add_table(_SHEET, pl.DataFrame([row]))
    sheet.set_column("B:B", 30)
    sheet.set_column("C:C", 20, spreadsheet.style(**TIME))
    sheet.write_blank("C2", None, spreadsheet.style(**TIME))


def stamped(name: str, content: bytes, approvals: Sequence[Mapping[str, str]]) -> bytes:
    """Write a run's approvals into its workbook, and leave every other sheet as it is.

    Parameters
    ----------
    name, content
        One of a run's stored files.
    approvals
        Those that stand, each with `by`, `time` and `note`.

    Returns
    -------
    bytes
        `content` itself, if there is no approval or it has no sheet for one.
    """
    if not (approvals and name.endswith(".xlsx")):
        return content
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as stored, zipfile.ZipFile(buffer, "w") as copy:
        sheets = re.findall('<sheet name="([^"]*)"', stored.read("xl/workbook.xml").decode())
        if _SHEET not in sheets:
            return content
        own = f"xl/worksheets/sheet{sheets.index(_SHEET) + 1}.xml"
        for entry in stored.infolist():
            part = stored.read(entry)
            copy.writestr(
                entry, _filled(part.decode(), approvals) if entry.filename == own else part
            )
    return buffer.getvalue()


def _filled(sheet: str, approvals: Sequence[Mapping[str, str]]) -> str:
    """XlsxWriter cannot reopen a file, and other libraries would drop the formulas' results."""
    style = re.findall(r'<c r="C2" s="(\d+)"', sheet)[0]
    rows = []
    for row, approval in enumerate(approvals, start=2):
        days = (datetime.fromisoformat(approval["time"]) - _DAY_ZERO) / timedelta(1)
        rows.append(
            f'<row r="{row}">{_text(f"A{row}", "Approved")}{_text(f"B{row}", approval["by"])}'
            f'<c r="C{row}" s="{style}"><v>{days}</v></c>{_text(f"D{row}", approval["note"])}</row>'
        )
    before, after = re.split('<row r="2".*</row>', sheet)
    return before.replace('ref="A1:D2"', f'ref="A1:D{len(rows) + 1}"') + "".join(rows) + after


def _text(cell: str, text: str) -> str:
    words = escape(_NOT_XML.sub("\ufffd", fitted_to_a_cell(text)))
    return f'<c r="{cell}" t="inlineStr"><is><t xml:space="preserve">{words}</t></is></c>'
