"""One self-contained HTML page, in which users' text stays text."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

from desim.core.files import PathLike, atomic
from desim.core.report import Report, cell_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from desim.core.graph import Graph

MOST_ROWS = 1000

# The page runs no script and loads nothing, whatever a name may contain.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: white;
       max-width: 80rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem }
.wide { overflow-x: auto; margin: 0.5rem 0; overflow-wrap: normal }
.wide svg { max-width: max(100%, 64rem); height: auto }
.large svg { max-width: none }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
caption { text-align: left; color: #52606d; padding-bottom: 0.3rem }
th, td { padding: 0.25rem 0.55rem; border-bottom: 1px solid #e4e9ee; text-align: right }
th { border-bottom-color: #8795a1 } .text { text-align: left }
.warning { background: #fff4d6; border-left: 4px solid #e0a100; padding: 0.5rem 0.8rem }
dl { display: flex; flex-wrap: wrap; gap: 0.5rem 2.5rem }
dt { color: #52606d; font-size: 13px } dd { margin: 0; font-size: 1.3rem }
"""


class Page:
    """A page built from top to bottom. Each method adds to it and returns it.

    >>> page = Page("Costs <2030>").heading("Ward").text("A & E")
    >>> "A &amp; E" in page.html()
    True
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self._parts = [_element("h1", title)]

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
        self._add(f'<div class="wide"><table>{inside}</table></div>')
        if len(table.rows) > len(rows):
            self.text(f"These are the first {len(rows):,} of {len(table.rows):,} rows.")
        for note in table.notes:
            self.text(note)
        return self

    def figure(self, figure: Figure | Axes) -> Self:
        """Add a matplotlib figure, or the one that some axes belong to."""
        from desim.plots.canvas import figure_svg

        return self._add(f'<div class="wide">{figure_svg(figure)}</div>')

    def graph(self, graph: Graph) -> Self:
        """Add a flow diagram. A large one scrolls, so that it stays legible."""
        from desim.plots.flow import graph_svg

        kind = "wide large" if len(graph.nodes) > 12 else "wide"
        return self._add(f'<div class="{kind}">{graph_svg(graph)}</div>')

    def html(self) -> str:
        """The whole document."""
        head = (
            '<meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"{_element('title', self.title)}<style>{_STYLE}</style>"
        )
        body = "\n".join(self._parts)
        return (
            f'<!doctype html>\n<html lang="en"><head>{head}</head>\n'
            f"<body>\n{body}\n</body></html>\n"
        )

    def save(self, path: PathLike) -> None:
        """Write the page."""
        with atomic(path) as scratch:
            scratch.write_text(self.html(), encoding="utf-8", errors="replace")

    def _add(self, part: str) -> Self:
        self._parts.append(part)
        return self


def _element(tag: str, content: Any, kind: str = "") -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{html.escape(cell_text(content))}</{tag}>"
