"""Write files atomically, and tables so that no cell runs as a formula."""

from __future__ import annotations

import contextlib
import datetime
import math
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")
SHEET_ROWS, SHEET_COLUMNS, CELL_LETTERS = 1_048_576, 16_384, 32_767  # Excel's limits

# How text that gets an apostrophe in CSV begins. Text that only looks protected gets
# one too, so that a reader can always take the first apostrophe off again.
FORMULA_START = r"'* *[=+\-@\t\r]"


def check_writable(path: PathLike) -> Path:
    """The file that a path leads to. Raises if there is no place for it."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: there is no folder {target.parent}"
        )
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    return target


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only if the block succeeds."""
    target = check_writable(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Save a table as CSV, an Excel workbook or Parquet, without its index.

    In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe,
    which desim's readers take off. In a workbook it is stored as text.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise ValueError(
            f"cannot write {path}: the name must end in .csv, .xlsx or .parquet"
        )
    if suffix == ".xlsx":
        _write_workbook(frame, path)
        return
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            convert = _for_csv if suffix == ".csv" else _for_parquet
            safe.isetitem(position, convert(frame.iloc[:, position]))
    with atomic(path) as scratch:
        if suffix == ".csv":
            safe.rename(columns=_as_text).to_csv(scratch, index=False)
        else:
            safe.rename(columns=str).to_parquet(scratch, index=False)


def _write_workbook(frame: pd.DataFrame, path: PathLike) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= SHEET_ROWS or frame.shape[1] > SHEET_COLUMNS:
        raise ValueError(
            f"cannot write {path}: a sheet holds {SHEET_ROWS - 1:,} rows of "
            f"{SHEET_COLUMNS:,} columns, and this has {len(frame):,} of "
            f"{frame.shape[1]:,}; write .csv or .parquet"
        )
    known = frame.astype(object).where(frame.notna(), None)
    rows = [frame.columns, *known.itertuples(index=False, name=None)]
    values = [[_for_workbook(value, path) for value in row] for row in rows]
    with atomic(path) as scratch:
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet("table")
        sheet.freeze_panes = "A2"
        for row in values:
            cells = [WriteOnlyCell(sheet, value) for value in row]
            for cell in cells:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # or "=1+1" would be a formula
            sheet.append(cells)
        book.save(scratch)


def _for_workbook(value: Any, path: PathLike) -> Any:
    """A number or a time that Excel has a form for, or else text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    is_number = isinstance(value, int | float) and math.isfinite(value)
    is_time = isinstance(value, datetime.date) and not getattr(value, "tzinfo", None)
    if value is None or is_time or (is_number and float(value) == value):
        return value
    text = re.sub(
        r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(value)
    )
    if len(text) > CELL_LETTERS:
        raise ValueError(
            f"cannot write {path}: a cell holds {CELL_LETTERS:,} characters, and "
            f"{text[:20]!r}... has {len(text):,}; write .csv or .parquet"
        )
    return text


def _for_csv(column: pd.Series) -> Any:
    return column.astype(object).map(_as_text)


def _for_parquet(column: pd.Series) -> Any:
    """The column, or its text if it holds objects or values of several types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pa.table({"column": pa.array(column, from_pandas=True)})
        pq.write_table(table.slice(0, 0), pa.BufferOutputStream())
    except (pa.ArrowException, TypeError, OverflowError):
        return column.map(str, na_action="ignore")
    return column


def _as_text(cell: Any) -> Any:
    if hasattr(cell, "tolist"):
        cell = cell.tolist()  # an array would print with its middle left out
    risky = isinstance(cell, str) and re.match(FORMULA_START, cell)
    return f"'{cell}" if risky else cell
