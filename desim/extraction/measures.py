"""A trace's statistics, computed from a network's log in one compiled call.

They are defined in ``desim.tracing.outputs`` and ``desim.tracing.records.waits``: of what had
happened by the end of the run, with the rest of each wait and stay projected.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import inlined, kernel
from desim.core.types import Array
from desim.models.queueing import logs
from desim.models.queueing.logs import ENTITY, KIND, LEFT, OUTCOME, REQUESTED, STARTED
from desim.models.queueing.results import BALKED, REJECTED

# The sums have a row for each station, and a last for whole entities; in each, one for
# each class; and these columns. DOWN and DOWN_QUEUE are areas, of downtime classes.
COUNT, TOTAL, BEGUN, BEGUN_WAIT, SERVED, HOLD, WAITING, RENEGED = range(8)
FINISHED, FINISHED_STAY, DOWN, DOWN_QUEUE = range(8, 12)
ARRIVED, UNFINISHED, END = BEGUN, WAITING, HOLD  # in the last row
WIDTH = DOWN_QUEUE + 1

# What is known of each entity, and of each station's queue, on the way.
FIRST, EXIT, LAST, NEXT_START, DONE = range(5)
MOVED, COVERED, TURN, REST, RESTS, TOP = range(6)


@kernel
def add_run(
    log: Array, warm_up: float, end: float, is_downtime: NDArray[np.bool_], sums: Array
) -> None:
    """Write one run's sums. An infinite ``end`` stands for the last departure."""
    last, count = 0.0, 0
    for row in range(len(log)):
        count = max(count, int(log[row, ENTITY]) + 1)
        if log[row, LEFT] > last:
            last = log[row, LEFT]
    sums[-1, 0, END] = end if end < np.inf else last
    entities, queues = np.empty((count, DONE + 1)), np.empty((len(sums), TOP + 1))
    for i in range(count):
        for column in range(DONE + 1):
            entities[i, column] = -1.0
    for i in range(len(queues)):
        for column in range(TOP + 1):
            queues[i, column] = -1.0 if column == TOP else 0.0
    _scan(
        log, warm_up, end, is_downtime, sums, entities, queues, np.empty((len(log), 3))
    )
    _add_visits(log, warm_up, end, is_downtime, sums, entities, queues)
    _add_stays(log, warm_up, end, sums, entities, queues)


@inlined
def _is_visit(log: Array, row: int, end: float) -> bool:
    is_lost = log[row, OUTCOME] == REJECTED or log[row, OUTCOME] == BALKED
    return bool(
        log[row, logs.STATION] >= 0 and log[row, REQUESTED] < end and not is_lost
    )


@inlined
def _left_queue(log: Array, row: int, end: float) -> float:
    """When a request started or gave up; ``end`` if it had not by then."""
    time = log[row, LEFT] if np.isnan(log[row, STARTED]) else log[row, STARTED]
    return float(time) if time < end else end


@inlined
def _scan(
    log: Array,
    warm_up: float,
    end: float,
    is_downtime: NDArray[np.bool_],
    sums: Array,
    entities: Array,
    queues: Array,
    spells: Array,
) -> None:
    """Find each entity's first and last visit, and how quickly each queue moved."""
    for row in range(len(log)):
        who, outcome = int(log[row, ENTITY]), log[row, OUTCOME]
        # An entity's last row decides: one who gives up may go on elsewhere.
        is_last = outcome != logs.MOVED and outcome != logs.PRESENT
        entities[who, DONE] = is_last and log[row, LEFT] < end
        if not _is_visit(log, row, end):
            continue
        at, kind = int(log[row, logs.STATION]), int(log[row, KIND])
        requested, began = log[row, REQUESTED], _left_queue(log, row, end)
        left = log[row, LEFT] if log[row, LEFT] < end else end
        if is_downtime[kind]:
            sums[at, kind, DOWN_QUEUE] += max(began - max(requested, warm_up), 0.0)
            sums[at, kind, DOWN] += max(left - max(began, warm_up), 0.0)
            continue
        latest = int(entities[who, LAST])
        if latest < 0 or requested < entities[who, FIRST]:
            entities[who, FIRST] = requested
        if (
            latest < 0
            or requested > log[latest, REQUESTED]
            or (requested == log[latest, REQUESTED] and log[latest, LEFT] == requested)
        ):
            entities[who, LAST] = row
        entities[who, EXIT] = max(entities[who, EXIT], left)
        if began > requested:
            queues[at, MOVED] += began < end
            _cover(queues, at, spells, row, requested, began)


@inlined
def _cover(
    queues: Array, at: int, spells: Array, row: int, low: float, high: float
) -> None:
    """Add a wait to a station's spells with a queue: a linked list, the latest first."""
    above, spell = -1, int(queues[at, TOP])
    while spell >= 0 and spells[spell, 0] > high:
        above, spell = spell, int(spells[spell, 2])
    while spell >= 0 and spells[spell, 1] >= low:
        low, high = min(low, spells[spell, 0]), max(high, spells[spell, 1])
        queues[at, COVERED] -= spells[spell, 1] - spells[spell, 0]
        spell = int(spells[spell, 2])
    spells[row, 0], spells[row, 1], spells[row, 2] = low, high, spell
    queues[at, COVERED] += high - low
    if above < 0:
        queues[at, TOP] = row
    else:
        spells[above, 2] = row


