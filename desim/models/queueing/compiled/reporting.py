"""Copy a replication's tallies from the kernel's records into the result tables."""

from __future__ import annotations

import math
from typing import Any

from desim.compiled.jit import inlined
from desim.models.queueing import logs, results
from desim.models.queueing.compiled import moving, serving, state
from desim.models.queueing.compiled.state import (
    Record,
    customer_at,
    kind_at,
    station_at,
    step_at,
)


@inlined
def at_horizon(run: Record, stations: Any, steps: Any, kinds: Any) -> None:
    """Write the counts and the integrals over time."""
    row = run.replication
    for i in range(run.n_stations):
        s = station_at(run, i)
        serving.tally(s, run.horizon)
        areas = s.queue_area, s.occupied_area, s.blocked_area, s.stalled_area
        others = s.overtime_area, s.down_area, s.waiting, s.occupied
        _write(stations, row, i, areas + others)
    for i in range(run.n_steps):
        t = step_at(run, i)
        _write(steps, row, i, (0.0, 0.0, t.served, t.rejected, t.balked, t.reneged))
    for i in range(run.n_kinds):
        k = kind_at(run, i)
        _write(kinds, row, i, (k.at_start, k.arrived, k.finished, 0.0, 0.0, 0.0))
    for who in range(run.first_customer, run.next_customer):
        customer = customer_at(run, who)
        if customer.doing != state.FREE:
            kinds[row, customer.kind, results.AGE] += run.horizon - customer.entered


@inlined
def at_end(run: Record, steps: Any, kinds: Any) -> None:
    """Write the waits and sojourns. Whoever never left counts up to the horizon."""
    row = run.replication
    for who in range(run.first_customer, run.next_customer):
        customer = customer_at(run, who)
        if customer.doing != state.FREE:
            end = max(run.horizon, customer.requested)
            if math.isnan(customer.started):
                serving.count_wait(run, customer, end)
            moving.count_sojourn(run, customer, end)
            if run.logging:
                moving.log(run, who, math.nan, logs.PRESENT)
    for i in range(run.n_steps):
        steps[row, i, results.WAIT] = step_at(run, i).wait
        steps[row, i, results.STARTED] = step_at(run, i).started
    for i in range(run.n_kinds):
        kinds[row, i, results.SOJOURN] = kind_at(run, i).sojourn
        kinds[row, i, results.FOLLOWED] = kind_at(run, i).followed


@inlined
def _write(table: Any, row: int, item: int, values: Any) -> None:
    """Write values in the order of the columns that ``results`` names."""
    for column in range(len(values)):
        table[row, item, column] = values[column]
