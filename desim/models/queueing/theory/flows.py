"""The long-run flow and load at each station of a network, and the overload warning."""

from __future__ import annotations

import collections
import dataclasses
import math
from typing import Any

import numpy as np

from desim.core.errors import DesimWarning, warn
from desim.core.types import Array
from desim.inputs.schedules import Schedule
from desim.models.queueing.plan import ANY, LEAVE, Node, Plan, Source, Task
from desim.models.queueing.soundness import reachable
from desim.models.queueing.sources import Gaps
from desim.models.queueing.theory.demand import (
    HUGE,
    Demand,
    mean_of,
    plain_demand,
    solve_links,
)
from desim.models.queueing.theory.routed_demand import routed_demand

_ROUNDING = 1e-9
_MAX_ROUNDS = 200
_MOST_DIVERTED = 0.99  # so that those who try again for ever are a finite flow
_LONGEST = 2_000  # a queue this long is as good as endless


class OverloadWarning(DesimWarning):
    """A station gets more work than it can do, so there is no steady state."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flows(Demand):
    """Long-run rates, for K classes and S stations.

    Losses and overload thin the flow to what a station can pass on. A shortest queue
    splits it by capacity. Batches are taken to be full, and set-ups to be avoided.
    """

    inflow: Array  # (K, S) all arrivals
    passed: Array  # (S,) the share of them that is served
    capacity: Array  # (S,) mean working servers
    load: Array  # (S,) offered work over capacity


def solve(plan: Plan) -> Flows:
    """Solve the traffic equations of a plan."""
    capacity = np.array([servers_of(n, plan) * availability(n) for n in plan.nodes])
    demand = (plain_demand if plan.plain else routed_demand)(plan, capacity)
    passed, service = np.ones(len(plan.nodes)), demand.service
    nodes = _with_diverting_steps(plan)
    for _ in range(_MAX_ROUNDS):
        inflow = _inflow(demand, passed)
        load = (inflow * service).sum(axis=0) / capacity.clip(1 / HUGE)
        served = np.array([*map(_share_served, nodes, load, inflow.T, service.T)])
        if np.abs(served - passed).max() < _ROUNDING:
            break
        passed = served
    return Flows(
        **vars(demand), inflow=inflow, passed=served, capacity=capacity, load=load
    )


def without_losses(flows: Flows) -> Flows:
    """The flows if every station served all who come."""
    inflow = _inflow(flows, passed := np.ones_like(flows.passed))
    load = (inflow * flows.service).sum(axis=0) / flows.capacity.clip(1 / HUGE)
    return dataclasses.replace(flows, inflow=inflow, passed=passed, load=load)


def warn_of_overload(plan: Plan, flows: Flows) -> None:
    """Warn of each station whose queue would grow for as long as the run lasts."""
    if flows.load.max() < 1 - _ROUNDING or not any(map(_unending, plan.sources)):
        return
    if any(node.seized and node.sheds for node in plan.nodes):
        return  # it may cap the work at all the others
    relieved = any(node.sheds for node in plan.nodes)
    staying = np.ones_like(flows.inflow)
    for task in plan.tasks:
        if task.action <= ANY:
            at = task.kind, task.station
            staying[at] = min(staying[at], _share_who_stay(task))
    work = (flows.inflow * flows.service * staying).sum(axis=0)
    for i, group in enumerate(_sharing(plan)):
        node = plan.nodes[i]
        load = work[group].sum() / max(flows.capacity[group].sum(), 1 / HUGE)
        # Blocking passes the queue upstream, where it may be shed.
        bounded = node.room < math.inf and (relieved or not node.blocks)
        critical = abs(load - 1) <= _ROUNDING and not _deterministic(plan)
        if not bounded and (load > 1 + _ROUNDING or critical):
            # Without the figure, Python shows this once for a whole search.
            warn(
                f"station {node.name!r} is overloaded (see .loads), so there is no "
                "steady state: waits grow with the horizon",
                OverloadWarning,
            )


def _sharing(plan: Plan) -> list[list[int]]:
    """For each station, those that can take its work through an AnyOf, and itself."""
    partners: dict[int, set[int]] = collections.defaultdict(set)
    for task in (task for task in plan.tasks if task.action == ANY):
        stations = {plan.tasks[member].station for member in task.members}
        for station in stations:
            partners[station] |= stations
    return [
        sorted(reachable([i], lambda j: [*partners[j]])) for i in range(len(plan.nodes))
    ]


def servers_of(node: Node, plan: Plan) -> float:
    """The mean number of servers on shift."""
    return node.staffed(0, plan.horizon) / plan.horizon


def availability(node: Node) -> float:
    """The share of the time that a station is not broken."""
    if node.breakdowns is None:
        return 1 / (1 + sum(mean_of(c.repair) / c.up.mean for c in node.outages))
    up, repair = node.breakdowns
    return up.mean / (up.mean + min(repair.mean, HUGE))


def _with_diverting_steps(plan: Plan) -> list[Node]:
    """The nodes, where a step with an ``otherwise`` stands for all its class's there."""
    nodes = list(plan.nodes)
    for task in plan.tasks:
        if task.otherwise != LEAVE:
            steps = list(nodes[task.station].steps)
            steps[task.kind] = task
            nodes[task.station] = dataclasses.replace(
                nodes[task.station], steps=tuple(steps)
            )
    return nodes


