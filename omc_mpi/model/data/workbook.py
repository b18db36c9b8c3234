"""The cells of an Excel workbook, as the rows that a text file would give."""

import datetime
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any

from omc_mpi.errors import InputError, import_extra
from omc_mpi.model.data.numbers import THOUSANDS_OR_DECIMALS
from omc_mpi.model.data.text import INVISIBLE, Row, Sheet, is_comment, trimmed

MAX_UNPACKED_BYTES = 2**27
MAX_CELLS = 2_000_000
"""Empty ones before the last of a row count too."""


@dataclass(frozen=True)
class Workbook:
    sheets: dict[str, Sheet]
    """Those that are visible and hold anything."""


def read_workbook(content: bytes) -> Workbook:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError):
        raise InputError("it is not a whole workbook. Save it again, as .xlsx or CSV.") from None
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise InputError("it is an archive, but no .xlsx workbook. Save the data as .xlsx, CSV, JSON, .npy or netCDF.")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB. Save only the data's sheet.")
    openpyxl = import_extra("openpyxl", "excel", "Reading a workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # openpyxl takes the flag as set where it is absent.
            is_stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", archive.read("xl/workbook.xml")))
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions, which hold no data.
            results, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached, keep_links=False)
                for cached in (True, False)
            )
            visible = (page for page in results.worksheets if page.sheet_state == "visible")
            sheets = {page.title: _sheet(page, formulas[page.title], is_stale) for page in visible}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(f"it is not a whole workbook ({error}). Save it again, as .xlsx or CSV.") from None
    filled = {title: sheet for title, sheet in sheets.items() if sheet.rows}
    if not filled:
        raise InputError("its sheets are empty. Save the data in one of them.")
    return Workbook(filled)


def _sheet(results: Any, formulas: Any, is_stale: bool) -> Sheet:
    """A workbook is stale if its writer left the formulas for a spreadsheet to work out. It then saves 0 for each."""
    lines = {}
    count = 0
    for page in (results, formulas):
        page.reset_dimensions()  # Some programs declare a wrong size.
    for line, (row, written) in enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        count += len(row) + 1
        if count > MAX_CELLS:
            raise InputError(f"the sheet {results.title!r} has more than {MAX_CELLS:,} cells. Save only the data.")
        for cell, source in zip(row, written, strict=True):
            if (
                source.data_type == "f"
                and cell.data_type == "n"
                and not cell.value
                and (is_stale or cell.value is None)
            ):
                raise InputError(
                    f"the formula in {source.coordinate} of the sheet {results.title!r} has no saved result. "
                    "Open the workbook in a spreadsheet program, recalculate it and save it again."
                )
        lines[line] = trimmed([_text(cell.value) for cell in row])
    filled = {line: cells for line, cells in lines.items() if cells}
    margin = min((next(at for at, cell in enumerate(cells) if cell) for cells in filled.values()), default=0)
    rows = [Row(line, cells[margin:]) for line, cells in filled.items() if not is_comment(cells[margin])]
    prose = "\n".join(map(" ".join, filled.values()))
    return Sheet(rows, [], "\t", frozenset(lines) - set(filled), None, prose)


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and not value.is_integer():
        return repr(value) + "0" * bool(THOUSANDS_OR_DECIMALS.fullmatch(repr(value)))  # 1.2340 cannot be thousands.
    return "" if value is None else str(value).translate(INVISIBLE).strip()
