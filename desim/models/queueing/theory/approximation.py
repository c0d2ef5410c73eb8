"""Approximate waits without simulation, from the first two moments of every input.

Each station is taken alone, as a G/G/c queue under the Allen-Cunneen formula, which
multiplies the wait of M/M/c by a variability. There are two estimates of that, and
both are exact for Jackson networks and for M/G/1.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.models.queueing.plan import Plan, Source
from desim.models.queueing.sources import Gaps
from desim.models.queueing.theory.demand import WILDEST, mean_of, scv_of
from desim.models.queueing.theory.flows import Flows, availability, servers_of

_TINY = 1e-12
_MANY = 1e6  # stands for unlimited servers
_DENSE = 100  # the most stations for which a full matrix is faster
_NEAR = 200  # and the mean entries in a row from which it is faster again
_MOST_STEPS, _SETTLED = 40, 1e-7  # of the paths that carry variability


class Routing(NamedTuple):
    """The entries of an (S, S) matrix that are not zero, row by row."""

    origin: NDArray[np.intp]
    target: NDArray[np.intp]
    share: Array

    def matrix(self, size: int) -> Any:
        """The matrix itself, which is sparse if it is large."""
        if size > _DENSE:
            from scipy import sparse

            return sparse.csr_array((self.share, self[:2]), (size, size))
        full = np.zeros((size, size))
        full[self[:2]] = self.share
        return full


@dataclasses.dataclass(frozen=True)
class Stations:
    """The classes pooled, with one entry a station. ``scv`` is variance over mean²."""

    inflow: Array
    served: Array  # the rate of services
    external: Array
    external_scv: Array
    routing: Routing
    servers: Array
    service: Array  # the mean, stretched by breakdowns
    service_scv: Array
    load: Array
    leaving: Array  # the share who leave after a service
    unseen: Array  # the part of ``service`` that adds nothing to a customer's stay


def pooled(plan: Plan, flows: Flows) -> Stations:
    """Merge the classes into one."""
    inflow = flows.inflow.sum(axis=0)
    mix = (flows.inflow + _TINY**2) / (flows.inflow + _TINY**2).sum(axis=0)
    service = (mix * flows.service).sum(axis=0).clip(_TINY)
    service_scv = (mix * (1 + flows.scv) * (flows.service / service) ** 2).sum(
        axis=0
    ) - 1
    for i, node in enumerate(plan.nodes):
        if node.breakdowns:  # the effective process time of Hopp and Spearman
            up, repair = availability(node), node.breakdowns[1]
            outage = up * (1 - up) * min(repair.mean, plan.horizon) / service[i]
            service_scv[i] += (scv_of(node.breakdowns[0]) + scv_of(repair)) * outage
            service[i] /= up
        for cause in node.outages:
            time, up = min(cause.repair.mean, plan.horizon), availability(node)
            outage = up**2 * time**2 / mean_of(cause.up) / service[i]
            service_scv[i] += (scv_of(cause.up) + scv_of(cause.repair)) * outage
        service[i] /= availability(node) if node.outages else 1
    shares = collections.defaultdict[tuple[int, int], float](float)
    for k, i, j, share in flows.links:
        shares[i, j] += mix[k, i] * share
    links = sorted(link for link, share in shares.items() if share)
    origin, target = np.array(links, dtype=np.intp).reshape(-1, 2).T
    routing = Routing(origin, target, np.array([shares[link] for link in links]))
    external, bursts = flows.external.sum(axis=0), np.zeros(len(inflow))
    for index, j, rate in flows.entries:
        bursts[j] += rate * _dispersion(plan.sources[index])
    return Stations(
        inflow=inflow,
        served=inflow * flows.passed,
        external=external,
        external_scv=bursts / external.clip(_TINY),
        routing=routing,
        servers=np.clip([servers_of(node, plan) for node in plan.nodes], 1e-3, _MANY),
        service=service,
        service_scv=service_scv.clip(0, WILDEST),
        load=flows.load.clip(0, WILDEST),
        leaving=1 - np.bincount(origin, routing.share, len(inflow)).astype(float)
        if flows.exits is None
        else (mix * flows.exits).sum(0),
        unseen=(mix * (flows.service - flows.own_time)).sum(axis=0),
    )


def textbook_variability(s: Stations) -> Array:
    """The mean scv of arrivals and service, by the equations of Whitt (1983)."""
    busy, inflow = s.load.clip(max=1) ** 2, s.inflow.clip(_TINY)
    service = 1 + (s.service_scv - 1) / np.sqrt(s.servers.clip(1))
    (i, j, share), size = s.routing, len(inflow)
    part = s.served[i] * share / inflow[j]  # of j's flow, that which comes from i
    passed = part * (1 - share + share * (busy * service)[i])
    fixed = s.external * s.external_scv / inflow + np.bincount(j, passed, size)
    carried = Routing(i, j, part * share * (1 - busy[i])).matrix(size).T
    if size > _DENSE:
        from scipy.sparse import eye_array, linalg

        arriving = linalg.spsolve(eye_array(size) * (1 + 1e-9) - carried, fixed)
    else:
        arriving = np.linalg.solve(np.eye(size) * (1 + 1e-9) - carried, fixed)
    return (arriving.clip(0) + s.service_scv) / 2


def effective_variability(s: Stations) -> tuple[Array, Array, Array]:
    """The variability, arrival scv and share of quick returns that act on each queue.

    A queue forgets its past in a time that grows like 1 / (1 - load)². Over that time a
    quicker station upstream passes on the variability of its arrivals, and a slower one
    shows that of its service. A customer who returns by quick stations acts as one
    longer service. Smooth arrivals get Kraemer and Langenbach-Belz's correction (1976).
    """
    load = s.load.clip(_TINY, 0.99)
    memory = s.service / s.servers * (1 + s.service_scv) * load / (1 - load) ** 2
    size = len(load)

    def clear(i: Any, j: Any) -> Any:
        """How much of the variability that comes to i passes it, as j sees it."""
        return (i != j) * 1.5 * memory[j] / (1.5 * memory[j] + memory[i])

    i, j, reach = _reach(s.routing.matrix(size), lambda i, j: np.sqrt(clear(i, j)))
    returning = np.bincount(j, reach * (i == j), size).clip(max=0.999)
    service = s.served * (s.service_scv - 1) / np.sqrt(s.servers.clip(1))
    outside = s.external * (s.external_scv - 1)
    sent = service[i] + clear(i, j) * (outside - service)[i]
    excess = outside + np.bincount(j, (i != j) * sent * reach**2, size)
    arriving = (1 + excess / (s.inflow * (1 - returning)).clip(_TINY)).clip(0, WILDEST)
    mean = (arriving + 1 + (s.service_scv - 1) * (1 - returning)) / 2
    smooth = (1 - load) * (1 - arriving).clip(0) ** 2 / (3 * load * mean.clip(_TINY))
    return mean * np.exp(-smooth), arriving, returning


def _reach(routing: Any, passes: Callable[[Any, Any], Array]) -> Routing:
    """The chance to go from i to j, if k lets the share ``passes(k, j)`` through.

    It stays a sparse matrix while each station reaches only a few others.
    """
    every = functools.cache(lambda: passes(*np.indices(routing.shape, sparse=True)))
    reach = routing
    for _ in range(_MOST_STEPS):
        if isinstance(reach, np.ndarray):
            onward = every() * reach
        else:
            onward = reach.tocoo(copy=True)
            onward.data *= passes(onward.row, onward.col) * (onward.data > _TINY)
        last, reach = reach, routing + routing @ onward
        if (reach - last).max() < _SETTLED:
            break
        if not isinstance(reach, np.ndarray) and reach.nnz > _NEAR * reach.shape[0]:
            reach = reach.toarray()
    i, j = reach.nonzero()
    return Routing(i, j, reach[i, j] if len(i) else np.zeros(0))


def chance_of_waiting(servers: Array, load: Array) -> Array:
    """Erlang's C formula, for any real number of servers."""
    from scipy.special import gammaincc, gammaln

    load = load.clip(_TINY, 1)
    offered = servers * load
    top = np.exp(servers * np.log(offered) - offered - gammaln(servers + 1))
    full = top / gammaincc(servers + 1, offered)
    return full / (1 - load * (1 - full)).clip(_TINY)


