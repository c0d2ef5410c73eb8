"""Sources, and the customers that they make."""

from __future__ import annotations

import math

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import moving, state, timers
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    kind_at,
    number_at,
    option_at,
    source_at,
)


@inlined
def new_customer(run: Record, kind: int, entered: float) -> int:
    """A record for a newcomer, or 0 if none is left."""
    who = run.free_customer
    if who:
        run.free_customer = customer_at(run, who).next
    elif run.next_customer < run.n_customers:
        who, run.next_customer = run.next_customer, run.next_customer + 1
    else:
        state.halt(run, state.NO_CUSTOMERS)
        return who
    customer = customer_at(run, who)
    customer.number, run.next_number = run.next_number, run.next_number + 1
    customer.kind, customer.level = kind, kind_at(run, kind).level
    customer.entered, customer.work = entered, -1.0
    return who


@inlined
def arrive(run: Record, index: int, timer: int) -> tuple[int, int]:
    """Make a source's next customer. Return them and the station that they join."""
    source, now = source_at(run, index), run.now
    steady = source.timing == state.STEADY
    time = now + source.next_gap if steady else next_arrival(run, source)
    timers.set_to(run, timer, time, plan.ARRIVE, index, index)
    if steady:
        source.next_gap, source.gap_rng = state.draw(run, source.gap, source.gap_rng)
    kind = option_at(run, source.next_option).target
    if option_at(run, source.mix).bound < 1.0:
        source.next_option, source.kind_rng = moving.choose(
            run, source.mix, source.kind_rng
        )
    who = new_customer(run, kind, now)
    if who == 0:
        return who, NONE
    kind_at(run, kind).arrived += 1.0
    option = option_at(run, source.route)
    target = option.target
    if option.members:
        target, source.tie_rng = moving.shortest(run, option, source.tie_rng)
    return who, target


@outlined
def next_arrival(run: Record, source: Record) -> float:
    """When a source sends its next customer, who may be of the same batch."""
    time = run.now
    if source.sent >= source.limit:
        return math.inf
    while source.in_batch < 1.0 and time < run.horizon:
        time = _next_batch(run, source, time)
        source.in_batch = 1.0
        if source.batch != NONE:
            size, source.batch_rng = state.draw(run, source.batch, source.batch_rng)
            source.in_batch = size
    source.in_batch -= 1.0
    source.sent += 1.0
    return time


@inlined
def _next_batch(run: Record, source: Record, time: float) -> float:
    if source.gap != NONE:
        gap, source.gap_rng = state.draw(run, source.gap, source.gap_rng)
        return time + gap
    if source.timing == state.RATES:
        return _by_rates(run, source, time)
    if source.position == source.end:
        return math.inf
    source.position += 1
    return number_at(run, source.position - 1).value


@inlined
def _by_rates(run: Record, source: Record, time: float) -> float:
    """As ``poisson_times``. The table has a time and a rate for each piece."""
    needed, source.gap_rng = random.exponential(source.gap_rng)
    while time < run.horizon:
        rate, following = number_at(run, source.position + 1).value, source.position + 2
        if following < source.end:
            end = source.cycle * source.period + number_at(run, following).value
        else:
            end = (source.cycle + 1) * source.period if source.period else math.inf
        if rate > 0.0:
            if time + needed / rate < end:
                return time + needed / rate
            needed = max(needed - rate * (end - time), 0.0)
        time, source.position = end, following
        if following == source.end:
            source.position, source.cycle = source.first, source.cycle + 1
    return math.inf
