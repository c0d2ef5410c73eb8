"""The start of a replication, and of its measuring."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import (
    arriving,
    choosing,
    journeys,
    outages,
    servers,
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
    placed_at,
    source_at,
    station_at,
    step_at,
)


@inlined
def begin(run: Record, key: np.uint64) -> None:
    """Empty the network, seed its streams, and set its first timers."""
    run.now, run.stop, run.stage = 0.0, run.horizon, state.MEASURING
    run.next_number = run.next_entity = run.logged = run.free_customer = run.present = 0
    run.next_customer = run.first_customer
    for head in range(run.first_customer):
        customer_at(run, head).next = customer_at(run, head).previous = head
    timers.clear_all(run)
    start_measuring(run)
    for index in range(run.n_steps):
        _start_step(run, step_at(run, index), key)
    for where in range(run.n_stations):
        _start_station(run, where, key)
    for index in range(run.n_sources):
        _start_source(run, index, key)
    if run.warm_up:
        timers.start(run, run.warm_up, plan.WARM_UP, 0, 0)
    for row in range(run.n_placed):
        if run.status == state.RUNNING:
            _make(run, placed_at(run, row))
    for row in range(run.n_placed):
        if run.status == state.RUNNING:
            _resume(run, run.first_customer + row, placed_at(run, row))


@outlined
def start_measuring(run: Record) -> None:
    """Forget what has been tallied."""
    for index in range(run.n_stations):
        s = station_at(run, index)
        s.since = run.now
        s.queue_area = s.occupied_area = s.blocked_area = 0.0
        s.stalled_area = s.overtime_area = s.down_area = 0.0
    for index in range(run.n_steps):
        s = step_at(run, index)
        s.wait = s.started = s.served = s.rejected = s.balked = s.reneged = 0.0
        s.diverted = 0.0
    for index in range(run.n_kinds):
        s = kind_at(run, index)
        s.at_start = s.arrived = s.finished = s.sojourn = s.followed = s.inside = 0.0
    for who in range(run.first_customer, run.next_customer):
        customer = customer_at(run, who)
        if customer.doing != state.FREE and customer.role == state.WHOLE:
            kind_at(run, customer.kind).at_start += 1.0


@outlined
def _streams(key: np.uint64, name: np.uint64, first: int) -> Any:
    own = random.stream(key, name)
    a, b = random.stream(own, first), random.stream(own, first + 1)
    return a, b, random.stream(own, first + 2), random.stream(own, first + 3)


@inlined
def _start_step(run: Record, s: Record, key: np.uint64) -> None:
    s.service_rng, s.route_rng, s.patience_rng, s.balking_rng = _streams(key, s.name, 0)
    s.tie_rng, s.setup_rng, _, _ = _streams(key, s.name, 4)
    s.next_option, s.route_rng = choosing.choose(run, s.route, s.route_rng)
    if s.service != NONE:
        s.next_work, s.service_rng = state.drawn(run, s.service, s.service_rng)


@inlined
def _start_station(run: Record, where: int, key: np.uint64) -> None:
    s = station_at(run, where)
    s.up_rng, s.repair_rng, s.tie_rng, s.turnaround_rng = _streams(key, s.name, 0)
    s.waiting = s.occupied = s.blocked = s.sent = 0.0
    s.reopens = s.interrupted = s.broken_share = 0.0
    s.tickets = s.levels = s.cycle = s.down = s.calling = 0
    s.shift = s.first_shift
    s.working = s.on_shift = number_at(run, s.shift + 1).value
    for index in range(s.first_server, s.end_server):
        outages.start_server(run, index)
    if s.batches:
        s.load_timer = timers.start(run, math.inf, plan.LOAD, where, where)
    if s.end_shift - s.first_shift > 2:
        serving.change_station(run, plan.SHIFT, where)
    if s.up != NONE:
        serving.change_station(run, plan.REPAIR, where)


@inlined
def _start_source(run: Record, index: int, key: np.uint64) -> None:
    s, time = source_at(run, index), math.inf
    s.gap_rng, s.batch_rng, s.kind_rng, s.tie_rng = _streams(key, s.name, 0)
    s.in_batch, s.sent, s.cycle, s.begun, s.position = 0.0, 0.0, 0, 0, s.first
    if s.timing == state.RETURNS:
        for _ in range(int(s.limit)):
            journeys.send_away(run, index)
    else:
        time = arriving.next_arrival(run, s)
    s.timer = timers.start(run, time, plan.ARRIVE, index, index)
    s.next_option, s.kind_rng = choosing.choose(run, s.mix, s.kind_rng)
    if s.timing == state.STEADY:
        s.next_gap, s.gap_rng = state.drawn(run, s.gap, s.gap_rng)


@inlined
def _make(run: Record, one: Record) -> None:
    """Make the record of a row. They follow each other, as none has been freed yet."""
    kind = step_at(run, one.task).kind
    if one.parent < 0:
        who = arriving.new_customer(run, kind, 0.0 - one.age, False)
        kind_at(run, kind).at_start += 1.0
    else:
        who = journeys.new_branch(run, run.first_customer + one.parent)
    customer = customer_at(run, who)
    customer.station, customer.step = NONE, one.task
    customer.work = -1.0 if math.isnan(one.work) else one.work


@inlined
def _resume(run: Record, who: int, one: Record) -> None:
    if step_at(run, one.task).action > plan.ANY:
        if not customer_at(run, who).pending:
            journeys.defer(run, who, one.task, 0.0, plan.GO_ON)
    elif one.serving:
        serving.register(run, who, one.task, one.waited)
        servers.resume(run, who)
    else:
        task = journeys.seek(run, who, one.task, one.waited)
        if task != NONE:
            serving.place(run, who, task, one.waited)
