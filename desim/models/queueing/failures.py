"""Why a run cannot go on: too many customers, a deadlock, or some who never leave."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.inputs.schedules import pieces
from desim.models.queueing.plan import ANY, Plan

MOST_EXTENSIONS = 8  # each at least doubles the length of a run


def too_many_customers(plan: Plan, time: float, waiting: Any) -> SimulationError:
    """The error for a network that has outgrown its limit."""
    longest = int(np.argmax(waiting))
    return SimulationError(
        f"at time {time:.6g} the network holds more than max_customers="
        f"{plan.max_customers:,}, of whom {int(waiting[longest]):,} wait at "
        f"{plan.nodes[longest].name!r}. Add servers or a waiting_room, shorten the "
        "horizon, or raise max_customers"
    )


def runs_on(plan: Plan, present: Iterable[float], time: float, extensions: int) -> bool:
    """Whether a run goes past its last time, since those still inside can leave.

    They may not if a station has no shift to come.

    Args:
        plan: The plan that is run.
        present: How many are at each station.
        time: That of the next event.
        extensions: How often this run has gone past its last time before.
    """
    needed = (i for i, count in enumerate(present) if count or plan.nodes[i].blocks)
    closed = (not _servers_to_come(plan, i, time) for i in needed)
    if time == math.inf or any(closed):
        return False
    if extensions == MOST_EXTENSIONS:
        raise SimulationError(
            f"customers are still inside at time {time:.6g}, though the horizon is "
            f"{plan.horizon:.6g}. Look for a station with far too few servers, or for a "
            "loop in the routing that almost nobody leaves"
        )
    return True


def check_deadlock(
    plan: Plan,
    holds: Iterable[tuple[Any, int]],
    waits: Iterable[tuple[Any, int, float]],
    parents: Mapping[Any, Any],
    time: float,
) -> None:
    """Raise if some stations will wait for each other for ever.

    A deadlock never clears, so it is enough to look when a run stops.

    Args:
        plan: The plan that was run.
        holds: A customer and a station, for each server that is seized or blocked.
        waits: A customer, the task that they wait for and since when, for each wait
            that only a server's coming free can end.
        parents: For a branch, the customer or branch that waits for it.
        time: The shifts from then on are those that may still bring servers.
    """
    needs = collections.defaultdict(list)  # any one of these needs holds a customer up
    for who, index, since in waits:
        task = plan.tasks[index]
        members = task.members if task.action == ANY else [index]
        need = {plan.tasks[member].station for member in members}, since
        while who:
            needs[who].append(need)
            who = parents.get(who)
    held = collections.defaultdict(list)
    for who, station in holds:
        held[station].append(needs[who])
    stuck = {i for i in held if len(held[i]) >= _servers_to_come(plan, i, time)}

    def unmet(own: Any) -> list[tuple[set[int], float]]:
        return [need for need in own if need[0] <= stuck]

    while loose := {i for i in stuck if not all(map(unmet, held[i]))}:
        stuck -= loose
    while stuck:
        causes = [need for i in stuck for own in held[i] for need in unmet(own)]
        awaited = set().union(*(stations for stations, _ in causes))
        if awaited == stuck:
            raise _deadlock(plan, stuck, max(since for _, since in causes))
        stuck = awaited  # the others are held up by the deadlock, but no part of it


def _deadlock(plan: Plan, stuck: set[int], time: float) -> SimulationError:
    nodes = [plan.nodes[i] for i in sorted(stuck)]
    names = " and ".join(repr(node.name) for node in nodes)
    if any(node.seized for node in nodes):
        return SimulationError(
            f"deadlock at time {time:.6g}: all the servers of {names} are held by "
            "customers who wait for one of them. Let every route seize stations in the "
            "same order, or release one first"
        )
    return SimulationError(
        f"deadlock at time {time:.6g}: the stations {names} are full and block "
        'each other. Give one a larger waiting_room, or when_full="lose"'
    )


def _servers_to_come(plan: Plan, station: int, time: float) -> float:
    node = plan.nodes[station]
    shifts = node.servers
    if isinstance(shifts, float | int) or shifts.period:
        return node.most_servers
    return max(servers for _, _, servers in pieces(shifts, time))
