"""Why a run cannot go on: too many customers, or a deadlock."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.inputs.schedules import pieces
from desim.models.queueing.plan import Plan


def too_many_customers(plan: Plan, time: float, waiting: Any) -> SimulationError:
    """The error for a network that has outgrown its limit."""
    longest = int(np.argmax(waiting))
    return SimulationError(
        f"at time {time:.6g} the network holds more than max_customers="
        f"{plan.max_customers:,}, of whom {int(waiting[longest]):,} wait at "
        f"{plan.nodes[longest].name!r}. Add servers or a waiting_room, shorten the "
        "horizon, or raise max_customers"
    )


def check_deadlock(
    plan: Plan, blocked: Iterable[tuple[int, int, float]], impatient: set[int]
) -> None:
    """Raise if some stations will block each other for ever.

    A deadlock never clears, so it is enough to look when a run stops. ``blocked`` has
    the station, the target and the time of blocking of each blocked customer, and
    ``impatient`` the stations where someone will give up and so make room.
    """
    held: dict[int, list[tuple[int, float]]] = {}
    for station, target, since in blocked:
        held.setdefault(station, []).append((target, since))
    stuck = {i for i in held if len(held[i]) >= _servers_to_come(plan, i)} - impatient
    while loose := {i for i in stuck if any(j not in stuck for j, _ in held[i])}:
        stuck -= loose
    while feeders := stuck - {j for i in stuck for j, _ in held[i]}:
        stuck -= feeders  # they are held up by the deadlock, but no part of it
    if stuck:
        names = " and ".join(repr(plan.nodes[i].name) for i in sorted(stuck))
        time = max(since for i in stuck for _, since in held[i])
        raise SimulationError(
            f"deadlock at time {time:.6g}: the stations {names} are full and block "
            'each other. Give one a larger waiting_room, or when_full="lose"'
        )


def _servers_to_come(plan: Plan, station: int) -> float:
    node = plan.nodes[station]
    shifts = node.servers
    if isinstance(shifts, float | int) or shifts.period:
        return node.most_servers
    return max(servers for _, _, servers in pieces(shifts, plan.horizon))
