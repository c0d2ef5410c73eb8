"""Putting a stand-in between two stores."""

from __future__ import annotations

import math
from typing import Any

import simpy

from desim.substitution.effects.paths import ADMISSION
from desim.substitution.protocol import Features
from desim.substitution.recording.arrival_scaling import PUT_LISTENERS
from desim.substitution.recording.attributes import ITEM, feature_traits
from desim.substitution.recording.itinerary import room_in
from desim.substitution.stations.lookup import match_name


def connect(
    running: Any,
    enter: Any,
    leave: Any,
    common: dict[str, Any],
    features: Features,
    leave_name: str,
) -> None:
    """Send what is put into ``enter`` to the stand-in, and from there to ``leave``.

    ``common`` has the arguments that all the items share.
    """
    env, send = enter._env, running.send
    # An unbounded store takes an item at once, so its put needs no new event.
    done = simpy.Event(env)
    done._ok, done._value, done.callbacks = True, None, None  # type: ignore[assignment]
    blocks = enter.capacity < math.inf and running.admits
    deliver = leave.put
    if room := match_name(room_in(leave_name), getattr(running, "servers", ())):
        deliver = _BoundedExit(running, leave, room).deliver

    def put(item: Any) -> simpy.Event:
        arguments, event = {ITEM: item, **common}, done
        if features:
            arguments |= feature_traits(features(item))
        if blocks:
            event = arguments[ADMISSION] = simpy.Event(env)
        send(arguments, deliver)
        for listener in PUT_LISTENERS:
            listener(done, env)
        return event

    early, enter.items[:] = enter.items[:], []
    for item in early:
        put(item)
    enter.put = put


class _BoundedExit:
    """Each item in the last store holds a place in the stand-in, until it is taken."""

    def __init__(self, running: Any, store: Any, room: str) -> None:
        self.running, self.store, self.room = running, store, room
        self._held, self._take = 0, store._do_get
        store._do_get = self._do_get
        self._keep_count()

    def deliver(self, item: Any) -> None:
        self._held += 1
        self.store.put(item)
        self._keep_count()

    def _do_get(self, event: Any) -> Any:
        result = self._take(event)
        self._keep_count()
        return result

    def _keep_count(self) -> None:
        """Others may put items there too, or take them out by hand."""
        stored = len(self.store.items) + len(self.store.put_queue)
        for _ in range(self._held, stored):
            self.running.seize(self.room, 0, None)
        for _ in range(stored, self._held):
            self.running.release(self.room)
        self._held = stored
