"""A left-to-right layout of a directed graph (Sugiyama, Tagawa and Toda, 1981)."""

from __future__ import annotations

import dataclasses
import itertools
import statistics
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import networkx
import numpy as np
from scipy.optimize import isotonic_regression

if TYPE_CHECKING:
    from desim.core.graph import Graph

Place = tuple[int, float]  # a column, and a height in rows
_LANE = 0.4  # the room that a passing edge takes, where a node takes 1


@dataclasses.dataclass(frozen=True)
class _Bend:
    """Where an edge crosses a column."""

    edge: tuple[Any, Any]
    column: int


def layout(graph: Graph) -> tuple[dict[Any, Place], dict[Any, list[Place]]]:
    """The place of each node, and the places that each edge passes from left to right.

    >>> from desim import Graph
    >>> layout(Graph("abc", [("a", "b"), ("b", "c"), ("c", "a")]))[0]["c"][0]
    2
    """
    columns = _columns(graph)
    chains = {}
    for edge in graph.edges:
        left, right = sorted(edge, key=columns.__getitem__)
        if left != right:
            bends = [_Bend(edge, c) for c in range(columns[left] + 1, columns[right])]
            chains[edge] = [left, *bends, right]
    rows: list[list[Hashable]] = [
        [] for _ in range(max(columns.values(), default=0) + 1)
    ]
    for node, column in columns.items():
        rows[column].append(node)
    links = networkx.Graph()
    links.add_nodes_from(columns)
    for chain in chains.values():
        networkx.add_path(links, chain)
        for bend in chain[1:-1]:
            rows[bend.column].append(bend)
    heights = _heights(rows, links)
    places = {n: (c, heights[n]) for c, row in enumerate(rows) for n in row}
    routes = {edge: [places[n] for n in chain] for edge, chain in chains.items()}
    return {node: places[node] for node in graph.nodes}, routes


def _columns(graph: Graph) -> dict[Any, int]:
    """Longest-path columns, with the edges that close cycles turned round."""
    whole = networkx.DiGraph()
    whole.add_nodes_from(graph.nodes)
    # Heavy edges first, so that the main route runs forward.
    whole.add_edges_from(sorted(graph.edges, key=lambda e: -_flow(graph, e)))
    starts = sorted(whole, key=lambda node: whole.in_degree(node) > 0)
    root = object()
    whole.add_node(root)
    whole.add_edges_from((root, node) for node in starts)
    order = list(networkx.dfs_postorder_nodes(whole, root))[-2::-1]
    columns: dict[Any, int] = {}
    for node in order:
        near = networkx.all_neighbors(whole, node)
        columns[node] = 1 + max((columns[n] for n in near if n in columns), default=-1)
    return {node: columns[node] for node in graph.nodes}


def _flow(graph: Graph, edge: Any) -> float:
    flow = graph.edges[edge].get("flow", 0)
    return 0 if isinstance(flow, str) else flow


def _heights(rows: list[list[Hashable]], links: networkx.Graph) -> dict[Any, float]:
    """Sweep to and fro, moving each node towards its neighbours in the last column."""
    heights: dict[Any, float] = {}
    for row in rows:
        heights |= _spread(row, dict.fromkeys(row, 0.0))
    for sweep in range(5):
        for before, row in itertools.pairwise(rows[::-1] if sweep % 2 else rows):
            fixed = set(before)
            targets = {
                node: statistics.fmean(
                    [heights[n] for n in links[node] if n in fixed] or [heights[node]]
                )
                for node in row
            }
            row.sort(key=targets.__getitem__)
            heights |= _spread(row, targets)
    return heights


def _spread(row: list[Hashable], targets: dict[Any, float]) -> dict[Any, float]:
    """The heights nearest to the targets that keep the order and do not overlap."""
    if not row:
        return {}
    sizes = np.array([_LANE if isinstance(node, _Bend) else 1.0 for node in row])
    offsets = sizes.cumsum() - sizes / 2
    bases = isotonic_regression([targets[node] for node in row] - offsets).x
    return dict(zip(row, (bases + offsets).tolist(), strict=True))
