"""Run the compiled kernel from Python: allocate its arrays, and enlarge them on demand."""

from __future__ import annotations

import collections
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
from desim.models.queueing.compiled.timers import TIMER_BITS
from desim.models.queueing.plan import Plan
from desim.models.queueing.results import Tallies
from desim.models.queueing.theory.flows import Flows


class Engine:
    """Runs one plan, on any number of threads at once.

    The kernel cannot allocate. When an array proves too small, the replication starts
    again with a larger one, and later calls begin with that size. No number depends
    on the sizes.
    """

    def __init__(self, plan: Plan, flows: Flows) -> None:
        self.plan, self.tables = plan, Tables(plan)
        self.timers = 1 << _timers_needed(plan, flows).bit_length()
        self.customers = len(plan.initial) + 8192
        self.visits = 1.2 * flows.inflow.sum() * plan.horizon
        self.stays = 1.2 * flows.external.sum() * plan.horizon

    def run(
        self,
        keys: NDArray[np.uint64],
        read: Callable[[Array], Any] | None = None,
        *,
        visits: bool = True,
        drain: bool = True,
        placed: Any = None,
        times: Array | None = None,
        **limits: float,
    ) -> tuple[Tallies, list[Any]]:
        """Run once a key. Return the tallies, and what ``read`` makes of each log.

        Args:
            keys: One for each replication.
            read: Gets each log, which the next replication writes over.
            visits: If False, a plan that is not plain logs only whole stays.
            drain: If False, a run stops at the horizon, and cuts its waits short.
            placed: Records of ``state.PLACED``, in place of the plan's ``initial``.
            times: Sorted arrival times, in place of those of the first source.
            **limits: A ``horizon`` or a ``last_time``, in place of the plan's.
        """
        readings: list[Any] = []
        tallies = Tallies.zeros(self.plan, len(keys))
        steps = tallies.steps.reshape(len(keys), -1, tallies.steps.shape[-1])
        logging = state.VISITS if visits or self.plan.plain else state.STAYS
        settings = {
            "logging": logging if read else 0,
            "last_time": self.plan.last_time if drain else self.plan.horizon,
            **limits,
        }
        memory = self._allocate(settings, placed, times)
        extensions = collections.Counter[int]()  # by replication
        while True:
            simulate(memory.run, keys, tallies.stations, steps, tallies.classes)
            run = memory.run[0]
            if run["status"] == state.DONE:
                return tallies, readings
            if run["status"] == state.CHECK:
                self._check_deadlock(memory)
                if run["stage"] == state.STUCK:
                    self._extend(memory, extensions)
            elif run["status"] == state.READ and read is not None:
                readings.append(read(memory.log[: run["logged"]]))
            elif run["status"] != state.RUNNING:
                self._grow(memory)
                settings["replication"] = run["replication"]
                memory = self._allocate(settings, placed, times)

    def _allocate(
        self, settings: dict[str, Any], placed: Any = None, times: Array | None = None
    ) -> Memory:
        plan, tables, timers = self.plan, self.tables, self.timers
        rows = [0, self.visits, self.stays][settings["logging"]] + 256
        arrays = {
            "stations": tables.stations.copy(),
            "steps": tables.steps.copy(),
            "kinds": np.empty(len(plan.classes), state.KIND),
            "options": tables.options,
            "sources": tables.sources.copy(),
            "placed": tables.placed if placed is None else placed,
            "numbers": tables.numbers,
            "servers": tables.servers.copy(),
            "clocks": np.empty(tables.clocks),
            "customers": np.empty(tables.heads + self.customers, state.CUSTOMER),
            "tree": np.empty(2 * timers, state.MATCH),
            "owners": np.empty(timers, state.OWNER),
            "log": np.empty((int(min(rows, logs.MAX_VISITS)), logs.COLUMNS)),
        }
        if times is not None:
            arrays["numbers"] = np.concatenate([tables.numbers, times])
            span = len(tables.numbers), len(arrays["numbers"])
            arrays["sources"][["timing", "first", "end"]][0] = state.TIMES, *span
        fields = {
            "horizon": plan.horizon,
            "warm_up": plan.warm_up,
            "first_entry": plan.first_entry,
            "routed": not plan.plain,
            "simple": plan.plain and not tables.stations["special"].any(),
            "most_present": plan.max_customers,
            "first_customer": tables.heads,
            "n_levels": tables.levels,
            **settings,
        }
        for name, array in arrays.items():
            fields |= {name: array.ctypes.data, f"n_{name}": len(array)}
        # The run has only their addresses, so the arrays must live as long as it does.
        return Memory(run=records(state.RUN, [fields]), **arrays)

    def _grow(self, memory: Memory) -> None:
        run = memory.run[0]
        if run["status"] == state.NO_TIMERS:
            if len(memory.owners) >= 1 << TIMER_BITS:
                raise self._too_many(memory)
            self.timers = 2 * len(memory.owners)
        elif run["status"] == state.NO_LOG:
            if len(memory.log) == logs.MAX_VISITS:
                raise logs.too_long()
            name = "visits" if run["logging"] == state.VISITS else "stays"
            setattr(self, name, 2 * len(memory.log))
        elif run["status"] == state.NO_CUSTOMERS:
            size, most = len(memory.customers), self.plan.max_customers
            self.customers = max(min(8 * size, most + 1), 2 * size * (size > most))
        else:
            self._check_deadlock(memory)
            raise self._too_many(memory)

    def _extend(self, memory: Memory, extensions: collections.Counter[int]) -> None:
        """Let a run go past its last time, if those who are still inside can leave."""
        run, time = memory.run[0], float(memory.tree["time"][1].view(np.float64))
        present = memory.stations["waiting"] + memory.stations["occupied"]
        if failures.runs_on(self.plan, present, time, extensions[run["replication"]]):
            extensions[run["replication"]] += 1
            run["stage"], run["last_time"] = state.EMPTYING, 2 * time

    def _too_many(self, memory: Memory) -> Exception:
        now, waiting = memory.run[0]["now"], memory.stations["waiting"]
        return failures.too_many_customers(self.plan, now, waiting)

    def _check_deadlock(self, memory: Memory) -> None:
        everyone = memory.customers[: memory.run[0]["next_customer"]]
        used = np.arange(self.tables.heads, len(everyone))
        used = used[everyone["doing"][used] != state.FREE]
        doing, role = everyone["doing"][used], everyone["role"][used]
        blocked, holders = used[doing == state.HOLDING], used[role == state.HOLDER]
        if not len(blocked) and not len(holders):
            return
        holds = [(who, everyone["station"][who]) for who in blocked]
        for who in used[(role <= state.BRANCH) & (everyone["held"][used] > 0)]:
            holder = who
            while holder := everyone["held"][holder]:
                holds.append((who, everyone["station"][holder]))
        queued = used[(doing == state.QUEUED) & (role <= state.BRANCH)]
        timed = everyone["timer"][queued] > 0
        impatient = set(everyone["station"][queued[timed]].tolist())
        waits = [
            (who, *everyone[["step", "requested"]][who]) for who in queued[~timed]
        ] + [
            (who, *everyone[["target", "ended"]][who])
            for who in blocked
            if self.plan.tasks[everyone["target"][who]].station not in impatient
        ]
        parents = {who: everyone["parent"][who] for who in used[role == state.BRANCH]}
        failures.check_deadlock(self.plan, holds, waits, parents, self.plan.horizon)


def _timers_needed(plan: Plan, flows: Flows) -> int:
    """A guess at the most events pending at once. A shallow tree is quicker."""
    needed = len(plan.sources) + bool(plan.warm_up) + 2 * flows.elsewhere
    offered = (flows.inflow * flows.service).sum(0)
    for node, busy in zip(plan.nodes, offered, strict=True):
        needed += min(node.most_servers, busy + 5 * math.sqrt(busy) + 2)
        needed += bool(node.breakdowns) + node.blocks + (not np.isscalar(node.servers))
        needed += 16 * node.impatient + (node.most_servers if node.outages else 0)
    return int(min(needed, plan.max_customers))
