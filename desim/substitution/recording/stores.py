"""Watching a part that lies between two stores.

Each inner store is a station, whose servers are the processes that take from it. A
server is busy with an item from getting it until it asks for the next one.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import simpy
from simpy.resources.resource import Release

from desim.substitution.effects.paths import ADMISSION, FIELD, SIGNAL
from desim.substitution.effects.reach import Roots
from desim.substitution.effects.rows import PLAIN
from desim.substitution.effects.servers import Servers
from desim.substitution.effects.signals import SUCCEED
from desim.substitution.effects.tracker import Note
from desim.substitution.part import Part
from desim.substitution.recording.attributes import ITEM, feature_traits
from desim.substitution.recording.itinerary import RELEASE, SEIZE
from desim.substitution.recording.queues import QueueWatcher
from desim.substitution.recording.visits import OpenPassage

ROOM = "room"  # a place in a bounded store, which an item holds like a server


class StoreWatcher(QueueWatcher):
    """An item is inside from its put into one store until its put into the other."""

    def __init__(self, part: Part, features: Callable[..., Any] | None) -> None:
        super().__init__(part)
        self.features, self.calls = features, 0
        self._enter: set[Any] = set()
        self._leave: set[Any] = set()
        self._lanes: set[Any] = set()  # the stores that items pass through
        self._takers: dict[Any, set[Any]] = collections.defaultdict(set)
        self._stored: dict[Any, collections.deque[OpenPassage]] = {}
        self._carried: dict[int, list[OpenPassage]] = {}  # by the item's id
        self._items: dict[OpenPassage, Any] = {}
        self._server: dict[OpenPassage, tuple[Any, Any]] = {}  # its process and store
        self._serving: dict[Any, OpenPassage] = {}
        self._lingering: dict[Any, tuple[OpenPassage, int]] = {}
        self._dropped: dict[OpenPassage, tuple[Any, float]] = {}
        self._gathers: set[Any] = set()  # stores whose items move on without a server
        self._variables: dict[Any, Servers] = collections.defaultdict(Servers)
        self._roots: dict[Any, Roots] = {}
        self._position: int | None = None  # of what a server writes after passing it on

    def located(self, env: Any, *stations: Any) -> None:
        enter, leave = require_stores(self.part, *stations)
        self._enter.add(enter)
        self._leave.add(leave)
        self._lanes.add(enter)
        for item in enter.items:
            visit = self._arrive(env, item)
            if enter.capacity < math.inf:
                self.servers[enter, ROOM] = enter.capacity
                visit.add(SEIZE, (enter, ROOM), 0)
                _note_admission(visit)
            self._wait(visit, enter, item)

    def _spawned(self, process: Any) -> None:
        super()._spawned(process)
        if process.env.now == self.starts[process.env]:
            self._variables[process.env].add(process)

    def acts_for(self, process: Any, visit: OpenPassage | None) -> OpenPassage | None:
        """A server that has passed an item on writes for it until it takes the next."""
        self._position = None
        if visit is None and process in self._lingering:
            visit, step = self._lingering[process]
            self._position = step + 1
        if visit and (self._position or self._serving.get(process) is visit):
            if process not in self._roots:
                self.log.searches.search.read(process._generator.gi_code)
                self._roots[process] = self._variables[process.env].roots(process)
            visit.tracker.serve_from(self._roots[process])
        return visit

    def position_of(self, visit: OpenPassage) -> int:
        return self._position or len(visit.steps)

    def servers_at(self, store: Any) -> float:
        is_lane = store in self._lanes
        return len(self._takers[store]) if is_lane else super().servers_at(store)

    def is_server(self, process: Any) -> bool:
        return any(process in self._takers[store] for store in self._lanes)

    def _arrive(self, env: Any, item: Any) -> OpenPassage:
        self.calls += 1
        visit = self.begin(env, {ITEM: item}, None)
        if self.features:
            visit.traits |= feature_traits(self.features(item))
        self._items[visit] = item
        return visit

    def _put(self, event: Any) -> None:
        store, process = event.resource, event.proc
        visit = self._claim(event) if isinstance(store, simpy.Store) else None
        if visit is None and store in self._enter:
            self._pass_on(self._arrive(event.env, event.item), event)
        elif visit is None and store in self._leave:
            if process in self.inside:
                self.obstruct("puts another object into {} than it was given", store)
        elif visit is None:
            super()._put(event)
        else:
            if self.inside.get(process) is visit:
                del self.inside[process]
            visit.catch_up()
            self._pass_on(visit, event)

    def _claim(self, event: Any) -> OpenPassage | None:
        """The entity that an item is, if it is in a server's hands."""
        carried = self._carried.get(id(_unwrapped(event.item)))
        if not carried:
            return None
        own = self.inside.get(event.proc)
        if own not in carried and not self.belongs(event.proc):
            return None  # the same object may stand for many items
        visit = own if own in carried else carried[0]
        carried.remove(visit)
        if visit in self._dropped:
            self._gathers.add(self._dropped.pop(visit)[0])
        return visit

    def _pass_on(self, visit: OpenPassage, event: Any) -> None:
        store = event.resource

        def placed(event: Any = None) -> None:
            if visit.waiting.pop(event, None):
                visit.add(SEIZE, (store, ROOM), 0)
                if len(visit.steps) == 1:
                    _note_admission(visit)
            self._let_go(visit)
            if store in self._leave:
                self.end(visit, "left")
            else:
                self._wait(visit, store, item)

        item = event.item
        if store.capacity < math.inf:
            self.servers[store, ROOM] = store.capacity
            visit.waiting[event] = (store, ROOM), 0
            event.callbacks.insert(0, placed)
        else:
            placed()

    def _wait(self, visit: OpenPassage, store: Any, item: Any) -> None:
        self._lanes.add(store)
        self.used.add(store)
        ranked = isinstance(store, simpy.PriorityStore)
        rank = self.rank(_priority(item), store) if ranked else 0
        visit.waiting[store] = store, rank
        self.crowd[visit.env, store] += 1
        key = store, id(_unwrapped(item))
        self._stored.setdefault(key, collections.deque()).append(visit)

    def _let_go(self, visit: OpenPassage) -> None:
        """Release what the item holds. How long each stays busy is filled in later."""
        held = [(k, at) for k, (who, at) in self.holders.items() if who is visit]
        if visit in self._server:
            held.append(self._server.pop(visit))
            del self._serving[held[-1][0]]
        for key, station in held:
            self.holders.pop(key, None)
            self.crowd[visit.env, station] -= 1
            self._lingering[key] = visit, len(visit.steps)
            visit.branch.release(station)
            visit.add(RELEASE, station, 0.0)

    def _end_lingering(self, key: Any) -> None:
        if key in self._lingering:
            visit, step = self._lingering.pop(key)
            visit.amounts[step] = visit.env.now - visit.times[step]

    def _get(self, event: Any) -> None:
        store, process = event.resource, event.proc
        if isinstance(event, Release):
            self._end_lingering(event.request)
        is_tool = process in self.inside and store not in self._lanes
        if is_tool or not isinstance(store, simpy.Store):
            return super()._get(event)
        self._takers[store].add(process)
        self._end_lingering(process)
        if visit := self._serving.get(process):  # it moves on, and keeps the item
            self.inside.pop(process, None)
            self._dropped[visit] = self._server[visit][1], event.env.now
            visit.catch_up()
            self._let_go(visit)
            self._lingering.pop(process)
        event.callbacks.insert(0, self._taken)

    def _taken(self, event: Any) -> None:
        store, key = event.resource, id(_unwrapped(event.value))
        if not (queue := self._stored.get((store, key))):
            return
        visit = queue.popleft()
        if not queue:
            del self._stored[store, key]
        visit.add(SEIZE, *visit.waiting.pop(store))
        if (store, ROOM) in self.servers:
            visit.add(RELEASE, (store, ROOM), 0.0)
        visit.branch.seize(store, len(self._takers[store]))
        self._carried.setdefault(key, []).append(visit)
        self._server[visit] = event.proc, store
        self._serving[event.proc] = self.inside[event.proc] = visit

    def finish(self) -> Any:
        for visit, (store, time) in self._dropped.items():
            helped = any(v is visit and p.is_alive for p, v in self.inside.items())
            if store not in self._gathers and not helped:
                visit.left, visit.outcome = max(time, visit.times[-1]), "lost"
        for (store, _), queue in self._stored.items():
            if not self._takers[store] and store not in self._enter:  # a scrap bin
                for visit in queue:
                    visit.left, visit.outcome = visit.times[-1], "lost"
        for store in self._lanes:
            if self._takers[store]:
                self.servers[store] = len(self._takers[store])
        servers = set().union(*(self._takers[store] for store in self._lanes))
        for store, takers in self._takers.items():
            if store not in self._lanes and takers:
                self.used_outside.add(store)
                if takers & servers:
                    self.obstruct("has a server that also takes from {}", store)
        return super().finish()


def require_stores(part: Part, enter: Any, leave: Any) -> tuple[Any, Any]:
    """The two ends of a part, if they are stores."""
    for name, store in ((part.enter, enter), (part.leave, leave)):
        if not isinstance(store, simpy.Store):
            raise TypeError(f"{name!r} is a {type(store).__name__}, not a Store")
    return enter, leave


def _note_admission(visit: OpenPassage) -> None:
    """The put into a bounded first store ends now."""
    key = FIELD, (SIGNAL, SUCCEED), 0, PLAIN, 0
    visit.notes.append(Note(len(visit.steps), (ADMISSION,), key, None))


def _priority(item: Any) -> Any:
    """What a PriorityStore sorts an item by."""
    if dataclasses.is_dataclass(item) and item.__dataclass_params__.order:  # type: ignore[union-attr]
        return [getattr(item, f.name) for f in dataclasses.fields(item) if f.compare]
    return getattr(item, "priority", item)


def _unwrapped(item: Any) -> Any:
    return item.item if isinstance(item, simpy.PriorityItem) else item
