"""Parameters that every traced model has: a station's capacity, and factors on times."""

from __future__ import annotations

import inspect
import math
import numbers
import os
import sys
from collections.abc import Collection, Iterable, Mapping
from types import FrameType
from typing import TYPE_CHECKING, Any, NamedTuple

from desim.core.errors import unknown_name, whole_number
from desim.tracing.parameters.countdowns import Countdowns
from desim.tracing.recording.processes import function_key
from desim.tracing.recording.stations.stores import StoreStation
from desim.tracing.recording.tally import as_number

if TYPE_CHECKING:
    from simpy import Process, Timeout

    from desim.tracing.naming import Namer
    from desim.tracing.recording.entities.routes import RouteTracker
    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.records.run import RunRecord

CAPACITY, TIME_FACTOR, ARRIVAL_FACTOR = ".capacity", ".time_factor", "arrival_factor"

Line = tuple[str, int]  # a file's name, and a line of it


class Roles(NamedTuple):
    """The functions that a pilot run showed to make arrivals, or to close servers."""

    generators: tuple[tuple[str, str], ...] = ()
    delayed: tuple[tuple[str, str], ...] = ()
    closers: tuple[str, ...] = ()

    @classmethod
    def of(cls, records: Collection[RunRecord]) -> Roles:
        """The roles in any of these runs."""
        stations = [s for record in records for s in record.stations.values()]
        return cls(
            tuple(sorted({f for r in records for f in r.arrivals.generators})),
            tuple(sorted({f for r in records for f in r.arrivals.delayed})),
            tuple(sorted({name for station in stations for name in station.closed_by})),
        )


class Gap(NamedTuple):
    """A timeout that the arrival factor divides, as the model asked for it."""

    function: str
    line: int
    start: float
    length: float


def is_adjustment(name: str) -> bool:
    """Whether a parameter's name has the form of one of these."""
    return name == ARRIVAL_FACTOR or str(name).endswith((CAPACITY, TIME_FACTOR))


