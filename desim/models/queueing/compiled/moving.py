"""Customers between stations: routing, joining, blocking, and leaving or being lost."""

from __future__ import annotations

import math

import numpy as np

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import logs, plan, results
from desim.models.queueing.compiled import serving, state, timers
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    kind_at,
    number_at,
    option_at,
    row_at,
    station_at,
    step_at,
)


@inlined
def choose(run: Record, option: int, rng: np.uint64) -> tuple[int, np.uint64]:
    """Draw one of the options that start at ``option``."""
    chance, rng = random.uniform(rng)
    # The first two steps take no branch, and few choices are longer.
    option += option_at(run, option).bound <= chance
    option += option_at(run, option).bound <= chance
    while option_at(run, option).bound <= chance:
        option += 1
    return option, rng


@outlined
def shortest(run: Record, option: Record, rng: np.uint64) -> tuple[int, np.uint64]:
    """The least crowded of an option's stations."""
    best, least, ties = option.target, (2, math.inf), 0.0
    for member in range(option.target, option.target + option.members):
        where = int(number_at(run, member).value)
        station = station_at(run, where)
        excess = station.waiting + station.occupied - station.working
        crowd = (0 if serving.has_room(station) else 1, excess)
        if crowd < least:
            best, least, ties = where, crowd, 1.0
        elif crowd == least:
            chance, rng = random.uniform(rng)
            ties += 1.0
            if chance * ties < 1.0:
                best = where
    return best, rng


@inlined
def finish(run: Record, who: int, timer: int) -> int:
    """End a service. Return the station that the customer joins at once, or NONE."""
    customer = customer_at(run, who)
    where = customer.station
    station, step = station_at(run, where), step_at(run, customer.step)
    step.served += 1.0
    customer.ended = run.now
    option = option_at(run, step.next_option)
    if option_at(run, step.route).bound < 1.0:
        step.next_option, step.route_rng = choose(run, step.route, step.route_rng)
    target = option.target
    if option.members:
        target, station.tie_rng = shortest(run, option, station.tie_rng)
    if station.special:
        state.unlink(run, who)
        if target != NONE and station_at(run, target).blocks:
            _hold(run, who, target, timer)
            return NONE
    if run.logging:
        log(run, who, run.now, logs.FINISHED if target == NONE else logs.MOVED)
    serving.vacate(run, where, timer)
    if target == NONE:
        kind_at(run, customer.kind).finished += 1.0
        count_sojourn(run, customer, run.now)
        _forget(run, who)
    elif timers.next_time(run) == run.now:  # let this instant's departures go first
        _defer(run, who, target, timers.take(run), plan.JOIN)
        return NONE
    return target


@inlined
def count_sojourn(run: Record, customer: Record, end: float) -> None:
    """Tally a sojourn that ends at ``end``, unless the customer came in the warm-up."""
    if customer.entered >= run.first_entry:
        kind_at(run, customer.kind).followed += 1.0
        kind_at(run, customer.kind).sojourn += end - customer.entered


@inlined
def join(run: Record, who: int, where: int) -> None:
    """Let a customer into a station, unless they balk or it is full."""
    step = step_at(run, where * run.n_kinds + customer_at(run, who).kind)
    if step.balking != NONE and _balks(run, where, step):
        _turn_away(run, who, where, results.BALKED)
    elif serving.has_room(station_at(run, where)):
        serving.admit(run, who, where, 0.0)
    else:
        _turn_away(run, who, where, results.REJECTED)


@outlined
def place(run: Record, who: int, where: int, waited: float) -> None:
    """Admit a customer without the tests for balking and for room."""
    serving.admit(run, who, where, waited)


@outlined
def _defer(run: Record, who: int, target: int, timer: int, phase: int) -> None:
    customer = customer_at(run, who)
    customer.doing, customer.target = state.MOVING, target
    timers.set_to(run, timer, run.now, phase, customer.number, who)


