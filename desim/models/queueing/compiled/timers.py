"""The event list: a tournament between timers, with the next event at its root.

Node 1 is the root, and the timers are the second half of the tree. Setting or
clearing one replays its matches up to the root. That takes no branch that depends on
the times, and wrongly guessed branches are most of what a heap costs.

A time is kept as its bits, which sort like the number. The order within an instant is
one integer: the phase, then the customer's or station's number, then the timer.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from desim.compiled.jit import inlined, outlined
from desim.models.queueing.compiled.state import (
    NO_TIMERS,
    Record,
    halt,
    match_at,
    owner_at,
)

TIMER_BITS, NUMBER_BITS = 24, 35
NEVER = int(np.float64(np.inf).view(np.int64))


@intrinsic
def _either(typing_context: Any, condition: Any, yes: Any, no: Any) -> Any:
    """``yes if condition else no``, which the compiler must not turn into a branch."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


@inlined
def _replay(run: Record, timer: int, time: Any, order: Any) -> None:
    node = run.n_owners + timer
    match_at(run, node).time, match_at(run, node).order = time, order
    while node > 1:
        rival = match_at(run, node ^ 1)
        loses = rival.time < time + np.int64(rival.order < order)
        time = _either(loses, rival.time, time)
        order = _either(loses, rival.order, order)
        node >>= 1
        match_at(run, node).time, match_at(run, node).order = time, order


@inlined
def clear_all(run: Record) -> None:
    """Empty the event list. The owner of a free timer is the next free one."""
    for node in range(run.n_tree):
        match_at(run, node).time, match_at(run, node).order = NEVER, 0
    for timer in range(run.n_owners):
        owner_at(run, timer).who = (timer + 1) % run.n_owners
    run.free_timer = 1


@inlined
def take(run: Record) -> int:
    """A timer that is not in use. Timer 0 stands for none."""
    timer = run.free_timer
    if timer == 0:
        halt(run, NO_TIMERS)
    else:
        run.free_timer = owner_at(run, timer).who
    return timer


@inlined
def set_to(
    run: Record, timer: int, time: float, phase: int, number: int, owner: int
) -> None:
    """Make a timer ring at ``time``, for the customer, station or source ``owner``."""
    order = (((np.int64(phase) << NUMBER_BITS) + number) << TIMER_BITS) + timer
    owner_at(run, timer).who = owner
    _replay(run, timer, np.float64(time).view(np.int64), order)


@inlined
def drop(run: Record, timer: int) -> None:
    """Stop a timer and free it."""
    owner_at(run, timer).who, run.free_timer = run.free_timer, timer
    _replay(run, timer, np.int64(NEVER), np.int64(0))


@outlined
def reset(
    run: Record, timer: int, time: float, phase: int, number: int, owner: int
) -> None:
    """As ``set_to``, for where a call costs less than compiling another copy."""
    set_to(run, timer, time, phase, number, owner)


@outlined
def start(run: Record, time: float, phase: int, number: int, owner: int) -> int:
    """Take a timer and set it."""
    timer = take(run)
    set_to(run, timer, time, phase, number, owner)
    return timer


@outlined
def stop(run: Record, timer: int) -> None:
    """As ``drop``, but called."""
    drop(run, timer)


@inlined
def next_time(run: Record) -> float:
    """When the next event is due."""
    return np.int64(match_at(run, 1).time).view(np.float64)


@inlined
def next_event(run: Record) -> tuple[int, int]:
    """The phase and the timer of the next event."""
    order = match_at(run, 1).order
    timer = order & ((1 << TIMER_BITS) - 1)
    return order >> (NUMBER_BITS + TIMER_BITS), timer