def _inflow(demand: Demand, passed: Array) -> Array:
    inflow = np.zeros_like(demand.external)
    by_class: list[Any] = [collections.defaultdict(list) for _ in inflow]
    for k, i, j, share in demand.links:
        by_class[k][i].append((j, share * passed[i]))
    for k, i, j, share in demand.overflows:
        by_class[k][i].append((j, share * (1 - passed[i]).clip(max=_MOST_DIVERTED)))
    for k, links in enumerate(by_class):
        flow = solve_links(dict(enumerate(demand.external[k].tolist())), links)
        inflow[k, list(flow)] = list(flow.values())
    return inflow


def _share_served(node: Node, load: float, inflow: Array, service: Array) -> float:
    """The share of arrivals that is served, were the station a birth-death process."""
    servers = node.most_servers
    if not node.sheds or not 0 < load < HUGE or servers > _LONGEST:
        return 1 / max(load, 1.0)
    room = math.inf if node.blocks else node.room
    waiting, mix = np.arange(int(min(room, _LONGEST))), inflow / inflow.sum()
    joining, giving_up = np.ones(len(waiting)), 0.0
    for share, step in zip(mix, node.steps, strict=True):
        if isinstance(step.balking, tuple):
            joining -= share * np.take(step.balking, waiting, mode="clip")
        if step.patience:
            giving_up += share * (mix @ service) / max(step.patience.mean, 1 / HUGE)
    busy = np.arange(servers + len(waiting) + 1).clip(max=servers)
    births = load * servers * np.concatenate([np.ones(int(servers)), joining])
    deaths = np.concatenate(
        [busy[1 : int(servers) + 1], servers + giving_up * (waiting + 1)]
    )
    logs = np.append(0, np.log((births / deaths).clip(1 / HUGE)).cumsum())
    weights = np.exp(logs - logs.max())
    return min(weights @ busy / weights.sum() / (load * servers), 1.0)


def _share_who_stay(step: Task) -> float:
    """The share of a class that would join a very long queue, and stay in it."""
    if step.patience or callable(step.balking):
        return 0.0
    return 1 - step.balking[-1] if step.balking else 1.0


def _unending(source: Source) -> bool:
    timing = source.process.timing
    if isinstance(timing, Schedule) and not timing.period and not timing.values[-1]:
        return False
    if isinstance(timing, Gaps) and timing.until < math.inf:
        return False
    return source.process.limit is None and not isinstance(timing, np.ndarray)


def _deterministic(plan: Plan) -> bool:
    """Whether nothing is random, so that a load of exactly 1 builds no queue."""
    choices = [task.route for task in plan.tasks]
    fixed = all(isinstance(route, tuple) and len(route) == 1 for route in choices)
    return fixed and all(getattr(value, "sd", 1) == 0 for _, value in plan.inputs())
