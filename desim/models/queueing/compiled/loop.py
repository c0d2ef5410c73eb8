"""The kernel: start a replication, and take its events in order until all have left."""

from __future__ import annotations

from typing import Any

import numpy as np

from desim.compiled import random
from desim.compiled.jit import inlined, kernel, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import (
    arriving,
    moving,
    reporting,
    serving,
    state,
    timers,
)
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    kind_at,
    number_at,
    owner_at,
    placed_at,
    source_at,
    station_at,
    step_at,
)

EVENTS_A_CALL = 1 << 23  # Python sees an interrupt only between calls


@kernel(allocates=False)
def simulate(runs: Any, keys: Any, stations: Any, steps: Any, kinds: Any) -> None:
    """Run replications until all are done, or ``run.status`` gives a reason to stop.

    All the state is in the arrays, so a further call carries on.
    """
    run = runs[0]
    run.status, run.events_left = state.RUNNING, EVENTS_A_CALL
    while run.replication < len(keys):
        if run.stage == state.NOT_BEGUN:
            _begin(run, keys[run.replication])
        _take_events(run)
        if run.status != state.RUNNING or run.events_left <= 0:
            return
        if run.stage == state.MEASURING:
            reporting.at_horizon(run, stations, steps, kinds)
            _stop_arrivals(run)
            if _may_be_deadlocked(run):
                run.status = state.CHECK
                return
        if _go_on_emptying(run):
            continue
        reporting.at_end(run, steps, kinds)
        if run.status != state.RUNNING:
            return
        run.replication, run.stage = run.replication + 1, state.NOT_BEGUN
        if run.logging:
            run.status = state.READ
            return
    run.status = state.DONE


@inlined
def _take_events(run: Record) -> None:
    while run.events_left > 0 and timers.next_time(run) < run.stop:
        run.now, run.events_left = timers.next_time(run), run.events_left - 1
        phase, timer = timers.next_event(run)
        who = owner_at(run, timer).who
        if phase == plan.FINISH:
            target = moving.finish(run, who, timer)
        elif phase == plan.ARRIVE:
            who, target = arriving.arrive(run, who, timer)
        else:
            target = _other_event(run, phase, who, timer)
        if target != NONE:
            moving.join(run, who, target)


@outlined
def _other_event(run: Record, phase: int, owner: int, timer: int) -> int:
    if phase == plan.JOIN:
        timers.drop(run, timer)
        return customer_at(run, owner).target
    if phase == plan.PUSH:
        moving.push(run, owner, timer)
    elif phase == plan.UNBLOCK:
        moving.unblock(run, owner, timer)
    elif phase == plan.RENEGE:
        moving.renege(run, owner, timer)
    elif phase == plan.WARM_UP:
        timers.drop(run, timer)
        _start_measuring(run)
    else:
        serving.change_station(run, phase, owner, timer)
    return NONE


@inlined
def _begin(run: Record, key: np.uint64) -> None:
    run.now, run.stop, run.stage = 0.0, run.horizon, state.MEASURING
    run.next_number = run.logged = run.free_customer = 0
    run.next_customer = run.first_customer
    for head in range(run.first_customer):
        customer_at(run, head).next = customer_at(run, head).previous = head
    timers.clear_all(run)
    _start_measuring(run)
    _start_steps(run, key)
    for where in range(run.n_stations):
        _start_station(run, where, key)
    for index in range(run.n_sources):
        _start_source(run, index, key)
    if run.warm_up:
        timers.set_to(run, timers.take(run), run.warm_up, plan.WARM_UP, 0, 0)
    for index in range(run.n_placed):
        one = placed_at(run, index)
        who = arriving.new_customer(run, one.kind, 0.0 - one.age)
        if run.status == state.RUNNING:
            customer_at(run, who).work = one.work
            kind_at(run, one.kind).at_start += 1.0
            moving.place(run, who, one.station, one.waited)


@inlined
def _streams(key: np.uint64, name: np.uint64) -> Any:
    own = random.stream(key, name)
    first, second = random.stream(own, 0), random.stream(own, 1)
    return first, second, random.stream(own, 2), random.stream(own, 3)


@inlined
def _start_steps(run: Record, key: np.uint64) -> None:
    for index in range(run.n_steps):
        s = step_at(run, index)
        s.service_rng, s.route_rng, s.patience_rng, s.balking_rng = _streams(
            key, s.name
        )
        s.next_option, s.route_rng = moving.choose(run, s.route, s.route_rng)
        if s.service != NONE:
            s.next_work, s.service_rng = state.draw(run, s.service, s.service_rng)


@inlined
def _start_station(run: Record, where: int, key: np.uint64) -> None:
    s = station_at(run, where)
    s.up_rng, s.repair_rng, s.tie_rng, _ = _streams(key, s.name)
    s.waiting = s.occupied = s.blocked = 0.0
    s.tickets = s.levels = s.cycle = s.down = s.calling = 0
    s.shift = s.first_shift
    s.working = s.on_shift = number_at(run, s.shift + 1).value
    if s.end_shift - s.first_shift > 2:
        serving.change_station(run, plan.SHIFT, where, timers.take(run))
    if s.up != NONE:
        serving.change_station(run, plan.REPAIR, where, timers.take(run))


@inlined
def _start_source(run: Record, index: int, key: np.uint64) -> None:
    s = source_at(run, index)
    s.gap_rng, s.batch_rng, s.kind_rng, s.tie_rng = _streams(key, s.name)
    s.in_batch, s.sent, s.cycle, s.position = 0.0, 0.0, 0, s.first
    time = arriving.next_arrival(run, s)
    s.timer = timers.take(run)
    timers.set_to(run, s.timer, time, plan.ARRIVE, index, index)
    s.next_option, s.kind_rng = moving.choose(run, s.mix, s.kind_rng)
    if s.timing == state.STEADY:
        s.next_gap, s.gap_rng = state.draw(run, s.gap, s.gap_rng)


@outlined
def _start_measuring(run: Record) -> None:
    for index in range(run.n_stations):
        s = station_at(run, index)
        s.since = run.now
        s.queue_area = s.occupied_area = s.blocked_area = 0.0
        s.stalled_area = s.overtime_area = s.down_area = 0.0
    for index in range(run.n_steps):
        s = step_at(run, index)
        s.wait = s.started = s.served = s.rejected = s.balked = s.reneged = 0.0
    for index in range(run.n_kinds):
        s = kind_at(run, index)
        s.at_start = s.arrived = s.finished = s.sojourn = s.followed = 0.0
    for who in range(run.first_customer, run.next_customer):
        if customer_at(run, who).doing != state.FREE:
            kind_at(run, customer_at(run, who).kind).at_start += 1.0


@outlined
def _stop_arrivals(run: Record) -> None:
    run.stage = state.EMPTYING
    for index in range(run.n_sources):
        timers.drop(run, source_at(run, index).timer)


@inlined
def _go_on_emptying(run: Record) -> bool:
    """Move the stop on, if anyone is left. Shifts and breakdowns alone never end."""
    present = 0.0
    for index in range(run.n_stations):
        present += station_at(run, index).waiting + station_at(run, index).occupied
    limit = plan.MOST_HORIZONS * run.horizon
    run.stop = min(timers.next_time(run) + run.horizon / 16, limit)
    return present > 0.0 and timers.next_time(run) < limit


@inlined
def _may_be_deadlocked(run: Record) -> bool:
    suspects = 0
    for index in range(run.n_stations):
        station = station_at(run, index)
        suspects += station.blocks and 0.0 < station.blocked == station.occupied
    return suspects > 1
