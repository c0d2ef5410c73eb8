"""The long-run flow and load at each station of a network, and the overload warning."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from desim.core.errors import DesimWarning, warn
from desim.core.traffic import solve_traffic
from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.inputs.schedules import Schedule
from desim.models.queueing import routes
from desim.models.queueing.plan import LEAVE, Node, Plan, Shares, Source, Step

_ROUNDING = 1e-9
_MAX_ROUNDS = 200
_LONGEST = 2_000  # a queue this long is as good as endless
HUGE = 1e100  # stands for an infinite mean, so that no flow times it is NaN


class OverloadWarning(DesimWarning):
    """A station gets more work than it can do, so there is no steady state."""


@dataclasses.dataclass(frozen=True)
class Flows:
    """Long-run rates, for K classes and S stations.

    Losses and overload thin the flow to what a station can pass on. A shortest queue
    splits it by capacity.
    """

    external: Array  # (K, S) arrivals from outside
    inflow: Array  # (K, S) all arrivals
    passed: Array  # (S,) the share of them that is served
    service: Array  # (K, S) mean service times
    capacity: Array  # (S,) mean working servers
    load: Array  # (S,) offered work over capacity
    links: tuple[tuple[int, int, int, float], ...]  # class, from, to, share
    entries: tuple[tuple[int, int, float], ...]  # source, station, rate


def solve(plan: Plan) -> Flows:
    """Solve the traffic equations of a plan."""
    service = np.array(
        [[s.service.mean if s.service else 0.0 for s in n.steps] for n in plan.nodes]
    ).T.clip(0, HUGE)
    capacity = np.array([servers_of(n, plan) * availability(n) for n in plan.nodes])
    speed = capacity.clip(1 / HUGE, HUGE) / service.clip(1 / HUGE)
    external, entries = np.zeros_like(service), []
    for index, source in enumerate(plan.sources):
        rate = arrival_rate(source, plan.horizon)
        for k, share in source.mix:
            for j, part in _spread(((source.target, share),), speed[k]):
                external[k, j] += rate * part
                entries.append((index, j, rate * part))
    links = tuple(
        (k, i, j, share)
        for i, node in enumerate(plan.nodes)
        for k, step in enumerate(node.steps)
        for j, share in _spread(_shares(plan, step.route), speed[k])
    )
    passed = np.ones(len(plan.nodes))
    for _ in range(_MAX_ROUNDS):
        inflow = _inflow(external, links, passed)
        load = (inflow * service).sum(axis=0) / capacity.clip(1 / HUGE)
        served = np.array([*map(_share_served, plan.nodes, load, inflow.T, service.T)])
        if np.abs(served - passed).max() < _ROUNDING:
            break
        passed = served
    return Flows(
        external, inflow, served, service, capacity, load, links, tuple(entries)
    )


def warn_of_overload(plan: Plan, flows: Flows) -> None:
    """Warn of each station whose queue would grow for as long as the run lasts."""
    if flows.load.max() < 1 - _ROUNDING or not any(map(_unending, plan.sources)):
        return
    relieved = any(node.sheds for node in plan.nodes)
    work = flows.inflow * flows.service / flows.capacity.clip(1 / HUGE)
    for node, own in zip(plan.nodes, work.T, strict=True):
        load = own @ [_share_who_stay(step) for step in node.steps]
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


def arrival_rate(source: Source, horizon: float) -> float:
    """The mean number of customers that a source sends in a unit of time."""
    timing, limit = source.process.timing, source.process.limit or math.inf
    if isinstance(timing, Distribution):
        rate = 1 / timing.mean
    elif isinstance(timing, Schedule):
        rate = timing.total(horizon) / horizon
    elif isinstance(timing, np.ndarray):
        rate = np.count_nonzero(timing < horizon) / horizon
    else:
        rate = len(timing.arrival_times(np.random.default_rng(0), horizon)) / horizon
    return min(rate * source.process.batch.mean, limit / horizon)


def servers_of(node: Node, plan: Plan) -> float:
    """The mean number of servers on shift."""
    return node.staffed(0, plan.horizon) / plan.horizon


def availability(node: Node) -> float:
    """The share of the time that a station is not broken."""
    if node.breakdowns is None:
        return 1.0
    up, repair = node.breakdowns
    return up.mean / (up.mean + min(repair.mean, HUGE))


def _shares(plan: Plan, route: object) -> Shares:
    if isinstance(route, tuple):
        return route
    if not hasattr(route, "shares"):
        return LEAVE
    index = {node.name: i for i, node in enumerate(plan.nodes)}
    return routes.as_shares(route.shares, index, "the shares of a routing rule")


def _spread(options: Shares, speed: Array) -> list[tuple[int, float]]:
    return [
        (j, share if len(place) == 1 else share * speed[j] / speed[list(place)].sum())
        for place, share in options
        for j in place
    ]


def _inflow(
    external: Array, links: tuple[tuple[int, int, int, float], ...], passed: Array
) -> Array:
    inflow, size = np.zeros_like(external), len(passed)
    by_class: list[list[tuple[int, int, float]]] = [[] for _ in external]
    for k, i, j, share in links:
        by_class[k].append((i, j, share))
    for k, own in enumerate(by_class):
        routing = np.zeros((size, size))
        for i, j, share in own:
            routing[i, j] += share * passed[i]
        inflow[k] = solve_traffic(external[k], routing)
    return inflow.clip(max=HUGE)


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


def _share_who_stay(step: Step) -> float:
    """The share of a class that would join a very long queue, and stay in it."""
    if step.patience or callable(step.balking):
        return 0.0
    return 1 - step.balking[-1] if step.balking else 1.0


def _unending(source: Source) -> bool:
    timing = source.process.timing
    if isinstance(timing, Schedule) and not timing.period and not timing.values[-1]:
        return False
    return source.process.limit is None and not isinstance(timing, np.ndarray)


def _deterministic(plan: Plan) -> bool:
    """Whether nothing is random, so that a load of exactly 1 builds no queue."""
    choices = [step.route for node in plan.nodes for step in node.steps]
    fixed = all(isinstance(route, tuple) and len(route) == 1 for route in choices)
    return fixed and all(getattr(value, "sd", 1) == 0 for _, value in plan.inputs())
