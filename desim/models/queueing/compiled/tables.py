"""A plan written into the records that the kernel reads."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.compiled import packing
from desim.inputs.distributions import Constant, Distribution
from desim.inputs.schedules import Schedule
from desim.models.queueing.compiled import state
from desim.models.queueing.compiled.state import NONE
from desim.models.queueing.parts import QUEUE_COUNTS, SENT
from desim.models.queueing.plan import (
    LEAVE,
    NOWHERE,
    Node,
    Placed,
    Plan,
    Shortest,
    Source,
    Target,
    Task,
)
from desim.models.queueing.sources import Gaps, Population

Fields = dict[str, Any]


class Tables:
    """The fixed part of a run's arrays. A run copies those that it writes to."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.levels = plan, max(task.level for task in plan.tasks) + 1
        used = {id(v): v for _, v in plan.inputs() if isinstance(v, Distribution)}
        self._positions = {key: position for position, key in enumerate(used)}
        self._parts = [packing.pack(used.values())]
        self._end = len(self._parts[0])
        self._options: list[Fields] = []
        self._servers: list[Fields] = []
        self.clocks = 0
        # The first customer records head lists. Record 0 stands for nobody.
        self.heads = 1 + len(plan.nodes) * (self.levels + 2)
        holders = _may_be_blocked(plan)
        self.stations = records(
            state.STATION,
            [self._station(i, node, i in holders) for i, node in enumerate(plan.nodes)],
        )
        self.steps = records(state.STEP, list(map(self._step, plan.tasks)))
        self.sources = records(state.SOURCE, list(map(self._source, plan.sources)))
        self.placed = placed_records(plan.initial)
        self.options = records(state.OPTION, self._options)
        self.servers = records(state.SERVER, self._servers)
        self.numbers = np.concatenate(self._parts)
        del self._parts, self._options, self._positions, self._servers

    def _station(self, index: int, node: Node, holds: bool) -> Fields:
        shifts = node.servers if isinstance(node.servers, Schedule) else None
        first, end = self._table(_pieces(shifts) if shifts else [0, node.servers])
        up, repair = node.breakdowns or (None, None)
        jobs = 1 + index * (self.levels + 2)
        special = holds, node.blocks, shifts, node.preemption, up, node.extended
        return {
            "name": _name("station", str(node.name)),
            "room": node.room,
            "special": any(special) or node.random_order,
            "extended": node.extended,
            "blocks": node.blocks,
            "lifo": node.lifo,
            "random_order": node.random_order,
            "pauses": node.pauses,
            "batches": node.batches,
            "saves_setups": node.saves_setups,
            "preemption": (None, "resume", "restart").index(node.preemption),
            "jobs": jobs,
            "outside": jobs + 1,
            "line": jobs + 2,
            "up": self._position(up),
            "repair": self._position(repair),
            "turnaround": self._position(node.turnaround),
            "first_shift": first,
            "end_shift": end,
            "period": (shifts and shifts.period) or 0.0,
            **(self._single_servers(index, node) if node.tracks_servers else {}),
        }

    def _single_servers(self, index: int, node: Node) -> Fields:
        first = len(self._servers)
        for _ in range(int(node.most_servers)):
            self._servers.append({"station": index, "clocks": self.clocks})
            self.clocks += len(node.outages)
        causes = [
            [*map(self._position, (c.up, c.repair, c.first)), c.interrupts]
            for c in node.outages
        ]
        return {
            "first_server": first,
            "end_server": len(self._servers),
            "first_cause": self._table(np.ravel(causes))[0],
            "causes": len(causes),
        }

    def _step(self, task: Task) -> Fields:
        balking, end = self._table(task.balking) if task.balking else (NONE, NONE)
        members = task.members or list(map(self._route, task.branches))
        first, last = self._table(members) if members else (0, 0)
        size, least, wait = task.batch or (0, 0, 0.0)
        classes = self.plan.classes

        def row(station: int) -> int:
            return NONE if station == NOWHERE else station * len(classes) + task.kind

        copied = "action", "station", "kind", "level", "family", "setting", "in_order"
        return {name: getattr(task, name) for name in copied} | {
            "name": _name("step", task.stream, classes[task.kind]),
            "service": self._position(task.service),
            "patience": self._position(task.patience),
            "setup": self._position(task.setup),
            "route": self._route(task.route),
            "otherwise": NONE
            if task.otherwise == LEAVE
            else self._route(task.otherwise),
            "balking": balking,
            "end_balking": end,
            "members": first,
            "end_members": last,
            "batch_size": size,
            "batch_least": least,
            "batch_wait": wait,
            "tally": row(task.station),
            "staffs": row(task.staffs),
        }

    def _source(self, source: Source) -> Fields:
        process = source.process
        single = process.batch == Constant(1)
        fields = {
            "name": _name("source", process.name),
            "gap": NONE,
            "first_gap": NONE,
            "until": math.inf,
            "batch": NONE if single else self._position(process.batch),
            "limit": process.limit or math.inf,
            "mix": self._choice([({"target": k}, share) for k, share in source.mix]),
            "route": self._choice([(self._target(t), 0.0) for t in source.targets]),
        }
        if isinstance(process.timing, Distribution) and single and not process.limit:
            return fields | self._timing(process.timing) | {"timing": state.STEADY}
        return fields | self._timing(process.timing)

    def _timing(self, given: Any) -> Fields:
        if isinstance(given, Distribution):
            return {"timing": state.GAPS, "gap": self._position(given)}
        if isinstance(given, Population):
            away = self._position(given.away)
            return {"timing": state.RETURNS, "gap": away, "limit": given.size}
        if isinstance(given, Gaps):
            span = {"first_gap": self._position(given.first), "until": given.until}
            rates = self._timing(given.rates) if given.rates else {}
            return self._timing(given.gap) | span | rates
        if isinstance(given, Schedule) and any(given.values):
            first, end = self._table(_pieces(given))
            period = given.period or 0.0
            return {"timing": state.RATES, "first": first, "end": end, "period": period}
        first, end = self._table(given if isinstance(given, np.ndarray) else [])
        return {"timing": state.TIMES, "first": first, "end": end}

    def _route(self, options: Any) -> int:
        return self._choice(
            [(self._target(target), share) for target, share in options]
        )

    def _position(self, distribution: Distribution | None) -> int:
        return NONE if distribution is None else self._positions[id(distribution)]

    def _table(self, values: Any) -> tuple[int, int]:
        self._parts.append(np.asarray(values, dtype=float))
        self._end += len(values)
        return self._end - len(values), self._end

    def _target(self, target: Target) -> Fields:
        if not isinstance(target, Shortest):
            return {"target": target[0] if target else NONE}
        busy, working = QUEUE_COUNTS.get(target.count_as, (0, 0))
        rule = {"busy": busy, "working": working, "in_order": target.in_order}
        rule["in_turn"] = target.count_as == SENT
        return {"target": self._table(target)[0], "members": len(target), **rule}

    def _choice(self, options: Sequence[tuple[Fields, float]]) -> int:
        first, bound = len(self._options), 0.0
        for target, share in options:
            bound += share
            self._options.append({"bound": bound, **target})
        self._options[-1]["bound"] = 1.0  # whatever the rounding
        return first


def _may_be_blocked(plan: Plan) -> set[int]:
    blocking = {i for i, node in enumerate(plan.nodes) if node.blocks}
    tasks: Any = plan.tasks if blocking else ()
    return {
        task.station
        for task in tasks
        if any(tasks[j].station in blocking for target, _ in task.route for j in target)
    }


def placed_records(initial: Sequence[Placed]) -> Any:
    """Those who are there at time 0, as the kernel reads them."""
    return records(state.PLACED, [one._asdict() for one in initial])


def _pieces(schedule: Schedule) -> Any:
    return np.column_stack([schedule.times, schedule.values]).ravel()


def _name(*parts: Any) -> int:
    """A number for a name, so that a stream is the same whatever else is added."""
    return int.from_bytes(
        hashlib.blake2b(ascii(parts).encode(), digest_size=8).digest()
    )


def records(dtype: Any, rows: Sequence[Fields]) -> Any:
    """An array of records, with zero in the fields that are not given."""
    return np.array([tuple(row.get(n, 0) for n in dtype.names) for row in rows], dtype)
