"""What happens within a station: queueing, service, pre-emption, shifts, failures."""

from __future__ import annotations

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import state, timers
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    insert_after,
    number_at,
    station_at,
    step_at,
    unlink,
)


@inlined
def tally(station: Record, now: float) -> None:
    """Add the time since the last change. Call it before each change."""
    span, station.since = now - station.since, now
    station.queue_area += span * station.waiting
    station.occupied_area += span * station.occupied
    if station.special:
        station.blocked_area += span * station.blocked
        station.overtime_area += span * max(station.occupied - station.on_shift, 0.0)
        if station.down:
            station.stalled_area += span * (station.occupied - station.blocked)
            station.down_area += span


@inlined
def has_room(station: Record) -> bool:
    """Whether a newcomer would find a server or a place to wait."""
    return station.waiting < station.room or station.occupied < station.working


@inlined
def admit(run: Record, who: int, where: int, waited: float) -> None:
    """Start to serve a customer, or queue them."""
    customer, station, now = customer_at(run, who), station_at(run, where), run.now
    tally(station, now)
    customer.station, customer.requested = where, now - waited
    customer.step = where * run.n_kinds + customer.kind
    customer.started = customer.ended = math.nan
    if station.special:
        station.tickets += -1 if station.lifo else 1
        customer.ticket = station.tickets
    if station.occupied < station.working:
        _serve(run, station, who, timers.take(run))
    else:
        head = station.line + customer.level
        _enqueue(run, who, head if station.lifo else customer_at(run, head).previous)
        if step_at(run, customer.step).patience != NONE:
            _start_patience(run, who)
    if station.special:
        dispatch(run, where)


@inlined
def vacate(run: Record, where: int, timer: int) -> None:
    """Free a server, and the timer that went with it, for the next in line."""
    station = station_at(run, where)
    tally(station, run.now)
    station.occupied -= 1.0
    if station.waiting > 0.0 and station.occupied < station.working:
        _serve(run, station, _next_in_line(run, station), timer)
    else:
        timers.drop(run, timer)
    if station.special:
        dispatch(run, where)


@inlined
def _serve(run: Record, station: Record, who: int, timer: int) -> None:
    customer, now = customer_at(run, who), run.now
    step, known = step_at(run, customer.step), customer.work >= 0.0
    due = now + (customer.work if known else step.next_work)
    timers.set_to(run, timer, due, plan.FINISH, customer.number, who)
    customer.doing, customer.timer, customer.due = state.SERVING, timer, due
    station.occupied += 1.0
    if math.isnan(customer.started):
        customer.started = now
        count_wait(run, customer, now)
    if station.special:
        insert_after(run, station.jobs, who)
    if known:
        customer.work = -1.0
    else:
        step.next_work, step.service_rng = state.draw(
            run, step.service, step.service_rng
        )


@inlined
def count_wait(run: Record, customer: Record, end: float) -> None:
    """Tally a wait that ends at ``end``, unless the customer came in the warm-up."""
    if customer.entered >= run.first_entry:
        step_at(run, customer.step).started += 1.0
        step_at(run, customer.step).wait += end - customer.requested


@inlined
def _enqueue(run: Record, who: int, after: int) -> None:
    customer = customer_at(run, who)
    station = station_at(run, customer.station)
    insert_after(run, after, who)
    customer.doing, customer.timer = state.QUEUED, 0
    station.waiting += 1.0
    station.levels |= 1 << np.int64(customer.level)


@inlined
def dequeue(run: Record, station: Record, who: int) -> None:
    """Take a customer out of the queue."""
    customer = customer_at(run, who)
    unlink(run, who)
    station.waiting -= 1.0
    emptied = np.int64(customer.next == customer.previous)
    station.levels ^= emptied << np.int64(customer.level)


@inlined
def _next_in_line(run: Record, station: Record) -> int:
    who = customer_at(run, station.line + trailing_zeros(station.levels)).next
    dequeue(run, station, who)
    if customer_at(run, who).timer:
        timers.drop(run, customer_at(run, who).timer)
    return who


@outlined
def _start_patience(run: Record, who: int) -> None:
    customer = customer_at(run, who)
    step = step_at(run, customer.step)
    time, step.patience_rng = state.draw(run, step.patience, step.patience_rng)
    customer.timer = timers.take(run)
    time += run.now
    timers.set_to(run, customer.timer, time, plan.RENEGE, customer.number, who)


@outlined
def dispatch(run: Record, where: int) -> None:
    """Start all who can start, and call in a blocked customer if there is room."""
    station = station_at(run, where)
    while station.waiting > 0.0 and run.status == state.RUNNING:
        if station.occupied < station.working:
            who = _next_in_line(run, station)
            _serve(run, station, who, timers.take(run))
        elif not (station.preemption and _preempt(run, station)):
            break
    anyone = customer_at(run, station.outside).next != station.outside
    if anyone and has_room(station) and not station.calling:
        station.calling = 1
        timers.set_to(run, timers.take(run), run.now, plan.UNBLOCK, where, where)


@inlined
def _preempt(run: Record, station: Record) -> bool:
    """Send the least urgent job back to the queue, if its head outranks it."""
    now = run.now
    victim, worst = station.jobs, (trailing_zeros(station.levels), 1 << 62)
    who = customer_at(run, station.jobs).next
    while who != station.jobs:
        rank = np.int64(customer_at(run, who).level), customer_at(run, who).ticket
        if rank > worst and customer_at(run, who).due > now:
            victim, worst = who, rank
        who = customer_at(run, who).next
    if victim == station.jobs or station.occupied > station.working:
        return False
    customer = customer_at(run, victim)
    if station.preemption == state.RESUME:
        customer.work = customer.due - now
    unlink(run, victim)
    timers.drop(run, customer.timer)
    station.occupied -= 1.0
    head = station.line + customer.level
    behind = customer_at(run, head).next
    while behind != head and customer_at(run, behind).ticket < customer.ticket:
        behind = customer_at(run, behind).next
    _enqueue(run, victim, customer_at(run, behind).previous)
    return True


@outlined
def change_station(run: Record, phase: int, where: int, timer: int) -> None:
    """Change shifts, fail or finish a repair, and set the timer for the next time."""
    station, now = station_at(run, where), run.now
    tally(station, now)
    if phase == plan.SHIFT:
        station.on_shift = number_at(run, station.shift + 1).value
        time = _next_shift(run, station)
    elif phase == plan.FAIL:
        time, station.repair_rng = state.draw(run, station.repair, station.repair_rng)
        _postpone_jobs(run, station, time)
        station.down, phase, time = 1, plan.REPAIR, now + time
    else:
        time, station.up_rng = state.draw(run, station.up, station.up_rng)
        station.down, phase, time = 0, plan.FAIL, now + time
    timers.set_to(run, timer, time, phase, where, where)
    station.working = 0.0 if station.down else station.on_shift
    dispatch(run, where)


@inlined
def _next_shift(run: Record, station: Record) -> float:
    station.shift += 2  # the table has a time and a value for each shift
    if station.shift == station.end_shift:
        if not station.period:
            return math.inf
        station.shift, station.cycle = station.first_shift, station.cycle + 1
    return station.cycle * station.period + number_at(run, station.shift).value


@inlined
def _postpone_jobs(run: Record, station: Record, delay: float) -> None:
    who = customer_at(run, station.jobs).next
    while who != station.jobs:
        job = customer_at(run, who)
        job.due += delay
        timers.set_to(run, job.timer, job.due, plan.FINISH, job.number, who)
        who = job.next
