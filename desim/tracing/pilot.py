"""A model's graph, when it does not describe its own."""

from __future__ import annotations

from desim.core.graph import Graph
from desim.core.model import Model


def pilot_graph(model: Model) -> Graph:
    """One node; a surrogate adds the parameters to it."""
    return Graph({"model": {"kind": "model"}})