def steady_waits(s: Stations, variability: Array) -> Array:
    """Allen-Cunneen's mean waits, given the variabilities."""
    spare = s.servers * (1 - s.load).clip(1e-6)
    return chance_of_waiting(s.servers, s.load) * s.service / spare * variability


def bounded_waits(plan: Plan, s: Stations, variability: Array) -> Array:
    """The mean of the waits that end by the horizon, given the rooms and patience."""
    middle, pace = (plan.warm_up + plan.horizon) / 2, s.service / s.servers
    # Near a load of 1 the work in the queue diffuses, and above it, it drifts.
    diffused = np.sqrt(4 / math.pi * variability * pace * middle).clip(_TINY)
    waits = _soft_minimum(steady_waits(s, variability), diffused)
    waits += middle * (1 - 1 / s.load.clip(1))
    for i, node in enumerate(plan.nodes):
        limits = [step.patience.mean for step in node.steps if step.patience]
        limits += [_longest_joined(step.balking) * pace[i] for step in node.steps]
        limits += [] if node.blocks else [node.room * pace[i]]
        limit = min(limits, default=math.inf)
        waits[i] = waits[i] / (1 + waits[i] / limit) if limit else 0.0
    return waits


def sojourn(s: Stations, waits: Array) -> Array:
    """The time that the average customer spends at each station."""
    return s.served / max(s.external.sum(), _TINY) * (waits + s.service - s.unseen)


def _soft_minimum(a: Array, b: Array) -> Array:
    return a / np.sqrt(1 + (a / b) ** 2)


def _longest_joined(balking: object) -> float:
    return len(balking) if isinstance(balking, tuple) and balking[-1] else math.inf


def _dispersion(source: Source) -> float:
    """The variance of the number of arrivals over its mean, in the long run."""
    timing, batch = source.process.timing, source.process.batch
    scv, timing = 1.0, timing.gap if isinstance(timing, Gaps) else timing
    if isinstance(timing, Distribution):
        scv = scv_of(timing)
    elif isinstance(timing, np.ndarray) and len(timing) > 2 and np.ptp(timing):
        scv = float(np.diff(timing).var() / np.diff(timing).mean() ** 2)
    return batch.mean * (scv + scv_of(batch))
