"""Keeping the rest of a model tied to the stations whose work a stand-in does.

Other code may look at their queues, or queue there itself, as a break does.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import simpy

from desim.substitution.protocol import Coverage, RunningStations
from desim.substitution.recording.itinerary import Findings, rank_of
from desim.substitution.stations.lookup import match_name


@dataclasses.dataclass(frozen=True)
class Ties:
    """The stations of a part, by name.

    Attributes:
        stations: All whose work the stand-in does.
        followed: Whether it can say who is at each of them.
        polled: Those that any code looks at.
        competing: Those at which other processes queue too.
        sized: Those whose capacity is read from the model in each run.
        array_delays: Whether the model's delays would make the clock an array.
    """

    stations: tuple[str, ...] = ()
    followed: bool = False
    polled: tuple[str, ...] = ()
    competing: tuple[str, ...] = ()
    sized: tuple[str, ...] = ()
    array_delays: bool = False

    @classmethod
    def of(cls, coverage: Coverage, seen: Findings | None = None) -> Ties:
        """Those of a stand-in's records, and of what a pilot run has ``seen``."""
        own, seen = coverage.findings, seen or Findings()
        if coverage.replays:
            seen = dataclasses.replace(seen, exchanged=own.exchanged).for_replay()
        followed = coverage.follows_stations
        polled = tuple(sorted(own.polled | seen.polled)) if followed else ()
        return cls(
            tuple(dict.fromkeys([*coverage.stations, *sorted(seen.stations)])),
            followed,
            polled,
            tuple(sorted(own.competing)) if coverage.replays else (),
            (*coverage.stations, *polled) if followed and coverage.replays else polled,
            own.array_delays or seen.array_delays,
        )


class TiedStations:
    """The ties of one run. ``running`` gives an Environment's stand-in."""

    def __init__(
        self, ties: Ties, running: Callable[[Any], RunningStations], are_lanes: bool
    ) -> None:
        self.ties, self.running, self.are_lanes = ties, running, are_lanes
        self._polled: dict[Any, str] = {}
        self._competing: set[Any] = set()
        self._entered: set[Any] = set()
        self._sized: dict[Any, list[tuple[str, Any]]] = {}

    def named(self, env: Any, stations: Mapping[str, Any]) -> None:
        """Hear the names of an Environment's stations."""
        for name, station in _found(self.ties.polled, stations):
            if not isinstance(station, simpy.Container):
                self._polled[station] = name
        self._sized[env] = _found(self.ties.sized, stations)
        if env in self._entered:
            self.resize(self.running(env))
        for name, station in _found(self.ties.competing, stations):
            if station not in self._competing:
                self._competing.add(station)
                _Competitors(station, name, self.running(env))

    def resize(self, running: RunningStations) -> None:
        """Give a stand-in its Environment's capacities, as the first entity enters."""
        self._entered.add(running.env)
        for name, station in self._sized.pop(running.env, ()):
            if isinstance(station, simpy.Resource):
                running.resize(name, station.capacity)

    def answer(self, station: Any, attribute: str, value: Any) -> Any:
        """A list as long as the real one would be. It holds None for each entity."""
        if station not in self._polled:
            return value
        present = self.running(station._env).count_at(self._polled[station])
        if isinstance(station, simpy.Resource):
            busy = int(min(present, station.capacity))
            count = busy if attribute in ("count", "users") else present - busy
            return count if attribute == "count" else [None] * count
        if self.are_lanes and not station.items:  # each server waits for an item
            spare = len(station.get_queue) - present
            counts = {"items": max(-spare, 0), "get_queue": max(spare, 0)}
            return [None] * counts[attribute] if attribute in counts else value
        if attribute == "items":
            return value[present:]
        return (
            [None] * (present - len(station.items))
            if attribute == "get_queue"
            else value
        )


def _found(
    names: Collection[str], stations: Mapping[str, Any]
) -> list[tuple[str, Any]]:
    matched = ((name, match_name(name, stations)) for name in names)
    return [(name, stations[known]) for name, known in matched if known]


class _Competitors:
    """Sends the requests that still come to a resource through the stand-in's queue."""

    def __init__(self, resource: Any, name: str, running: RunningStations) -> None:
        self.resource, self.name, self.running = resource, name, running
        self._grant, self._take_back = resource._do_put, resource._do_get
        self._asked: set[Any] = set()
        self._granted: set[Any] = set()
        resource._do_put, resource._do_get = self._do_put, self._do_get
        for request in resource.users:
            running.seize(name, rank_of(getattr(request, "priority", 0)) or 0, None)
        resource._trigger_put(None)

    def _do_put(self, request: Any) -> bool:
        if request in self._granted:
            self._granted.remove(request)
            self._grant(request)
        elif request not in self._asked:
            self._asked.add(request)
            rank = rank_of(getattr(request, "priority", 0)) or 0
            self.running.seize(
                self.name, rank, functools.partial(self._served, request)
            )
        return True

    def _served(self, request: Any) -> None:
        self._asked.remove(request)
        if request in self.resource.put_queue:
            self._granted.add(request)
            self.resource._trigger_put(None)
        else:  # it has given up
            self.running.release(self.name)

    def _do_get(self, release: Any) -> Any:
        if release.request in self.resource.users:
            self.running.release(self.name)
        return self._take_back(release)
