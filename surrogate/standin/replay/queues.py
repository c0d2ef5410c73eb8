"""A stand-in's queues and timers, for compiled code.

The state is one array of records, because each further array costs time at every call
from Python. Row ``i`` holds slot ``i``, station ``i`` and cell ``i`` of the heap of
timers, and row 0 also holds the totals. An entity has a slot while it is inside.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import inlined, outlined

State = Any  # an array of ROW, whose fields compiled code reads as attributes

NONE = -1
UNLIMITED = 2**30  # servers

_TOTALS = ["stations", "used", "spare", "timers", "inside"]
_STATION = ["servers", "busy", "present", "first", "last", "timed"]
_SLOT = ["itinerary", "position", "heard", "next", "cell", "queue", "holds", "awaits"]
_TIMER = ["time", "began"]  # when a cell is due, and when a slot's timer was set
_ANCHORS = ["by_clock", "by_origin", "origin"]  # see priorities.py
ROW = np.dtype(
    [(name, np.int32) for name in [*_TOTALS, *_STATION, *_SLOT]]
    + [(name, np.float64) for name in ["soonest", "rank", "rest", *_TIMER, *_ANCHORS]]
    + [(name, np.int64) for name in ["ticket", "order", "owner"]],
    align=True,
)


def empty_state(servers: NDArray[Any], rows: int) -> State:
    """Idle stations, and room for ``rows`` slots."""
    state = np.zeros(rows, ROW)
    state["stations"][0], state["spare"][0] = len(servers), NONE
    state["servers"][: len(servers)] = np.minimum(servers, UNLIMITED)
    state["first"] = state["last"] = NONE
    return state


@inlined
def take_slot(s: State) -> int:
    slot = s[0].spare
    if slot == NONE:
        slot = s[0].used
        s[0].used += 1
    else:
        s[0].spare = s[slot].next
    me = s[slot]
    me.cell = me.queue = me.holds = NONE
    me.position = me.heard = me.awaits = 0
    return slot


@inlined
def free_slot(s: State, slot: int) -> None:
    s[slot].next, s[0].spare = s[0].spare, slot


@inlined
def _before(cell: Any, time: float, order: int) -> bool:
    return (cell.time < time) | ((cell.time == time) & (cell.order < order))


@inlined
def _fill(s: State, cell: int, time: float, order: int, slot: int) -> None:
    at = s[np.uint32(cell)]
    at.time, at.order, at.owner = time, order, slot
    s[np.uint32(slot)].cell = cell


@outlined
def _settle(s: State, cell: Any, time: float, order: int, slot: Any) -> None:
    """Put a timer in the heap, starting from an empty cell."""
    size = s[0].timers
    while cell > 0:
        above = s[np.uint32((cell - 1) >> 1)]
        if _before(above, time, order):
            break
        _fill(s, cell, above.time, above.order, above.owner)
        cell = (cell - 1) >> 1
    while 2 * cell + 1 < size:
        child = 2 * cell + 1
        left = s[np.uint32(child)]
        child += _before(s[np.uint32(min(child + 1, size - 1))], left.time, left.order)
        below = s[np.uint32(child)]
        if not _before(below, time, order):
            break
        _fill(s, cell, below.time, below.order, below.owner)
        cell = child
    _fill(s, cell, time, order, slot)


@inlined
def set_timer(s: State, slot: int, now: float, delay: float) -> None:
    """Set a slot's one timer, or move it. Equal times keep their order."""
    cell = np.int64(s[slot].cell)
    if cell == NONE:
        cell = np.int64(s[0].timers)
        s[0].timers += 1
    s[0].ticket += 1
    s[slot].began = now
    _settle(s, cell, now + delay, s[0].ticket, np.int64(slot))


@inlined
def clear_timer(s: State, slot: int) -> None:
    cell = np.int64(s[slot].cell)
    if cell != NONE:
        s[slot].cell = NONE
        s[0].timers -= 1
        if cell < s[0].timers:
            end = s[s[0].timers]
            _settle(s, cell, end.time, end.order, end.owner)


@inlined
def join(s: State, slot: int, station: int, rank: float) -> None:
    """Queue behind everyone whose rank is the same or lower."""
    at, me = s[station], s[slot]
    me.queue, me.rank = station, rank
    ahead, behind = at.last, NONE
    if ahead != NONE and s[ahead].rank > rank:
        ahead, behind = NONE, at.first
        while s[behind].rank <= rank:
            ahead, behind = behind, s[behind].next
    me.next = behind
    if ahead == NONE:
        at.first = slot
    else:
        s[ahead].next = slot
    if behind == NONE:
        at.last = slot


@inlined
def step_out(s: State, slot: int) -> None:
    """Leave the queue that the slot is in."""
    me = s[slot]
    at = s[me.queue]
    ahead, here = NONE, at.first
    while here != slot:
        ahead, here = here, s[here].next
    if ahead == NONE:
        at.first = me.next
    else:
        s[ahead].next = me.next
    if me.next == NONE:
        at.last = ahead
    me.queue = NONE


@outlined
def earliest_call(s: State) -> float:
    """A time before which no entity can need SimPy, whoever arrives meanwhile.

    An entity has ``rest`` of delays to go, after its timer or after a server comes
    free. No server comes free before the timer of the entity that holds it.
    """
    if s[0].timers == 0:
        return np.inf
    for station in range(s[0].stations):
        s[station].soonest, s[station].timed = np.inf, 0
    due = np.inf
    for cell in range(s[0].timers):
        time, me = s[cell].time, s[s[cell].owner]
        due = min(due, time + me.rest)
        if me.holds != NONE and me.queue == NONE:
            at = s[me.holds]
            at.soonest, at.timed = min(at.soonest, time), at.timed + 1
    for station in range(s[0].stations):
        at = s[station]
        free = at.soonest if at.timed == at.busy else s[0].time
        slot = at.first
        while slot != NONE and free < due:
            due = min(due, free + s[slot].rest)
            slot = s[slot].next
    return max(due, s[0].time)
