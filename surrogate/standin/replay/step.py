"""The compiled step of a stand-in: entities on their way through its queues.

The network gives an entity an itinerary, and the entity then competes for servers
with those already inside. SimPy is called only when something that it can observe may
happen: an entity leaves, or sets an attribute.

Most functions take the same arrays. ``steps`` has a row for each step of each shape of
itinerary, and ``amounts`` a number for each step of each itinerary, which is a recorded
entity; a row of ``itineraries`` says where it begins in both. ``scales`` holds the network's
outputs and ``clocks`` the time at each step, with a row for each slot.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import inlined, kernel, outlined
from desim.core.types import Array
from desim.substitution.recording.itinerary import (
    AWAIT,
    DELAY,
    LIMIT,
    QUIT,
    RELEASE,
    SEIZE,
)
from surrogate.standin.replay import queues as q
from surrogate.standin.replay.learning import forward as f

Table = NDArray[np.int32]

EXIT = 5
ROUNDING = 1e-13  # sums of the same delays differ by less than this share
# The columns of a table of steps. An entity that was recorded giving up and now gets a
# server, or the reverse, goes on like one of the itineraries in picks[OTHERS:][:CHOICES].
KIND, STATION, OUTPUT, CALLS, OTHERS, CHOICES = range(6)


@inlined
def _switch(s: q.State, slot: int, steps: Table, picks: Table, row: Any) -> None:
    """Go on like another itinerary, who met the other outcome at this step."""
    mixed = (s[0].ticket * 40503 + s[slot].itinerary * 2654435761) >> 7
    s[slot].itinerary = picks[steps[row, OTHERS] + mixed % steps[row, CHOICES]]


@outlined
def _plan(
    s: q.State,
    slot: int,
    steps: Table,
    itineraries: Table,
    amounts: Array,
    scales: Array,
) -> None:
    """Add up the delays that are certain to pass before SimPy is needed."""
    me, scale = s[slot], scales[slot if len(scales) > 1 else 0]
    row, at = (
        itineraries[me.itinerary, 0] + me.position,
        itineraries[me.itinerary, 1] + me.position,
    )
    rest, heard = 0.0, me.heard
    while steps[row, KIND] not in (EXIT, LIMIT) and (heard or not steps[row, CALLS]):
        if steps[row, KIND] == DELAY:
            rest += amounts[at] * scale[steps[row, OUTPUT]]
        row, at, heard = row + 1, at + 1, 0
    me.rest = rest


@inlined
def _release(
    s: q.State,
    station: int,
    now: float,
    steps: Table,
    itineraries: Table,
    picks: Table,
    amounts: Array,
    scales: Array,
    clocks: Array,
) -> None:
    """Free a server, and give it to the first in the queue."""
    at = s[station]
    at.present -= 1
    slot = at.first
    if slot == q.NONE:
        at.busy -= 1
        return
    me = s[slot]
    q.step_out(s, slot)
    row = itineraries[me.itinerary, 0] + me.position
    me.position += 1
    me.holds, delay = station, 0.0
    if steps[row, CHOICES]:
        if steps[row, KIND] == QUIT:
            _switch(s, slot, steps, picks, row)
        _plan(s, slot, steps, itineraries, amounts, scales)
    elif steps[row + 1, KIND] == DELAY and not steps[row + 1, CALLS]:
        # The usual case, which need not pass through the heap twice.
        if clocks.shape[1]:
            clocks[slot, me.position] = now
        delay = amounts[itineraries[me.itinerary, 1] + me.position]
        delay *= scales[slot if len(scales) > 1 else 0, steps[row + 1, OUTPUT]]
        me.position += 1
        me.rest -= delay
    q.set_timer(s, slot, now, delay)


@outlined
def _run(
    s: q.State,
    until: float,
    steps: Table,
    itineraries: Table,
    picks: Table,
    amounts: Array,
    scales: Array,
    clocks: Array,
) -> int:
    """Run up to ``until``, or to the first entity that needs SimPy; return its slot."""
    while s[0].timers > 0 and s[0].time <= until:
        now, slot = s[0].time, s[0].owner
        me, patience, own = s[slot], np.inf, slot if len(scales) > 1 else 0
        if (
            me.itinerary == q.NONE
        ):  # a server that stayed busy after its entity had gone
            q.clear_timer(s, slot)
            q.free_slot(s, slot)
            _release(
                s, me.holds, now, steps, itineraries, picks, amounts, scales, clocks
            )
            continue
        if me.queue != q.NONE:  # out of patience
            s[me.queue].present -= 1
            q.step_out(s, slot)
            row = itineraries[me.itinerary, 0] + me.position
            if steps[row, KIND] == SEIZE:
                _switch(s, slot, steps, picks, row)
            me.position += 1
            _plan(s, slot, steps, itineraries, amounts, scales)
        while True:
            row = np.uint32(itineraries[np.uint32(me.itinerary), 0] + me.position)
            kind, station = steps[row, KIND], steps[row, STATION]
            if clocks.shape[1]:
                clocks[slot, me.position] = now
            if kind == EXIT or (steps[row, CALLS] and not me.heard):
                return slot
            me.heard = 0
            amount = amounts[
                np.uint32(itineraries[np.uint32(me.itinerary), 1] + me.position)
            ]
            amount *= scales[np.uint32(own), np.uint32(steps[row, OUTPUT])]
            me.position += 1
            if kind == DELAY:
                me.rest -= amount
                q.set_timer(s, slot, now, amount)
                break
            if kind == LIMIT:
                patience, me.rest = amount, 0.0
            elif kind == AWAIT:
                if me.awaits:
                    q.clear_timer(s, slot)
                    break
            elif kind == RELEASE:
                if me.holds == station:
                    me.holds = q.NONE
                if amount > 0 and (s[0].spare != q.NONE or s[0].used < len(s) - 1):
                    ghost = q.take_slot(s)
                    s[ghost].itinerary, s[ghost].holds = q.NONE, station
                    s[ghost].rest = np.inf
                    q.set_timer(s, ghost, now, amount)
                else:
                    _release(
                        s,
                        station,
                        now,
                        steps,
                        itineraries,
                        picks,
                        amounts,
                        scales,
                        clocks,
                    )
            elif s[station].busy < s[station].servers:
                s[station].present += 1
                s[station].busy += 1
                me.holds = station
                if steps[row, CHOICES]:
                    if kind == QUIT:
                        _switch(s, slot, steps, picks, row)
                    _plan(s, slot, steps, itineraries, amounts, scales)
                    patience = np.inf
            else:
                s[station].present += 1
                me.position -= 1
                amount += s[station].by_clock * now + s[station].by_origin * me.origin
                q.join(s, slot, station, amount)
                if patience < np.inf:
                    q.set_timer(s, slot, now, patience)
                else:
                    q.clear_timer(s, slot)
                break
    return q.NONE


@kernel(allocates=False)
def enter(
    now: float,
    first: int,
    routes: int,
    chance: float,
    s: q.State,
    steps: Table,
    itineraries: Table,
    picks: Table,
    amounts: Array,
    scales: Array,
    clocks: Array,
    inputs: Array,
    hidden: Array,
    last: Array,
) -> Any:
    """Let in an entity that may take ``routes`` routes, from number ``first`` on.

    ``chance`` is uniform on [0, 1). The itineraries of route ``r`` are
    ``picks[picks[r]:picks[r + 1]]``, and its weight is output ``r`` of the network.
    With one row of ``scales`` the outputs are the same for all, and already there.
    Returns the entity's slot, and the earliest time at which it can need SimPy.
    """
    if len(scales) > 1:
        _run(s, now, steps, itineraries, picks, amounts, scales, clocks)
    slot, weights = q.take_slot(s), scales[0]
    if len(scales) > 1:
        for i in range(len(inputs)):
            source = int(inputs[i, f.SOURCE])
            if source >= 0:
                inputs[i, f.VALUE] = s[source].present
            elif source != f.GIVEN:
                inputs[i, f.VALUE] = now if source == f.CLOCK else s[0].inside
        weights = scales[slot]
        f.evaluate(inputs, hidden, last, weights)
    total = 0.0
    for route in range(first, first + routes):
        total += weights[route]
    chance, route = chance * total, first
    while route < first + routes - 1 and chance >= weights[route]:
        chance -= weights[route]
        route += 1
    pool = picks[route + 1] - picks[route]
    pick = picks[route] + int(min(chance / weights[route] * pool, pool - 1))
    s[slot].itinerary = picks[pick]
    s[0].inside += 1
    _plan(s, slot, steps, itineraries, amounts, scales)
    q.set_timer(s, slot, now, 0.0)
    return slot, now + s[slot].rest


@kernel(allocates=False)
def replan(
    slot: int,
    s: q.State,
    steps: Table,
    itineraries: Table,
    amounts: Array,
    scales: Array,
) -> float:
    """Add up the delays of an entity that has just entered, once its scales are changed."""
    _plan(s, slot, steps, itineraries, amounts, scales)
    return s[slot].rest


@kernel(allocates=False)
def admit(
    now: float,
    itinerary: int,
    s: q.State,
    steps: Table,
    itineraries: Table,
    picks: Table,
    amounts: Array,
    scales: Array,
    clocks: Array,
) -> int:
    """Catch up with SimPy, and start an entity on this itinerary unless it is ``NONE``.

    Returns its slot. It needs SimPy at once.
    """
    _run(s, now, steps, itineraries, picks, amounts, scales, clocks)
    if itinerary == q.NONE:
        return q.NONE
    slot = q.take_slot(s)
    for output in range(scales.shape[1] if len(scales) > 1 else 0):
        scales[slot, output] = 1.0
    s[slot].itinerary, s[slot].origin, s[slot].rest = itinerary, 0.0, 0.0
    s[0].inside += 1
    q.set_timer(s, slot, now, 0.0)
    return slot


@kernel(allocates=False)
def wake(
    now: float,
    s: q.State,
    steps: Table,
    itineraries: Table,
    picks: Table,
    amounts: Array,
    scales: Array,
    clocks: Array,
) -> Any:
    """Catch up with SimPy.

    Returns the slot of an entity that needs it now, or -1; that entity's itinerary; its
    position, or -1 if it has left; and the earliest time of the next such need.
    """
    until = now + ROUNDING * abs(now)
    slot = _run(s, until, steps, itineraries, picks, amounts, scales, clocks)
    itinerary = position = q.NONE
    if slot != q.NONE:
        me = s[slot]
        itinerary = me.itinerary
        if steps[itineraries[itinerary, 0] + me.position, KIND] == EXIT:
            q.clear_timer(s, slot)
            q.free_slot(s, slot)
            s[0].inside -= 1
        else:
            position, me.heard = me.position, 1
            _plan(s, slot, steps, itineraries, amounts, scales)
    return slot, itinerary, position, q.earliest_call(s)


@kernel(allocates=False)
def resume(now: float, slot: int, s: q.State) -> None:
    """End an entity's wait for SimPy. It may not have come to that step yet."""
    s[slot].awaits = 0
    if s[slot].cell == q.NONE:
        q.set_timer(s, slot, now, 0.0)


@kernel(allocates=False)
def remove(
    now: float,
    slot: int,
    s: q.State,
    steps: Table,
    itineraries: Table,
    picks: Table,
    amounts: Array,
    scales: Array,
    clocks: Array,
) -> float:
    """Take an entity out early and free its servers. Returns when SimPy is needed."""
    _run(s, now, steps, itineraries, picks, amounts, scales, clocks)
    me = s[slot]
    if me.queue != q.NONE:
        s[me.queue].present -= 1
        q.step_out(s, slot)
    q.clear_timer(s, slot)
    first = itineraries[me.itinerary, 0]
    for station in range(s[0].stations):
        held = 0
        for row in range(first, first + me.position):
            if steps[row, STATION] == station:
                held += (steps[row, KIND] == SEIZE) - (steps[row, KIND] == RELEASE)
        for _ in range(held):
            _release(
                s, station, now, steps, itineraries, picks, amounts, scales, clocks
            )
    s[0].inside -= 1
    q.free_slot(s, slot)
    return q.earliest_call(s)
