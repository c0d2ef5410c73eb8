"""The demand of a plan that is not plain, from the flow through each of its tasks."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.models.queueing.plan import (
    ANY,
    DELAY,
    FORK,
    RELEASE,
    SEIZE,
    Plan,
    Shares,
    Task,
)
from desim.models.queueing.soundness import reachable
from desim.models.queueing.sources import Population
from desim.models.queueing.theory import demand
from desim.models.queueing.theory.demand import (
    HUGE,
    Demand,
    mean_of,
    scv_of,
    solve_absorption,
    solve_links,
)

Flow = Mapping[int, float]

_NEGLIGIBLE = 1e-9
_DIVERTED = 1e-6  # a flow down each ``otherwise``, so that its tasks have their times
_ROUNDS = 1000
_EXIT = -(1 << 40)  # the node of the way out


def routed_demand(plan: Plan, capacity: Array) -> Demand:
    """Sum up the tasks by station. A held server counts the time until its release."""
    net = _TaskNetwork(plan, capacity)
    rates, tasks = net.rates(), plan.tasks
    entering: dict[int, float] = collections.defaultdict(float)
    external, entries = np.zeros((len(plan.classes), len(plan.nodes))), []
    for index, (rate, first) in enumerate(zip(rates, net.firsts, strict=True)):
        for j, share in first.items():
            entering[j] += rate * share
            if j != _EXIT:
                for station, part in net.next_stations([(j, share)])[0].items():
                    external[tasks[j].kind, station] += rate * part
                    entries.append((index, station, rate * part))
    flow = solve_links(entering, net.links)
    sums = np.zeros((5, *external.shape))
    moves: dict[tuple[int, int, int], float] = collections.defaultdict(float)
    diverted: dict[tuple[int, int, int], float] = collections.defaultdict(float)
    for i in filter(net.is_visit, flow):
        (mean, variance), task = net.uses[i], tasks[i]
        own = mean_of(task.service) * net.weight(task)
        onward, leaving = net.next_stations(net.links[i])
        values = [1, mean, mean**2 + variance, own, leaving]
        sums[:, task.kind, task.station] += flow[i] * np.array(values)
        for station, part in onward.items():
            moves[task.kind, task.station, station] += flow[i] * part
        elsewhere_first = demand.spread(plan, task.otherwise, capacity)
        for station, part in net.next_stations(elsewhere_first)[0].items():
            diverted[task.kind, task.station, station] += flow[i] * part
    service, squares, own_time, exits = sums[1:] / sums[0].clip(1 / HUGE)
    scv = (squares / (service**2).clip(1 / HUGE) - 1).clip(0, demand.WILDEST)
    links, overflows = (
        tuple(
            (k, i, j, rate / sums[0, k, i]) for (k, i, j), rate in own.items() if rate
        )
        for own in (moves, diverted)
    )
    delays = (i for i in flow if i >= 0 and tasks[i].action == DELAY)
    elsewhere = sum(
        flow[i] * mean_of(tasks[i].service) * net.weight(tasks[i]) for i in delays
    )
    return Demand(
        external,
        service,
        scv,
        own_time,
        links,
        tuple(entries),
        exits,
        elsewhere,
        overflows,
    )


class _TaskNetwork:
    """Tasks and the shares between them. Node ``~i`` joins the branches of fork ``i``."""

    def __init__(self, plan: Plan, capacity: Array) -> None:
        self.plan, self.tasks, self.capacity = plan, plan.tasks, capacity
        self.links: dict[int, list[tuple[int, float]]] = {_EXIT: []}
        for i, task in enumerate(plan.tasks):
            route = demand.assumed_route(plan, task)
            if task.action == ANY:
                route = ((task.members, 1.0),)
            self.links[~i if task.action == FORK else i] = self._onward(
                route, task.within
            )
            if task.action <= SEIZE:
                ways = demand.spread(plan, task.otherwise, capacity)
                self.links[i] += [(j, _DIVERTED * share) for j, share in ways]
            for number, branch in enumerate(task.branches):
                self.links.setdefault(i, []).extend(self._onward(branch, (i, number)))
        self.firsts = [
            _summed(demand.first_tasks(plan, s, capacity)) for s in plan.sources
        ]
        everyone = solve_links(
            _summed(p for f in self.firsts for p in f.items()), self.links
        )
        self.times = [mean_of(task.service) for task in plan.tasks]
        self.weights = self._time_forks(everyone)
        self.uses = {i: self._use(i) for i in everyone if self.is_visit(i)}
        ends = {i: self.tasks[i].station for i in self.links if self.is_visit(i)}
        self._ahead = solve_absorption(self.links, ends | {_EXIT: len(plan.nodes)})

    def is_visit(self, node: int) -> bool:
        return node >= 0 and self.tasks[node].action <= SEIZE

    def weight(self, task: Task) -> float:
        """1 for a task on the longest branch of each fork that it is in, and else 0."""
        within = task.within
        while within and self.weights.get(within):
            within = self.tasks[within[0]].within
        return float(within is None)

    def next_stations(self, start: Iterable[tuple[int, float]]) -> tuple[Flow, float]:
        """Follow shares to the next station of each. Also give the share who leave."""
        found = _summed((j, s * part) for i, s in start for j, part in self._ahead[i])
        return found, found.pop(len(self.plan.nodes), 0.0)

    def rates(self) -> list[float]:
        """Each source's rate; a population's by Schweitzer's mean value analysis."""
        sources, horizon = self.plan.sources, self.plan.horizon
        timings = [source.process.timing for source in sources]
        closed = np.array([isinstance(timing, Population) for timing in timings], bool)
        pairs = zip(sources, closed, strict=True)
        rates = np.array(
            [0.0 if c else demand.arrival_rate(s, horizon) for s, c in pairs]
        )
        if closed.any():
            work, raw = map(np.array, zip(*map(self._cycle, self.firsts), strict=True))
            groups = [timing for timing in timings if isinstance(timing, Population)]
            sizes = np.array([[group.size] for group in groups])
            own = work[closed] / (1 - rates @ work).clip(1e-3)
            outside = (raw - work.sum(axis=1)).clip(0)[closed]
            outside += [mean_of(group.away) for group in groups]
            queues = np.zeros_like(own)
            for _ in range(_ROUNDS):
                stays = own * (1 + queues.sum(axis=0) - queues / sizes)
                rates[closed] = sizes[:, 0] / (outside + stays.sum(axis=1)).clip(
                    1 / HUGE
                )
                queues, before = rates[closed, None] * stays, queues
                if np.allclose(queues, before, rtol=1e-4):
                    break
        return rates.tolist()  # type: ignore[no-any-return]

    def _cycle(self, first: Flow) -> tuple[Array, float]:
        """One customer's work for a server of each station, and their time with no waits."""
        visits, work = solve_links(first, self.links), np.zeros(len(self.plan.nodes))
        for i in filter(self.is_visit, visits):
            work[self.tasks[i].station] += visits[i] * self.uses[i][0]
        top = (i for i in visits if i >= 0 and self.tasks[i].within is None)
        return work / self.capacity.clip(1 / HUGE), sum(
            visits[i] * self.times[i] for i in top
        )

    def _onward(self, options: Shares, within: Any) -> list[tuple[int, float]]:
        links = demand.spread(self.plan, options, self.capacity)
        ending = 1 - sum(share for target, share in options if target)
        if ending > _NEGLIGIBLE and within:
            links.append((~within[0], ending / len(self.tasks[within[0]].branches)))
        elif ending > _NEGLIGIBLE:
            links.append((_EXIT, ending))
        return links

    def _time_forks(self, flow: Flow) -> dict[Any, bool]:
        """Give each fork the mean time of its longest branch, and mark those branches."""
        inside, longest = collections.defaultdict(list), {}
        for i in (i for i in flow if i >= 0):
            inside[self.tasks[i].within].append(i)
        for i in sorted(
            (i for i in flow if i >= 0 and self.tasks[i].branches), reverse=True
        ):
            branches = [(i, number) for number in range(len(self.tasks[i].branches))]
            totals = {
                b: sum(flow[j] * self.times[j] for j in inside[b]) for b in branches
            }
            self.times[i] = max(totals.values()) / max(flow[i], 1 / HUGE)
            longest[max(totals, key=totals.__getitem__)] = True
        return longest

    def _use(self, index: int) -> tuple[float, float]:
        """The mean and variance of the server time that a task uses, without waits."""
        task = self.tasks[index]
        visits = self._while_held(index) if task.action == SEIZE else {index: 1.0}
        parts = [(n, self.times[i], self.tasks[i].service) for i, n in visits.items()]
        turnaround = self.plan.nodes[task.station].turnaround
        parts.append((1.0, mean_of(turnaround), turnaround))
        size = task.batch.size if task.batch else 1
        mean = sum(n * time for n, time, _ in parts)
        variance = sum(n * time**2 * scv_of(source) for n, time, source in parts)
        return min(mean / size, HUGE), min(variance / size**2, HUGE)

    def _while_held(self, index: int) -> Flow:
        """How often each task is done between a seizure and its release."""
        station, links = self.tasks[index].station, {}

        def onward(i: int) -> list[int]:
            task = self.tasks[i]
            ends = task.action == RELEASE and station in task.members
            own = [] if ends else self.links[~i if task.action == FORK else i]
            links[i] = [(j, share) for j, share in own if j >= 0 and j != index]
            return [j for j, _ in links[i]]

        reachable([index], onward)
        return solve_links({index: 1.0}, links)


def _summed(pairs: Any) -> dict[int, float]:
    sums: dict[int, float] = collections.defaultdict(float)
    for node, share in pairs:
        sums[node] += share
    return sums
