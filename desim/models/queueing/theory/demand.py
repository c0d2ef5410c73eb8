"""What a plan asks of each station, whatever the routes: who comes, and for how long."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from desim.core.errors import unknown_name
from desim.core.traffic import solve_traffic
from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.inputs.schedules import Schedule
from desim.models.queueing.parts import SENT, ShortestQueue
from desim.models.queueing.plan import Plan, Shares, Shortest, Source, Task
from desim.models.queueing.soundness import reachable
from desim.models.queueing.sources import Gaps, checked_shares

HUGE = 1e100  # stands for an infinite mean, so that no flow times it is NaN
WILDEST = 100.0  # stands for an infinite variance
_DENSE = 200  # equations that are solved as a full matrix
_DOUBLINGS, _NEGLIGIBLE = 50, 1e-14

Links = Mapping[int, list[tuple[int, float]]]  # where each leads, with what share


@dataclasses.dataclass(frozen=True)
class Demand:
    """K classes at S stations, before any loss. ``scv`` is variance over mean²."""

    external: Array  # (K, S) the rate of first visits
    service: Array  # (K, S) the server time that a visit uses
    scv: Array  # (K, S) its variability
    own_time: Array  # (K, S) the part of a stay that a visit's own service makes up
    links: tuple[tuple[int, int, int, float], ...]  # class, from, to, share
    entries: tuple[tuple[int, int, float], ...]  # source, station, rate
    exits: Array | None = (
        None  # (K, S) the share who leave, if not all that links leave over
    )
    elsewhere: float = 0.0  # the mean number of customers in delays
    overflows: tuple[tuple[int, int, int, float], ...] = ()  # links for the unserved


def plain_demand(plan: Plan, capacity: Array) -> Demand:
    """The demand of a plain plan, whose tasks are its stations."""
    service = np.array([[mean_of(s.service) for s in n.steps] for n in plan.nodes]).T
    scv = np.array([[scv_of(s.service) for s in n.steps] for n in plan.nodes]).T
    external, entries = np.zeros_like(service), []
    for index, source in enumerate(plan.sources):
        rate = arrival_rate(source, plan.horizon)
        for j, part in first_tasks(plan, source, capacity):
            task = plan.tasks[j]
            external[task.kind, task.station] += rate * part
            entries.append((index, task.station, rate * part))
    links = tuple(
        (task.kind, task.station, plan.tasks[j].station, share)
        for task in plan.tasks
        for j, share in spread(plan, assumed_route(plan, task), capacity)
    )
    return Demand(external, service, scv, service, links, tuple(entries))


def first_tasks(plan: Plan, source: Source, capacity: Array) -> list[tuple[int, float]]:
    """The tasks at which a source's customers begin, with their shares."""
    shares = (share for _, share in source.mix)
    return spread(plan, zip(source.targets, shares, strict=True), capacity)


def spread(
    plan: Plan, options: Iterable[Any], capacity: Array
) -> list[tuple[int, float]]:
    """Shares of single tasks. A choice of stations is split by what each can do."""
    found = []
    for target, share in options:
        if len(target) == 1:
            found.append((target[0], share))
        elif target:
            tasks = [plan.tasks[index] for index in target]
            times = np.array([mean_of(task.service) for task in tasks])
            servers = capacity[[task.station for task in tasks]].clip(1 / HUGE, HUGE)
            speed = servers / times.clip(1 / HUGE)
            if isinstance(target, Shortest) and target.count_as == SENT:
                speed = np.ones(len(target))
            found += zip(target, share * speed / speed.sum(), strict=True)
    return found


def assumed_route(plan: Plan, task: Task) -> Shares:
    """A task's route; for a rule, the shares that it declares. The rest leave."""
    if not callable(task.route):
        return task.route
    options, where = [], "the shares of a routing rule"
    for place, share in checked_shares(
        getattr(task.route, "shares", {}), where
    ).items():
        names = place.stations if isinstance(place, ShortestQueue) else [place]
        keys = [(name, task.kind, None) for name in names if name is not None]
        for name, _, _ in set(keys) - plan.entries.keys():
            raise unknown_name(
                f"station in {where}:", name, {k[0] for k in plan.entries}
            )
        options.append((tuple(plan.entries[key] for key in keys), share))
    return tuple(options)


