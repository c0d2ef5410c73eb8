"""Write files atomically, and tables so that no cell runs as a formula."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

# How text that gets an apostrophe in CSV begins. Text that only looks protected gets
# one too, so that a reader can always take the first apostrophe off again.
FORMULA_START = r"'* *[=+\-@\t\r]"


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: there is no folder {target.parent}"
        )
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Save a table as Parquet or CSV, by the suffix, without its index.

    In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe,
    which desim's readers take off.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise ValueError(f"cannot write {path}: the name must end in .csv or .parquet")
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
