"""A network as a graph whose attributes do not depend on the unit of time."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from desim.core.graph import Graph
from desim.models.queueing.plan import LEAVE, NOWHERE, Node, Plan
from desim.models.queueing.sources import Population
from desim.models.queueing.theory import approximation
from desim.models.queueing.theory.approximation import Stations
from desim.models.queueing.theory.demand import mean_of
from desim.models.queueing.theory.flows import Flows, availability

_TINY = 1e-12


def network_graph(plan: Plan, flows: Flows) -> Graph:
    """Describe a network by its traffic equations and approximate waits.

    ``flow`` is in customers a unit of time, and is for drawing. A surrogate gets
    ``visits`` in its place, which is the flow for each customer who enters.
    """
    s = approximation.pooled(plan, flows)
    variability, arriving, returning = approximation.effective_variability(s)
    waits = approximation.bounded_waits(plan, s, variability)
    textbook = approximation.bounded_waits(
        plan, s, approximation.textbook_variability(s)
    )
    stays = approximation.sojourn(s, waits)
    entering = max(s.external.sum(), _TINY)
    total = max(stays.sum() + flows.elsewhere / entering, _TINY)
    columns = {
        "flow": s.inflow,
        "mean_service": s.service,
        "visits": s.inflow / entering,
        "utilization": (s.load * flows.passed).clip(max=1),
        "load": s.load,
        "served_share": flows.passed,
        "service_scv": s.service_scv,
        "arrival_scv": arriving,
        "return_share": returning,
        "textbook_excess": s.served / entering * (textbook - waits) / total,
        "sojourn_share": stays / total,
        "wait_share": s.served / entering * waits / total,
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    nodes = {
        node.name: _design(node, servers) | dict(zip(columns, row, strict=True))
        for node, servers, row in zip(plan.nodes, s.servers.tolist(), rows, strict=True)
    }
    whole = {}
    if not plan.plain:
        for node, more in zip(plan.nodes, _extensions(plan, flows), strict=True):
            nodes[node.name] |= more
        whole = _of_routes(plan, flows.elsewhere / entering / total)
        own = (flows.inflow * flows.own_time).sum()
        whole["raw_time"] = float(own + flows.elsewhere) / entering
    source, sink = _unused("source", nodes), _unused("sink", nodes)
    return Graph(
        {source: {"kind": "source"}, **nodes, sink: {"kind": "sink"}},
        _edges(s, [*nodes], source, sink),
        {
            "top_load": float(s.load.max()),
            "wait_share": float(columns["wait_share"].sum()),
            "textbook_excess": float(columns["textbook_excess"].sum()),
            "shortness": math.sqrt(min(total / (plan.horizon - plan.warm_up), 1)),
            "priority_levels": max(task.level for task in plan.tasks) + 1,
            **whole,
        },
        scales=_scales(plan, s, total),
        measured={"flow", "mean_service"} | (whole.keys() & {"raw_time"}),
    )


def _design(node: Node, servers: float) -> dict[str, Any]:
    return {
        "kind": "resource",
        "capacity": int(servers) if servers.is_integer() else servers,
        "tightness": 1 / (1 + node.room),
        "blocks": float(node.blocks),
        "lifo": float(node.lifo),
        "preempts": float(bool(node.preemption)),
    }


def _extensions(plan: Plan, flows: Flows) -> Iterator[dict[str, float]]:
    """For each station, what it has beyond a plain one. What it lacks is left out."""
    users = collections.defaultdict(list)
    for task in plan.tasks:
        users[task.station].append(task)
    used = (flows.inflow * flows.service).sum(axis=0) / flows.inflow.sum(axis=0).clip(
        _TINY
    )
    for i, node in enumerate(plan.nodes):
        tasks, time = users[i], max(used[i], _TINY)
        batches = [task.batch for task in tasks if task.batch]
        setups = [mean_of(task.setup) for task in tasks if task.setup]
        found = {
            "held": node.seized,
            "is_staff": any(task.staffs != NOWHERE for task in tasks),
            "shares_work": node.shared,
            "diverts": any(task.otherwise != LEAVE for task in tasks),
            "in_branch": any(task.within for task in tasks),
            "batch_size": max((batch.size for batch in batches), default=0),
            "batch_fill": max(
                (batch.least / batch.size for batch in batches), default=0
            ),
            "setup_share": max(setups, default=0) / (max(setups, default=0) + time),
            "saves_setups": node.saves_setups,
            "random_order": node.random_order,
            "turnaround_share": min(mean_of(node.turnaround) / time, 1),
            "fails_singly": 1 - availability(node) if node.outages else 0,
            "pauses": node.pauses,
        }
        yield {name: float(value) for name, value in found.items() if value}


def _of_routes(plan: Plan, delay_share: float) -> dict[str, float]:
    timings = [source.process.timing for source in plan.sources]
    found = {
        "delay_share": delay_share,
        "branches": max(len(task.branches) for task in plan.tasks),
        "population": sum(t.size for t in timings if isinstance(t, Population)),
    }
    return {name: float(value) for name, value in found.items() if value}


def _edges(s: Stations, names: list[Any], source: str, sink: str) -> dict[Any, Any]:
    entering = max(s.external.sum(), _TINY)

    def edge(flow: float, share: float) -> dict[str, float]:
        return {"flow": flow, "visits": flow / entering, "share": share}

    edges = {
        (source, names[j]): edge(s.external[j], s.external[j] / entering)
        for j in s.external.nonzero()[0]
    }
    for i, j, share in zip(*s.routing, strict=True):
        edges[names[i], names[j]] = edge(s.served[i] * share, share)
    leaving = s.leaving
    for i in np.flatnonzero(leaving > 1e-9):
        edges[names[i], sink] = edge(s.served[i] * leaving[i], leaving[i])
    return edges


def _scales(plan: Plan, s: Stations, sojourn: float) -> dict[str, float]:
    entering = s.external.sum()
    leaving = (s.served * s.leaving).sum()
    arrived = entering * (plan.horizon - plan.warm_up)
    scales = {
        "sojourn": sojourn,
        "sojourns": sojourn,
        "waits": sojourn,
        "throughput": leaving,
        "interdepartures": 1 / max(leaving, _TINY),
        "occupancy": entering * sojourn,
        "occupancies": entering * sojourn,
        "arrived": arrived,
        "finished": leaving * (plan.horizon - plan.warm_up),
    }
    return {name: max(float(scale), _TINY) for name, scale in scales.items()}


def _unused(name: str, taken: Any) -> str:
    return name if name not in taken else _unused(f"{name}_", taken)
