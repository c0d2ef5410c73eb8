"""Run the compiled kernel from Python: allocate its arrays, and enlarge them on demand."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace as Memory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.models.queueing import failures, logs
from desim.models.queueing.compiled import state
from desim.models.queueing.compiled.loop import simulate
from desim.models.queueing.compiled.tables import Tables, records
from desim.models.queueing.flows import Flows
from desim.models.queueing.plan import Plan
from desim.models.queueing.results import Tallies


class Engine:
    """Runs one plan, on any number of threads at once.

    The kernel cannot allocate. When an array proves too small, the replication starts
    again with a larger one, and later calls begin with that size. No number depends
    on the sizes.
    """

    def __init__(self, plan: Plan, flows: Flows) -> None:
        self.plan, self.tables = plan, Tables(plan)
        self.timers = 1 << _timers_needed(plan, flows).bit_length()
        self.customers = min(len(plan.initial) + 8192, plan.max_customers)
        visits = 1.2 * flows.inflow.sum() * plan.horizon + len(plan.initial) + 256
        self.visits = int(min(visits, logs.MAX_VISITS))

    def run(
        self, keys: NDArray[np.uint64], read: Callable[[Array], Any] | None = None
    ) -> tuple[Tallies, list[Any]]:
        """Run once a key. Return the tallies, and what ``read`` makes of each log.

        The next replication writes over the log.
        """
        readings: list[Any] = []
        tallies = Tallies.zeros(self.plan, len(keys))
        steps = tallies.steps.reshape(len(keys), len(self.tables.steps), -1)
        memory = self._allocate(0, read is not None)
        while True:
            simulate(memory.run, keys, tallies.stations, steps, tallies.classes)
            run = memory.run[0]
            if run["status"] == state.DONE:
                return tallies, readings
            if run["status"] == state.CHECK:
                self._check_deadlock(memory)
            elif run["status"] == state.READ and read is not None:
                readings.append(read(memory.log[: run["logged"]]))
            elif run["status"] != state.RUNNING:
                self._grow(memory)
                memory = self._allocate(run["replication"], read is not None)

    def _allocate(self, replication: int, logging: bool) -> Memory:
        tables, timers = self.tables, self.timers
        arrays = {
            "stations": tables.stations.copy(),
            "steps": tables.steps.copy(),
            "kinds": tables.kinds.copy(),
            "options": tables.options,
            "sources": tables.sources.copy(),
            "placed": tables.placed,
            "numbers": tables.numbers,
            "customers": np.empty(tables.heads + self.customers, state.CUSTOMER),
            "tree": np.empty(2 * timers, state.MATCH),
            "owners": np.empty(timers, state.OWNER),
            "log": np.empty((self.visits if logging else 0, logs.COLUMNS)),
        }
        fields = {
            "horizon": self.plan.horizon,
            "warm_up": self.plan.warm_up,
            "first_entry": self.plan.first_entry,
            "first_customer": tables.heads,
            "logging": logging,
            "replication": replication,
        }
        for name, array in arrays.items():
            fields |= {name: array.ctypes.data, f"n_{name}": len(array)}
        # The run has only their addresses, so the arrays must live as long as it does.
        return Memory(run=records(state.RUN, [fields]), **arrays)

    def _grow(self, memory: Memory) -> None:
        status, now = memory.run[0]["status"], memory.run[0]["now"]
        if status == state.NO_TIMERS:
            self.timers = 2 * len(memory.owners)
        elif status == state.NO_LOG:
            if len(memory.log) == logs.MAX_VISITS:
                raise logs.too_long()
            self.visits = min(2 * len(memory.log), logs.MAX_VISITS)
        else:
            self._check_deadlock(memory)
            size = len(memory.customers) - self.tables.heads
            if size == self.plan.max_customers:
                waiting = memory.stations["waiting"]
                raise failures.too_many_customers(self.plan, now, waiting)
            self.customers = min(8 * size, self.plan.max_customers)

    def _check_deadlock(self, memory: Memory) -> None:
        if memory.stations["blocked"].any():
            made = memory.customers[self.tables.heads : memory.run[0]["next_customer"]]
            held = made[made["doing"] == state.HOLDING][["station", "target", "ended"]]
            timed = made[(made["doing"] == state.QUEUED) & (made["timer"] > 0)]
            impatient = set(timed["station"].tolist())
            failures.check_deadlock(self.plan, held.tolist(), impatient)


def _timers_needed(plan: Plan, flows: Flows) -> int:
    """A guess at the most events pending at once. A shallow tree is quicker."""
    needed = float(len(plan.sources) + bool(plan.warm_up))
    offered = (flows.inflow * flows.service).sum(0)
    for node, busy in zip(plan.nodes, offered, strict=True):
        needed += min(node.most_servers, busy + 5 * math.sqrt(busy) + 2)
        needed += bool(node.breakdowns) + node.blocks + (not np.isscalar(node.servers))
        needed += 16 * any(step.patience for step in node.steps)
    return int(min(needed, plan.max_customers))
