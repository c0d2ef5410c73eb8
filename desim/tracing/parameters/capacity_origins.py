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
from desim.tracing.parameters.adjustments import CAPACITY, Adjuster, Roles
from desim.tracing.parameters.behaviour import behaviour
from desim.tracing.parameters.capacity_variables import CapacityUse, computed_capacities
from desim.tracing.pilot import MOST_EVENTS, pilot_run
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.trace import MAX_EVENTS

FEW_EVENTS = 200  # by which most models have made their stations
MOST_CANDIDATES, MAX_DEPTH = 50, 3


class CapacityOrigin(NamedTuple):
    """A number in a model that may be a station's capacity.

    Attributes:
        label: What to call it in a message.
        set: Gives a model with another value there.
        stations: Those that get their capacity from it, if that is known.
    """

    label: str
    set: Callable[[Any, float], Model]
    stations: frozenset[str] | None = None


@runtime_checkable
class HasOrigins(Protocol):
    """A model whose code has numbers that are not among its parameters."""

    def capacity_origins(self, station: str, capacity: float) -> list[CapacityOrigin]:
        """Those from which a station may get its present capacity."""


def with_capacity(model: Model, station: str, capacity: float) -> Model:
    """The model with a new value wherever that station alone gets its capacity.

    If the number is computed with, but is out of reach or shared with other stations, no
    run can be right, and it is refused.
    """
    origins = _origins(model, station) if capacity < math.inf else []
    old = model
    for origin in origins:
        if origin.stations == {station}:
            model = origin.set(model, capacity)
    # Each scenario of a script may have a number of its own, which was not reached.
    scenarios = sum(name == station for name, *_ in computed_capacities(old))
    if not origins or (model is not old and scenarios > 1):
        _refuse_other_values(computed_capacities(model), station, capacity)
    repeats = [each for each in computed_capacities(old) if each[2].is_repeated]
    _refuse_other_values(repeats, station, capacity)
    for origin in origins:
        if origin.stations != {station} and _is_computed_with(old, origin, station):
            others = sorted((origin.stations or set()) - {station})
            raise ValueError(
                f"'{station}{CAPACITY}' cannot be set, because it shares {origin.label} "
                f"with {others[0]!r}, and the model computes with that number too; set "
                "it for both, or give each station its own"
            )
    return model


def _refuse_other_values(
    uses: list[tuple[str, int, CapacityUse]], station: str, capacity: float
) -> None:
    """Raise if the code still computes with another capacity of the station."""
    for name, value, use in uses:
        if name == station and value != capacity:
            raise ValueError(
                f"'{station}{CAPACITY}' cannot be set, because the model also computes "
                f"with that number, as {use.place}; make it an argument, and set that"
            )


@functools.lru_cache(maxsize=64)
def _origins(model: Model, station: str) -> list[CapacityOrigin]:
    """The numbers that the station's capacity follows, each with all such stations."""
    before = _capacities(model, events := FEW_EVENTS)
    if station not in before:
        before = _capacities(model, events := MOST_EVENTS)
    if not 0 < (old := before.get(station, 0)) < math.inf:
        return []
    names = itertools.islice(_parameters_equal_to(old, model.params), MOST_CANDIDATES)
    candidates = [
        CapacityOrigin(repr(name), functools.partial(_set, name)) for name in names
    ]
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


def _is_computed_with(model: Model, origin: CapacityOrigin, station: str) -> bool:
    """Whether the number makes a difference while every capacity is held as it is."""
    capacities = _capacities(model, MOST_EVENTS)
    fed = capacities.keys() & (origin.stations or ())
    held = {f"{name}{CAPACITY}": capacities[name] for name in fed}
    values = capacities[station], capacities[station] + 1
    first, second = (
        behaviour(
            origin.set(model, value),
            0,
            RecordingOptions(adjuster=Adjuster(held, Roles())),
            MAX_EVENTS,
        )
        for value in values
    )
    return bool(first and second and first.differs_from(second, values))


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
