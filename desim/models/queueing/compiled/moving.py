"""Customers between stations: finishing, joining, blocking, and being lost."""

from __future__ import annotations

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import logs, plan, results
from desim.models.queueing.compiled import (
    choosing,
    journeys,
    queues,
    serving,
    state,
    tallies,
    timers,
)
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    kind_at,
    number_at,
    option_at,
    station_at,
    step_at,
)


@inlined
def finish(run: Record, who: int, timer: int, simple: bool) -> int:
    """End a service. Return the task that the customer joins at once, or NONE."""
    customer = customer_at(run, who)
    where = customer.station
    station, step = station_at(run, where), step_at(run, customer.step)
    step.served += 1.0
    customer.ended = run.now
    option = option_at(run, choosing.next_option(run, step))
    task = option.target
    if option.members:
        task, station.tie_rng = choosing.shortest(run, option, station.tie_rng)
    if not simple and station.special:
        state.unlink(run, who)
        if _blocks(run, task):
            _hold(run, who, task, timer)
            return NONE
    if not simple and run.routed:
        return _go_on(run, who, task, timer)
    if run.logging:
        tallies.log(run, who, run.now, logs.FINISHED if task == NONE else logs.MOVED)
    serving.vacate(run, where, timer, simple)
    if task == NONE:
        kind_at(run, customer.kind).finished += 1.0
        tallies.count_sojourn(run, customer, run.now)
        run.present -= 1
        queues.forget(run, who)
    elif timers.next_time(run) == run.now:  # let this instant's departures go first
        journeys.defer(run, who, task, run.now, plan.JOIN)
        return NONE
    return task


@inlined
def join(run: Record, who: int, task: int, simple: bool) -> None:
    """Let a customer into a task's station, unless they balk or it is full."""
    step = step_at(run, task)
    if step.balking != NONE and _balks(run, step):
        _turn_away(run, who, task, results.BALKED)
    elif queues.has_room(station_at(run, step.station)):
        serving.admit(run, who, task, 0.0, simple)
    else:
        _turn_away(run, who, task, results.REJECTED)


@inlined
def push(run: Record, who: int) -> None:
    """Move a customer who still holds a server, or block them."""
    customer = customer_at(run, who)
    step = step_at(run, customer.target)
    station = station_at(run, step.station)
    if step.balking != NONE and _balks(run, step):
        _let_go(run, who)
        _turn_away(run, who, customer.target, results.BALKED)
    elif queues.has_room(station):
        _let_go(run, who)
        serving.place(run, who, customer.target, 0.0)
    else:
        customer.doing = state.HOLDING
        state.insert_after(run, customer_at(run, station.outside).previous, who)


@inlined
def unblock(run: Record, where: int) -> None:
    """Let in the customer who has been blocked the longest."""
    station = station_at(run, where)
    station.calling = 0
    if queues.has_room(station):
        who = customer_at(run, station.outside).next
        state.unlink(run, who)
        _let_go(run, who)
        serving.place(run, who, customer_at(run, who).target, 0.0)


@inlined
def renege(run: Record, who: int) -> None:
    """Take a customer whose patience has run out from the queue."""
    customer = customer_at(run, who)
    queues.leave_queues(run, who)
    step_at(run, customer.step).reneged += 1.0
    serving.dispatch(run, customer.station)
    _lose(run, who, results.RENEGED)


@outlined
def _go_on(run: Record, who: int, task: int, timer: int) -> int:
    timers.drop(run, timer)
    if step_at(run, customer_at(run, who).step).action == plan.SEIZE:
        journeys.keep_server(run, who)
    else:
        serving.release(run, who)
    return journeys.advance(run, who, task)


@inlined
def _blocks(run: Record, task: int) -> bool:
    if task == NONE or step_at(run, task).action > plan.SEIZE:
        return False
    return station_at(run, step_at(run, task).station).blocks != 0


@outlined
def _hold(run: Record, who: int, task: int, timer: int) -> None:
    """Keep a customer on their server until the next station takes them."""
    station = station_at(run, customer_at(run, who).station)
    tallies.tally(station, run.now)
    station.blocked += 1.0
    timers.stop(run, timer)
    if step_at(run, task).station == customer_at(run, who).station:  # their own place
        _let_go(run, who)
        serving.place(run, who, task, 0.0)
    else:
        journeys.defer(run, who, task, run.now, plan.PUSH)


@outlined
def _let_go(run: Record, who: int) -> None:
    station = station_at(run, customer_at(run, who).station)
    tallies.tally(station, run.now)
    station.blocked -= 1.0
    serving.release(run, who)


@inlined
def _balks(run: Record, step: Record) -> bool:
    station = station_at(run, step.station)
    if station.occupied < station.working:
        return False
    chance, step.balking_rng = random.uniform(step.balking_rng)
    entry = min(step.balking + int(station.waiting), step.end_balking - 1)
    return chance < number_at(run, entry).value


@outlined
def _turn_away(run: Record, who: int, task: int, reason: int) -> None:
    serving.register(run, who, task, 0.0)
    step_at(run, task).balked += reason == results.BALKED
    step_at(run, task).rejected += reason == results.REJECTED
    _lose(run, who, reason)


@outlined
def _lose(run: Record, who: int, reason: int) -> None:
    """Send a customer who is not served to the step's ``otherwise``, or else away."""
    if run.logging:
        tallies.log(run, who, run.now, reason)
    step, task = step_at(run, customer_at(run, who).step), NONE
    if step.otherwise != NONE:
        option, step.balking_rng = choosing.choose(
            run, step.otherwise, step.balking_rng
        )
        task = choosing.target(run, step, option)
    if task == NONE:
        journeys.depart(run, who, reason)
    else:
        step.diverted += 1.0
        customer_at(run, who).work = -1.0
        journeys.defer(run, who, task, run.now, plan.GO_ON)