def checked_adjustment(name: str, value: Any) -> float:
    """The value as a plain number, or an error that names the parameter."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value > 0 and (value < math.inf or name.endswith(CAPACITY))):
        raise ValueError(f"{name} is {value!r}; pass a number above 0")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


class Adjuster:
    """Applies the adjustments during one run, as soon as each station has its name.

    If it is given a list of ``gaps``, it adds to that each timeout that it divides.

    Attributes:
        lines: The file and line of each timeout that a factor has changed.
    """

    def __init__(
        self, values: Mapping[str, float], roles: Roles, gaps: list[Gap] | None = None
    ) -> None:
        self._values, self._roles, self._gaps = values, roles, gaps
        self._applied: list[tuple[str, TracedStation]] = []
        self._timed: list[tuple[TracedStation, str]] = []
        self._scaled: set[str] = set()
        self._read_early: dict[str, str] = {}
        self._countdowns = Countdowns()
        self._last: tuple[list[str], float] = [], 0.0  # a timeout's factors and length
        self.lines: set[Line] = set()
        self.scales_times = not all(name.endswith(CAPACITY) for name in values)

    def apply(self, stations: Iterable[TracedStation], namer: Namer) -> None:
        """Adjust those of the new stations that are named."""
        for station in stations:
            for name, value in self._values.items():
                if name != ARRIVAL_FACTOR and _is_named(station, name, namer):
                    self._applied.append((name, station))
                    if name.endswith(CAPACITY):
                        if station.read_at and station.resource._capacity != value:
                            self._read_early[name] = station.read_at
                        set_capacity(station, name, value)
                    else:
                        self._timed.append((station, name))

    def scaled(self, delay: Any, routes: RouteTracker, process: Process) -> Any:
        """The length of a timeout that a process starts."""
        names = self.factors(routes, process)
        if self._gaps is not None and ARRIVAL_FACTOR in names:
            self._gaps.append(_gap(routes.now, delay))
        self._scaled.update(names)
        names = [name for name in names if self._values[name] != 1]
        if names and delay:
            self.lines.add(process_line())
        self._last = names, delay
        return self.times(delay, names)

    def made(self, timeout: Timeout) -> None:
        """Note the timeout whose length was last given."""
        names, asked = self._last
        if any(name.endswith(TIME_FACTOR) for name in self._values):
            self._countdowns.add(timeout, asked, names[0] if names else None)

    def factors(self, routes: RouteTracker, process: Process) -> list[str]:
        """Those that apply to a timeout that a process starts."""
        callers = routes.callers(process)
        if ARRIVAL_FACTOR in self._values and self._awaits_arrival(routes, callers):
            return [ARRIVAL_FACTOR]
        place = routes.place_of(process)
        closer = place.entity.closer if place else None
        if closer is not None and closer.name in self._roles.closers:
            return []
        return [
            name
            for station, name in self._timed
            if station.routes is routes and _is_held(station, callers)
        ]

    def times(self, delay: Any, factors: Iterable[str]) -> Any:
        """A length with these factors applied."""
        for name in factors:
            value = self._values[name]
            delay = delay / value if name == ARRIVAL_FACTOR else delay * value
        return delay

    def check(self, records: Collection[RunRecord]) -> None:
        """After the run, refuse an adjustment that did not do what its name says."""
        known = dict.fromkeys(name for record in records for name in record.stations)
        applied = {name for name, _ in self._applied}
        for name in self._values.keys() - {ARRIVAL_FACTOR}:
            if name not in applied or name.rpartition(".")[0] not in known:
                suffix = name[name.rindex(".") :]
                raise unknown_name("parameter", name, [f"{n}{suffix}" for n in known])
        for name, station in self._applied:
            if reason := self._why_ineffective(name, station):
                raise ValueError(
                    f"{name!r} cannot be set, because {reason}; give the model a "
                    "constant or an argument for it, and set that"
                )

    def _why_ineffective(self, name: str, station: TracedStation) -> str | None:
        if name in self._read_early:
            return f"the model reads it before it can be changed, in {self._read_early[name]}"
        if name in self._countdowns.factors:
            return "the model resumes an interrupted job, less the time that has passed"
        if name.endswith(TIME_FACTOR):
            is_untimed = station.tally.hold > 0 and name not in self._scaled
            return "no timeout is made while it is held" if is_untimed else None
        if isinstance(station, StoreStation) and station.is_pool:
            is_set = station.most_servers == self._values[name]
            return None if is_set else "its servers are the items that are put in it"
        if station.capacity_varies or station.resource.capacity != self._values[name]:
            return "the model changes or computes that capacity as it runs"
        return None

    def _awaits_arrival(self, routes: RouteTracker, callers: list[Process]) -> bool:
        function = function_key(callers[-1])
        if function in self._roles.generators or function in self._roles.delayed:
            return all(routes.place_of(process) is None for process in callers)
        return False


def process_line() -> Line:
    """The file and line of the process that is running."""
    frame = _process_frame()
    return os.path.basename(frame.f_code.co_filename), frame.f_lineno


def _process_frame() -> FrameType:
    frame = sys._getframe()
    while frame.f_back and not frame.f_code.co_flags & inspect.CO_GENERATOR:
        frame = frame.f_back
    return frame


def _gap(now: float, delay: Any) -> Gap:
    frame = _process_frame()
    return Gap(frame.f_code.co_name, frame.f_lineno, now, float(as_number(delay)))


def _is_named(station: TracedStation, parameter: str, namer: Namer) -> bool:
    """A name grows if a like station is made later, so a longer form of it counts too."""
    wanted = parameter.rpartition(".")[0]
    full = namer.full_name(station.resource)
    if not f".{full}".endswith(f".{wanted.partition(' #')[0]}"):
        return False
    names = zip(namer.resources, namer.names(), strict=True)
    current = next(name for resource, name in names if resource is station.resource)
    return f".{wanted}".endswith(f".{current}")


def set_capacity(station: TracedStation, name: str, capacity: float) -> None:
    """Give a station another capacity. ``name`` is the parameter's, for an error."""
    resource = station.resource
    if station.kind == "container":
        is_full = resource._level == resource._capacity and capacity < math.inf
        resource._level = capacity if is_full else min(resource._level, capacity)
    elif capacity < math.inf:
        whole_number(name, capacity, least=1)
    resource._capacity = capacity
    for _ in range(len(resource.put_queue)):  # SimPy grants one request a call
        resource._trigger_put(None)


def _is_held(station: TracedStation, callers: list[Process]) -> bool:
    """Whether one of these processes has a server there, or works on what it took."""
    routes, visits = station.routes, station.tally.open
    if station.kind == "resource":
        place = routes.place_of(callers[0])
        return any(
            user.proc in callers
            or (user.proc and user.proc.triggered and visits.get(user) is place)
            for user in station.resource.users
        )
    lent = station.lent if isinstance(station, StoreStation) else {}
    carriers = [routes.carriers[each] for each in callers if each in routes.carriers]
    taken = [carrier.taken.get(station) for carrier in carriers if carrier.taken]
    return any(visit in visits or visit in lent for visit in taken)
