"""Setting a station's capacity where the model's code gets it from.

Code often computes with the number that it gave a station, as in ``busy / DOCTORS``.
If only the station were changed, such results would be wrong.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

from desim.core.dotted import members_of
from desim.core.model import Model
from desim.tracing.pilot import MOST_EVENTS, pilot_run
from desim.tracing.recording.recorder import RecordingOptions

FEW_EVENTS = 200  # by which most models have made their stations
MOST_CANDIDATES, MAX_DEPTH = 50, 3


class CapacityOrigin(NamedTuple):
    """A number in a model that may be a station's capacity.

    Attributes:
        set: Gives a model with another value there.
        stations: Those that get their capacity from it, if that is known.
    """

    set: Callable[[Any, float], Model]
    stations: frozenset[str] | None = None


@runtime_checkable
class HasOrigins(Protocol):
    """A model whose code has numbers that are not among its parameters."""

    def capacity_origins(self, station: str, capacity: float) -> list[CapacityOrigin]:
        """Those from which a station may get its present capacity."""


def with_capacity(model: Model, station: str, capacity: float) -> Model:
    """The model with a new value wherever that station alone gets its capacity."""
    for origin in _origins(model, station) if capacity < math.inf else []:
        if origin.stations == {station}:
            model = origin.set(model, capacity)
    return model


@functools.lru_cache(maxsize=64)
def _origins(model: Model, station: str) -> list[CapacityOrigin]:
    """The numbers that the station's capacity follows, each with all such stations."""
    before = _capacities(model, events := FEW_EVENTS)
    if station not in before:
        before = _capacities(model, events := MOST_EVENTS)
    if not 0 < (old := before.get(station, 0)) < math.inf:
        return []
    names = itertools.islice(_parameters_equal_to(old, model.params), MOST_CANDIDATES)
    candidates = [CapacityOrigin(functools.partial(_set, name)) for name in names]
    # A table that is set as a parameter would hide the other scenarios' numbers in it.
    if isinstance(model, HasOrigins):
        places = model.capacity_origins(station, old)
        candidates = (
            places
            if sum(p.stations == {station} for p in places) > 1
            else candidates + places
        )
    found = []
    for origin in candidates:
        if origin.stations is not None:
            found.append(origin)
            continue
        with contextlib.suppress(ValueError, TypeError):  # it takes no such value
            after = _capacities(origin.set(model, old + 1), events)
            if after.get(station) == old + 1:
                changed = {n for n in after if after[n] != before.get(n, after[n])}
                found.append(origin._replace(stations=frozenset(changed)))
    return found


@functools.lru_cache(maxsize=64)
def _capacities(model: Model, max_events: int) -> dict[str, float]:
    """Each station's capacity in the first Environment that has it."""
    try:
        records = pilot_run(model, 0, RecordingOptions(log=False), max_events)
    except Exception:  # a real run will report it
        return {}
    return {n: s.capacity for r in reversed(records) for n, s in r.stations.items()}


def _set(name: str, model: Model, value: float) -> Model:
    return model.replace({name: value})


def _parameters_equal_to(value: float, holder: Any, prefix: str = "") -> Iterator[str]:
    """The dotted names of the parameters with this value, as a number or as typed."""
    for key, item in itertools.islice(members_of(holder).items(), 1000):
        if isinstance(item, numbers.Real | str):
            if item is not True and item in (value, str(value)):
                yield f"{prefix}{key}"
        elif prefix.count(".") < MAX_DEPTH:
            yield from _parameters_equal_to(value, item, f"{prefix}{key}.")
