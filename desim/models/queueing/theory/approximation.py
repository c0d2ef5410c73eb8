"""Approximate waits without simulation, from the first two moments of every input.

Each station is taken alone, as a G/G/c queue under the Allen-Cunneen formula, which
multiplies the wait of M/M/c by a variability. There are two estimates of that, and
both are exact for Jackson networks and for M/G/1.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.models.queueing.plan import Plan, Source
from desim.models.queueing.sources import Gaps
from desim.models.queueing.theory.demand import WILDEST, mean_of, scv_of
from desim.models.queueing.theory.flows import Flows, availability, servers_of

_TINY = 1e-12
_MANY = 1e6  # stands for unlimited servers


@dataclasses.dataclass(frozen=True)
class Stations:
    """The classes pooled, with one entry a station. ``scv`` is variance over mean²."""

    inflow: Array
    served: Array  # the rate of services
    external: Array
    external_scv: Array
    routing: Array  # (S, S) shares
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
    routing = np.zeros((len(inflow), len(inflow)))
    for k, i, j, share in flows.links:
        routing[i, j] += mix[k, i] * share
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
        leaving=1 - routing.sum(axis=1)
        if flows.exits is None
        else (mix * flows.exits).sum(0),
        unseen=(mix * (flows.service - flows.own_time)).sum(axis=0),
    )


def textbook_variability(s: Stations) -> Array:
    """The mean scv of arrivals and service, by the equations of Whitt (1983)."""
    busy, inflow = s.load.clip(max=1) ** 2, s.inflow.clip(_TINY)
    service = 1 + (s.service_scv - 1) / np.sqrt(s.servers.clip(1))
    origin = s.served[:, None] * s.routing / inflow  # the share of j's flow from i
    fixed = s.external * s.external_scv / inflow + (origin * (1 - s.routing)).sum(0)
    carried = (origin * s.routing).T
    system = np.eye(len(inflow)) * (1 + 1e-9) - carried * (1 - busy)
    arriving = np.linalg.solve(system, fixed + carried @ (busy * service))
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
    clear = 1.5 * memory / (1.5 * memory + memory[:, None])  # i as j sees it
    np.fill_diagonal(clear, 0)
    reach = _reach(s.routing, np.sqrt(clear))
    returning = reach.diagonal().clip(max=0.999)
    np.fill_diagonal(reach, 0)
    service = s.served * (s.service_scv - 1) / np.sqrt(s.servers.clip(1))
    outside = s.external * (s.external_scv - 1)
    excess = outside + outside @ (clear * reach**2) + service @ ((1 - clear) * reach**2)
    arriving = (1 + excess / (s.inflow * (1 - returning)).clip(_TINY)).clip(0, WILDEST)
    mean = (arriving + 1 + (s.service_scv - 1) * (1 - returning)) / 2
    smooth = (1 - load) * (1 - arriving).clip(0) ** 2 / (3 * load * mean.clip(_TINY))
    return mean * np.exp(-smooth), arriving, returning


def _reach(routing: Array, passes: Array) -> Array:
    """The chance to go from i to j, if k lets the share ``passes[k, j]`` through."""
    from scipy import sparse

    step = sparse.csr_array(routing) if len(routing) > 100 else routing
    reach = routing.copy()
    for _ in range(40):
        last, reach = reach, routing + step @ (passes * reach)
        if (reach - last).max() < 1e-7:
            break
    return reach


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
