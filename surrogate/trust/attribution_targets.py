"""What an explanation gives credit to: the parameters that differ, and their nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from desim.core.dotted import members_of, value_at
from desim.core.graph import Graph
from desim.core.introspection.values import value_key
from desim.core.model import Model

_OWN_ATTRIBUTES = ("service", "mean_service", "mean", "rate")


def differences(values: Sequence[Any], prefix: str = "") -> dict[str, Any]:
    """The dotted names under which the first value differs from another, with its own.

    A distribution stays whole, as does anything whose parts do not line up.
    """
    if len({value_key(value) for value in values}) == 1:
        return {}
    members = [members_of(value) for value in values]
    is_whole = (
        hasattr(values[0], "sample") or hasattr(values[0], "rvs") or not members[0]
    )
    if prefix and (
        is_whole or any(each.keys() != members[0].keys() for each in members)
    ):
        return {prefix[:-1]: values[0]}
    found: dict[str, Any] = {}
    for key in members[0]:
        found |= differences([each[key] for each in members], f"{prefix}{key}.")
    return found


def by_node(
    model: Model, graph: Graph, baselines: Sequence[Model], names: Sequence[str]
) -> dict[Any, list[str]]:
    """Parameters grouped by the node that they describe; the others stand alone."""
    groups: dict[Any, list[str]] = {}
    for name in names:
        node = next((n for n in graph.nodes if f".{n}." in f".{name}."), None)
        if node is None:
            own = value_key(value_at(model, name))
            others = [v for b in baselines if value_key(v := value_at(b, name)) != own]
            node = _changed_node(
                graph, model.replace({name: _farthest(others, own)}).as_graph()
            )
        groups.setdefault(name if node is None else node, []).append(name)
    return groups


def _farthest(others: Sequence[Any], own: Any) -> Any:
    if all(isinstance(each, int | float) for each in (*others, own)):
        return max(others, key=lambda each: abs(each - own))
    return others[0]


def _changed_node(before: Graph, after: Graph) -> Any:
    """The one node whose own description changed, well beyond a pilot run's noise."""
    shared = [node for node in before.nodes if node in after.nodes]
    for attributes in (("capacity",), _OWN_ATTRIBUTES):
        sizes = {
            n: _change(before.nodes[n], after.nodes[n], attributes) for n in shared
        }
        ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
        if ranked and sizes[ranked[0]] > 2 * max(
            (sizes[n] for n in ranked[1:]), default=0
        ):
            return ranked[0]
    return None


def _change(
    a: Mapping[str, Any], b: Mapping[str, Any], attributes: Sequence[str]
) -> float:
    pairs = [(a[name], b[name]) for name in attributes if a.get(name) and b.get(name)]
    return max((abs(math.log(x / y)) for x, y in pairs if x != y), default=0.0)
