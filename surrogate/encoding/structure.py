"""Whether the training models share one structure, and so which encoder they get."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from desim.core.errors import unknown_name
from desim.core.graph import Graph
from desim.core.model import Model, is_traced
from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.encoding.encoders import Encoder, GraphEncoder, ParameterEncoder
from surrogate.encoding.parameters import Row, flat_params
from surrogate.encoding.pilots import current_runs, shared_pilots

MAX_PILOTS = 24


@shared_pilots()
def fit_encoder(
    models: Sequence[Model],
    structure: str,
    proportional: Mapping[str, bool],
    counts: Mapping[str, Array] | None = None,
) -> tuple[Encoder, Batch]:
    """Choose and learn the encoding of training models, and encode them.

    ``structure`` is ``"fixed"``, ``"varying"`` or ``"auto"``. ``proportional`` says
    for each output whether it may be divided by its ``Graph.scales``, and ``counts``
    how many values of it each model gave.
    """
    encoder = parameter_encoder(models, structure)
    if encoder is None:
        return GraphEncoder.fit(models, proportional, counts)
    return encoder, encoder.encode(models)


def parameter_encoder(
    models: Sequence[Model], structure: str
) -> ParameterEncoder | None:
    """The encoder of models of one structure, or None if their structure varies."""
    if structure not in ("auto", "fixed", "varying"):
        raise unknown_name("structure", structure, ["auto", "fixed", "varying"])
    if structure == "varying":
        return None
    rows, pilots = flat_params(models), current_runs()
    graphs: dict[int, Graph] = {}
    for i in _representatives(models, rows):
        try:
            graphs[i] = pilots.graph(models[i])
        except Exception:
            # Data from elsewhere may come with models that cannot run.
            if not is_traced(models[i]):
                raise
            continue
        first = next(iter(graphs.values()))
        if structure == "auto" and _differ(first, graphs[i], is_traced(models[i])):
            return None
    return ParameterEncoder.fit(models, _capacities(rows, graphs))


def _representatives(models: Sequence[Model], rows: Sequence[Row]) -> list[int]:
    """The models whose graphs to look at. Where each costs a run, the extreme ones."""
    if not any(map(is_traced, models)):
        return list(range(len(models)))
    chosen: dict[int, None] = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name, -np.inf) for row in rows]
        chosen |= dict.fromkeys((int(np.argmin(values)), int(np.argmax(values))))
        if len(chosen) >= MAX_PILOTS:
            break
    return list(chosen | dict.fromkeys(range(0, len(models), len(models) // 4 + 1)))


def _differ(a: Graph, b: Graph, traced: bool) -> bool:
    if a.nodes.keys() != b.nodes.keys():
        return True
    # A short pilot may miss a rare edge by chance; the parameters still tell all.
    return not traced and a.edges.keys() != b.edges.keys()


def _capacities(rows: Sequence[Row], graphs: Mapping[int, Graph]) -> list[str]:
    """The parameters that equal one node's capacity in every graph."""
    matches = [
        {
            (name, node)
            for node, attributes in graph.nodes.items()
            for name, value in rows[i].items()
            if value == attributes.get("capacity", attributes.get("servers"))
        }
        for i, graph in list(graphs.items())[: 2 * MAX_PILOTS]
    ]
    return sorted({name for name, _ in set.intersection(*matches)}) if matches else []
