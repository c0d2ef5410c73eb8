"""Pilot runs: quiet runs with a fixed seed, to check a part or to find its graph."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from desim.core.graph import Graph
from desim.core.model import Model, innermost, is_traced
from desim.core.streams import Streams
from desim.substitution.checking.endless import counting_events
from desim.substitution.networks import is_network, network_graph
from desim.substitution.observations import network_run
from desim.substitution.part import Part
from desim.substitution.protocol import Features
from desim.substitution.record import (
    never_entered,
    quiet,
    replication,
    watch,
    watcher_for,
)
from desim.substitution.runs import RecordedRun
from desim.substitution.workload import Workload

SEED, CHECKING_SEED = 20_230_101, 20_220_101
MOST_RUNS, EMPTY_RUNS = 200, 5
FEWEST_STEPS, MOST_STEPS = 8_000, 80_000
FEWEST = 200  # entities, however many stations each visits


@contextlib.contextmanager
def pilot_replication(
    model: Model, number: int
) -> Iterator[Callable[[], dict[str, Any]]]:
    """Yield a function that makes one pilot run."""
    with replication(model, Streams(CHECKING_SEED, number)) as run, quiet():
        yield run


class PilotOutputs:
    """Gives the outputs of a model's pilot run with some number, and keeps them."""

    def __init__(self, model: Model) -> None:
        self._model, self._outputs = model, dict[int, dict[str, Any]]()
        self._events: dict[int, int] = {}

    def __call__(self, number: int) -> dict[str, Any]:
        if number not in self._outputs:
            with (
                pilot_replication(self._model, number) as run,
                counting_events() as count,
            ):
                self._outputs[number] = dict(run())
            self._events[number] = count.events
        return self._outputs[number]

    def events(self) -> int:
        """The most that any of those runs has taken."""
        self(0)
        return max(self._events.values())


def original(model: Model) -> Model:
    """A model without its wrappers, unless ``observe`` sets a capacity or a factor."""
    inner = innermost(model)
    return inner if inner.params.keys() == model.params.keys() else model


def own_graph(model: Model) -> Graph | None:
    """A model's own ``as_graph()``, or None if it has none and must be traced."""
    model = original(model)
    if model is not innermost(model):  # its graph lacks the capacities that were set
        return None
    if is_network(model):
        return network_graph(model)
    return None if is_traced(model) else model.as_graph()


def pilot_runs(
    model: Model, part: Part | None, features: Features, precision: float = math.inf
) -> list[RecordedRun]:
    """Runs with a fixed seed, until the bottleneck's time is known to a precision.

    They have from ``FEWEST_STEPS`` to ``MOST_STEPS`` steps from station to station.
    """
    if part is None:
        return [network_run(model, Streams(SEED), 1)]
    runs: list[RecordedRun] = []
    calls, traced = 0, Workload()
    for number in range(MOST_RUNS):
        steps, wanted = traced.routes.total(), float(FEWEST_STEPS)
        if traced.entities >= FEWEST and steps >= FEWEST_STEPS:
            wanted = min(steps * (traced.uncertainty() / precision) ** 2, MOST_STEPS)
            if steps >= 0.9 * wanted:
                break
        watcher = watcher_for(part, features)
        watcher.meter.most = round(wanted) - steps
        with quiet():
            most = FEWEST - traced.entities
            runs += watch(model, watcher, Streams(SEED, number), most=most)[0]
        calls, traced = calls + watcher.calls, Workload.total(r.workload for r in runs)
        if not runs and number == EMPTY_RUNS:
            raise never_entered(part, calls)
    if not traced.entities:
        raise ValueError(f"no entity left {part} in pilot runs, so it has no graph")
    return runs
