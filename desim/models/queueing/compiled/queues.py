"""Customers' records, and the queues that they stand in."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing import plan
from desim.models.queueing.compiled import state, tallies, timers
from desim.models.queueing.compiled.state import (
    Record,
    customer_at,
    station_at,
    step_at,
)


@inlined
def new_record(run: Record, role: int, simple: bool) -> int:
    """A record that is not in use, or 0 if none is left."""
    who = run.free_customer
    if who:
        run.free_customer = customer_at(run, who).next
        if not simple:  # or else its role and its links are as they were at first
            _give_role(customer_at(run, who), role)
    else:
        if run.next_customer < run.n_customers:
            who, run.next_customer = run.next_customer, run.next_customer + 1
        else:
            state.halt(run, state.NO_CUSTOMERS)
        _give_role(customer_at(run, who), role)
    customer_at(run, who).doing, customer_at(run, who).work = state.MOVING, -1.0
    return who


@inlined
def _give_role(record: Record, role: int) -> None:
    record.role, record.source = role, state.NONE
    record.parent = record.held = record.pending = record.sibling = 0


@outlined
def copy(run: Record, who: int, role: int) -> int:
    """A record that stands for a customer in some role, or 0 if none is left."""
    other = new_record(run, role, False)
    old, new = customer_at(run, who), customer_at(run, other)
    new.number, new.entity, new.kind = old.number, old.entity, old.kind
    new.entered, new.requested, new.started = old.entered, old.requested, old.started
    new.station, new.step, new.server = old.station, old.step, old.server
    new.ended, new.keeps_server = np.nan, 1
    if role == state.BRANCH or role == state.TURNAROUND:  # these have their own events
        new.number, run.next_number = run.next_number, run.next_number + 1
    return other


@inlined
def forget(run: Record, who: int) -> None:
    """Free a record."""
    customer = customer_at(run, who)
    customer.doing = state.FREE
    customer.next, run.free_customer = run.free_customer, who


@inlined
def has_room(station: Record) -> bool:
    """Whether a newcomer would find a server or a place. A batch forms in the room."""
    return station.waiting < station.room or (
        station.occupied < station.working and not station.batches
    )


@inlined
def first_in_line(run: Record, station: Record) -> int:
    """The head of a queue that is not empty."""
    return customer_at(run, station.line + trailing_zeros(station.levels)).next


@outlined
def any_in_line(run: Record, station: Record) -> int:
    """One of the highest priority in a queue that is not empty, each equally likely.

    A walk with reservoir sampling finds one in a short queue. At each step it also
    tries a random record, which soon finds one in a long queue.
    """
    level, seen = trailing_zeros(station.levels), 0.0
    who = chosen = first_in_line(run, station)
    where, records = (
        customer_at(run, who).station,
        run.next_customer - run.first_customer,
    )
    while who != station.line + level:
        chance, station.tie_rng = random.uniform(station.tie_rng)
        tried = run.first_customer + int(chance * records)
        other = customer_at(run, tried)
        stands = other.doing == state.QUEUED and other.station == where
        # The customer of an AnyOf stands in no queue; their copies do.
        if (
            stands
            and other.level == level
            and (other.role == state.COPY or not other.sibling)
        ):
            return tried
        chance, station.tie_rng = random.uniform(station.tie_rng)
        seen += 1.0
        chosen = who if chance * seen < 1.0 else chosen
        who = customer_at(run, who).next
    return chosen


@inlined
def enqueue(run: Record, who: int, after: int) -> None:
    """Put a customer in the queue of their station, behind the record ``after``."""
    customer = customer_at(run, who)
    station = station_at(run, customer.station)
    state.insert_after(run, after, who)
    customer.doing, customer.timer = state.QUEUED, 0
    station.waiting += 1.0
    station.levels |= 1 << np.int64(customer.level)


@inlined
def dequeue(run: Record, station: Record, who: int) -> None:
    """Take a customer out of the queue."""
    customer = customer_at(run, who)
    state.unlink(run, who)
    station.waiting -= 1.0
    emptied = np.int64(customer.next == customer.previous)
    station.levels ^= emptied << np.int64(customer.level)


@outlined
def leave_queues(run: Record, who: int) -> None:
    """Take a customer out of their queue, or their copies out of those of an AnyOf."""
    customer = customer_at(run, who)
    one = customer.sibling if customer.sibling else who
    while one:
        station = station_at(run, customer_at(run, one).station)
        tallies.tally(station, run.now)
        dequeue(run, station, one)
        if one != who:
            forget(run, one)
        one = customer_at(run, one).sibling
    customer.sibling = 0


@outlined
def start_patience(run: Record, who: int) -> None:
    """Set the time at which a waiting customer gives up."""
    customer = customer_at(run, who)
    step = step_at(run, customer.step)
    time, step.patience_rng = state.draw(run, step.patience, step.patience_rng)
    customer.timer = timers.start(
        run, run.now + time, plan.RENEGE, customer.number, who
    )
