"""The designs that a D-GGMM learned from, and whether another is one of them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from desim.core.graph import Graph
from desim.core.introspection.values import fingerprint
from desim.core.model import Model
from desim.substitution.checking.parameters import flat_parameters
from desim.substitution.networks import is_network
from desim.substitution.pilot import original, own_graph
from desim.substitution.runs import RecordedRun
from desim.substitution.workload import StationWork, Workload
from surrogate.encoding.parameters import Row, flatten
from surrogate.standin.generative.structure import Structure

CHANCE = 4.5  # standard errors within which two traced numbers are the same
_OF_A_RUN = "arrivals", "horizon", "warm_up", "paths", "path_length", "max_customers"


@dataclasses.dataclass
class RecordedDesign:
    """A model that was recorded.

    Attributes:
        identity: A digest of the model.
        parameters: Its parameters, flat.
        structure: Its part's graph, with the parameters that the graph does not show.
        workload: What was traced, in this design and in those with the same graph.
        traced: Whether the graph is that of the workload, and not the model's own.
        passages: How many were recorded, in this design and in those with the same graph.
    """

    identity: str
    parameters: dict[str, Any]
    structure: Structure
    workload: Workload
    traced: bool
    passages: int

    def to_dict(self) -> dict[str, Any]:
        """JSON data, from which ``from_dict`` makes it again."""
        workload = self.workload.to_dict()
        return vars(self) | {"structure": vars(self.structure), "workload": workload}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> RecordedDesign:
        """The design that ``to_dict`` described."""
        workload = Workload.from_dict(data["workload"])
        links = [*map(tuple, data["structure"]["links"])]
        structure = Structure(**data["structure"] | {"links": links})
        return cls(**data | {"structure": structure, "workload": workload})  # type: ignore[arg-type]


def identity_of(model: Model | None) -> str:
    """What tells a model from all others, in a file too."""
    return f"{fingerprint(model and original(model)):x}"


def parameters_of(model: Model | None) -> dict[str, Any]:
    """A model's parameters, flat. A network's arrivals and runs are no part of it."""
    ignored = _OF_A_RUN if is_network(model) else ()
    params = model.params if model else {}
    return flat_parameters({n: v for n, v in params.items() if n not in ignored})


def parameter_row(parameters: Mapping[str, Any], names: Sequence[str]) -> Row:
    """Some of a design's parameters, for the graph network."""
    return flatten({name: parameters.get(name) for name in names}, "the parameter ")


def recorded_designs(
    runs: Mapping[Model | None, Sequence[RecordedRun]],
) -> tuple[list[RecordedDesign], list[str]]:
    """Describe the models of some runs. Also name the parameters that are inputs.

    Designs whose traces agree share one graph. A parameter is an input if it differs
    between two of those, since the graph cannot then stand for it.
    """
    groups: list[tuple[Graph | Workload, list[Model | None]]] = []
    for model, own in runs.items():
        graph = own_graph(model) if model else Graph(["part"])
        found = graph or Workload.total(run.workload for run in own)
        members = next((m for known, m in groups if _same(known, found)), None)
        if members is None:
            groups.append((found, members := []))
        members.append(model)
    flat = {model: parameters_of(model) for model in runs}
    inputs = {
        name: None
        for _, members in groups
        for name in dict.fromkeys(name for model in members for name in flat[model])
        if len({flat[model].get(name) for model in members}) > 1
    }
    designs = {}
    for found, members in groups:
        workload = Workload.total(run.workload for m in members for run in runs[m])
        graph = found if isinstance(found, Graph) else workload.graph()
        passages = sum(len(run.passages) for m in members for run in runs[m])
        traced = graph is not found
        for model in members:
            structure = Structure.of(graph, parameter_row(flat[model], [*inputs]))
            designs[model] = RecordedDesign(
                identity_of(model), flat[model], structure, workload, traced, passages
            )
    return [designs[model] for model in runs], [*inputs]


def _same(one: Graph | Workload, other: Graph | Workload) -> bool:
    if isinstance(one, Workload) and isinstance(other, Workload):
        return next(differences(one, other), None) is None
    if isinstance(one, Graph) and isinstance(other, Graph):
        return Structure.of(one, {}) == Structure.of(other, {})
    return False


def differences(old: Workload, new: Workload) -> Iterator[str]:
    """How a traced part differs from another, beyond chance."""
    if not (old.entities and new.entities):
        yield "no entity left it"
        return
    for name in old.stations | new.stations:
        a, b = (w.stations.get(name) or StationWork() for w in (old, new))
        if _rates_differ(a.visits, old.entities, b.visits, new.entities):
            shares = b.visits / new.entities, a.visits / old.entities
            yield "{!r} has {:.3g} visits an entity, not {:.3g}".format(name, *shares)
        elif a.visits and b.visits:
            yield from (f"{name!r} has {what}" for what in _of_station(a, old, b, new))
    for ends in old.routes | new.routes:
        if _rates_differ(
            old.routes[ends], old.entities, new.routes[ends], new.entities
        ):
            yield "another share goes from {!r} to {!r}".format(*ends)


def _of_station(
    a: StationWork, old: Workload, b: StationWork, new: Workload
) -> Iterator[str]:
    was, now = a.attributes(old.entities, old.duration), b.attributes(1, new.duration)
    servers = now.get("capacity", math.inf), was.get("capacity", math.inf)
    steady = all(float(count).is_integer() for count in servers)
    if not math.isclose(*servers, rel_tol=0 if steady else 0.1):
        yield "{:.3g} servers, not {:.3g}".format(*servers)
    smaller = min(a, b, key=lambda station: station.batch)
    if a.batch != b.batch and smaller.visits > 0.7 * smaller.batch * smaller.batches:
        yield f"batches of {b.batch}, not {a.batch}"  # and the smaller were mostly full
    samples = 1 / (a.batches or a.visits) + 1 / (b.batches or b.visits)
    means, spread = ((now[key], was[key]) for key in ("service", "service_cv"))
    if not math.isclose(*means, rel_tol=CHANCE * max(spread) * samples**0.5 + 1e-6):
        yield "a mean service time of {:.4g}, not {:.4g}".format(*means)
    slack = 2 * CHANCE * samples**0.5 * (1 + max(spread) ** 2)
    if not math.isclose(*spread, rel_tol=slack, abs_tol=0.02):
        yield "service times with a cv of {:.3g}, not {:.3g}".format(*spread)
    failures = a.outages, old.duration, b.outages, new.duration
    repairs = now.get("repair", 0.0), was.get("repair", 0.0)
    noise = CHANCE * (1 / max(a.outages, 1) + 1 / max(b.outages, 1)) ** 0.5
    if _rates_differ(*failures) or not math.isclose(*repairs, rel_tol=noise):
        yield "other downtime"


def _rates_differ(count: int, span: float, other: int, other_span: float) -> bool:
    """Whether two Poisson counts over two spans have different rates."""
    total, share = count + other, span / (span + other_span)
    noise = math.sqrt(total * share * (1 - share))
    return abs(count - total * share) > CHANCE * noise + 2
