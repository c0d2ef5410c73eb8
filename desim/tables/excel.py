"""Excel workbooks, split into cells of text."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from desim.core.errors import unknown_name, warn
from desim.tables.csv import frame_of_rows
from desim.tables.header import SAMPLE_ROWS, find_layout, tidy
from desim.tables.warnings import DataWarning

MAX_CELLS = 50_000_000
_MAX_ROWS = 2**20  # Excel's own limit
_FORMULA = re.compile(rb"[<:]f[ />]")
_TO_COMPUTE = re.compile(rb'fullCalcOnLoad="(1|true)"')


def read_workbook(data: bytes, sheet: str | None) -> pd.DataFrame:
    """Read the named sheet, or else the one that holds a table of numbers or dates."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            # It complains of styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True
            )
            sheets = {page.title: page for page in book.worksheets}
            chosen = _tables(sheets) if sheet is None else _named(sheets, sheet)
            _refuse_alike({name: sheets[name] for name in chosen})
            rows = list(_rows(sheets[chosen[0]]))
            _check_formulas(data, sheets[chosen[0]])
    except Exception as error:  # a damaged workbook can fail anywhere in openpyxl
        cause = error.__cause__ or error
        if "Forbidden" in type(cause).__name__:
            raise ValueError("it declares XML entities, which are refused") from None
        if isinstance(error, ValueError) and cause is error:
            raise
        raise ValueError(
            f"it is not a readable workbook ({cause}); save it again as .xlsx"
        ) from None
    if len(chosen) > 1:
        warn(
            f"the sheets {chosen} all hold tables, and only {chosen[0]!r} was read; "
            "pass sheet= to choose",
            DataWarning,
        )
    layout = find_layout(rows[:SAMPLE_ROWS])
    return tidy(frame_of_rows(rows[layout.first :], layout), layout)


def _named(sheets: dict[str, Any], sheet: str) -> list[str]:
    wanted = str(sheet).strip().casefold()
    found = [name for name in sheets if name.strip().casefold() == wanted]
    if not found:
        raise unknown_name("sheet", sheet, sheets)
    return found[:1]


def _tables(sheets: dict[str, Any]) -> list[str]:
    """The sheets that look like data, the fullest first."""
    sizes, with_values = {}, []
    for name, page in sheets.items():
        sample = list(itertools.islice(_rows(page), SAMPLE_ROWS))
        if size := sum(bool(cell.strip()) for row in sample for cell in row):
            sizes[name] = size
            if find_layout(sample).has_values:
                with_values.append(name)
    if not sizes:
        raise ValueError("it is empty")
    fullest = sorted(with_values or sizes, key=lambda name: -sizes[name])
    return fullest if with_values else fullest[:1]


def _refuse_alike(sheets: dict[str, Any]) -> None:
    """Sheets with the same columns are parts of the data, and one is not the whole."""
    if len(sheets) < 2:
        return
    headers = {
        name: find_layout(list(itertools.islice(_rows(page), SAMPLE_ROWS))).names
        for name, page in sheets.items()
    }
    first = next(iter(headers.values()))
    if len(alike := [name for name in headers if headers[name] == first]) > 1:
        raise ValueError(
            f"the sheets {alike} have the same columns; pass sheet= to choose one, or "
            "put their rows in one sheet"
        )


def _rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # some programs declare a wrong size
    cells = 0
    for count, row in enumerate(page.iter_rows(values_only=True)):
        cells += len(row)
        if cells > MAX_CELLS or count >= _MAX_ROWS:
            raise ValueError(
                f"the sheet has more than {MAX_CELLS:,} cells or {_MAX_ROWS:,} rows; "
                "save it as CSV"
            )
        yield [_text(cell) for cell in row]


def _check_formulas(data: bytes, page: Any) -> None:
    """Refuse a sheet with formulas that no spreadsheet program has computed yet.

    openpyxl stores no value for them. XlsxWriter stores 0, and marks the workbook as
    one to compute when it is opened.
    """
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        if not any(_FORMULA.search(archive.read(name)) for name in parts):
            return
        books = (archive.read(name) for name in parts if name.endswith("workbook.xml"))
        zero_is_unset = any(map(_TO_COMPUTE.search, books))
    written = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[page.title]
    written.reset_dimensions()
    for formulas, values in zip(written.iter_rows(), page.iter_rows(), strict=True):
        for formula, stored in zip(formulas, values, strict=True):
            empty = stored.value is None and stored.data_type != "str"  # not ""
            unset = empty or (zero_is_unset and stored.value == 0)
            if formula.data_type == "f" and unset:
                raise ValueError(
                    f"cell {formula.coordinate} has a formula with no stored value; "
                    "open the workbook in a spreadsheet program and save it, or "
                    "write values in place of formulas"
                )


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # With a fourth decimal, 1.234 cannot be taken for a thousand.
        return re.sub(r"^-?[1-9]\d{0,2}\.\d{3}$", r"\g<0>0", repr(cell))
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "" if cell is None else unicodedata.normalize("NFC", str(cell))
