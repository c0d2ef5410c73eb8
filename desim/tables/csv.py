"""Split CSV and other delimited text into cells."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from desim.core.io.files import FORMULA_START
from desim.tables.header import SAMPLE_ROWS, Layout, find_layout, is_remark, tidy

_SEPARATORS = "\t;|,"  # of two that fit, the one that numbers cannot hold comes first
_PADDING = " \t\r\n\0\x1a\xa0\u202f\u3000\ufeff\u200b"
TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
_HEAD_LENGTH = 2**20
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_NUMBER = re.compile(r"[-+]?(\d+\.?|\.\d)\d*([eE][-+]?\d+)?|nan")
_GROUPED = re.compile(r"-?\d{1,3}( \d{3})+(\.\d+)?")
_END = "\x1f"


def read_delimited(data: bytes, separator: str | None) -> pd.DataFrame:
    """Split UTF-8 into cells. The index is the line, and an empty cell is missing."""
    head = data[:_HEAD_LENGTH].decode(errors="ignore")  # it may end within a letter
    if re.match(r'\s*(<[?!A-Za-z]|[\[{]\s*["\[{])', head):
        raise ValueError("it holds XML, HTML or JSON; save the table as CSV")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', head, re.IGNORECASE):
        separator = separator or declared[1]
        data, head = data[len(declared[0].encode()) :], head[declared.end() :]
    separator = separator or _find_separator(head)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"separator is {separator!r}; pass one character, like ';'")
    if separator == " ":
        text = _uncommented(data.decode())
        data, head = text.encode(), text[:_HEAD_LENGTH]
    sample = _sample(head, separator)
    layout = find_layout(sample)
    cells = _split_quickly(data, separator, layout, sample)
    if cells is None:
        cells = _split_slowly(data.decode(), separator, layout)
    table = tidy(cells, layout)
    table.attrs["separator"] = separator
    return _unprotected(table) if b"'" in data else table


def _unprotected(table: pd.DataFrame) -> pd.DataFrame:
    """Take off the apostrophes that keep a spreadsheet from running text as a formula."""
    protected = f"^'({FORMULA_START})"
    table = table.copy(deep=False)
    for name in table:
        if table[name].str.startswith("'", na=False).any():
            table[name] = table[name].str.replace(protected, r"\1", regex=True)
    return table.rename(columns=lambda name: re.sub(protected, r"\1", name))


def text_frame(columns: Sequence[pa.Array], first_line: int) -> pd.DataFrame:
    """Trim columns of text, and number their rows as the file does."""
    cells = {at: pd.array(trimmed(each), dtype=TEXT) for at, each in enumerate(columns)}
    frame = pd.DataFrame(cells, copy=False)
    frame.index = pd.RangeIndex(first_line, first_line + len(frame), name="line")
    return frame


def trimmed(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Large strings without padding, and with None for the empty ones."""
    if all(map(_is_trimmed, getattr(column, "chunks", [column]))):
        return column
    column = pc.utf8_trim(column, _PADDING)
    return pc.if_else(pc.equal(column, ""), pa.scalar(None, column.type), column)


def _is_trimmed(chunk: pa.Array) -> bool:
    """Look at the first and last bytes, which is several times quicker than a trim."""
    if chunk.null_count == len(chunk):
        return True
    _, offsets, data = chunk.buffers()
    edges = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
    if np.count_nonzero(edges[1:] == edges[:-1]) != chunk.null_count or not data:
        return False
    signed = np.frombuffer(data, np.int8)  # all that is not ASCII is negative
    ends = (signed.take(at, mode="clip") for at in (edges[:-1], edges[1:] - 1))
    return bool(signed.min() > ord(" ")) or all(e.min() > ord(" ") for e in ends)


