"""One self-contained HTML page, in which users' text stays text."""

from __future__ import annotations

import base64
import hashlib
import html
import json
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any, Self

from desim.core.io.files import PathLike, atomic
from desim.core.io.report import Report, cell_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from desim.core.graph import Graph

MOST_ROWS = 1000
MAX_FITTED_WIDTH = (
    7  # inches; a wider figure scrolls, since its text would get too small
)

# The page loads nothing and runs no script but its own, whatever a name may contain.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Page:
    """A page built from top to bottom. Each method adds to it and returns it.

    >>> page = Page("Costs <2030>").heading("Ward").text("A & E")
    >>> "A &amp; E" in page.html()
    True
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self._parts = [_element("h1", title)]
        self._style = (resources.files(__package__) / "page.css").read_text("utf-8")
        self._policy, self._script = _POLICY, ""

    def heading(self, text: str) -> Self:
        """Start a section."""
        return self._add(_element("h2", text))

    def text(self, text: str) -> Self:
        """Add a paragraph."""
        return self._add(_element("p", text))

    def warning(self, text: str) -> Self:
        """Add a paragraph that stands out."""
        return self._add(_element("p", text, "warning"))

    def facts(self, facts: Mapping[str, Any]) -> Self:
        """Add a row of labelled figures."""
        items = (_element("dt", k) + _element("dd", v) for k, v in facts.items())
        return self._add(f"<dl>{''.join(f'<div>{item}</div>' for item in items)}</dl>")

    def table(self, table: Report | pd.DataFrame) -> Self:
        """Add a report with its notes, or a DataFrame with its index if named."""
        if not isinstance(table, Report):
            named = any(name is not None for name in table.index.names)
            table = Report(
                "", (table.reset_index() if named else table).to_dict("records")
            )
        names, rows = table.columns, table.rows[:MOST_ROWS]
        is_text = [any(isinstance(r.get(n), str) for r in rows) for n in names]

        def line(tag: str, cells: Iterable[Any]) -> str:
            pairs = zip(cells, is_text, strict=True)
            return f"<tr>{''.join(_element(tag, c, 'text' * t) for c, t in pairs)}</tr>"

        caption = _element("caption", table.title) if table.title else ""
        body = "\n".join(line("td", map(row.get, names)) for row in rows)
        inside = f"{caption}<thead>{line('th', names)}</thead><tbody>{body}</tbody>"
        self._add(_scrolling(f"<table>{inside}</table>"))
        if len(table.rows) > len(rows):
            self.text(f"These are the first {len(rows):,} of {len(table.rows):,} rows.")
        for note in table.notes:
            self.text(note)
        return self

    def figure(self, *figures: Figure | Axes) -> Self:
        """Add matplotlib figures side by side, or those that some axes belong to."""
        from desim.plots.canvas import figure_svg, whole_figure

        pictures = "".join(map(figure_svg, figures))
        if (
            max(whole_figure(each).get_figwidth() for each in figures)
            > MAX_FITTED_WIDTH
        ):
            return self._add(_scrolling(pictures))
        return self._add(f'<div class="figures">{pictures}</div>')

    def graph(self, graph: Graph) -> Self:
        """Add a flow diagram. A large one scrolls, so that it stays legible."""
        from desim.plots.flow import graph_svg

        kind = "wide large" if len(graph.nodes) > 12 else "wide"
        return self._add(_scrolling(graph_svg(graph), kind))

    def program(self, *, markup: str, style: str, script: str, data: Any) -> Self:
        """Add the page's one interactive part.

        Only ``data`` may hold users' text. The script finds it, as JSON, in the element
        whose id is ``data``.
        """
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        self._policy = f"{_POLICY}; script-src 'sha256-{digest}'"
        self._style += style
        text = json.dumps(data, allow_nan=False).replace("<", r"\u003c")
        self._script = (
            f'<script id="data" type="application/json">{text}</script>\n'
            f"<script>{script}</script>"
        )
        return self._add(markup)

    def html(self) -> str:
        """The whole document."""
        head = (
            '<meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{self._policy}">'
            f"{_element('title', self.title)}<style>{self._style}</style>"
        )
        body = "\n".join(self._parts)
        return (
            f'<!doctype html>\n<html lang="en"><head>{head}</head>\n'
            f"<body><main>\n{body}\n</main>{self._script}</body></html>\n"
        )

    def save(self, path: PathLike) -> None:
        """Write the page."""
        with atomic(path) as scratch:
            scratch.write_text(self.html(), encoding="utf-8", errors="replace")

    def _add(self, part: str) -> Self:
        self._parts.append(part)
        return self


def _scrolling(content: str, kind: str = "wide") -> str:
    """A box that scrolls sideways, by keyboard too."""
    return f'<div class="{kind}" tabindex="0">{content}</div>'


def _element(tag: str, content: Any, kind: str = "") -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{html.escape(cell_text(content))}</{tag}>"
