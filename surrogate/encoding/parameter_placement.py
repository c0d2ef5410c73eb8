"""Putting a model's parameters on its traced graph.

A pilot run only estimates service times, but the parameters state them exactly. A
list with one item for each of a row of stations is therefore put on those stations.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.graph import Graph
from desim.core.model import Model, is_traced
from surrogate.encoding.parameters import Row, flatten

_DIGITS = re.compile(r"\d+")


def find_places(models: Sequence[Model], graphs: Sequence[Graph]) -> dict[str, str]:
    """For each list parameter, the group of nodes that is as long in every model."""
    traced = [
        (m.params, _groups(g))
        for m, g in zip(models, graphs, strict=True)
        if is_traced(m)
    ]
    places = {}
    for name in traced[0][0] if traced else ():
        if not all(_is_list(params.get(name)) for params, _ in traced):
            continue
        fitting = [
            group
            for group in sorted({group for _, groups in traced for group in groups})
            if all(len(groups.get(group, ())) == len(p[name]) for p, groups in traced)
        ]
        if fitting:
            own = [g for m, g in zip(models, graphs, strict=True) if is_traced(m)]
            places[name] = max(
                fitting, key=lambda g: _correlation(name, g, traced, own)
            )
    return places


def placed(
    model: Model, graph: Graph, places: dict[str, str]
) -> tuple[Row, dict[Any, Row]]:
    """The features that the parameters add to the whole graph, and to its nodes."""
    params = model.params
    if not is_traced(model):  # its own graph describes all but the plain settings
        plain = {
            k: v for k, v in params.items() if isinstance(v, int | float | str | None)
        }
        return flatten(plain), {}
    whole: Row = {}
    nodes: dict[Any, Row] = {}
    groups = _groups(graph)
    for name, value in params.items():
        group = groups.get(places.get(name, ""), [])
        if name in places and _is_list(value) and len(group) == len(value):
            for node, item in zip(group, value, strict=True):
                nodes.setdefault(node, {}).update(flatten({name: item}))
        else:
            whole |= flatten({name: value})
    return whole, nodes


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _groups(graph: Graph) -> dict[str, list[Any]]:
    """Nodes of one kind, and nodes whose names differ only in their numbers."""
    groups: dict[str, list[Any]] = {}
    for name, attributes in graph.nodes.items():
        groups.setdefault(f"kind {attributes['kind']}", []).append(name)
    for name in sorted(
        graph.nodes, key=lambda n: [int(d) for d in _DIGITS.findall(str(n))]
    ):
        groups.setdefault(f"name {_DIGITS.sub('#', str(name))}", []).append(name)
    return {
        group: members
        for group, members in groups.items()
        if graph.nodes[members[0]]["kind"] not in ("source", "sink")
    }


def _correlation(
    name: str,
    group: str,
    traced: Sequence[tuple[dict[str, Any], dict[str, list[Any]]]],
    graphs: Sequence[Graph],
) -> float:
    """The strongest correlation between a list's items and a group's attributes."""
    pairs: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for (params, groups), graph in zip(traced[:100], graphs, strict=False):
        for node, item in zip(groups.get(group, ()), params[name], strict=True):
            for attribute, y in flatten(graph.nodes[node]).items():
                for part, x in flatten({name: item}).items():
                    pairs.setdefault((part, attribute), []).append((x, y))
    columns = [np.transpose(found) for found in pairs.values()]
    varied = [abs(np.corrcoef(c)[0, 1]) for c in columns if np.ptp(c, axis=1).all()]
    return round(max(varied, default=0.0), 3) + 1e-4 * group.startswith("name")
