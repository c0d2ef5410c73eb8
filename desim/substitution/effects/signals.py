"""The signals that a part may send to the rest of the model as its last act."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from desim.substitution.effects.paths import (
    SIGNAL,
    as_path,
    kind_of,
    path_text,
    target_of,
)
from desim.substitution.intercept import unpacked
from desim.substitution.recording.itinerary import Passage

INTERRUPT, SUCCEED, PUT = "interrupt", "succeed", "put"
RENEW = "renew"  # trigger an event, and put a new one in its place
START = "start"  # call a generator function, with an Environment and its arguments
HAND_OVERS = (
    PUT,
    START,
)  # these send an entity on its way, which may be left to chance


def send(how: str, receiver: Any, value: Any, sender: Any) -> None:
    """Interrupt or start a process, trigger an event, or put something in a store."""
    if how == PUT:
        receiver.put(value)
    elif how == START:
        env, arguments = value
        positional, named = unpacked(receiver.__code__, arguments)
        # A trace takes a new process to come from the one that is active.
        active, env._active_proc = env._active_proc, sender
        env.process(receiver(*positional, **named))
        env._active_proc = active
    elif how == INTERRUPT:
        if receiver.is_alive:
            receiver.interrupt(value)
    elif not receiver.triggered:
        receiver.succeed(value)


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
