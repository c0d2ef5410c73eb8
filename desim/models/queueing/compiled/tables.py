"""A plan written into the records that the kernel reads."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from desim.compiled import packing
from desim.inputs.distributions import Constant, Distribution
from desim.inputs.schedules import Schedule
from desim.models.queueing.compiled import state
from desim.models.queueing.compiled.state import NONE
from desim.models.queueing.plan import Node, Plan, Source, Step, Target

Fields = dict[str, Any]


class Tables:
    """The fixed part of a run's arrays. A run copies those that it writes to."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.levels = plan, max(plan.levels) + 1
        used = {id(v): v for _, v in plan.inputs() if isinstance(v, Distribution)}
        self._positions = {key: position for position, key in enumerate(used)}
        self._parts = [packing.pack(used.values())]
        self._end = len(self._parts[0])
        self._options: list[Fields] = []
        # The first customer records head lists. Record 0 stands for nobody.
        self.heads = 1 + len(plan.nodes) * (self.levels + 2)
        holders = _may_be_blocked(plan)
        self.stations = records(
            state.STATION,
            [self._station(i, node, i in holders) for i, node in enumerate(plan.nodes)],
        )
        self.steps = records(
            state.STEP,
            [
                self._step(node, kind, step)
                for node in plan.nodes
                for kind, step in zip(plan.classes, node.steps, strict=True)
            ],
        )
        self.kinds = records(state.KIND, [{"level": level} for level in plan.levels])
        self.sources = records(state.SOURCE, list(map(self._source, plan.sources)))
        self.placed = records(state.PLACED, [_placed(*one) for one in plan.initial])
        self.options = records(state.OPTION, self._options)
        self.numbers = np.concatenate(self._parts)
        del self._parts, self._options, self._positions

    def _station(self, index: int, node: Node, holds: bool) -> Fields:
        shifts = node.servers if isinstance(node.servers, Schedule) else None
        first, end = self._table(_pieces(shifts) if shifts else [0, node.servers])
        up, repair = node.breakdowns or (None, None)
        jobs = 1 + index * (self.levels + 2)
        return {
            "name": _name("station", str(node.name)),
            "room": node.room,
            "special": any([holds, node.blocks, shifts, node.preemption, up]),
            "blocks": node.blocks,
            "lifo": node.lifo,
            "preemption": (None, "resume", "restart").index(node.preemption),
            "jobs": jobs,
            "outside": jobs + 1,
            "line": jobs + 2,
            "up": self._position(up),
            "repair": self._position(repair),
            "first_shift": first,
            "end_shift": end,
            "period": (shifts and shifts.period) or 0.0,
        }

    def _step(self, node: Node, kind: str | None, step: Step) -> Fields:
        balking, end = self._table(step.balking) if step.balking else (NONE, NONE)
        route: Any = step.route
        return {
            "name": _name("step", str(node.name), kind),
            "service": self._position(step.service),
            "patience": self._position(step.patience),
            "route": self._choice([(self._target(t), share) for t, share in route]),
            "balking": balking,
            "end_balking": end,
        }

    def _source(self, source: Source) -> Fields:
        process, period = source.process, 0.0
        single, gap = process.batch == Constant(1), NONE
        timing = state.STEADY if single and process.limit is None else state.GAPS
        table: Any = []
        if isinstance(process.timing, Schedule):
            if any(process.timing.values):
                timing, table = state.RATES, _pieces(process.timing)
                period = process.timing.period or 0.0
            else:
                timing = state.TIMES
        elif isinstance(process.timing, np.ndarray):
            timing, table = state.TIMES, process.timing
        else:
            gap = self._position(process.timing)
        first, end = self._table(table)
        return {
            "name": _name("source", process.name),
            "timing": timing,
            "gap": gap,
            "period": period,
            "first": first,
            "end": end,
            "batch": NONE if single else self._position(process.batch),
            "limit": process.limit or math.inf,
            "mix": self._choice([((kind, 0), share) for kind, share in source.mix]),
            "route": self._choice([(self._target(source.target), 1.0)]),
        }

    def _position(self, distribution: Distribution | None) -> int:
        return NONE if distribution is None else self._positions[id(distribution)]

    def _table(self, values: Any) -> tuple[int, int]:
        self._parts.append(np.asarray(values, dtype=float))
        self._end += len(values)
        return self._end - len(values), self._end

    def _target(self, target: Target) -> tuple[int, int]:
        if len(target) > 1:
            return self._table(target)[0], len(target)
        return target[0] if target else NONE, 0

    def _choice(self, options: Sequence[tuple[tuple[int, int], float]]) -> int:
        first, bound = len(self._options), 0.0
        for (target, members), share in options:
            bound += share
            self._options.append({"bound": bound, "target": target, "members": members})
        self._options[-1]["bound"] = 1.0  # whatever the rounding
        return first


def _may_be_blocked(plan: Plan) -> set[int]:
    routes: Iterable[Any] = (
        (i, step.route) for i, node in enumerate(plan.nodes) for step in node.steps
    )
    return {
        i
        for i, route in routes
        if any(plan.nodes[j].blocks for target, _ in route for j in target)
    }


def _placed(station: int, kind: int, customer: Any) -> Fields:
    return {
        "station": station,
        "kind": kind,
        "age": max(customer.age, customer.waited),
        "waited": customer.waited,
        "work": -1.0 if customer.remaining is None else customer.remaining,
    }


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
