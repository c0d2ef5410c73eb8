"""Hand-written SimPy plants whose cell a replay cannot reproduce."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import numpy as np
import simpy

import desim

Process = Generator[simpy.Event, Any, Any]

UPTIME, REPAIR = 45.0, 5.0  # of a machine that fails
BURSTY = 4.0  # the variance of bursty gaps over their squared mean; 0.25 is smooth


@dataclasses.dataclass(frozen=True)
class Tool:
    """A station. A batch tool starts with whoever waits, up to ``batch`` jobs."""

    servers: int
    mean: float
    cv: float
    fails: bool = False
    batch: int = 1


class Plant(desim.Model):
    """Jobs pass through a cell and then one packer.

    A step of the route is a tool's number, or a tuple of two that work in parallel.
    The cell can do one job in a unit of time, so ``load`` is the rate of arrivals.
    With ``cap``, a job enters whenever one leaves the cell.
    """

    tools: tuple[Tool, ...] = (
        Tool(2, 0.5, 0.5),
        Tool(1, 0.3, 0.7, fails=True),
        Tool(1, 2.8, 0.2, batch=4),
        Tool(2, 0.8, 1.0),
        Tool(1, 0.6, 0.4),
        Tool(3, 0.9, 0.6),
    )
    route: tuple[Any, ...] = (0, 1, 2, 0, 1, (3, 4), 5, 0, 1, 3, 5)
    load: float = 0.7
    burstiness: float = 1.0
    cap: int = 0
    jobs: int = 5_000

    def cell(self, env: simpy.Environment, shop: Shop) -> Process:
        for step in self.route:
            if isinstance(step, tuple):
                yield env.all_of([env.process(shop.use(tool)) for tool in step])
            else:
                yield from shop.use(step)

    def run(self, env: simpy.Environment, streams: desim.Streams) -> Mapping[str, Any]:
        shop, packer = Shop(env, streams, self.tools), simpy.Resource(env)
        end = self.jobs / self.load
        stays, waits, packing = list[float](), list[float](), streams["packing"]

        def job() -> Process:
            came = env.now
            yield from self.cell(env, shop)
            left = env.now
            if self.cap:
                env.process(job())
            if left > end / 10:
                stays.append(left - came)
            with packer.request() as turn:
                yield turn
                waits.append(env.now - left)
                yield env.timeout(packing.gamma(4, 0.2))

        def arrive() -> Process:
            for gap in gaps(streams["arrivals"], self.burstiness):
                yield env.timeout(gap / self.load)
                env.process(job())

        for _ in range(self.cap):
            env.process(job())
        if not self.cap:
            env.process(arrive())
        env.run(until=end)
        return {
            "stay": np.mean(stays),
            "tail": np.quantile(stays, 0.9),
            "wait": np.mean(waits),
            "throughput": len(stays) / (0.9 * end),
        }


class Shop:
    """The cell's machines in one run, with their failures and batch controllers."""

    def __init__(
        self, env: simpy.Environment, streams: desim.Streams, tools: tuple[Tool, ...]
    ) -> None:
        self.env, self.tools = env, tools
        self.work, self.failures = streams["work"], streams["failures"]
        self.machines = [
            simpy.PreemptiveResource(env, tool.servers)
            if tool.fails
            else simpy.Store(env)
            if tool.batch > 1
            else simpy.Resource(env, tool.servers)
            for tool in tools
        ]
        for tool, machine in zip(tools, self.machines, strict=True):
            if tool.batch > 1:
                env.process(self.load_batches(tool, machine))
            for _ in range(tool.servers * tool.fails):
                env.process(self.fail(machine))

    def duration(self, tool: Tool) -> float:
        return self.work.gamma(tool.cv**-2, tool.mean * tool.cv**2)

    def use(self, number: int) -> Process:
        env, tool, machine = self.env, self.tools[number], self.machines[number]
        if tool.batch > 1:
            done = env.event()
            machine.put(done)
            yield done
            return
        remaining = self.duration(tool)
        while remaining > 0:
            with machine.request() as turn:
                began = None
                try:
                    yield turn
                    began = env.now
                    yield env.timeout(remaining)
                    remaining = 0
                except simpy.Interrupt:
                    remaining -= 0 if began is None else env.now - began

    def fail(self, machine: Any) -> Process:
        while True:
            yield self.env.timeout(self.failures.exponential(UPTIME))
            with machine.request(priority=-1) as turn:
                yield turn
                yield self.env.timeout(self.failures.gamma(4, REPAIR / 4))

    def load_batches(self, tool: Tool, queue: Any) -> Process:
        while True:
            batch = [(yield queue.get())]
            while queue.items and len(batch) < tool.batch:
                batch.append((yield queue.get()))
            yield self.env.timeout(self.duration(tool))
            for done in batch:
                done.succeed()


def gaps(rng: np.random.Generator, scv: float) -> Iterator[float]:
    """Gaps of mean 1: gamma if they are smooth, and hyperexponential if bursty."""
    short = (1 + np.sqrt(max(scv - 1, 0) / (scv + 1))) / 2
    while True:
        if scv <= 1:
            yield from rng.gamma(1 / scv, scv, 256).tolist()
        else:
            shares = np.where(rng.random(256) < short, short, 1 - short)
            yield from rng.exponential(0.5 / shares).tolist()


def random_plant(rng: np.random.Generator, **params: Any) -> Plant:
    """3 to 10 tools, with re-entry, failures, a batch step and a parallel branch."""
    size = int(rng.integers(3, 11))
    failing, oven, *others = rng.permutation(size).tolist()
    route: list[Any] = list(range(size))
    for _ in range(rng.integers(1, size)):
        route.insert(rng.integers(len(route) + 1), int(rng.choice([failing, *others])))
    pair = tuple(rng.choice([failing, *others], 2, replace=False).tolist())
    route.insert(rng.integers(len(route) + 1), pair)
    visits = np.bincount(np.hstack(route))
    loads = rng.uniform(0.35, 0.95, size)
    loads[rng.integers(size)] = 1
    tools = []
    for number, load in enumerate(loads.tolist()):
        servers = 1 if number == oven else int(rng.choice([1, 1, 2, 2, 3, 4]))
        batch = int(rng.integers(2, 7)) if number == oven else 1
        up = UPTIME / (UPTIME + REPAIR) if number == failing else 1
        mean = load * servers * batch * up / int(visits[number])
        cv = rng.uniform(0.1, 0.4) if number == oven else rng.uniform(0.3, 1.1)
        tools.append(Tool(servers, mean, cv, number == failing, batch))
    return Plant(tools=tuple(tools), route=tuple(route), **params)


def long_line(visits: int, **params: Any) -> Plant:
    """A cell of ``visits`` visits, five to each tool."""
    size = visits // 5
    tools = [Tool(2, 0.4 - 0.1 * (i % 3), 0.6) for i in range(size)]
    tools[1] = Tool(2, 0.3, 0.6, fails=True)
    return Plant(tools=tuple(tools), route=tuple(range(size)) * 5, **params)
