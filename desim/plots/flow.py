"""A graph as a left-to-right flow diagram."""

from __future__ import annotations

import itertools
import math
import numbers
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.ticker import PercentFormatter

from desim.core.errors import unknown_name
from desim.core.io.files import PathLike
from desim.core.io.report import cell_text
from desim.plots.canvas import figure_svg, literal, new_axes, printable, save_figure
from desim.plots.layers import layout

if TYPE_CHECKING:
    from desim.core.graph import Graph

MAX_NODES, MAX_EDGES = 500, 2000

# In inches, which are the units of the axes too.
_HEIGHT, _ROW, _GAP, _LETTER, _LEGEND = 0.52, 1.0, 0.62, 0.078, 0.6
_EDGE, _INK = "#8795a1", "#1f2933"

Point = tuple[float, float]


def draw_graph(
    graph: Graph,
    path: PathLike | None = None,
    *,
    values: Mapping[Any, float] | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw a flow diagram, and save it if ``path`` is given.

    Edges are as wide as their ``flow``. Nodes are coloured by their ``utilization``, or
    by ``values``, which ``label`` names; with both signs, the scale is white at zero.
    """
    ax = _draw(graph, values, label, ax, on_screen=path is None)
    if path is not None:
        save_figure(ax, path)
    return ax


def graph_svg(
    graph: Graph, *, values: Mapping[Any, float] | None = None, label: str = ""
) -> str:
    """The flow diagram as an ``<svg>`` element."""
    if refusal := _too_large(graph):
        return (
            '<svg xmlns="http://www.w3.org/2000/svg" width="800" height="24">'
            f'<text y="16">{refusal}</text></svg>'
        )
    return figure_svg(_draw(graph, values, label, None, on_screen=False))


def _too_large(graph: Graph) -> str | None:
    if len(graph.nodes) <= MAX_NODES and len(graph.edges) <= MAX_EDGES:
        return None
    return (
        f"a graph of {len(graph.nodes)} nodes and {len(graph.edges)} edges is too "
        f"large to draw; the limits are {MAX_NODES} and {MAX_EDGES}"
    )


def _draw(
    graph: Graph,
    values: Mapping[Any, float] | None,
    label: str,
    ax: Axes | None,
    *,
    on_screen: bool,
) -> Axes:
    if refusal := _too_large(graph):
        raise ValueError(refusal)
    shades, scale = _colours(graph, values)
    diagram = _Diagram(graph, values)
    bottom = diagram.bottom - (_LEGEND if shades else 0)
    size = (max(diagram.right, 2.6), diagram.top - bottom)
    if ax is None:
        ax = new_axes(size, on_screen=on_screen)
        ax.figure.set_layout_engine("none")  # type: ignore[union-attr]
        ax.set_position((0, 0, 1, 1))
    ax.set(xlim=(0, size[0]), ylim=(bottom, diagram.top), aspect="equal")
    ax.set_axis_off()
    inches = np.array(ax.figure.bbox.size) / ax.figure.dpi
    diagram.zoom = float(np.min(inches * ax.get_position(original=True).size / size))
    diagram.draw_edges(ax)
    for node in graph.nodes:
        fill = scale.to_rgba(np.array(shades[node])) if node in shades else None
        diagram.draw_node(ax, node, fill)
    if shades:
        bar = ax.inset_axes((0.3, bottom + 0.42, 2.0, 0.09), transform=ax.transData)
        shown = PercentFormatter(1) if values is None else None
        legend = ax.figure.colorbar(scale, bar, orientation="horizontal", format=shown)
        title = "utilisation" if values is None else literal(label)
        legend.set_label(title, size=8 * diagram.zoom, labelpad=1)
        bar.tick_params(labelsize=7 * diagram.zoom, length=2)
    return ax


def _colours(
    graph: Graph, values: Mapping[Any, float] | None
) -> tuple[dict[Any, float], ScalarMappable]:
    if values is None:
        busy = {n: a.get("utilization", math.nan) for n, a in graph.nodes.items()}
        shades = {n: v for n, v in busy.items() if _is_number(v)}
        return shades, ScalarMappable(Normalize(0, 1), colormaps["YlOrRd"])
    for node in values:
        if node not in graph.nodes:
            raise unknown_name("node", node, graph.nodes)
    shades = {n: float(v) for n, v in values.items() if _is_number(v)}
    reach = max(map(abs, shades.values()), default=0) or 1
    if min(shades.values(), default=0) < 0:
        return shades, ScalarMappable(Normalize(-reach, reach), colormaps["RdBu_r"])
    return shades, ScalarMappable(Normalize(0, reach), colormaps["YlOrRd"])


class _Diagram:
    """The positions of a graph's nodes and edges, in inches, and their drawing."""

    def __init__(self, graph: Graph, values: Mapping[Any, float] | None) -> None:
        self.graph, self.zoom = graph, 1.0
        self.places, self.routes = layout(graph)
        self.texts = {n: _texts(n, a, values) for n, a in graph.nodes.items()}
        self.widths = [0.5] * (1 + max((c for c, _ in self.places.values()), default=0))
        for node, (column, _) in self.places.items():
            name, detail = self.texts[node]
            letters = max(*map(len, name.split("\n")), 0.78 * len(detail))
            self.widths[column] = max(self.widths[column], 0.24 + _LETTER * letters)
        spans = (width + _GAP for width in self.widths)
        self.lefts = list(itertools.accumulate(spans, initial=0.2))
        self.right = self.lefts[-1] - _GAP + 0.2
        points = itertools.chain(self.places.values(), *self.routes.values())
        heights = [-row * _ROW for _, row in points] or [0.0]
        self.top, self.bottom = max(heights) + 0.75, min(heights) - 0.5

    def draw_node(self, ax: Axes, node: Any, fill: Any) -> None:
        (column, row), (name, detail) = self.places[node], self.texts[node]
        left, width, y = self.lefts[column], self.widths[column], -row * _ROW
        is_end = self.graph.nodes[node]["kind"] in ("source", "sink")
        height = _HEIGHT + 0.1 * name.count("\n")
        box = FancyBboxPatch(
            (left, y - height / 2),
            width,
            height,
            f"round,pad=0,rounding_size={0.25 if is_end else 0.06}",
            facecolor=("#e4e9ee" if is_end else "white") if fill is None else fill,
            edgecolor=_INK,
            linewidth=0.8 * self.zoom,
            zorder=3,
        )
        ax.add_patch(box)
        dark = fill is not None and np.dot(fill[:3], (0.3, 0.59, 0.11)) < 0.5
        ink, x = "white" if dark else _INK, left + width / 2
        self._write(ax, (x, y + 0.08 * bool(detail)), name, 9, color=ink)
        if detail:
            self._write(ax, (x, y - height / 2 + 0.12), detail, 7, color=ink)

    def draw_edges(self, ax: Axes) -> None:
        edges = self.graph.edges
        name = "flow" if any("flow" in each for each in edges.values()) else "share"
        flows: dict[Any, Any] = {edge: each.get(name) for edge, each in edges.items()}
        most = max((f for f in flows.values() if _is_number(f)), default=0)
        for edge, flow in flows.items():
            width = (
                0.7 + 4.3 * max(flow, 0) / most
                if most > 0 and _is_number(flow)
                else 1.2
            )
            if edge[0] == edge[1]:
                spot = self._loop(ax, edge[0], width)
            else:
                spot = self._route(ax, edge, width)
            if _is_number(flow) and len(flows) <= 150:
                backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
                text = f"{flow:,}" if isinstance(flow, int) else f"{flow:.3g}"
                self._write(ax, spot, text, 7, color=_INK, bbox=backing)

    def _route(self, ax: Axes, edge: Any, width: float) -> Point:
        """Draw an edge as S-curves between columns; return where its label goes."""
        backward = self.places[edge[0]][0] > self.places[edge[1]][0]
        stops = self.routes[edge]
        points: list[Point] = []
        for index, (column, row) in enumerate(stops):
            # An edge that runs back keeps below the one that runs forward.
            low = 0.17 * (backward and index in (0, len(stops) - 1))
            left, y = self.lefts[column], -row * _ROW - low
            points += [(left, y), (left + self.widths[column], y)]
        points = points[-2:0:-1] if backward else points[1:-1]
        way = -1 if backward else 1
        points[-1] = self._arrow(ax, points[-1], (way, 0), width)
        curve = [points[0]]
        for (x0, y0), (x1, y1) in itertools.pairwise(points):
            curve += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1)]
        self._stroke(ax, curve, width, dashed=backward)
        (x0, y0), (x1, y1) = points[1:3] if len(points) > 2 else points
        return (x0 + x1) / 2, (y0 + y1) / 2

    def _loop(self, ax: Axes, node: Any, width: float) -> Point:
        column, row = self.places[node]
        x, y = self.lefts[column] + self.widths[column] / 2, -row * _ROW + _HEIGHT / 2
        end = self._arrow(ax, (x - 0.2, y), (0, -1), width)
        curve = [(x + 0.2, y), (x + 0.25, y + 0.4), (x - 0.2, y + 0.4), end]
        self._stroke(ax, curve, width, dashed=False)
        return x, y + 0.32

    def _arrow(self, ax: Axes, tip: Point, way: Point, width: float) -> Point:
        """Draw an arrowhead, and return the middle of its base."""
        along = np.array(way)
        base, across = tip - 0.1 * along, along[::-1] * (0.035 + width / 144)
        corners = np.array([tip, base + across, base - across])
        ax.add_patch(Polygon(corners, facecolor=_EDGE, edgecolor="none", zorder=2))
        return float(base[0]), float(base[1])

    def _stroke(self, ax: Axes, curve: list[Point], width: float, dashed: bool) -> None:
        line = Path(curve, [Path.MOVETO, *[Path.CURVE4] * (len(curve) - 1)])
        style: Any = (0, (3, 1)) if dashed else "solid"
        ax.add_patch(
            PathPatch(line, fill=False, color=_EDGE, lw=width * self.zoom, ls=style)
        )

    def _write(self, ax: Axes, at: Point, text: str, size: float, **style: Any) -> None:
        centred: Any = {"ha": "center", "va": "center", "zorder": 4}
        ax.text(
            at[0],
            at[1],
            text,
            size=size * self.zoom,
            parse_math=False,
            **centred,
            **style,
        )


def _texts(
    node: Any, attributes: Mapping[str, Any], values: Mapping[Any, float] | None
) -> tuple[str, str]:
    """A node's name, and the line below it."""
    name = printable(node, 52)
    if len(name) > 28:
        name = "\n".join(textwrap.wrap(name, 28))
    details = []
    if attributes["kind"] in ("store", "container"):
        details.append(attributes["kind"])
    if _is_number(attributes.get("capacity")):
        details.append(f"\N{MULTIPLICATION SIGN}{cell_text(attributes['capacity'])}")
    if values is not None and _is_number(values.get(node)):
        details.append(f"{values[node]:.3g}")
    elif values is None and _is_number(attributes.get("utilization")):
        details.append(f"{attributes['utilization']:.0%}")
    if not details and attributes["kind"] not in ("source", "sink"):
        own = [f"{k} {v:.3g}" for k, v in attributes.items() if _is_number(v)]
        details = [printable(text, 24) for text in own[:1]]
    return name, " · ".join(details)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
