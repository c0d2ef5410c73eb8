"""What an engine tallies, and the outputs that are made from it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import SimulationError
from desim.models.queueing.plan import Plan

Floats = NDArray[np.float64]

# Columns for a station: six integrals over time, then two counts at the end.
QUEUE, OCCUPIED, BLOCKED, STALLED, OVERTIME, DOWN, WAITING, IN_SERVICE = range(8)
# For a class at a station. The last three are also how a visit can end.
WAIT, STARTED, SERVED, REJECTED, BALKED, RENEGED = range(6)
# For a class. AGE is the total age of those who are still there at the end.
AT_START, ARRIVED, FINISHED, SOJOURN, AGE = range(5)


@dataclasses.dataclass(frozen=True)
class Tallies:
    """Totals since the warm-up. The first axis of each is the replication."""

    stations: Floats
    steps: Floats
    classes: Floats

    @classmethod
    def zeros(cls, plan: Plan, n: int) -> Tallies:
        """Empty tallies for ``n`` replications."""
        stations, classes = len(plan.nodes), len(plan.classes)
        return cls(
            np.zeros((n, stations, IN_SERVICE + 1)),
            np.zeros((n, stations, classes, RENEGED + 1)),
            np.zeros((n, classes, AGE + 1)),
        )


def scalar_outputs(plan: Plan, tallies: Tallies) -> dict[str, Floats]:
    """Each output by name, with one number a replication."""
    with np.errstate(invalid="ignore", divide="ignore"):  # a mean over nobody is NaN
        return {
            **_of_network(plan, tallies),
            **_of_stations(plan, tallies),
            **_of_classes(plan, tallies),
        }


def _of_customers(plan: Plan, totals: Floats, steps: Floats) -> dict[str, Floats]:
    lost = steps[:, REJECTED:].sum(axis=1)
    return {
        "sojourn": totals[:, SOJOURN] / totals[:, FINISHED],
        "throughput": totals[:, FINISHED] / (plan.horizon - plan.warm_up),
        "lost": lost,
        "arrived": totals[:, ARRIVED],
        "finished": totals[:, FINISHED],
    }


def _of_network(plan: Plan, tallies: Tallies) -> dict[str, Floats]:
    totals, stations = tallies.classes.sum(axis=1), tallies.stations.sum(axis=1)
    steps = tallies.steps.sum(axis=(1, 2))
    outputs = _of_customers(plan, totals, steps)
    present = stations[:, QUEUE] + stations[:, OCCUPIED]
    unfinished = stations[:, WAITING] + stations[:, IN_SERVICE]
    outputs |= {
        "lost_share": outputs["lost"]
        / (totals[:, AT_START] + totals[:, ARRIVED]).clip(1),
        "occupancy": present / (plan.horizon - plan.warm_up),
        "at_start": totals[:, AT_START],
        "waiting": stations[:, WAITING],
        "in_service": stations[:, IN_SERVICE],
        "unfinished_age": totals[:, AGE] / unfinished.clip(1),
    }
    all_steps = [step for node in plan.nodes for step in node.steps]
    if any(step.balking is not None for step in all_steps):
        outputs["balked"] = steps[:, BALKED]
    if any(step.patience is not None for step in all_steps):
        outputs["reneged"] = steps[:, RENEGED]
    return outputs


def _of_stations(plan: Plan, tallies: Tallies) -> dict[str, Floats]:
    span = plan.horizon - plan.warm_up
    areas, steps = tallies.stations.T, tallies.steps.sum(axis=2).T
    rota = np.array([[node.staffed(plan.warm_up, plan.horizon)] for node in plan.nodes])
    busy = (areas[OCCUPIED] - areas[BLOCKED] - areas[STALLED]).clip(0)
    columns = {
        "wait": steps[WAIT] / steps[STARTED],
        "queue": areas[QUEUE] / span,
        "utilization": (busy / (rota + areas[OVERTIME])).clip(max=1),
        "served": steps[SERVED],
        "lost": steps[REJECTED:].sum(axis=0),
    }
    if any(node.blocks for node in plan.nodes):
        columns["blocked"] = areas[BLOCKED] / span
    if any(node.breakdowns for node in plan.nodes):
        columns["down"] = areas[DOWN] / span
    return {
        f"{node.name}.{name}": column[i]
        for i, node in enumerate(plan.nodes)
        for name, column in columns.items()
    }


def _of_classes(plan: Plan, tallies: Tallies) -> dict[str, Floats]:
    outputs: dict[str, Floats] = {}
    for k, kind in enumerate(plan.classes):
        if kind is not None:
            steps = tallies.steps[:, :, k]
            own = _of_customers(plan, tallies.classes[:, k], steps.sum(axis=1))
            outputs |= {f"{kind}.{name}": values for name, values in own.items()}
            waits = (steps[..., WAIT] / steps[..., STARTED]).T
            for node, wait in zip(plan.nodes, waits, strict=True):
                if node.steps[k].service is not None:
                    outputs[f"{node.name}.{kind}.wait"] = wait
    return outputs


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
    return max(servers for _, _, servers in shifts.pieces(plan.horizon))
