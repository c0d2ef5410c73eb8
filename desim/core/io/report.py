"""The table, with notes, that every fit and every check hands back."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from desim.core.errors import unknown_name
from desim.core.io.files import PathLike, write_table

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """A titled table. It prints as text, and as HTML in a notebook.

    ``report["error"]`` is a column, and ``report.to_frame()`` the whole.

    >>> Report("Held out", [{"output": "stay", "error": 0.01234}], ["All is well."])
    Held out
    output    error
    stay    0.01234
    All is well.
    """

    title: str
    rows: Sequence[Mapping[str, Any]]
    notes: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def to_frame(self) -> pd.DataFrame:
        """The rows as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(list(self.rows), columns=self.columns)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, from which ``Report(**data)`` makes the report again."""
        rows = [dict(row) for row in self.rows]
        return {"title": self.title, "rows": rows, "notes": list(self.notes)}

    def __getitem__(self, column: str) -> list[Any]:
        if column not in self.columns:
            raise unknown_name("column", column, self.columns)
        return [row.get(column) for row in self.rows]

    def __repr__(self) -> str:
        columns = []
        for name in self.columns:
            cells = [str(name), *map(cell_text, self[name])]
            is_text = any(isinstance(value, str) for value in self[name])
            pad = str.ljust if is_text else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        notes = [textwrap.fill(note, 88) for note in self.notes]
        return "\n".join([self.title, *lines, *notes])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[Any]) -> str:
            inner = "".join(
                f"<{tag}>{html.escape(cell_text(c))}</{tag}>" for c in cells
            )
            return f"<tr>{inner}</tr>"

        names = self.columns
        body = "".join(row("td", [each.get(n) for n in names]) for each in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}{row('th', names)}{body}</table>{notes}"


class Reported:
    """A result that prints as its ``report``. As a dataclass it needs ``repr=False``."""

    def __repr__(self: Any) -> str:
        return repr(self.report)

    def _repr_html_(self: Any) -> str:
        return self.report._repr_html_()


class Tabulated(Reported):
    """A result whose ``report`` is also the table to take away."""

    def to_frame(self: Any) -> pd.DataFrame:
        """The report as a DataFrame."""
        return self.report.to_frame()

    def save(self, path: PathLike) -> None:
        """Write the report as CSV, .xlsx or Parquet. A name stays text in a spreadsheet."""
        write_table(self.to_frame(), path)


def cell_text(value: Any) -> str:
    """A value as it stands in a table: four significant digits, or a dash."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return str(value)
