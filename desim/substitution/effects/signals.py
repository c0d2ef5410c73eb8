"""The signals that a part may send to the rest of the model."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import simpy

from desim.substitution.effects.paths import (
    SIGNAL,
    as_path,
    kind_of,
    path_text,
    target_of,
)
from desim.substitution.interception.diversion import unpacked
from desim.substitution.recording.itinerary import Passage

INTERRUPT, SUCCEED, PUT, GET = "interrupt", "succeed", "put", "get"
RENEW = "renew"  # trigger an event, and put a new one in its place
START = "start"  # call a generator function, with an Environment and its arguments
HAND_OVERS = (PUT, GET, START)  # these move things on, which may be left to chance


def send(how: str, receiver: Any, value: Any, sender: Any) -> simpy.Event | None:
    """Interrupt or start a process, trigger an event, or put or get at a station.

    Returns the event of a put or a get.
    """
    if how in (PUT, GET):
        with _acting_as(sender, receiver._env):
            takes_item = how == GET and isinstance(receiver, simpy.Store)
            return receiver.get() if takes_item else getattr(receiver, how)(value)
    if how == START:
        env, arguments = value
        positional, named = unpacked(receiver.__code__, arguments)
        with _acting_as(sender, env):
            env.process(receiver(*positional, **named))
    elif how == INTERRUPT:
        if receiver.is_alive:
            receiver.interrupt(value)
    elif not receiver.triggered:
        receiver.succeed(value)
    return None


@contextlib.contextmanager
def _acting_as(process: Any, env: Any) -> Iterator[None]:
    """A trace puts what happens down to the process that is active."""
    active, env._active_proc = env._active_proc, process
    try:
        yield
    finally:
        env._active_proc = active


def lost_signals(
    passages: Iterable[Passage], reproduced: Collection[tuple[Any, Any]]
) -> set[str]:
    """A phrase for each signal in some passages that a stand-in does not send."""
    slots = {write.slot[:2] for passage in passages for write in passage.writes}
    return {
        f"signals to {path_text(as_path(owner))!r} in a way that the stand-in has not "
        "learned"
        for owner, key in slots
        if kind_of(key) == SIGNAL and (owner, target_of(key)) not in reproduced
    }
