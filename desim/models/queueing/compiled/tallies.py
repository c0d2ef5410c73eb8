"""What a run records as it goes: areas, waits, sojourns and the log."""

from __future__ import annotations

from desim.compiled.jit import inlined, outlined
from desim.models.queueing.compiled import state
from desim.models.queueing.compiled.state import (
    NONE,
    Record,
    customer_at,
    kind_at,
    row_at,
    step_at,
)


@inlined
def tally(station: Record, now: float) -> None:
    """Add the time since the last change. Call it before each change."""
    tally_as(station, now, station.special != 0)


@inlined
def tally_as(station: Record, now: float, special: bool) -> None:
    """As ``tally``, where it is known whether the station is special."""
    span, station.since = now - station.since, now
    station.queue_area += span * station.waiting
    station.occupied_area += span * station.occupied
    if special:
        _tally_special(station, span)


@outlined
def _tally_special(station: Record, span: float) -> None:
    paused = station.pauses and station.on_shift == 0.0
    station.blocked_area += span * station.blocked
    if not paused:
        station.overtime_area += span * max(station.occupied - station.on_shift, 0.0)
    if station.down or paused:
        station.stalled_area += span * (station.occupied - station.blocked)
    station.stalled_area += span * station.interrupted
    station.down_area += span * (station.down + station.broken_share)


@inlined
def count_wait(run: Record, customer: Record, end: float) -> None:
    """Tally a wait that ends at ``end``, unless the customer came in the warm-up."""
    if customer.entered >= run.first_entry:
        step_at(run, customer.step).started += 1.0
        step_at(run, customer.step).wait += end - customer.requested


@inlined
def count_sojourn(run: Record, customer: Record, end: float) -> None:
    """Tally a sojourn that ends at ``end``, unless the customer came in the warm-up."""
    if customer.entered >= run.first_entry:
        kind_at(run, customer.kind).followed += 1.0
        kind_at(run, customer.kind).sojourn += end - customer.entered


@outlined
def log(run: Record, who: int, left: float, outcome: int) -> None:
    """Write the row of a visit, or with no station that of a whole stay."""
    customer = customer_at(run, who)
    if run.logging == state.STAYS and customer.station != NONE:
        return
    if run.logged == run.n_log:
        state.halt(run, state.NO_LOG)
        return
    row = row_at(run, run.logged)
    run.logged += 1
    row.entity, row.kind, row.station = customer.entity, customer.kind, customer.station
    row.entered, row.requested = customer.entered, customer.requested
    row.started, row.ended = customer.started, customer.ended
    row.left, row.outcome, row.task = left, outcome, customer.step
    if customer.station == NONE:
        row.requested = row.started = customer.entered
        row.ended = left
