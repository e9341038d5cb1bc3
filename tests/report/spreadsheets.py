"""Recalculating the workbook in LibreOffice."""

import io
import subprocess

import numpy as np
import openpyxl

from tests.system.servers import program


def opened(content, **options):
    return openpyxl.load_workbook(io.BytesIO(content), **options)


def recalculated(content, risks, folder):
    """The calculator's figures for each risk, on a copy of the sheet, as LibreOffice finds them."""
    workbook = opened(content)  # saving it drops the results that were stored
    for number, risk in enumerate(risks):
        sheet = workbook.copy_worksheet(workbook["calculator"])
        sheet.title = f"risk {number}"
        for name, cell in sheet["A4:B40"]:
            if name.value in risk:
                cell.value = risk[name.value]
                cell.data_type = "s" if isinstance(cell.value, str) else "n"
    workbook.save(folder / "risks.xlsx")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    convert = ["--headless", "--convert-to", "xlsx", "--outdir", "out", "risks.xlsx"]
    subprocess.run([program("soffice"), profile, *convert], cwd=folder, check=True, timeout=600)
    done = openpyxl.load_workbook(folder / "out/risks.xlsx", data_only=True)
    return [figures(done[f"risk {number}"]) for number in range(len(risks))]


def figures(sheet):
    return dict(sheet.iter_rows(max_col=2, values_only=True))


def assert_priced_alike(found, scored):
    for name in set(scored.columns) - {"percentile_99_5"}:
        np.testing.assert_allclose([own[name] for own in found], scored[name], rtol=1e-9)
