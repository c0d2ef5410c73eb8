"""What a customer does between stations: releases, delays, branches, and leaving."""

from __future__ import annotations

import math

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import logs, plan
from desim.models.queueing.compiled import (
    choosing,
    queues,
    servers,
    serving,
    state,
    tallies,
    timers,
)
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    integer_at,
    kind_at,
    source_at,
    station_at,
    step_at,
)

AFTER = -2  # as a target: whichever task follows the customer's present one
MOST_IDLE = 1000.0  # unlimited servers weigh as so many


@outlined
def advance(run: Record, who: int, task: int) -> int:
    """Do the tasks that take no time. Return one that is joined at once, or NONE."""
    customer = customer_at(run, who)
    customer.station, customer.doing = NONE, state.MOVING
    while run.status == state.RUNNING:
        if task == AFTER:
            task = choosing.after(run, step_at(run, customer.step))
        if task == NONE:
            _end(run, who)
            break
        step = step_at(run, task)
        if step.action <= plan.SEIZE and timers.next_time(run) > run.now:
            return task
        if step.action <= plan.ANY:  # let this instant's departures go first
            defer(run, who, task, run.now, plan.JOIN)
            break
        customer.step, task = task, AFTER
        if step.action == plan.RELEASE:
            _release(run, who, step)
        elif step.action == plan.FORK:
            _fork(run, who, step)
            if customer.pending:
                break
        elif step.service != NONE:
            defer(run, who, AFTER, run.now + servers.work(run, customer), plan.GO_ON)
            break
    return NONE


@outlined
def defer(run: Record, who: int, task: int, time: float, phase: int) -> None:
    """Let a customer go on to a task in an event of its own."""
    customer = customer_at(run, who)
    customer.doing, customer.target = state.MOVING, task
    timers.start(run, time, phase, customer.number, who)


@inlined
def keep_server(run: Record, who: int) -> None:
    """Leave a record on the server that a customer has seized."""
    holder = queues.copy(run, who, state.HOLDER)
    if holder:
        customer = customer_at(run, who)
        customer_at(run, holder).held, customer.held = customer.held, holder


@outlined
def seek(run: Record, who: int, task: int, waited: float) -> int:
    """The task to join. For an AnyOf with no idle server: queue for all, and NONE."""
    step, chosen, total = step_at(run, task), NONE, 0.0
    if step.action != plan.ANY:
        return task
    for place in range(step.members, step.end_members):
        station = station_at(run, step_at(run, integer_at(run, place)).station)
        idle = min(station.working - station.occupied, MOST_IDLE)
        if idle > 0.0 and not (step.in_order and total > 0.0):
            chance, step.tie_rng = random.uniform(step.tie_rng)
            total += idle
            chosen = integer_at(run, place) if chance * total < idle else chosen
    if chosen == NONE:
        customer = customer_at(run, who)
        serving.register(run, who, task, waited)
        customer.doing, customer.timer = state.QUEUED, 0
        for place in range(step.members, step.end_members):
            copy = queues.copy(run, who, state.COPY)
            if copy:
                customer_at(run, copy).parent = who
                customer_at(run, copy).sibling, customer.sibling = (
                    customer.sibling,
                    copy,
                )
                serving.place(run, copy, integer_at(run, place), waited)
        if step.patience != NONE:
            queues.start_patience(run, who)
    return chosen


@outlined
def depart(run: Record, who: int, outcome: int) -> None:
    """Free all that a customer holds, and count them out of the network."""
    customer, now = customer_at(run, who), run.now
    while customer.held:
        _let_go(run, who)
    kind = kind_at(run, customer.kind)
    kind.inside += now - max(customer.entered, run.warm_up)
    if outcome == logs.FINISHED:
        kind.finished += 1.0
        tallies.count_sojourn(run, customer, now)
    if run.logging and run.routed:
        customer.station = NONE
        tallies.log(run, who, now, outcome)
    source = customer.source
    if source != NONE and source_at(run, source).timing == state.RETURNS:
        send_away(run, source)
    run.present -= 1
    queues.forget(run, who)


@outlined
def send_away(run: Record, index: int) -> None:
    """Set the time at which a member of a population arrives next."""
    source = source_at(run, index)
    away, source.gap_rng = state.drawn(run, source.gap, source.gap_rng)
    timers.start(run, run.now + away, plan.ARRIVE, index, index)


@inlined
def _fork(run: Record, who: int, step: Record) -> None:
    for place in range(step.members, step.end_members):
        option, step.setup_rng = choosing.choose(
            run, integer_at(run, place), step.setup_rng
        )
        task = choosing.target(run, step, option)
        if task != NONE:
            defer(run, new_branch(run, who), task, run.now, plan.GO_ON)


@outlined
def new_branch(run: Record, who: int) -> int:
    """A branch that a customer waits for, or 0 if no record is left."""
    branch = queues.copy(run, who, state.BRANCH)
    customer_at(run, branch).parent = who
    customer_at(run, branch).requested = -math.inf
    customer_at(run, who).pending += 1
    return branch


@inlined
def _end(run: Record, who: int) -> None:
    """Leave the network; or end a branch, and hand what it holds to its parent."""
    customer = customer_at(run, who)
    if customer.role == state.WHOLE:
        depart(run, who, logs.FINISHED)
        return
    parent, last = customer_at(run, customer.parent), who
    while customer_at(run, last).held:
        last = customer_at(run, last).held
    customer_at(run, last).held = parent.held
    parent.held, parent.pending = customer.held, parent.pending - 1
    if not parent.pending:
        defer(run, customer.parent, AFTER, run.now, plan.GO_ON)
    queues.forget(run, who)


@inlined
def _release(run: Record, who: int, step: Record) -> None:
    """Free the server that was seized last, by this branch or by those above it."""
    while who:
        before = who
        while customer_at(run, before).held:
            holder = customer_at(run, before).held
            for place in range(step.members, step.end_members):
                if customer_at(run, holder).station == integer_at(run, place):
                    _let_go(run, before)
                    return
            before = holder
        who = customer_at(run, who).parent


@outlined
def _let_go(run: Record, before: int) -> None:
    """Free the held server that follows the record ``before`` in its list."""
    holder = customer_at(run, before).held
    customer_at(run, before).held = customer_at(run, holder).held
    customer_at(run, holder).ended = run.now
    serving.release(run, holder)
    queues.forget(run, holder)