def solve_links(entering: Mapping[int, float], links: Links) -> dict[int, float]:
    """The traffic equations, in time that grows with the number of links."""
    starts = [node for node, rate in entering.items() if rate]
    reached = sorted(reachable(starts, lambda i: [j for j, share in links[i] if share]))
    number = {node: i for i, node in enumerate(reached)}
    external = [entering.get(node, 0.0) for node in reached]
    listed = [(number[i], number[j], s) for i in reached for j, s in links[i] if s]
    rows, columns, shares = np.array(listed).reshape(-1, 3).T
    at, size = (rows.astype(int), columns.astype(int)), len(reached)
    if size <= _DENSE:
        np.add.at(routing := np.zeros((size, size)), at, shares)
        flow = solve_traffic(external, routing)
    else:
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        system = sparse.eye_array(size) - sparse.coo_array((shares, at), (size, size))
        flow = spsolve(system.T.tocsc(), np.array(external))
    return dict(
        zip(reached, np.nan_to_num(flow, nan=HUGE).clip(0, HUGE).tolist(), strict=True)
    )


def solve_absorption(links: Links, ends: Mapping[int, int]) -> Links:
    """For each node, the flow from it that first reaches each kind of end.

    ``ends`` gives the kind of each node at which the flow stops, as a number from 0.
    """
    from scipy import sparse

    number = {node: i for i, node in enumerate(links)}
    size = max(len(number), max(ends.values()) + 1)

    def matrix(entries: list[tuple[int, int, float]]) -> Any:
        rows, columns, shares = np.array(entries).reshape(-1, 3).T
        at = rows.astype(int), columns.astype(int)
        return sparse.csr_array((shares, at), (size, size))

    found = matrix([(number[node], kind, 1.0) for node, kind in ends.items()])
    onward = matrix(
        [(number[i], number[j], s) for i in links.keys() - ends for j, s in links[i]]
    )
    for _ in range(_DOUBLINGS):  # of the length of the paths that are summed
        if not (longer := onward @ found).nnz:
            break
        found, onward = found + longer, onward @ onward
        onward.data[onward.data < _NEGLIGIBLE] = 0
        onward.eliminate_zeros()
    rows = found.tolil()
    return {
        node: [*zip(rows.rows[i], rows.data[i], strict=True)]
        for node, i in number.items()
    }


def arrival_rate(source: Source, horizon: float) -> float:
    """The mean number of customers that an open source sends in a unit of time."""
    timing, limit = source.process.timing, source.process.limit or math.inf
    if isinstance(timing, Distribution):
        rate = 1 / timing.mean
    elif isinstance(timing, Schedule):
        rate = timing.total(horizon) / horizon
    elif isinstance(timing, Gaps):
        end = min(timing.until, horizon)
        rate = (
            (timing.rates.total(end) if timing.rates else end)
            / timing.gap.mean
            / horizon
        )
    elif isinstance(timing, np.ndarray):
        rate = np.count_nonzero(timing < horizon) / horizon
    else:
        rate = len(timing.arrival_times(np.random.default_rng(0), horizon)) / horizon
    return min(rate * source.process.batch.mean, limit / horizon)


def mean_of(distribution: Distribution | None) -> float:
    """A mean that is finite, and 0 for no distribution."""
    return float(min(max(distribution.mean, 0), HUGE)) if distribution else 0.0


def scv_of(distribution: Distribution | None) -> float:
    """The variance over the squared mean, made finite."""
    if distribution is None or not distribution.mean:
        return 0.0
    scv = (distribution.sd / distribution.mean) ** 2
    return scv if scv < WILDEST else WILDEST
