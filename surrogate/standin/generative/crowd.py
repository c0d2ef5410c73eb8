"""The entities inside a part, kept so that no event costs time in proportion to them.

``inside`` has a slot for each entity, oldest first: when it entered, its ticket, and its
class as numbers. One who leaves makes a hole, and the holes are closed up when the slots
run out. A Fenwick tree in the column ``TREE`` finds the slot at a rank. The last row holds
the class of the next to enter.

The column ``IN_TURN`` has, in the last slots in use, the times of entry that would be left
if entities went in turn.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import inlined, outlined

IN_TURN, TREE, ENTERED, TICKET, CLASS = range(5)
# The first fields of ``state``: how many are inside, and the span of slots that they are in.
COUNT, OLDEST, END, FIELDS = range(4)


def with_room(state: Any, inside: Any, count: int) -> NDArray[np.float64]:
    """A table that holds ``count`` entities with half its slots to spare."""
    slots, used = 2 << max(count - 1, 1).bit_length(), int(state[END])
    larger = np.zeros((slots + 1, inside.shape[1]))
    larger[:used] = inside[:used]
    ends = np.arange(1, slots + 1)
    before = np.append(0, ~np.isnan(larger[:slots, ENTERED]) & (ends <= used)).cumsum()
    larger[:slots, TREE] = before[ends] - before[ends & (ends - 1)]
    return larger


@outlined
def enter(now: Any, ticket: Any, state: Any, inside: Any) -> Any:
    """Add the youngest entity, and return its slot."""
    if state[END] == len(inside) - 1:
        _close_up(state, inside)
    slot = int(state[END])
    inside[slot, IN_TURN] = inside[slot, ENTERED] = now
    inside[slot, TICKET] = ticket
    for j in range(CLASS, inside.shape[1]):
        inside[slot, j] = inside[-1, j]
    state[END] += 1
    _count(slot, 1.0, state, inside)
    return slot


@outlined
def leave(slot: Any, turn: Any, state: Any, inside: Any) -> None:
    """Take out the entity in a slot, and the time at the rank ``turn`` of those in turn."""
    front = first_in_turn(state)
    for i in range(front + turn, front, -1):
        inside[i, IN_TURN] = inside[i - 1, IN_TURN]
    inside[slot, ENTERED] = math.nan
    _count(slot, -1.0, state, inside)
    if state[COUNT] == 0:
        state[OLDEST] = state[END] = 0
    while state[COUNT] and math.isnan(inside[int(state[OLDEST]), ENTERED]):
        state[OLDEST] += 1


@inlined
def first_in_turn(state: Any) -> Any:
    """The slot at which the column ``IN_TURN`` begins."""
    return int(state[END] - state[COUNT])


@inlined
def slot_at(rank: Any, state: Any, inside: Any) -> Any:
    """The slot of the entity that so many others are older than."""
    if state[END] - state[OLDEST] == state[COUNT]:  # there is no hole
        return int(state[OLDEST]) + rank
    slot, span, left = 0, (len(inside) - 1) // 2, float(rank)
    while span:
        below = inside[slot + span - 1, TREE]
        slot, left = slot + span * (below <= left), left - below * (below <= left)
        span //= 2
    return slot


@inlined
def rank_of(slot: Any, inside: Any) -> Any:
    """How many entities are older than the one in a slot."""
    rank = 0.0
    while slot:
        rank, slot = rank + inside[slot - 1, TREE], slot & (slot - 1)
    return int(rank)


@inlined
def slot_of(ticket: Any, state: Any, inside: Any) -> Any:
    """The slot of an entity. Tickets rise with the time of entry."""
    return first_from(ticket, TICKET, int(state[OLDEST]), state, inside)


@inlined
def first_from(value: Any, column: Any, low: Any, state: Any, inside: Any) -> Any:
    """The first slot from ``low`` on in which a rising column reaches a value."""
    high = int(state[END])
    while low < high:
        middle = (low + high) // 2
        if inside[middle, column] < value:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _count(slot: Any, change: Any, state: Any, inside: Any) -> None:
    state[COUNT] += change
    while slot < len(inside) - 1:
        inside[slot, TREE] += change
        slot |= slot + 1


@inlined
def _close_up(state: Any, inside: Any) -> None:
    front, count = first_in_turn(state), 0
    for slot in range(int(state[OLDEST]), int(state[END])):
        if not math.isnan(inside[slot, ENTERED]):
            inside[count, IN_TURN] = inside[front + count, IN_TURN]
            for j in range(ENTERED, inside.shape[1]):
                inside[count, j] = inside[slot, j]
            count += 1
    for slot in range(len(inside) - 1):  # a node counts the slots from its own start
        inside[slot, TREE] = max(min(count, slot + 1) - (slot & (slot + 1)), 0)
    state[OLDEST], state[END] = 0, count
