"""The structure of a model: typed nodes, directed edges and their attributes."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import unknown_name
from desim.core.introspection.values import FrozenDict
from desim.core.io.files import PathLike

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes

Attributes = Mapping[str, Any]


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Graph:
    """An immutable, directed graph with attributes.

    Args:
        nodes: Names mapped to attributes, or just names. ``kind`` is a node's type.
            Other attributes are numbers, or text for a category.
        edges: ``(tail, head)`` or ``(tail, head, attributes)`` items, or a mapping
            from ``(tail, head)`` to attributes.
        attributes: Attributes of the whole.
        scales: For an output, a positive number that it is roughly proportional to,
            such as a critical path. A surrogate learns the output divided by it.
        measured: Attributes that are for people and that no surrogate may see,
            above all those that a run measured, such as ``flow``.

    >>> graph = Graph({"cut": {"kind": "task", "mean": 2}, "sew": {}}, [("cut", "sew")])
    >>> graph.nodes["cut"]["mean"], list(graph.edges)
    (2, [('cut', 'sew')])
    """

    nodes: Mapping[Any, Attributes]
    edges: Mapping[tuple[Any, Any], Attributes]
    attributes: Attributes
    scales: Mapping[str, float]
    measured: frozenset[str]

    def __init__(
        self,
        nodes: Mapping[Any, Attributes] | Iterable[Hashable],
        edges: Mapping[tuple[Any, Any], Attributes] | Iterable[tuple[Any, ...]] = (),
        attributes: Attributes | None = None,
        *,
        scales: Mapping[str, float] | None = None,
        measured: Iterable[str] = (),
    ) -> None:
        free = frozenset(measured)
        if not isinstance(nodes, Mapping):
            nodes = {name: {} for name in nodes}
        if isinstance(edges, Mapping):
            edges = [(*ends, values) for ends, values in edges.items()]
        linked = {}
        for tail, head, *rest in edges:
            for end in (tail, head):
                if end not in nodes:
                    raise unknown_name("node", end, nodes)
            if (tail, head) in linked:
                raise ValueError(f"the edge from {tail!r} to {head!r} is given twice")
            linked[tail, head] = _checked((tail, head), rest[0] if rest else {}, free)
        for output, scale in (scales or {}).items():
            if not 0 < scale < np.inf:
                raise ValueError(
                    f"the scale of {output!r} is {scale}; it must be positive"
                )
        self.__dict__.update(
            nodes=FrozenDict(
                {n: _checked(n, {"kind": "node", **a}, free) for n, a in nodes.items()}
            ),
            edges=FrozenDict(linked),
            attributes=_checked("the graph", attributes or {}, free),
            scales=FrozenDict(scales or {}),
            measured=free,
        )

    def to_networkx(self) -> networkx.DiGraph:
        """A NetworkX copy, from which ``from_networkx`` gives this graph back."""
        import networkx

        other = networkx.DiGraph()
        other.graph.update(self.attributes)
        if self.scales or self.measured:
            other.graph["desim"] = {
                "scales": dict(self.scales),
                "measured": sorted(self.measured),
            }
        other.add_nodes_from(
            (name, dict(values)) for name, values in self.nodes.items()
        )
        other.add_edges_from(
            (*ends, dict(values)) for ends, values in self.edges.items()
        )
        return other

    @classmethod
    def from_networkx(cls, graph: networkx.Graph) -> Graph:
        """Copy a NetworkX graph. An undirected edge becomes one edge each way."""
        directed = graph if graph.is_directed() else graph.to_directed()
        attributes = dict(graph.graph)
        extras = attributes.pop("desim", {})
        nodes = dict(directed.nodes(data=True))
        return cls(nodes, list(directed.edges(data=True)), attributes, **extras)

    def draw(self, path: PathLike | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw a left-to-right flow diagram, and save it if ``path`` is given."""
        from desim.plots.flow import draw_graph

        return draw_graph(self, path, ax=ax)

    def _repr_svg_(self) -> str:
        from desim.plots.flow import graph_svg

        return graph_svg(self)

    def __repr__(self) -> str:
        names = ", ".join(map(str, list(self.nodes)[:8]))
        more = ", ..." if len(self.nodes) > 8 else ""
        return (
            f"<Graph: {len(self.nodes)} nodes ({names}{more}), {len(self.edges)} edges>"
        )


def _checked(
    owner: Any, attributes: Attributes, measured: frozenset[str]
) -> FrozenDict:
    checked = dict(attributes)
    for name, value in attributes.items():
        if type(value) not in (float, int, str, bool):
            if not isinstance(value, numbers.Real | np.bool_ | str):
                raise TypeError(
                    f"attribute {name!r} of {owner!r} is {value!r:.40}; "
                    "it must be a number or text"
                )
            checked[name] = value.item() if isinstance(value, np.generic) else value
        if value != value and name not in measured:
            raise ValueError(f"attribute {name!r} of {owner!r} is NaN")
    return FrozenDict(checked)
