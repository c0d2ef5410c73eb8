"""Graphs as rows of named numbers: for the whole, for each node and for each edge."""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from desim.core.graph import Graph
from desim.core.model import Model, is_traced
from surrogate.encoding.parameter_placement import placed
from surrogate.encoding.parameters import Row, flatten
from surrogate.encoding.queueing_features import (
    PowerLaw,
    StationFeatures,
    refined,
    totals,
)

LOG_SCALE = "the log scale of "


class PlacedGraph(NamedTuple):
    """A model's graph, with the model's parameters put on it.

    Attributes:
        parameters: Those that belong to no node.
        traced: The nodes with their own parameters, if a pilot run made the graph.
    """

    graph: Graph
    parameters: Row
    traced: list[StationFeatures] | None

    @classmethod
    def of_models(
        cls, models: Sequence[Model], graphs: Sequence[Graph], places: dict[str, str]
    ) -> list[PlacedGraph]:
        """Place each model's parameters, as ``find_places`` chose."""
        found = []
        for model, graph in zip(models, graphs, strict=True):
            whole, extras = placed(model, graph, places)
            traced = _stations(graph, whole, extras) if is_traced(model) else None
            found.append(cls(graph, whole, traced))
        return found


class GraphRows:
    """One row for each graph's size and whole, and for each node and edge.

    ``links`` holds each edge's ends as positions in ``nodes``.
    """

    def __init__(
        self,
        graphs: Sequence[PlacedGraph],
        laws: dict[str, PowerLaw],
        scales: Sequence[str],
    ) -> None:
        self.size: list[Row] = []
        self.whole: list[Row] = []
        self.nodes: list[Row] = []
        self.edges: list[Row] = []
        self.links: list[tuple[int, int]] = []
        for graph, parameters, traced in graphs:
            self.size.append({"the number of nodes": len(graph.nodes)})
            whole, nodes = dict(parameters), list(graph.nodes.values())
            if traced is not None:
                nodes = [refined(station, laws) for station in traced]
                whole |= flatten(totals(nodes), "the graph's ")
            whole |= _visible(graph.attributes, graph, "the graph's ")
            for name in graph.scales.keys() & scales:
                whole[LOG_SCALE + name] = math.log(graph.scales[name])
            self.whole.append(whole)
            row = {name: i for i, name in enumerate(graph.nodes, len(self.nodes))}
            self.nodes += [_visible(node, graph, f"{node['kind']}.") for node in nodes]
            for (tail, head), attributes in graph.edges.items():
                self.links.append((row[tail], row[head]))
                self.edges.append(_visible(attributes, graph, "an edge's "))


def has_station(graph: Graph, output: str) -> bool:
    """Whether an output such as ``"triage.wait"`` is named after one of its nodes."""
    return any(output.startswith(f"{node}.") for node in graph.nodes)


def _stations(
    graph: Graph, whole: Row, extras: dict[Any, Row]
) -> list[StationFeatures]:
    """A traced graph's nodes, with the parameters that ``placed`` gave."""
    flows: collections.Counter[Any] = collections.Counter()
    for ends, attributes in graph.edges.items():
        flows.update(dict.fromkeys(ends, attributes.get("flow", 0)))
    stations = []
    for name, attributes in graph.nodes.items():
        # The prefix keeps a parameter called "load" apart from the node's own.
        own = {f"parameter {key}": value for key, value in extras.get(name, {}).items()}
        counts = {k: attributes[k] for k in ("capacity", "servers") if k in attributes}
        stations.append(
            StationFeatures(
                {**attributes, **own}, whole | own | counts, flows[name] / 2
            )
        )
    return stations


def _visible(attributes: Mapping[str, Any], graph: Graph, prefix: str) -> Row:
    return flatten(
        {k: v for k, v in attributes.items() if k not in graph.measured}, prefix
    )
