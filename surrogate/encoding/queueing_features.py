"""Queueing features of traced graphs, whose numbers a short pilot run only estimated.

Near full load, an error of 5% in a service time is one of 30% in the wait. So where
the parameters explain an estimate to within the pilot's noise, the explanation takes
its place. Queueing theory then turns the numbers into a rough time at each station.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from surrogate.encoding.parameters import Row

ESTIMATED = ("service", "service_cv", "visits", "load", "rate")

PowerLaw = dict[str, float]  # log estimate = law[""] + sum(law[name] * log exact[name])


class StationFeatures(NamedTuple):
    """A traced node: its attributes, the exact numbers that bear on it, and its flow."""

    attributes: dict[str, Any]
    exact: Row
    flow: float


def find_laws(stations: Sequence[StationFeatures]) -> dict[str, PowerLaw]:
    """For each estimate of each kind of node, a power law that explains it, if any."""
    laws = {}
    for kind in sorted({each.attributes["kind"] for each in stations}):
        for name in ESTIMATED:
            own = [
                each
                for each in stations
                if each.attributes["kind"] == kind and each.attributes.get(name, 0) > 0
            ]
            if own and (law := _law(own, name)):
                laws[f"{kind}.{name}"] = law
    return laws


def refined(station: StationFeatures, laws: dict[str, PowerLaw]) -> dict[str, Any]:
    """A node's attributes after the laws, and with its ``time`` per arrival."""
    attributes, exact = dict(station.attributes), station.exact
    for name in ESTIMATED:
        law = laws.get(f"{attributes['kind']}.{name}")
        if law and name in attributes and all(exact.get(k, 0) > 0 for k in law if k):
            logs = (
                power * (math.log(exact[k]) if k else 1) for k, power in law.items()
            )
            attributes[name] = math.exp(sum(logs))
    if {"service", "visits", "load"} <= attributes.keys():
        servers = max(attributes.get("servers", attributes.get("capacity", 1)), 1)
        variability = (1 + attributes.get("service_cv", 1) ** 2) / 2
        waits = variability * _congestion(attributes["load"], servers)
        attributes["time"] = attributes["visits"] * attributes["service"] * (1 + waits)
    return attributes


def totals(nodes: Sequence[Mapping[str, Any]]) -> Row:
    """What the stations add up to."""
    timed = [node for node in nodes if "time" in node]
    if not timed:
        return {}
    return {
        "time": sum(node["time"] for node in timed),
        "highest load": max(node["load"] for node in timed),
    }


def _congestion(load: float, servers: float) -> float:
    """Sakasegawa's wait in service times, carried on as a line into overload."""
    stable = min(load, 0.9)
    wait = stable ** (math.sqrt(2 * (servers + 1)) - 1) / (servers * (1 - stable))
    return wait * (1 + 10 * (load - stable))


def _law(stations: Sequence[StationFeatures], name: str) -> PowerLaw | None:
    inputs = [
        key
        for key in sorted(stations[0].exact)
        if all(each.exact.get(key, 0) > 0 for each in stations)
        and len({each.exact[key] for each in stations}) > 1
    ]
    if len(stations) < 10 * (len(inputs) + 1):
        return None
    x = np.log([[math.e, *(each.exact[key] for key in inputs)] for each in stations])
    y = np.log([each.attributes[name] for each in stations])
    powers = np.linalg.lstsq(x, y, rcond=1e-8)[0]
    # A mean of n observations is known to about 1 / sqrt(n) of itself.
    misfit = np.mean((y - x @ powers) ** 2 * [max(each.flow, 1) for each in stations])
    if misfit < 2 and np.abs(y - x @ powers).mean() < 0.1:
        return dict(zip(["", *inputs], powers.tolist(), strict=True))
    return None
