"""What happens within a station: service, pre-emption, shifts and breakdowns."""

from __future__ import annotations

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from desim.compiled.jit import inlined, outlined
from desim.models.queueing import logs, plan
from desim.models.queueing.compiled import (
    outages,
    queues,
    servers,
    state,
    tallies,
    timers,
)
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    number_at,
    server_at,
    station_at,
    step_at,
)


@inlined
def register(run: Record, who: int, task: int, waited: float) -> None:
    """Begin a visit."""
    customer, step = customer_at(run, who), step_at(run, task)
    customer.station, customer.step, customer.level = step.station, task, step.level
    customer.requested = run.now - waited
    customer.started = customer.ended = math.nan


@inlined
def admit(run: Record, who: int, task: int, waited: float, simple: bool) -> None:
    """Start to serve a customer, or queue them."""
    customer, where = customer_at(run, who), step_at(run, task).station
    station = station_at(run, where)
    special = not simple and station.special != 0
    tallies.tally_as(station, run.now, special)
    register(run, who, task, waited)
    if special:
        station.tickets += -1 if station.lifo else 1
        customer.ticket = station.tickets
    if station.occupied < station.working and not (special and station.extended):
        _serve(run, station, who, timers.take(run), special)
    else:
        head = station.line + customer.level
        queues.enqueue(
            run, who, head if station.lifo else customer_at(run, head).previous
        )
        if step_at(run, task).patience != NONE:
            queues.start_patience(run, who)
    if special:
        dispatch(run, where)


@outlined
def place(run: Record, who: int, task: int, waited: float) -> None:
    """As ``admit``, but called."""
    admit(run, who, task, waited, False)


@inlined
def vacate(run: Record, where: int, timer: int, simple: bool) -> None:
    """In a plain network, free a server, and its timer, for the next in line."""
    station = station_at(run, where)
    special = not simple and station.special != 0
    tallies.tally_as(station, run.now, special)
    station.occupied -= 1.0
    if station.waiting > 0.0 and station.occupied < station.working:
        _serve(run, station, _next_in_line(run, station, special), timer, special)
    else:
        timers.drop(run, timer)
    if special:
        dispatch(run, where)


@outlined
def release(run: Record, who: int) -> None:
    """End a visit. Free its server, after any turnaround, unless a batch still has it."""
    customer = customer_at(run, who)
    station = station_at(run, customer.station)
    if run.logging:
        tallies.log(run, who, run.now, logs.MOVED)
    if station.extended and not customer.keeps_server:
        return
    if station.turnaround == NONE:
        free_server(run, customer)
        return
    job = queues.copy(run, who, state.TURNAROUND)
    if job:
        rng = station.turnaround_rng
        time, station.turnaround_rng = state.drawn(run, station.turnaround, rng)
        servers.time_job(run, job, run.now + time)


@outlined
def free_server(run: Record, job: Record) -> None:
    """Let a job's server take the next in line, or a repair that waited for it."""
    station = station_at(run, job.station)
    tallies.tally(station, run.now)
    station.occupied -= 1.0
    if station.extended and job.server != NONE:
        server = server_at(run, job.server)
        server.busy, server.idle_since = 0, run.now
        if server.overdue:
            outages.review(run, job.server)
    dispatch(run, job.station)


@outlined
def dispatch(run: Record, where: int) -> None:
    """Start all who can start, and call in a blocked customer if there is room."""
    station = station_at(run, where)
    if station.extended:
        servers.start_jobs(run, where, False)
    while station.waiting > 0.0 and not station.extended:
        if station.occupied < station.working:
            who = _next_in_line(run, station, True)
            _serve(run, station, who, timers.take(run), station.special != 0)
        elif not (station.preemption and _preempt(run, station)):
            break
    call_in(run, where)


@inlined
def call_in(run: Record, where: int) -> None:
    """If a station has room for a customer whom it blocks, let them in shortly."""
    station = station_at(run, where)
    anyone = customer_at(run, station.outside).next != station.outside
    if anyone and queues.has_room(station) and not station.calling:
        station.calling = 1
        timers.start(run, run.now, plan.UNBLOCK, where, where)


@outlined
def change_station(run: Record, phase: int, where: int) -> None:
    """Change shifts, fail or finish a repair, and set a timer for the next time."""
    station, now = station_at(run, where), run.now
    tallies.tally(station, now)
    if phase == plan.SHIFT:
        station.on_shift = number_at(run, station.shift + 1).value
        time = _next_shift(run, station)
        if station.pauses and station.on_shift == 0.0:
            station.reopens = time
            servers.postpone(run, station, time - now, NONE, now)
    elif phase == plan.FAIL:
        time, station.repair_rng = state.drawn(run, station.repair, station.repair_rng)
        servers.postpone(run, station, time, NONE, -1.0)
        station.down, phase, time = 1, plan.REPAIR, now + time
    else:
        time, station.up_rng = state.drawn(run, station.up, station.up_rng)
        station.down, phase, time = 0, plan.FAIL, now + time
    timers.start(run, time, phase, where, where)
    outages.count_working(run, station)
    dispatch(run, where)


@inlined
def _serve(run: Record, station: Record, who: int, timer: int, special: bool) -> None:
    customer, now = customer_at(run, who), run.now
    step, known = step_at(run, customer.step), customer.work >= 0.0
    due = now + (customer.work if known else step.next_work)
    timers.set_to(run, timer, due, plan.FINISH, customer.number, who)
    customer.doing, customer.timer, customer.due = state.SERVING, timer, due
    station.occupied += 1.0
    if math.isnan(customer.started):
        customer.started = now
        tallies.count_wait(run, customer, now)
    if special:
        state.insert_after(run, station.jobs, who)
    if known:
        customer.work = -1.0
    else:
        step.next_work, step.service_rng = state.draw(
            run, step.service, step.service_rng
        )


@inlined
def _next_in_line(run: Record, station: Record, special: bool) -> int:
    who = queues.first_in_line(run, station)
    if special and station.random_order:
        who = queues.any_in_line(run, station)
    queues.dequeue(run, station, who)
    if customer_at(run, who).timer:
        timers.stop(run, customer_at(run, who).timer)
    return who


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
    state.unlink(run, victim)
    timers.stop(run, customer.timer)
    station.occupied -= 1.0
    head = station.line + customer.level
    behind = customer_at(run, head).next
    while behind != head and customer_at(run, behind).ticket < customer.ticket:
        behind = customer_at(run, behind).next
    queues.enqueue(run, victim, customer_at(run, behind).previous)
    return True


@inlined
def _next_shift(run: Record, station: Record) -> float:
    station.shift += 2  # the table has a time and a value for each shift
    if station.shift == station.end_shift:
        if not station.period:
            return math.inf
        station.shift, station.cycle = station.first_shift, station.cycle + 1
    return station.cycle * station.period + number_at(run, station.shift).value
