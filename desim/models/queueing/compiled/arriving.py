"""Sources, and the customers that they make."""

from __future__ import annotations

import math

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import choosing, journeys, queues, state, timers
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
def new_customer(run: Record, kind: int, entered: float, simple: bool) -> int:
    """A record for a newcomer. The run halts if there is none, or no room for one."""
    if run.present == run.most_present:
        state.halt(run, state.TOO_MANY)
    run.present += 1
    who = queues.new_record(run, state.WHOLE, simple)
    customer = customer_at(run, who)
    customer.number = customer.entity = run.next_number
    run.next_number += 1
    if not simple:  # branches have numbers too
        customer.entity, run.next_entity = run.next_entity, run.next_entity + 1
        customer.requested = entered
    customer.kind, customer.entered = kind, entered
    return who


@inlined
def arrive(run: Record, index: int, timer: int, simple: bool) -> tuple[int, int]:
    """Make a source's next customer. Return them and the task that they join."""
    source, now = source_at(run, index), run.now
    if source.timing == state.STEADY:
        timers.set_to(run, timer, now + source.next_gap, plan.ARRIVE, index, index)
        source.next_gap, source.gap_rng = state.draw(run, source.gap, source.gap_rng)
    elif source.timing != state.RETURNS:
        timers.reset(run, timer, next_arrival(run, source), plan.ARRIVE, index, index)
    else:
        timers.stop(run, timer)
        if run.stage != state.MEASURING:
            return 0, NONE
    kind = option_at(run, source.next_option).target
    option = option_at(run, source.route + source.next_option - source.mix)
    if option_at(run, source.mix).bound < 1.0:
        source.next_option, source.kind_rng = choosing.choose(
            run, source.mix, source.kind_rng
        )
    who = new_customer(run, kind, now, simple)
    if run.status != state.RUNNING:
        return who, NONE
    kind_at(run, kind).arrived += 1.0
    task = option.target
    if option.members:
        task, source.tie_rng = choosing.shortest(run, option, source.tie_rng)
    if simple or not run.routed:
        return who, task
    customer_at(run, who).source = index
    return who, journeys.advance(run, who, task)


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
            size, source.batch_rng = state.drawn(run, source.batch, source.batch_rng)
            source.in_batch = size
    source.in_batch -= 1.0
    source.sent += 1.0
    return time if time < source.until else math.inf


@inlined
def _next_batch(run: Record, source: Record, time: float) -> float:
    if source.first_gap != NONE and not source.begun:
        source.begun = 1
        time, source.gap_rng = state.drawn(run, source.first_gap, source.gap_rng)
        return time
    if source.timing <= state.GAPS:
        gap, source.gap_rng = state.drawn(run, source.gap, source.gap_rng)
        return time + gap
    if source.timing == state.RATES:
        return _by_rates(run, source, time)
    if source.position == source.end:
        return math.inf
    source.position += 1
    return number_at(run, source.position - 1).value


@inlined
def _by_rates(run: Record, source: Record, time: float) -> float:
    """As ``poisson_times``, or with a distribution of gaps as ``Gaps`` with rates.

    The table has a time and a rate for each piece.
    """
    if source.gap == NONE:
        needed, source.gap_rng = random.exponential(source.gap_rng)
    else:
        needed, source.gap_rng = state.drawn(run, source.gap, source.gap_rng)
    while time < run.horizon:
        rate, following = number_at(run, source.position + 1).value, source.position + 2
        if following < source.end:
            end = source.cycle * source.period + number_at(run, following).value
        else:
            end = (source.cycle + 1) * source.period if source.period else math.inf
        if rate > 0.0 and time < end:
            if time + needed / rate < end or source.gap != NONE:
                return time + needed / rate
            needed = max(needed - rate * (end - time), 0.0)
        time, source.position = max(time, end), following
        if following == source.end:
            source.position, source.cycle = source.first, source.cycle + 1
    return math.inf
