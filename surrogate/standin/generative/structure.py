"""A part's graph as the numbers that the graph network reads. None has a unit of time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.graph import Graph
from desim.core.types import Array
from desim.substitution.networks import NETWORK_ONLY
from desim.substitution.workload import bottleneck, demand, raw_time
from surrogate.encoding.columns import Columns
from surrogate.encoding.parameters import Row, flatten

MARGIN = 0.15  # beyond a feature's range in training, as a share of that range
LOADS = (0.3, 0.6, 0.8, 0.95)  # of the bottleneck, at which waits are approximated
PARTS = ("whole", "nodes", "edges")
_USUAL = {"batch": 1, "availability": 1.0} | dict.fromkeys(NETWORK_ONLY, 0.0)
_TIMES = ("service", "repair", "raw_time")


@dataclasses.dataclass(frozen=True)
class Structure:
    """Rows of named numbers for the whole, each node and each edge. All is JSON data.

    ``links`` has each edge's ends as positions in ``nodes``. ``raw_time`` and
    ``bottleneck`` are the part's time scales, or 0 if the graph does not give them.
    """

    whole: list[Row]
    nodes: list[Row]
    edges: list[Row]
    links: list[tuple[int, int]]
    raw_time: float
    bottleneck: float

    @classmethod
    def of(cls, graph: Graph, parameters: Row) -> Structure:
        """Describe a graph, and the parameters that it does not show."""
        raw, slowest = raw_time(graph), bottleneck(graph)
        nodes = [
            _plain(
                {**_USUAL, **node} if "capacity" in node else node,
                graph,
                "a station's ",
            )
            | _queueing(node, raw, slowest)
            for node in graph.nodes.values()
        ]
        whole = _plain(graph.attributes, graph, "the graph's ") | parameters
        kinds = [node["kind"] for node in graph.nodes.values()]
        whole["the number of stations"] = sum(
            k not in ("source", "sink") for k in kinds
        )
        if raw:
            whole["the bottleneck's share of the stay"] = (slowest / raw) ** 0.5
        for load in LOADS if raw else ():
            waits = sum(_wait(node, load, slowest) for node in graph.nodes.values())
            whole[f"the log stay at load {load}"] = math.log1p(waits / raw)
        place = {name: i for i, name in enumerate(graph.nodes)}
        edges = [_plain(edge, graph, "a route's ") for edge in graph.edges.values()]
        links = [(place[tail], place[head]) for tail, head in graph.edges]
        return cls([whole], nodes, edges, links, raw, slowest)

    def time_scales(self, otherwise: tuple[float, float]) -> tuple[float, float]:
        """The raw time and the bottleneck's time, or those given if it has none."""
        return (self.raw_time, self.bottleneck) if self.raw_time else otherwise


def fit_columns(structures: Sequence[Structure]) -> dict[str, Columns]:
    """How to standardise the rows of each of ``PARTS``."""

    def forms(name: str, values: Array) -> list[str]:
        if name.endswith(("capacity", "batch")) and values.min() > 0:
            return ["reciprocal"]
        far = np.abs(values - values.mean()).max() > 8 * values.std()
        return ["asinh" if far or name.endswith("visits") else "plain"]

    return {
        part: Columns.fit(_rows(structures, part), forms, margin=MARGIN)
        for part in PARTS
    }


def encode(
    structures: Sequence[Structure], columns: Mapping[str, Columns]
) -> tuple[list[Array], list[str]]:
    """The features of each of ``PARTS``, and why any are outside those of training."""
    found = [columns[part].encode(_rows(structures, part)) for part in PARTS]
    reasons = [reason for _, doubts in found for reason in doubts.reasons.values()]
    return [features for features, _ in found], list(dict.fromkeys(reasons))


def _rows(structures: Sequence[Structure], part: str) -> list[Row]:
    return [row for each in structures for row in getattr(each, part)]


def _plain(attributes: Mapping[str, Any], graph: Graph, prefix: str) -> Row:
    hidden = {*graph.measured, *_TIMES} if raw_time(graph) else graph.measured
    return flatten({k: v for k, v in attributes.items() if k not in hidden}, prefix)


def _queueing(node: Mapping[str, Any], raw: float, slowest: float) -> Row:
    """What queueing theory says of a station: the network learns from few graphs."""
    if not (raw and node.get("service")):
        return {}
    load = demand(node) / slowest if slowest else 0.0
    row = {
        "share of the stay": node.get("visits", 0) * node["service"] / raw,
        "relative load": load,
        "nearness to the bottleneck": load**6,
        "log wait at load 0.8": math.log1p(5 * _wait(node, 0.8, slowest) / raw),
        "log outage": math.log1p(_outage(node) / raw * 10),
    }
    return flatten(row, "a station's ")


def _outage(node: Mapping[str, Any]) -> float:
    """The mean time that one who comes at random waits for a repair."""
    return float((1 - node.get("availability", 1)) * node.get("repair", 0))


def _wait(node: Mapping[str, Any], load: float, slowest: float) -> float:
    """Sakasegawa's approximation of an entity's waits, with repairs as variability."""
    if not (slowest and demand(node)):
        return 0.0
    own, servers = load * demand(node) / slowest, node["capacity"]
    service = node["service"] / node.get("availability", 1)
    batch, cv = node.get("batch", 1), node.get("service_cv", 1)
    queue = own ** (math.sqrt(2 * (servers * batch + 1)) - 1) / (servers * (1 - own))
    wait = service * (1 / batch + cv**2) / 2 * queue
    if batch > 1:  # the batch under way must end first, however short the queue
        wait += service * (1 + cv**2) / 2 * (1 - math.exp(-1.5 * own * batch)) / servers
    return float(node["visits"] * wait + _outage(node) / 2 * queue)
