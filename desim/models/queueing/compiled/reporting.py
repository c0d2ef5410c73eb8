"""Copy a replication's tallies from the kernel's records into the result tables."""

from __future__ import annotations

import math
from typing import Any

from desim.compiled.jit import inlined
from desim.models.queueing import logs, results
from desim.models.queueing.compiled import state, tallies
from desim.models.queueing.compiled.state import (
    NONE,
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
        tallies.tally(s, run.horizon)
        areas = s.queue_area, s.occupied_area, s.blocked_area, s.stalled_area
        others = s.overtime_area, s.down_area, s.waiting, s.occupied
        _write(stations, row, i, 0.0, areas + others)
    for i in range(run.n_steps):  # the stations' own come first, and the others add
        t = step_at(run, i)
        counts = 0.0, 0.0, t.served, t.rejected, t.balked, t.reneged, t.diverted
        if t.tally != NONE:
            _write(steps, row, t.tally, 1.0 * (t.tally != i), counts)
    for i in range(run.n_kinds):
        k = kind_at(run, i)
        totals = k.at_start, k.arrived, k.finished, 0.0, 0.0, 0.0, k.inside, 0.0
        _write(kinds, row, i, 0.0, totals)
    _count_present(run, kinds)


@inlined
def _count_present(run: Record, kinds: Any) -> None:
    """A customer is queuing if any of their branches is, which their ``seen`` marks."""
    row, horizon = run.replication, run.horizon
    for who in range(run.first_customer, run.next_customer):
        customer = customer_at(run, who)
        customer.seen = 0
        if customer.doing != state.FREE and customer.role == state.WHOLE:
            since = max(customer.entered, run.warm_up)
            kinds[row, customer.kind, results.AGE] += horizon - customer.entered
            kinds[row, customer.kind, results.INSIDE] += horizon - since
    for who in range(run.first_customer, run.next_customer):
        if customer_at(run, who).doing == state.QUEUED:
            whole = who
            while customer_at(run, whole).parent:
                whole = customer_at(run, whole).parent
            customer = customer_at(run, whole)
            kinds[row, customer.kind, results.QUEUING] += 1 - customer.seen
            customer.seen = 1


@inlined
def at_end(run: Record, steps: Any, kinds: Any) -> None:
    """Write the waits and sojourns. Those that never ended are infinite."""
    row = run.replication
    for who in range(run.first_customer, run.next_customer):
        role = customer_at(run, who).role
        if (
            customer_at(run, who).doing
            and role != state.COPY
            and role != state.TURNAROUND
        ):
            _count_unfinished(run, who)
    for i in range(run.n_steps):
        t = step_at(run, i)
        if t.tally != NONE:
            steps[row, t.tally, results.WAIT] += t.wait
            steps[row, t.tally, results.STARTED] += t.started
        if t.staffs != NONE:
            steps[row, t.staffs, results.WAIT] += t.wait
    for i in range(run.n_kinds):
        kinds[row, i, results.SOJOURN] = kind_at(run, i).sojourn
        kinds[row, i, results.FOLLOWED] = kind_at(run, i).followed


@inlined
def _count_unfinished(run: Record, who: int) -> None:
    customer = customer_at(run, who)
    if customer.station != NONE:
        if math.isnan(customer.started):
            tallies.count_wait(run, customer, math.inf)
        if run.logging:
            tallies.log(run, who, math.nan, logs.PRESENT)
    if customer.role == state.WHOLE:
        tallies.count_sojourn(run, customer, math.inf)
        if run.logging and run.routed:
            customer.station = NONE
            tallies.log(run, who, math.nan, logs.PRESENT)


@inlined
def _write(table: Any, row: int, item: int, kept: float, values: Any) -> None:
    """Write values in the order of the columns, or with ``kept`` of 1 add them."""
    for column in range(len(values)):
        table[row, item, column] = values[column] + kept * table[row, item, column]
