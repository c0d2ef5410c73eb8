"""Starting jobs at a station that is ``extended``: batches, set-ups and holds."""

from __future__ import annotations

import math

from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import queues, state, tallies, timers
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    server_at,
    station_at,
    step_at,
)


@outlined
def start_jobs(run: Record, where: int, loading: bool) -> None:
    """Start all who can start. Batches wait for ``loading``, at the instant's end."""
    station = station_at(run, where)
    while station.waiting > 0.0 and station.occupied < station.working:
        who, due = queues.first_in_line(run, station), run.now
        if station.random_order:
            who = queues.any_in_line(run, station)
        if loading:
            who, due = _first_ready(run, station)
        if station.batches and not (loading and who):
            timers.reset(run, station.load_timer, due, plan.LOAD, where, where)
            return
        who, server = _match(run, station, who)
        _start_batch(run, station, who, server)


@outlined
def resume(run: Record, who: int) -> None:
    """Start a customer who had a server, and its set-up, before the run began."""
    customer = customer_at(run, who)
    station = station_at(run, customer.station)
    customer.next = customer.previous = station.line + customer.level
    _, customer.server = _match(run, station, who)
    _take(run, station, customer)
    customer.keeps_server = 1
    _begin(run, who, run.now + work(run, customer))


@outlined
def time_job(run: Record, who: int, due: float) -> None:
    """Put a service or a turnaround on its station's list, to end at ``due``."""
    job = customer_at(run, who)
    station = station_at(run, job.station)
    job.doing, job.due = state.SERVING, due + max(station.reopens - run.now, 0.0)
    job.timer = timers.start(run, job.due, ending(job), job.number, who)
    if station.special:
        state.insert_after(run, station.jobs, who)


@inlined
def ending(job: Record) -> int:
    """The phase of the event that ends a job."""
    return plan.READY if job.role == state.TURNAROUND else plan.FINISH


@outlined
def postpone(
    run: Record, station: Record, delay: float, server: int, after: float
) -> int:
    """Delay and count the jobs due after a time, of one server or with NONE of all."""
    who, count = customer_at(run, station.jobs).next, 0
    while who != station.jobs:
        job = customer_at(run, who)
        if job.due > after and (server == NONE or job.server == server):
            job.due += delay
            timers.reset(run, job.timer, job.due, ending(job), job.number, who)
            count += 1
        who = job.next
    return count


@inlined
def _start_batch(run: Record, station: Record, who: int, server: int) -> None:
    """Start a customer, and with them any others of their batch."""
    head = customer_at(run, who)
    if head.role == state.COPY:  # the customer of an AnyOf takes its place
        where, task, who = head.station, head.step, head.parent
        head = customer_at(run, who)
        head.station, head.step = where, task
    _call(run, who, server)
    step, last = step_at(run, head.step), who
    due = run.now + (work(run, head) + _take(run, station, head))
    _begin(run, who, due)
    for _ in range(step.batch_size - 1):
        other = _next_of_family(run, station, station.line, step.family)
        if not other:
            break
        _call(run, other, server)
        customer_at(run, other).work = -1.0
        _begin(run, other, due)
        if customer_at(run, other).number > customer_at(run, last).number:
            last = other
    customer_at(run, last).keeps_server = 1  # the last to finish frees it


@outlined
def _call(run: Record, who: int, server: int) -> None:
    customer = customer_at(run, who)
    queues.leave_queues(run, who)
    if customer.timer:
        timers.stop(run, customer.timer)
    customer.server, customer.keeps_server = server, 0


@outlined
def _begin(run: Record, who: int, due: float) -> None:
    customer_at(run, who).started = run.now
    tallies.count_wait(run, customer_at(run, who), run.now)
    time_job(run, who, due)


@outlined
def work(run: Record, customer: Record) -> float:
    """The time that a customer's present task takes."""
    step = step_at(run, customer.step)
    if step.service == NONE:
        return 0.0
    time, customer.work = customer.work, -1.0
    if time < 0.0:
        time = step.next_work
        step.next_work, step.service_rng = state.drawn(
            run, step.service, step.service_rng
        )
    return time


@outlined
def _take(run: Record, station: Record, customer: Record) -> float:
    """Occupy the customer's server, and return the time of the set-up that it needs."""
    station.occupied += 1.0
    if customer.server == NONE:
        return 0.0
    server, step = server_at(run, customer.server), step_at(run, customer.step)
    server.busy = 1
    if step.setup == NONE or step.setting == server.setting:
        return 0.0
    server.setting = step.setting
    time, step.setup_rng = state.drawn(run, step.setup, step.setup_rng)
    return time


@outlined
def _match(run: Record, station: Record, first: int) -> tuple[int, int]:
    """A job and a server that need no set-up; or the first, and the longest idle."""
    longest, since = NONE, math.inf
    on_shift = min(station.end_server - station.first_server, station.on_shift)
    for index in range(station.first_server, station.first_server + int(on_shift)):
        server = server_at(run, index)
        if server.busy or server.down:
            continue
        who = first
        while who >= run.first_customer:  # a record before those heads the queue
            step = step_at(run, customer_at(run, who).step)
            if step.setup == NONE or step.setting == server.setting:
                return who, index
            who = customer_at(run, who).next if station.saves_setups else 0
        if server.idle_since < since:
            longest, since = index, server.idle_since
    return first, longest


@inlined
def _first_ready(run: Record, station: Record) -> tuple[int, float]:
    """The first in line whose batch may start; or 0, and when a wait first runs out."""
    who, due = _behind(run, station, station.line), math.inf
    while who:
        step = step_at(run, customer_at(run, who).step)
        deadline = customer_at(run, who).requested + step.batch_wait
        other, count = station.line, 0
        while other and count < step.batch_least:
            other = _next_of_family(run, station, other, step.family)
            count += 1
        if other or run.now >= min(deadline, run.horizon):
            break
        who, due = _behind(run, station, who), min(due, deadline)
    return who, due


@outlined
def _next_of_family(run: Record, station: Record, who: int, family: int) -> int:
    who = _behind(run, station, who)
    while who:
        step = step_at(run, customer_at(run, who).step)
        if step.batch_size and step.family == family:
            break
        who = _behind(run, station, who)
    return who


@inlined
def _behind(run: Record, station: Record, who: int) -> int:
    """Who is next in a station's queue over all priorities, or 0 at its end."""
    who = customer_at(run, who).next
    while who < run.first_customer:  # the head of a list: go on with the next one
        if who + 1 == station.line + run.n_levels:
            return 0
        who = customer_at(run, who + 1).next
    return who
