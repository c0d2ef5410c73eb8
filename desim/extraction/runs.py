"""Traced runs, made by a ``Simulator`` so that they use its workers and its store."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import simpy

from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.streams import Streams
from desim.core.types import Array
from desim.tracing.itineraries import (
    EntityGroup,
    Itineraries,
    RunLength,
    StationFacts,
    outputs_and_itineraries,
    trace_itineraries,
)

ITINERARIES = "(itineraries)"  # the name of the path that carries them
BAD_DRAW = -1  # as a run's calls: it drew a negative time, at which SimPy stops


class TracedCall(NamedTuple):
    """One replication: each of its Environments, and how often it called ``env.run``."""

    environments: list[Itineraries]
    run_calls: int = 0


class ItineraryModel(Model):
    """A model whose runs return their itineraries, packed into one path.

    Args:
        length: How far to run it. With None it runs whole, and returns its own outputs too.
    """

    if TYPE_CHECKING:  # not fields
        _model: Model
        _length: RunLength | None

    def __init__(self, model: Model, length: RunLength | None = None) -> None:
        self.__dict__.update(_model=model, _length=length)

    @property
    def params(self) -> dict[str, Any]:
        """Those of the model that is recorded."""
        return dict(self._model.params)

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the model under a trace."""
        if self._length is None:
            outputs, found = outputs_and_itineraries(self._model, env, streams)
            return outputs | {ITINERARIES: _packed(TracedCall(found))}
        try:
            call = trace_itineraries(self._model, env, streams, self._length)
        except ValueError as error:
            if not str(error).startswith("Negative delay"):
                raise
            call = [], BAD_DRAW
        return {ITINERARIES: _packed(TracedCall(*call))}

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _value(self) -> Any:
        return self._model, self._length

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._value()

    def __repr__(self) -> str:
        return repr(self._model)


def traced_calls(samples: Samples, index: int) -> list[TracedCall]:
    """What the runs of one ``ItineraryModel`` model returned. A failed run has nothing."""
    return [
        _unpacked(path) if np.size(path) > 1 else TracedCall([])
        for path in samples.runs(ITINERARIES, index)
    ]


def _packed(call: TracedCall) -> Array:
    """The length of a JSON text, its bytes, and then each Environment's two tables."""
    described = [
        vars(e) | {"visits": e.visits.shape, "entities": e.entities.shape}
        for e in call.environments
    ]
    text = np.frombuffer(json.dumps([described, call.run_calls]).encode(), np.uint8)
    tables: Sequence[Array] = [
        table.ravel() for e in call.environments for table in (e.visits, e.entities)
    ]
    return np.concatenate([[float(len(text))], text, *tables])


def _unpacked(path: Array) -> TracedCall:
    text, rest = np.split(path[1:], [int(path[0])])
    described, run_calls = json.loads(text.astype(np.uint8).tobytes())
    environments = []
    for fields in described:
        for name in ("visits", "entities"):
            table, rest = np.split(rest, [math.prod(fields[name])])
            fields[name] = table.reshape(fields[name]).copy()
        fields["stations"] = [StationFacts(*each) for each in fields["stations"]]
        fields["groups"] = [EntityGroup(*each) for each in fields["groups"]]
        environments.append(Itineraries(**fields))
    return TracedCall(environments, run_calls)
