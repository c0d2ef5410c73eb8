"""The queues and waits that a design's entities meet, and the refusal of longer ones.

Code may have a rule for a queue that no traced run reached. A network cannot have it.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.core.errors import SimulationError
from desim.core.types import Array
from desim.extraction.estimation.steps import grouped
from desim.models.queueing import logs
from desim.models.queueing.network import plan_and_flows
from desim.models.queueing.results import BALKED, REJECTED

if TYPE_CHECKING:
    from desim.extraction.network import ExtractedNetwork

PILOT_VISITS, FEWEST_PILOTS, MOST_PILOTS = 10_000, 2, 200
MOST_BEYOND, FEWEST_BEYOND = 0.01, 5  # the share of visits that may be past a limit
MARGIN = 1.25  # over the queue or the wait that all but that share stay within

Limits = Mapping[str, float]


class StationVisits(NamedTuple):
    """A station's visits in some runs.

    Attributes:
        queue: Each one's place in the queue on arrival; 0 if a server was free.
        wait: Each one's wait, up to the end of the run.
    """

    queue: Array
    wait: Array
    per_run: float

    def limits(self) -> dict[str, float]:
        """The queue and the wait up to which these visits are evidence."""
        return {
            what: min(
                MARGIN * np.quantile(own, 1 - MOST_BEYOND, method="higher"), own.max()
            )
            for what, own in (("queue", self.queue), ("wait", self.wait))
        }


def pilot_visits(network: ExtractedNetwork) -> dict[str, StationVisits]:
    """The visits of a few runs with a fixed seed, at each station that has any."""
    runs = round(PILOT_VISITS / max(network._events_per_run(), 1))
    each_run = network._pilot_logs(min(max(runs, FEWEST_PILOTS), MOST_PILOTS))
    log = np.concatenate(each_run)
    run = np.repeat(np.arange(len(each_run)), [len(each) for each in each_run])
    is_lost = np.isin(log[:, logs.OUTCOME], [REJECTED, BALKED])
    is_kept = ~(is_lost | network._is_downtime[log[:, logs.KIND].astype(int)])
    kept = np.flatnonzero(is_kept & (log[:, logs.STATION] >= 0))
    nodes, found = plan_and_flows(network)[0].nodes, {}
    for own in grouped(log[kept, logs.STATION].astype(int)) if len(kept) else ():
        rows = kept[own]
        came, started, left = log[rows].T[[logs.REQUESTED, logs.STARTED, logs.LEFT]]
        went = np.fmin(np.fmin(started, left), network.horizon)
        found[nodes[int(log[rows[0], logs.STATION])].name] = StationVisits(
            _places(run[rows], came, went), went - came, len(rows) / len(each_run)
        )
    return found


def _places(run: Array, came: Array, went: Array) -> Array:
    """Each visit's place in the queue on arrival, from when its wait began and ended."""
    waiting, places = np.flatnonzero(went > came), np.zeros(len(came))
    changes = np.repeat([-1, 1], len(waiting))
    times = np.concatenate([went[waiting], came[waiting]])
    order = np.lexsort((changes, times, np.tile(run[waiting], 2)))
    lengths = np.empty(len(order))
    lengths[order] = changes[order].cumsum()
    places[waiting] = lengths[len(waiting) :]
    return places


def beyond_limits(network: ExtractedNetwork, *ranges: Limits) -> list[str | None]:
    """For each range, how a design goes beyond it, if it does."""
    pilots = pilot_visits(network) if any(ranges) else {}
    return [_beyond(network, pilots, limits) for limits in ranges]


def _beyond(
    network: ExtractedNetwork, pilots: Mapping[str, StationVisits], limits: Limits
) -> str | None:
    if network.horizon > limits.get("horizon", np.inf):
        return _too_long(network.horizon, limits["horizon"])
    for name, visits in pilots.items():
        for what, own in (("queue", visits.queue), ("wait", visits.wait)):
            beyond = int((own > (limit := limits.get(f"{name}.{what}", np.inf))).sum())
            if _is_too_many(beyond, len(own)):
                return _crowded(name, what, limit, beyond / len(own))
        if visits.per_run > (limit := limits.get(f"{name}.visits", np.inf)):
            return (
                f"{name!r} has {visits.per_run:,.0f} visits a run, and more than "
                f"{limit:,.0f} could use up a stock that the network leaves out"
            )
    return None


def pooled_limits(limits: Limits, names: Sequence[Any], name: Any) -> Limits:
    """The limits once some stations are one: the least queue and wait, and all visits."""
    kept = dict(limits)
    for what in ("queue", "wait", "visits"):
        keys = [key for each in names if (key := f"{each}.{what}") in kept]
        if own := [kept.pop(key) for key in keys]:
            kept[f"{name}.{what}"] = sum(own) if what == "visits" else min(own)
    return kept


class CrowdWatch:
    """The same test for an attached network, each time that a customer is sent in."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._calls = limits, 0
        self._beyond = collections.Counter[tuple[str, str]]()

    def __call__(self, stations: Sequence[Any]) -> None:
        self._calls += 1
        if (now := stations[0].env.now) > self._limits.get("horizon", np.inf):
            raise unchecked(_too_long(now, self._limits["horizon"]))
        for station in (station for station in stations if station.queue):
            waited = station.env.now - station.queue[0].customer.requested
            for what, value in (("queue", len(station.queue)), ("wait", waited)):
                limit = self._limits.get(f"{station.name}.{what}", np.inf)
                self._beyond[station.name, what] += value > limit
                beyond = self._beyond[station.name, what]
                if _is_too_many(beyond, max(self._calls, PILOT_VISITS // 4)):
                    cause = _crowded(station.name, what, limit, beyond / self._calls)
                    raise unchecked(cause)


def unchecked(cause: str) -> SimulationError:
    """The error for a design beyond those that were checked."""
    return SimulationError(
        f"the extracted network was not checked at a design like this: {cause}. Run the "
        "original there, or extract it with those parameters. If you know that the "
        "network holds there, replace(checked_up_to={}) lifts the limits"
    )


def _is_too_many(beyond: int, visits: int) -> bool:
    return beyond > max(MOST_BEYOND * visits, FEWEST_BEYOND)


def _too_long(time: float, limit: float) -> str:
    return f"it runs until {time:g}, and the original was seen only up to {limit:g}"


def _crowded(station: str, what: str, limit: float, share: float) -> str:
    return (
        f"{share:.0%} of the visits to {station!r} meet a {what} of over {limit:g}, for "
        "which the original may have a rule that the network lacks"
    )