@inlined
def _add_visits(
    log: Array,
    warm_up: float,
    end: float,
    is_downtime: NDArray[np.bool_],
    sums: Array,
    entities: Array,
    queues: Array,
) -> None:
    for row in range(len(log)):
        who, kind = int(log[row, ENTITY]), int(log[row, KIND])
        if is_downtime[kind] or not _is_visit(log, row, end):
            continue
        at, requested = int(log[row, logs.STATION]), log[row, REQUESTED]
        began = _left_queue(log, row, end)
        is_waiting = began == end
        if is_waiting:  # the log has them in the order of their turns
            queues[at, TURN] += 1
            began += (
                queues[at, TURN] * queues[at, COVERED] / max(queues[at, MOVED], 1.0)
            )
        if entities[who, LAST] == row:
            entities[who, NEXT_START] = began
        if entities[who, DONE] > 0:
            queues[at, REST] += entities[who, EXIT] - began
            queues[at, RESTS] += 1
            if entities[who, FIRST] >= warm_up:
                sums[at, kind, FINISHED] += 1
                sums[at, kind, FINISHED_STAY] += (
                    entities[who, EXIT] - entities[who, FIRST]
                )
        if requested < warm_up:
            continue
        sums[at, kind, COUNT] += 1
        sums[at, kind, TOTAL] += began - requested
        if is_waiting:
            sums[at, kind, WAITING] += 1
        elif np.isnan(log[row, STARTED]):
            sums[at, kind, RENEGED] += 1
        else:
            sums[at, kind, BEGUN] += 1
            sums[at, kind, BEGUN_WAIT] += began - requested
            if log[row, LEFT] < end:
                sums[at, kind, SERVED] += 1
                sums[at, kind, HOLD] += log[row, logs.ENDED] - began


@inlined
def _add_stays(
    log: Array, warm_up: float, end: float, sums: Array, entities: Array, queues: Array
) -> None:
    for who in range(len(entities)):
        row, first = int(entities[who, LAST]), entities[who, FIRST]
        if row < 0:
            continue
        at, kind = int(log[row, logs.STATION]), int(log[row, KIND])
        is_done, leaves = entities[who, DONE] > 0, entities[who, EXIT]
        sums[-1, kind, ARRIVED] += 1
        if not is_done:
            sums[-1, kind, UNFINISHED] += 1
            rest = queues[at, REST] / max(queues[at, RESTS], 1.0)
            leaves = max(entities[who, NEXT_START] + rest, end)
        if first >= warm_up:
            sums[-1, kind, COUNT] += 1
            sums[-1, kind, TOTAL] += leaves - first
            sums[-1, kind, FINISHED] += is_done
            sums[-1, kind, FINISHED_STAY] += (leaves - first) * is_done


def leave_out_entities(sums: Array, kind: int) -> None:
    """In many runs' sums, let a class count at the stations alone."""
    sums[:, -1, kind, [COUNT, TOTAL, FINISHED, FINISHED_STAY, ARRIVED, UNFINISHED]] = 0


@np.errstate(invalid="ignore", divide="ignore")  # a mean over nobody is NaN
def named_sums(
    sums: Array, stations: list[str], classes: dict[int, str]
) -> dict[str, Array]:
    """The outputs of many runs' sums, with those of some ``classes`` by their numbers."""
    *each_station, whole = sums.sum(axis=2).transpose(1, 2, 0)
    any_finished = np.where(whole[ARRIVED] > whole[UNFINISHED], 1.0, np.nan)
    found = {
        "stay": any_finished * whole[TOTAL] / whole[COUNT],
        "stay_of_finished": whole[FINISHED_STAY] / whole[FINISHED],
        "arrivals": whole[ARRIVED],
        "unfinished": whole[UNFINISHED],
    }
    for name, own in zip(stations, each_station, strict=True):
        found |= {
            f"{name}.wait": own[TOTAL] / own[COUNT],
            f"{name}.wait_of_started": own[BEGUN_WAIT] / own[BEGUN],
            f"{name}.hold": own[HOLD] / own[SERVED],
            f"{name}.served": own[SERVED],
            f"{name}.waiting": own[WAITING],
            f"{name}.reneged": own[RENEGED],
            f"{name}.stay_of_finished": own[FINISHED_STAY] / own[FINISHED],
        }
    for number, kind in classes.items():
        *waits, stay = (sums[:, :, number, TOTAL] / sums[:, :, number, COUNT]).T
        found[f"{kind}.stay"] = any_finished * stay
        found |= {f"{n}.{kind}.wait": w for n, w in zip(stations, waits, strict=True)}
    return found
