"""Exact steady states of the classical queues, for checking a model.

The members of each result are named like the outputs of a ``QueueingNetwork``.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from desim.core.errors import unknown_name, whole_number
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import amount

MAX_STATES = 10_000_000
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class SteadyState:
    """Long-run means of one station. Times and chances are of those who get in."""

    wait: float
    sojourn: float
    queue: float
    occupancy: float
    utilization: float
    throughput: float
    chance_of_waiting: float
    lost_share: float = 0.0


@dataclasses.dataclass(frozen=True)
class NetworkSteadyState:
    """Long-run means of a network, and of each of its stations."""

    sojourn: float
    occupancy: float
    throughput: float
    stations: Mapping[Any, SteadyState]


def mmc(*, arrival_rate: float, service_rate: float, servers: int = 1) -> SteadyState:
    """M/M/c: Poisson arrivals, exponential service and unlimited waiting.

    >>> round(mmc(arrival_rate=1.5, service_rate=1, servers=2).wait, 4)
    1.2857
    """
    return _mmc(amount("arrival_rate", arrival_rate), service_rate, servers, "")


def mmck(
    *, arrival_rate: float, service_rate: float, servers: int = 1, capacity: int
) -> SteadyState:
    """M/M/c/K, where K, the ``capacity``, is the servers plus the waiting room.

    >>> round(mmck(arrival_rate=1, service_rate=1, capacity=3).lost_share, 4)
    0.25
    """
    rate = amount("arrival_rate", arrival_rate, positive=True)
    service = 1 / amount("service_rate", service_rate, positive=True)
    servers = whole_number("servers", servers, least=1)
    capacity = whole_number(
        "capacity (servers plus waiting room)", capacity, least=servers
    )
    chances = _birth_and_death(rate * service, servers, capacity)
    admitted = float(chances[:-1].sum())
    queue = float(chances[servers:] @ np.arange(capacity - servers + 1))
    waits = float(chances[servers:-1].sum()) / admitted
    state = _by_little(
        rate * admitted, service, servers, queue / (rate * admitted), waits
    )
    return dataclasses.replace(state, lost_share=float(chances[-1]))


def mg1(*, arrival_rate: float, service: Any) -> SteadyState:
    """M/G/1, by the Pollaczek-Khinchine formula. ``service`` is a distribution.

    >>> mg1(arrival_rate=0.5, service=1).wait
    0.5
    """
    rate = amount("arrival_rate", arrival_rate)
    time = as_distribution(service, "service")
    load = _stable(rate * amount("the mean service time", time.mean), "")
    wait = rate * (time.mean**2 + time.sd**2) / (2 * (1 - load))
    return _by_little(rate, time.mean, 1, wait, load)


def jackson(
    *,
    arrival_rates: Mapping[Any, float],
    service_rates: Mapping[Any, float],
    routing: Mapping[Any, Mapping[Any, float]] | None = None,
    servers: Mapping[Any, int] | None = None,
) -> NetworkSteadyState:
    """An open network of M/M/c stations (Jackson 1957).

    Each argument is keyed by station. ``routing`` gives shares, and the rest leave.

    >>> jackson(
    ...     arrival_rates={"a": 1}, service_rates={"a": 2, "b": 1}, routing={"a": {"b": 0.5}}
    ... ).sojourn
    2.0
    """
    names, routing, servers = list(service_rates), routing or {}, servers or {}
    targets = [name for shares in routing.values() for name in shares]
    for name in (*arrival_rates, *routing, *targets, *servers):
        if name not in service_rates:
            raise unknown_name("station", name, names)
    external = [
        amount(f"the arrival rate at {n!r}", arrival_rates.get(n, 0)) for n in names
    ]
    total = amount("the sum of arrival_rates", sum(external), positive=True)
    flows = np.linalg.solve(np.eye(len(names)) - _matrix(routing, names).T, external)
    stations = {
        n: _mmc(max(flow, 0.0), service_rates[n], servers.get(n, 1), f"station {n!r}: ")
        for n, flow in zip(names, flows.tolist(), strict=True)
    }
    occupancy = sum(station.occupancy for station in stations.values())
    return NetworkSteadyState(occupancy / total, occupancy, total, stations)


def _mmc(rate: float, service_rate: float, servers: int, at: str) -> SteadyState:
    service = 1 / amount(f"{at}service_rate", service_rate, positive=True)
    servers = whole_number(f"{at}servers", servers, least=1)
    load = _stable(rate * service / servers, at)
    full = float(_birth_and_death(rate * service, servers, servers)[-1]) if rate else 0
    waits = full / (1 - load * (1 - full))
    wait = waits * service / servers / (1 - load)
    return _by_little(rate, service, servers, wait, waits)


def _birth_and_death(offered: float, servers: int, capacity: int) -> Any:
    """The chance of each number present, in logarithms so that none overflows."""
    if capacity > MAX_STATES:
        raise ValueError(
            f"a queue of {capacity:,} places is past the limit of {MAX_STATES:,}"
        )
    steps = math.log(offered) - np.log(np.arange(1, capacity + 1).clip(max=servers))
    logs = np.concatenate([[0.0], steps.cumsum()])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _by_little(
    rate: float, service: float, servers: int, wait: float, waits: float
) -> SteadyState:
    return SteadyState(
        wait=wait,
        sojourn=wait + service,
        queue=rate * wait,
        occupancy=rate * (wait + service),
        utilization=rate * service / servers,
        throughput=rate,
        chance_of_waiting=waits,
    )


def _stable(load: float, at: str) -> float:
    if load >= 1:
        raise ValueError(
            f"{at}the load is {load:.4g}; a steady state needs less than 1"
        )
    return load


def _matrix(routing: Mapping[Any, Mapping[Any, float]], names: list[Any]) -> Any:
    matrix = np.zeros((len(names), len(names)))
    for name, shares in routing.items():
        row = matrix[names.index(name)]
        for target, share in shares.items():
            row[names.index(target)] = amount(
                f"the share from {name!r} to {target!r}", share
            )
        if row.sum() > 1 + _ROUNDING:
            raise ValueError(
                f"the shares from {name!r} add up to {row.sum():.7g}, over 1"
            )
    leaves = matrix.sum(axis=1) < 1 - _ROUNDING
    while (more := ~leaves & (matrix @ leaves > 0)).any():
        leaves |= more
    if not leaves.all():
        raise ValueError(f"there is no way out from {names[int(leaves.argmin())]!r}")
    return matrix
