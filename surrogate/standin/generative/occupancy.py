"""Who is inside a part, and what the networks see of that. Compiled.

Training and generation both go through these functions, so they see the same inputs.

``crowd`` keeps the table ``inside``. The time of a departure depends on its times in turn,
so that a slip in choosing who leaves cannot change the rate. ``state`` has the crowd's
fields, those below, and then the classes' sum.

Where many are in service at once, the classes are *pooled* for the same reason: the time
of a departure sees the mix of the latest arrivals, and not that of those who were chosen
to stay. The true mix shows how congested the part is, so a network would lean on it.

``scales`` has the raw time, the bottleneck's time, and then the clock's frequencies.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import inlined, outlined
from surrogate.standin.generative import crowd
from surrogate.standin.generative.crowd import (
    CLASS,
    COUNT,
    ENTERED,
    FIELDS,
    IN_TURN,
    OLDEST,
)

# A removal is an interrupt from outside. A tick comes when nothing else has for a while.
ARRIVAL, DEPARTURE, REMOVAL, TICK = range(4)
LAST, LAST_ARRIVAL, LAST_DEPARTURE, LAST_STAY, ENTRIES = range(FIELDS, FIELDS + 5)
# The model's time at the last event, and how far the process's own clock is ahead of it.
MODEL_TIME, AHEAD = range(FIELDS + 5, FIELDS + 7)
# Pooled classes have their mix in place of their sum.
POOLED, CLASSES = range(FIELDS + 7, FIELDS + 9)
RAW_TIME, BOTTLENECK, FREQUENCIES = range(3)

AGES = (0.35, 0.7, 1.0, 1.5, 2.5)  # in raw times; those who are older are counted
IS_TICK = 15  # the input that says so
EVENT_INPUTS = 16 + len(AGES)
SHARED_INPUTS, OWN_INPUTS = 4, 8  # of one who may leave; and one for each class column


def event_inputs(columns: int, frequencies: int) -> int:
    """How many inputs an event has, with so many columns of class and cycles of clock."""
    return EVENT_INPUTS + 3 * columns + 2 * frequencies


def empty(
    columns: int, count: int, pooled: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """``state`` and ``inside`` before the first arrival, with room for so many."""
    state = np.zeros(CLASSES + columns)
    state[LAST : LAST_DEPARTURE + 1], state[POOLED] = -math.inf, pooled
    return state, crowd.with_room(state, np.zeros((0, CLASS + columns)), count)


@inlined
def typical_stay(count: Any, scales: Any) -> Any:
    """The stay among ``count`` entities in the practical worst case of Hopp and Spearman."""
    return scales[RAW_TIME] + max(count - 1, 0) * scales[BOTTLENECK]


@inlined
def typical_gap(count: Any, scales: Any) -> Any:
    """The time between departures that goes with it, by Little's law."""
    return typical_stay(count, scales) / max(count, 1)


@inlined
def horizon(now: Any, state: Any, scales: Any) -> Any:
    """How far ahead the next departure is drawn. If none comes by then, a tick does.

    Arrivals cut short nearly every long gap on record. With ticks a long gap is a series
    of short ones, so it is right where no arrival comes, as under a cap on work.
    """
    return max(typical_gap(state[COUNT], scales), now - state[LAST])


@inlined
def _log(ratio: Any) -> Any:
    """A logarithm that stays finite at zero, and before the first event."""
    return math.log(min(ratio, 1e3) + 0.04)