@outlined
def _hold(run: Record, who: int, target: int, timer: int) -> None:
    """Keep a customer on their server until the next station takes them."""
    station = station_at(run, customer_at(run, who).station)
    serving.tally(station, run.now)
    station.blocked += 1.0
    if target == customer_at(run, who).station:  # they keep their own place
        _let_go(run, who, timer)
        place(run, who, target, 0.0)
    else:
        _defer(run, who, target, timer, plan.PUSH)


@outlined
def _let_go(run: Record, who: int, timer: int) -> None:
    where, now = customer_at(run, who).station, run.now
    if run.logging:
        log(run, who, now, logs.MOVED)
    serving.tally(station_at(run, where), now)
    station_at(run, where).blocked -= 1.0
    station_at(run, where).occupied -= 1.0
    timers.drop(run, timer)
    serving.dispatch(run, where)


@inlined
def push(run: Record, who: int, timer: int) -> None:
    """Move a customer who still holds a server, or block them."""
    customer = customer_at(run, who)
    where = customer.target
    station = station_at(run, where)
    step = step_at(run, where * run.n_kinds + customer.kind)
    if step.balking != NONE and _balks(run, where, step):
        _let_go(run, who, timer)
        _turn_away(run, who, where, results.BALKED)
    elif serving.has_room(station):
        _let_go(run, who, timer)
        place(run, who, where, 0.0)
    else:
        timers.drop(run, timer)
        customer.doing = state.HOLDING
        state.insert_after(run, customer_at(run, station.outside).previous, who)


@inlined
def unblock(run: Record, where: int, timer: int) -> None:
    """Let in the customer who has been blocked the longest."""
    station = station_at(run, where)
    station.calling = 0
    if serving.has_room(station):
        who = customer_at(run, station.outside).next
        state.unlink(run, who)
        _let_go(run, who, timer)
        place(run, who, where, 0.0)
    else:
        timers.drop(run, timer)


@inlined
def renege(run: Record, who: int, timer: int) -> None:
    """Take a customer whose patience has run out from the queue."""
    where = customer_at(run, who).station
    station = station_at(run, where)
    serving.tally(station, run.now)
    serving.dequeue(run, station, who)
    timers.drop(run, timer)
    step_at(run, customer_at(run, who).step).reneged += 1.0
    _lose(run, who, results.RENEGED)
    if station.special:
        serving.dispatch(run, where)


@inlined
def _balks(run: Record, where: int, step: Record) -> bool:
    station = station_at(run, where)
    if station.occupied < station.working:
        return False
    chance, step.balking_rng = random.uniform(step.balking_rng)
    entry = min(step.balking + int(station.waiting), step.end_balking - 1)
    return chance < number_at(run, entry).value


@outlined
def _turn_away(run: Record, who: int, where: int, reason: int) -> None:
    customer = customer_at(run, who)
    customer.station, customer.requested = where, run.now
    customer.started = customer.ended = math.nan
    step = step_at(run, where * run.n_kinds + customer.kind)
    step.balked += reason == results.BALKED
    step.rejected += reason == results.REJECTED
    _lose(run, who, reason)


@inlined
def _lose(run: Record, who: int, reason: int) -> None:
    if run.logging:
        log(run, who, run.now, reason)
    _forget(run, who)


@inlined
def _forget(run: Record, who: int) -> None:
    customer = customer_at(run, who)
    customer.doing = state.FREE
    customer.next, run.free_customer = run.free_customer, who


@outlined
def log(run: Record, who: int, left: float, outcome: int) -> None:
    """Write the row of a visit."""
    if run.logged == run.n_log:
        state.halt(run, state.NO_LOG)
        return
    customer, row = customer_at(run, who), row_at(run, run.logged)
    run.logged += 1
    row.entity, row.kind, row.station = customer.number, customer.kind, customer.station
    row.entered, row.requested = customer.entered, customer.requested
    row.started, row.ended = customer.started, customer.ended
    row.left, row.outcome = left, outcome