def frame_of_rows(rows: Sequence[Sequence[str]], layout: Layout) -> pd.DataFrame:
    """The rows below a header, which may be of unequal length."""
    width = len(layout.names)
    # One more column is enough to show that a row is too long.
    cut = (r if len(r) <= width else [*r[:width], "".join(r[width:])] for r in rows)
    columns = list(itertools.zip_longest(*cut, fillvalue=""))
    columns += [("",) * len(rows)] * (width - len(columns))
    arrays = [pa.array(column, pa.large_string()) for column in columns]
    return text_frame(arrays, layout.first + 1)


def _records(text: str, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(
        (line[0] for line in _LINE.finditer(text)),
        delimiter=separator,
        skipinitialspace=True,
    )
    began = 1
    try:
        for record in reader:
            yield record
            began = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {began} cannot be read ({error}); is a quote left open?"
        ) from None


def _sample(head: str, separator: str, rows: int = SAMPLE_ROWS) -> list[list[str]]:
    return list(itertools.islice(_records(head, separator), rows))


def _find_separator(head: str) -> str:
    """The mark that splits most lines into the same number of cells."""
    lines = [line.strip() for line in head[:20_000].splitlines() if line.strip()]
    if len(head) > 20_000:
        lines = lines[:-1]  # it may be cut short
    comma_numbers = (re.fullmatch(r"-?[\d.]+(,\d+)?", line) for line in lines[1:])
    if len(lines) > 1 and all(comma_numbers) and "," not in lines[0]:
        return ";"  # one column, with decimal commas
    scores = {}
    for mark in (mark for mark in _SEPARATORS if mark in head):
        try:
            rows = [r for r in _sample(head, mark, 100) if any(r) and not is_remark(r)]
        except ValueError:
            continue
        counts = collections.Counter(len(row) for row in rows if len(row) > 1)
        if counts.total() >= len(rows) / 2 > 0:
            scores[mark] = max(counts.values())
    fallback = " " if _is_spaced(lines[:100]) else ","
    return max(scores, key=scores.__getitem__, default=fallback)


def _is_spaced(lines: Sequence[str]) -> bool:
    """Whether these are columns of numbers set apart by spaces, as numpy saves them."""
    rows = [line.split() for line in lines if not line.startswith("#")]
    if len({len(row) for row in rows}) != 1 or len(rows[0]) < 2:
        return False
    if all(_GROUPED.fullmatch(" ".join(row)) for row in rows[1:]):
        return False  # one column, as in 12 500
    return all(_NUMBER.fullmatch(cell) for row in rows[1:] for cell in row)


def _uncommented(spaced: str) -> str:
    """Empty the comments, but for one with a word for each column: the header."""
    first = re.search(r"(?m)^ *[^#\s].*", spaced)
    width = len(first[0].split()) if first else 0
    return re.sub(r"(?m)^#(.*)", lambda m: m[1] * (len(m[1].split()) == width), spaced)


def _split_quickly(
    data: bytes, separator: str, layout: Layout, sample: list[list[str]]
) -> pd.DataFrame | None:
    """Split with Arrow, or return None for a file that is not regular enough."""
    quotes = data.count(b'"') if b'"' in data else 0
    above = "".join(itertools.chain(*sample[: layout.first]))
    if quotes % 2 or re.search("[\r\n]", above) or not separator.isascii():
        return None
    if separator == " " or (quotes and separator.encode() + b' "' in data):
        return None
    start = 0
    for end in itertools.islice(re.finditer(rb"\r\n|\r|\n|\Z", data), layout.first):
        start = end.end()
    names = [str(at) for at in range(len(layout.names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=bool(quotes),
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                check_utf8=False,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return text_frame(table.columns, layout.first + 1)


def _split_slowly(text: str, separator: str, layout: Layout) -> pd.DataFrame:
    # An open quote would swallow the rest of the file, and this mark with it.
    *rows, last = _records(f"{text}\n{_END}", separator)
    if last != [_END]:
        raise ValueError(f"line {len(rows) + 1} opens a quote that is never closed")
    return frame_of_rows(rows[layout.first :], layout)
