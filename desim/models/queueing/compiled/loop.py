"""The kernel: start a replication, and take its events in order until all have left."""

from __future__ import annotations

import math
from typing import Any

from desim.compiled.jit import inlined, kernel, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import (
    arriving,
    journeys,
    moving,
    outages,
    queues,
    reporting,
    servers,
    serving,
    starting,
    state,
    tallies,
    timers,
)
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    owner_at,
    server_at,
    source_at,
    station_at,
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
            starting.begin(run, keys[run.replication])
        if run.simple:  # with a constant, this copy of the loop has fewer tests
            _take_events(run, True)
        else:
            _take_events(run, False)
        if run.status != state.RUNNING or run.events_left <= 0:
            return
        if run.stage == state.MEASURING:
            reporting.at_horizon(run, stations, steps, kinds)
            _stop_arrivals(run)
            if not run.routed and _may_be_deadlocked(run):
                run.status = state.CHECK
                return
        if _go_on_emptying(run):
            continue
        drained = run.last_time > run.horizon and run.stage == state.EMPTYING
        if run.present and drained and _is_in_doubt(run):
            run.stage, run.status = state.STUCK, state.CHECK
            return
        reporting.at_end(run, steps, kinds)
        if run.status != state.RUNNING:
            return
        run.replication, run.stage = run.replication + 1, state.NOT_BEGUN
        if run.logging:
            run.status = state.READ
            return
    run.status = state.DONE


@inlined
def _take_events(run: Record, simple: bool) -> None:
    while run.events_left > 0 and timers.next_time(run) < run.stop:
        run.now, run.events_left = timers.next_time(run), run.events_left - 1
        phase, timer = timers.next_event(run)
        who = owner_at(run, timer).who
        if phase == plan.FINISH:
            target = moving.finish(run, who, timer, simple)
        elif phase == plan.ARRIVE:
            who, target = arriving.arrive(run, who, timer, simple)
        else:
            target = _other_event(run, phase, who, timer)
        if target != NONE:
            moving.join(run, who, target, simple)


@outlined
def _other_event(run: Record, phase: int, owner: int, timer: int) -> int:
    if phase == plan.MEND or phase == plan.BREAK:
        where = server_at(run, owner).station
        tallies.tally(station_at(run, where), run.now)
        outages.review(run, owner)
        serving.dispatch(run, where)
        return NONE
    if phase == plan.LOAD:
        timers.reset(run, timer, math.inf, phase, owner, owner)
        servers.start_jobs(run, owner, True)
        serving.call_in(run, owner)
        return NONE
    timers.drop(run, timer)
    if phase == plan.GO_ON:
        return journeys.advance(run, owner, customer_at(run, owner).target)
    if phase == plan.JOIN:
        return journeys.seek(run, owner, customer_at(run, owner).target, 0.0)
    if phase == plan.PUSH:
        moving.push(run, owner)
    elif phase == plan.UNBLOCK:
        moving.unblock(run, owner)
    elif phase == plan.RENEGE:
        moving.renege(run, owner)
    elif phase == plan.READY:
        state.unlink(run, owner)
        serving.free_server(run, customer_at(run, owner))
        queues.forget(run, owner)
    elif phase == plan.WARM_UP:
        starting.start_measuring(run)
    else:
        serving.change_station(run, phase, owner)
    return NONE


@inlined
def _stop_arrivals(run: Record) -> None:
    """Since nobody else will come, batches start from now on however small."""
    run.stage = state.EMPTYING
    for index in range(run.n_sources):
        timers.stop(run, source_at(run, index).timer)
    for where in range(run.n_stations):
        if station_at(run, where).batches:
            timer = station_at(run, where).load_timer
            timers.reset(run, timer, run.horizon, plan.LOAD, where, where)


@inlined
def _go_on_emptying(run: Record) -> bool:
    """Move the stop on, if anyone is left. Shifts and breakdowns alone never end."""
    time = timers.next_time(run)
    run.stop = min(time + run.horizon / 16, run.last_time)
    return run.present > 0 and time < run.last_time


@inlined
def _is_in_doubt(run: Record) -> bool:
    """Whether those who are left may be in a deadlock, or may yet leave."""
    is_running = timers.next_time(run) < math.inf
    return bool(run.routed) or is_running or _may_be_deadlocked(run)


@inlined
def _may_be_deadlocked(run: Record) -> bool:
    suspects = 0
    for index in range(run.n_stations):
        station = station_at(run, index)
        suspects += station.blocks and 0.0 < station.blocked == station.occupied
    return suspects > 1