@outlined
def update(
    now: Any, kind: Any, slot: Any, state: Any, inside: Any, scales: Any, out: Any
) -> None:
    """Write the inputs for an event, and let the entity in a slot go if it leaves.

    One who arrives has entered the crowd already.
    """
    columns = inside.shape[1] - CLASS
    sign = 1 if kind == ARRIVAL else 0 if kind == TICK else -1
    entered = turn_time = inside[slot, ENTERED]
    if sign < 0:
        turn = crowd.rank_of(slot, inside) if kind == REMOVAL else 0
        turn_time = inside[crowd.first_in_turn(state) + turn, IN_TURN]
        crowd.leave(slot, turn, state, inside)
    count, front = int(state[COUNT]), crowd.first_in_turn(state)
    state[ENTRIES] = state[ENTRIES] + sign * turn_time if count else 0.0
    gap, stay = typical_gap(count, scales), typical_stay(count, scales)
    out[0], out[1], out[IS_TICK] = kind == ARRIVAL, kind == REMOVAL, kind == TICK
    for j in range(3):
        out[2 + j] = _log((now - state[LAST + j]) / gap)
    if kind == ARRIVAL:
        state[LAST] = state[LAST_ARRIVAL] = now
    elif kind != TICK:
        state[LAST] = now
        if kind == DEPARTURE:
            state[LAST_DEPARTURE], state[LAST_STAY] = now, now - entered
    out[5], out[6] = math.log(1 + count), 1 / (1 + count)
    out[7] = scales[RAW_TIME] / stay
    for j, rank in enumerate((0, 1, 2, count // 2)):
        age = now - inside[front + rank, IN_TURN] if rank < count else 0.0
        out[8 + j] = _log(age / stay)
    out[12] = _log((now - inside[front, IN_TURN]) / scales[RAW_TIME] if count else 0.0)
    out[13] = _log(max(now - state[ENTRIES] / count, 0.0) / stay if count else 0.0)
    out[14] = _log(min(now - state[LAST_DEPARTURE], 30 * stay) / scales[RAW_TIME])
    for j, age in enumerate(AGES):
        since = now - age * scales[RAW_TIME]
        older = crowd.first_from(since, IN_TURN, front, state, inside) - front
        out[16 + j] = math.log(1 + older)
    oldest = now - inside[int(state[OLDEST]), ENTERED] if count else 0.0
    _describe_classes(sign, slot, oldest / (oldest + stay), state, inside, out)
    at = EVENT_INPUTS + 3 * columns
    for j in range(len(scales) - FREQUENCIES):
        angle = 2 * math.pi * scales[FREQUENCIES + j] * (now - state[AHEAD])
        out[at + 2 * j], out[at + 2 * j + 1] = math.sin(angle), math.cos(angle)


@inlined
def _describe_classes(
    sign: Any, slot: Any, age: Any, state: Any, inside: Any, out: Any
) -> None:
    """Write the event's class, and then in pairs the mix and the oldest's class by age."""
    columns, count = inside.shape[1] - CLASS, max(state[COUNT], 1.0)
    for j in range(columns):
        own, at = inside[slot, CLASS + j], EVENT_INPUTS + columns + 2 * j
        if state[POOLED]:
            weight = 2 * (sign > 0) / (count + 1)
            state[CLASSES + j] += weight * (own - state[CLASSES + j])
            out[EVENT_INPUTS + j] = (sign > 0) * own
            out[at], out[at + 1] = state[CLASSES + j], 0.0
        else:
            state[CLASSES + j] += sign * own
            out[EVENT_INPUTS + j] = abs(sign) * own
            out[at] = state[CLASSES + j] / count
            out[at + 1] = inside[int(state[OLDEST]), CLASS + j] * age


@inlined
def stratum_end(number: Any, start: Any, strata: Any, count: Any) -> Any:
    """Where a group of rows ends, if ``count`` entities are split into ``strata``.

    In a large crowd one member stands for each group. The oldest and the youngest have
    groups of their own, since most disciplines favour one of them.
    """
    if number >= strata - 2:
        return count - (strata - 1 - number)
    spread = int((count - strata) * ((number + 1) / (strata - 1)) ** 3)
    return max(start + 1, number + 1 + spread)


@inlined
def describe_departure(
    now: Any, state: Any, inside: Any, scales: Any, out: Any
) -> None:
    """Write the inputs that all who may leave now have in common."""
    count = state[COUNT]
    stay = typical_stay(count, scales)
    out[0], out[1] = 2 / count, 2 * scales[RAW_TIME] / stay
    out[2] = _log((now - state[LAST_DEPARTURE]) * count / stay) / 2
    out[3] = _log((now - inside[int(state[OLDEST]), ENTERED]) / stay)


@inlined
def describe_candidate(
    now: Any, row: Any, state: Any, inside: Any, scales: Any, out: Any
) -> None:
    """Write the inputs of one who may leave now. ``row`` is its rank by age."""
    count, raw = state[COUNT], scales[RAW_TIME]
    slot = crowd.slot_at(row, state, inside)
    stay, age = typical_stay(count, scales), now - inside[slot, ENTERED]
    behind = inside[slot, ENTERED] - inside[int(state[OLDEST]), ENTERED]
    apart = age - state[LAST_STAY] - min(now - state[LAST_DEPARTURE], 1e3 * stay)
    out[0], out[1] = _log(age / stay), 4 * age / (age + raw) - 2
    out[2], out[3] = 2 / (1 + row), 3 * row / count - 1
    out[4], out[5] = row == count - 1, 4 * behind / (behind + raw) - 1
    out[6] = 3 * apart / (abs(apart) + raw)  # from the entry of the last to leave
    out[7] = 3 * row / (row + 10) - 1
    for j in range(inside.shape[1] - CLASS):
        out[OWN_INPUTS + j] = inside[slot, CLASS + j]
