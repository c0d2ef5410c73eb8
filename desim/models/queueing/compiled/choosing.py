"""Choosing the next task, by shares and by the shortest queue."""

from __future__ import annotations

import math

import numpy as np

from desim.compiled import random
from desim.compiled.jit import inlined, outlined
from desim.models.queueing.compiled import queues
from desim.models.queueing.compiled.state import (
    Record,
    integer_at,
    option_at,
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
    """Of an option's tasks, the one at the least crowded station."""
    best, least, ties = option.target, (2, math.inf), 0.0
    for member in range(option.target, option.target + option.members):
        task = integer_at(run, member)
        station = station_at(run, step_at(run, task).station)
        excess = station.waiting + option.busy * station.occupied
        excess -= station.working if option.working else 0.0
        crowd = (
            0 if queues.has_room(station) else 1,
            station.sent if option.in_turn else excess,
        )
        if crowd < least:
            best, least, ties = task, crowd, 1.0
        elif crowd == least and not option.in_order:
            chance, rng = random.uniform(rng)
            ties += 1.0
            if chance * ties < 1.0:
                best = task
    station_at(run, step_at(run, best).station).sent += option.in_turn
    return best, rng


@inlined
def next_option(run: Record, step: Record) -> int:
    """The option that follows a task this time."""
    option = step.next_option
    if option_at(run, step.route).bound < 1.0:
        step.next_option, step.route_rng = choose(run, step.route, step.route_rng)
    return option


@inlined
def target(run: Record, step: Record, option: int) -> int:
    """The task that one of a step's options leads to, or NONE for the end."""
    task = option_at(run, option).target
    if option_at(run, option).members:
        task, step.tie_rng = shortest(run, option_at(run, option), step.tie_rng)
    return task


@outlined
def after(run: Record, step: Record) -> int:
    """The task that follows a step this time, or NONE for the end."""
    return target(run, step, next_option(run, step))
