"""Exchanges: puts and gets at a store or a container that stays in the swapped model.

A replay makes the real put or get, and its entity waits for that. So the rest of the
model still feeds the station, drains it, and competes for it. A store of staff that only
the part uses is instead one of the replay's own queues.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterator
from typing import Any

import simpy
from simpy.events import Condition
from simpy.resources.base import Put
from simpy.resources.store import FilterStoreGet, StoreGet

from desim.substitution.effects.log import EffectLog
from desim.substitution.effects.paths import SIGNAL, TAKEN, Path, kind_of
from desim.substitution.effects.signals import GET, PUT
from desim.substitution.effects.tracker import Note
from desim.substitution.recording.attributes import OPAQUE, traits_of
from desim.substitution.recording.itinerary import AWAIT, Passage
from desim.substitution.recording.support import SupportProcesses
from desim.substitution.recording.visits import OpenPassage


class Exchanges:
    """The puts and gets of one run.

    Attributes:
        kept: The stores from which an entity took an item that it did not put back.
        waited_at: The containers at which an entity had to wait.
    """

    def __init__(self, log: EffectLog) -> None:
        self.log, self.kept, self.waited_at = log, set[Any](), set[Any]()
        self._may_block: set[Any] = set()  # events that are no step of a queue
        self._stations: set[Any] = set()
        self._unrepeatable: set[Any] = set()
        self._made: dict[Path, Any] = {}  # by the code that is running: the events
        self._open: set[Any] = set()  # events that their entities went on without

    def is_one(self, event: Any) -> bool:
        """Whether an event is a put or a get of an entity that is inside."""
        visit, kinds = self.log.current, (simpy.Store, simpy.Container)
        is_inside = visit is not None and visit.outcome == "inside"
        return is_inside and isinstance(event.resource, kinds)

    def made(self, event: Any, puts_back: bool = False) -> Path | None:
        """Note such an event. Returns the entity's path to its station, if it has one."""
        station = event.resource
        amount = vars(event).get("item", vars(event).get("amount"))
        path = self.log.signal(PUT if isinstance(event, Put) else GET, station, amount)
        self._stations.add(station)
        if path is None or isinstance(event, FilterStoreGet):
            self._unrepeatable.add(station)
        if path:
            self._made[path] = event
        if not event.triggered or isinstance(event, StoreGet):
            self._open.add(event)
        if isinstance(event, Put):
            if station.capacity < math.inf and not (puts_back and event.triggered):
                self._may_block.add(event)
        elif not isinstance(event, StoreGet):
            self._may_block.add(event)
        return path

    def sort(self, visit: OpenPassage, notes: Collection[Note]) -> None:
        """Mark the notes that a stand-in needs only if their station is exchanged with."""
        for note in notes:
            if note.path in self._made and kind_of(note.key) == SIGNAL:
                note.station = self._made[note.path].resource
                if note.value is OPAQUE:
                    self._unrepeatable.add(note.station)
            elif note.path[0] == TAKEN:
                note.station = visit.taken_from

    def suspended(self, target: Any) -> None:
        """An entity waits. A replay can wait only for a put or get that it has just made."""
        if not (self._made or self._open):
            return
        latest, self._made = [*self._made.values()], {}
        if target in latest:
            self._open.discard(target)
        unawaited = (e for e in latest if isinstance(e, StoreGet) and e is not target)
        late = (event for event in _events_in(target) if event in self._open)
        self._unrepeatable.update(event.resource for event in [*unawaited, *late])

    def woken(self, visit: OpenPassage, event: Any, shared: Collection[Any]) -> None:
        """Note the end of a wait, and follow what an entity does with an item it got."""
        if event in self._may_block and not visit.waiting:
            self._may_block.remove(event)
            visit.add(AWAIT, None, 0.0)
        elif isinstance(event, StoreGet):
            store, item = event.resource, event.value
            if store in shared or not visit.tracker.path_to(item):
                visit.tracker.take(item)
                visit.taken_from = store
                visit.taken_traits[store] = traits_of({TAKEN: item})

    def stations(
        self,
        used: set[Any],
        shared: set[Any],
        outside: SupportProcesses,
        wakers: set[Any],
    ) -> set[Any]:
        """Those of the part's stations at which a replay makes the real puts and gets.

        One that is used by ``wakers``, who wake the part's entities, is a home-made queue.
        """
        return {
            station
            for station in used & (self._stations - self._unrepeatable)
            if isinstance(station, simpy.Container) or station in shared | self.kept
            if not wakers & outside.users_of(station)
        }


def _events_in(target: Any) -> Iterator[Any]:
    yield target
    for event in target._events if isinstance(target, Condition) else ():
        yield from _events_in(event)


def with_exchanges(passage: Passage, stations: Collection[str]) -> Passage:
    """A passage as a replay follows it, where some stations stay in the model."""
    own = [each for name, each in passage.exchanges.items() if name in stations]
    if not own:
        return passage
    writes = [*passage.writes, *(write for each in own for write in each.writes)]
    readings = {
        position: {name: seen for name, seen in found.items() if name not in stations}
        for position, found in (passage.readings or {}).items()
    }
    return dataclasses.replace(
        passage,
        shape=tuple(
            (AWAIT, "") if step[1] in stations else step for step in passage.shape
        ),
        traits=passage.traits | {k: v for each in own for k, v in each.traits.items()},
        writes=tuple(sorted(writes, key=lambda write: write.position)),
        readings=readings,
    )
