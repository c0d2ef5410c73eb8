"""Encoding lists whose items keep one order as subsets.

An item's column holds its place in the list. In a subset that place only counts the
items before it, so the item's rank in the common order takes over. That is a constant,
and what is left to learn from is whether the item is present.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from surrogate.encoding.parameters import HAS


def item_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """For each list of items, the positions of its columns among ``names``."""
    lists: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        if HAS in name:
            lists.setdefault(name.partition(HAS)[0], []).append(j)
    return lists


def ranked(places: Array) -> Array:
    """Places, (rows, items) with NaN if absent, as ranks if the rows share one order."""
    order = nx.DiGraph()
    order.add_nodes_from(range(places.shape[1]))
    for row in places:
        items = np.argsort(row)[: (~np.isnan(row)).sum()].tolist()
        order.add_edges_from(
            (a, b) for a, b in itertools.pairwise(items) if row[a] < row[b]
        )
    if not nx.is_directed_acyclic_graph(order):
        return places
    ranks = np.empty(places.shape[1])
    for rank, items in enumerate(nx.topological_generations(order), 1):
        ranks[items] = rank
    return np.where(np.isnan(places), np.nan, ranks)


def out_of_order(places: Array, ranks: Array) -> NDArray[np.bool_]:
    """The rows that put an item before one of a lower rank."""
    found = np.zeros(len(places), dtype=bool)
    for j, rank in enumerate(ranks):
        found |= (places[:, ranks < rank] > places[:, [j]]).any(axis=1)
    return found
