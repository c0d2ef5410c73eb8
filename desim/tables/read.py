"""Read a CSV, Excel or Parquet file as a DataFrame. Every reader goes through here."""

from __future__ import annotations

import contextlib
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from desim.core.errors import UnknownName, unknown_name, warn
from desim.core.io.files import PathLike
from desim.tables.archives import MAX_BYTES, is_zip, too_large, unpacked
from desim.tables.csv import read_delimited
from desim.tables.excel import read_workbook
from desim.tables.numbers import as_numbers, decimal_mark, looks_numeric
from desim.tables.text import as_utf8
from desim.tables.warnings import DataWarning

_DECIMAL_ROWS = 5000  # from which the decimal mark of a whole file is told


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read CSV (plain or packed), Parquet or Excel, as people really save them.

    The format, separator, decimal mark and header row are found from the content; the
    options settle what is ambiguous. Text that is not UTF-8, or UTF-16 with a
    byte-order mark, needs ``encoding``. A column of numbers becomes numeric, and one
    of true and false becomes boolean. All else stays text: "NA", dates, and codes
    such as "007". Only an empty cell is missing. A file that unpacks to more than
    ``max_bytes`` (1 GiB) is refused.
    """
    options = {"sheet": sheet, "encoding": encoding, "separator": separator}
    table = read_lines(path, decimal=decimal, max_bytes=max_bytes, **options)
    return table.reset_index(drop=True)


def read_lines(
    path: PathLike, *, max_bytes: int = MAX_BYTES, **options: Any
) -> pd.DataFrame:
    """As ``read_table``, but indexed by the file's lines, for errors to name."""
    with reading(path):
        cells = read_cells(unpacked(path, max_bytes), max_bytes=max_bytes, **options)
        if cells.index.name != "line":
            return cells  # Parquet, whose columns have their types already
        for note in cells.attrs.pop("notes"):
            warn(f"{path}: {note}", DataWarning)
        table = cells.copy(deep=False)
        for name in cells:
            if _is_quantity(cells[name]):
                table[name] = _typed(cells[name], options.get("decimal"))
            elif cells[name].str.lower().isin(["true", "false"]).all():
                table[name] = cells[name].str.lower().eq("true").astype(bool)
        return table


def read_cells(
    data: bytes,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """A table as text, indexed by line; from Parquet, with its own types.

    Its ``attrs`` hold the decimal mark, for a column that does not show its own.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; pass '.' or ','")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "it is an old or password-protected workbook; save it as .xlsx or CSV"
        )
    if data.startswith(b"PAR1") and b"\0" in data:
        cells = _read_parquet(data, max_bytes)
    elif is_zip(data):
        cells = read_workbook(data, sheet)
    else:
        cells = read_delimited(as_utf8(data, encoding), separator)
    if cells.empty:
        raise ValueError("it has no rows of data")
    if cells.index.name == "line":
        first = (cells[name].iloc[:_DECIMAL_ROWS] for name in cells)
        marked = (column for column in first if column.str.contains("[.,]").any())
        cells.attrs["decimal"] = decimal or decimal_mark(filter(looks_numeric, marked))
    return cells


@contextlib.contextmanager
def reading(path: object) -> Iterator[None]:
    """Put the file's name before the message of an error in its content."""
    try:
        yield
    except ValueError as error:
        kind = UnknownName if isinstance(error, UnknownName) else ValueError
        raise kind(f"cannot read {path}: {error}") from None


def plain_name(name: object) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_column(columns: Iterable[Any], name: str) -> Any | None:
    """The column that ``name`` means, whatever its case and spaces, or None.

    >>> match_column(["Arrival Rate", "Doctors"], "arrival_rate")
    'Arrival Rate'
    """
    listed = list(columns)
    if name in listed and f"{name} (2)" not in listed:
        return name
    wanted = plain_name(name)
    found = [c for c in listed if plain_name(c) == wanted or c == f"{name} (2)"]
    if len(found) > 1:
        raise ValueError(f"{name!r} could be any of the columns {found}; rename one")
    return found[0] if found else None


def match_options(cell: object, options: Iterable[Any]) -> list[Any]:
    """The options that a cell may mean: as written, or else in any case and spacing.

    >>> match_options("Last first", ["fifo", "last_first"])
    ['last_first']
    """

    def words(value: object) -> list[str]:
        text = unicodedata.normalize("NFKC", str(value))
        return text.casefold().replace("_", " ").split()

    listed = list(options)
    exact = [each for each in listed if str(each) == str(cell).strip()]
    return exact or [each for each in listed if words(each) == words(cell)]


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column that ``name`` means, or an error that lists those there are."""
    found = match_column(table.columns, name)
    if found is None:
        raise unknown_name("column", name, table.columns)
    return table[found]


def _is_quantity(column: pd.Series) -> bool:
    """Leading zeros and more digits than a number holds mark a code."""
    code = r"0\d+|\d{16,}" if column.hasnans else r"0\d+|\d{19,}"
    return looks_numeric(column) and not column.str.fullmatch(code).any()


def _typed(column: pd.Series, decimal: str | None) -> Any:
    if column.str.fullmatch(r"-?[0-9]{1,18}", na=False).all():
        return column.astype(np.int64).to_numpy()
    return as_numbers(column, decimal=decimal, missing=True)


def _read_parquet(data: bytes, max_bytes: int) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        least = about.num_rows * about.num_columns
        if max(least, sum(group.total_byte_size for group in groups)) > max_bytes:
            raise too_large(max_bytes)
        batches, size = [], 0
        for batch in file.iter_batches(batch_size=4096, use_threads=False):
            size += batch.nbytes  # repeated values take far more room once decoded
            if size > max_bytes:
                raise too_large(max_bytes)
            batches.append(batch)
        table = pa.Table.from_batches(batches, file.schema_arrow)
        frame = table.to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is a damaged Parquet file ({error})") from None
    return frame.drop(columns="__index_level_0__", errors="ignore")
