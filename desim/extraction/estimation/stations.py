"""The stations of traced runs: their servers, rooms and rules."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.choices import found_choices
from desim.extraction.estimation.rounding import rounded
from desim.inputs.schedules import Schedule
from desim.models.queueing.tasks import MAX_PRIORITIES
from desim.tracing.itineraries import (
    ASKED,
    ENTITY,
    OUTCOME,
    PRIORITY,
    REQUESTED,
    STARTED,
    STATION,
    Itineraries,
    StationFacts,
)
from desim.tracing.recording.tally import PREEMPTED

MOSTLY = 0.9  # of a run's visits


@dataclasses.dataclass(frozen=True)
class FoundStation:
    """What all the runs show of one station.

    Attributes:
        is_adjustable: Whether ``<station>.capacity`` may set its number of servers.
        is_buffer: Whether it is a Store of jobs, whose servers are its workers.
        has_level: Whether a trace's utilisation of it is how full it is.
        beside: The stations that another branch of an entity asks for in the instant
            in which it asks for this one.
        place: Its name, or the ``ShortestQueue`` or ``AnyOf`` by which it is chosen.
    """

    place: Any
    has_priorities: bool
    preempts: bool
    is_adjustable: bool
    is_buffer: bool
    has_level: bool
    beside: frozenset[str] = frozenset()


def found_stations(runs: Sequence[Itineraries]) -> dict[str, FoundStation]:
    """The stations with servers. A stock that delays nobody is left out."""
    seen: dict[str, list[tuple[StationFacts, np.ndarray]]] = {}
    for run in runs:
        for facts, own in zip(run.stations, _by_station(run), strict=True):
            seen.setdefault(facts.name, []).append((facts, own))
    found = {}
    for name, each_run in seen.items():
        every = [facts for facts, own in each_run if len(own)] or [each_run[0][0]]
        visits = np.concatenate([own for _, own in each_run])
        _refuse_unsupported(name, every, visits)
        if every[0].kind == "resource" or (len(visits) and not _is_stock(every)):
            found[name] = FoundStation(
                place=name,
                has_priorities=len(np.unique(visits[:, PRIORITY])) > 1,
                preempts=bool((visits[:, OUTCOME] == PREEMPTED).any()),
                is_adjustable=not _is_buffer(every[0])
                and all(len(facts.capacities) == 1 for facts in every),
                is_buffer=_is_buffer(every[0]),
                has_level=_is_buffer(every[0]) or every[0].kind == "container",
            )
    if not any(len(own) for name in found for _, own in seen[name]):
        raise ExtractionError("no entity visits a Resource or a Store")
    if doubts := sorted({name for run in runs for name in run.maybe_downtime}):
        raise ExtractionError(
            f"{', '.join(doubts)} may be a break, or may be work. Say which: extract "
            f"desim.observe(model, downtime={doubts}), or the same with downtime=[]"
        )
    if loops := sorted({name for run in runs for name in run.unclear_loops}):
        raise ExtractionError(
            f"each turn of {', '.join(loops)} may be a new entity, or a step of one. "
            "Start a process for each entity"
        )
    if any(run.has_handovers for run in runs):
        raise ExtractionError(
            "entities go on through a plain list, where a trace cannot follow them"
        )
    for name, choice in found_choices(found, runs).items():
        found[name] = dataclasses.replace(found[name], place=choice)
    for name, others in _branches(runs).items():
        if name in found:
            found[name] = dataclasses.replace(found[name], beside=frozenset(others))
    return found


def refuse_flow_model(run: Itineraries) -> None:
    """Refuse a run that is nearly all puts and gets of a Container that runs dry or full."""
    for index, facts in enumerate(run.stations):
        own = run.visits[run.visits[:, STATION] == index]
        is_delayed = (own[:, STARTED] != own[:, REQUESTED]).any()
        if _is_stock([facts]) and is_delayed and len(own) > MOSTLY * len(run.visits):
            raise ExtractionError(
                f"it is a flow through the Container {facts.name!r}, and no network "
                "of stations"
            )


def _branches(runs: Sequence[Itineraries]) -> dict[str, set[str]]:
    """For a station, those that an entity asked for next while it still waited there."""
    found = collections.defaultdict(set)
    for run in runs:
        visits = run.visits[np.lexsort(run.visits.T[[ASKED, ENTITY]])]
        first, second = visits[:-1].T, visits[1:].T
        is_beside = (first == second)[[ENTITY, REQUESTED]].all(axis=0)
        is_beside &= (first[STARTED] > first[REQUESTED]) & (first != second)[ASKED]
        for i, j in {
            *zip(first[STATION, is_beside], second[STATION, is_beside], strict=True)
        }:
            found[run.stations[int(i)].name].add(run.stations[int(j)].name)
    return found


def _by_station(run: Itineraries) -> list[np.ndarray]:
    """Each station's visits. Whoever uses stocks alone is no entity, and is left out."""
    visits = run.visits[np.argsort(run.visits[:, STATION], kind="stable")]
    has_servers = np.array([not _is_stock([facts]) for facts in run.stations])
    served = visits[has_servers[visits[:, STATION].astype(int)], ENTITY]
    visits = visits[np.isin(visits[:, ENTITY], served)]
    return np.split(
        visits, visits[:, STATION].searchsorted(range(1, len(run.stations)))
    )


def servers_and_room(
    name: str, runs: Sequence[Itineraries]
) -> tuple[float | Schedule, int | None]:
    """A station's servers and waiting room, from runs of one design."""
    every = [facts for run in runs for facts in run.stations if facts.name == name]
    every = [facts for facts in every if not _is_stock([facts])]  # nobody came to it
    if not every:
        return 1, None
    steps = _capacity_steps(name, every)
    counts = [c if c == math.inf else round(c) for _, c in steps]
    if _is_buffer(every[0]):
        room = None if counts[0] == math.inf else int(counts[0])
        return max(1, *(facts.workers for facts in every)), room
    if len(steps) == 1:
        return counts[0], None
    return _shifts([time for time, _ in steps], counts, runs[0].end), None


def _capacity_steps(name: str, every: Sequence[StationFacts]) -> list[Any]:
    """The times and capacities that the runs agree on.

    A capacity that is computed from the clock is seen to change only at the next event.
    """
    orders = collections.Counter(tuple(c for _, c in f.capacities) for f in every)
    ((counts, agreeing),) = orders.most_common(1)
    seen = [f.capacities for f in every if tuple(c for _, c in f.capacities) == counts]
    times = np.array(seen)[:, :, 0]
    first, lags = times.min(axis=0), np.median(times, axis=0) - times.min(axis=0)
    if agreeing < 0.6 * len(every) or (lags[1:] > 0.1 * np.diff(first)).any():
        raise ExtractionError(
            f"the capacity of {name!r} differs from run to run, so it follows chance "
            "or the state of the model, and not the clock"
        )
    return list(zip(map(rounded, first, 6 * lags / agreeing), counts, strict=True))


def _shifts(times: list[float], counts: list[float], end: float) -> Schedule:
    """The steps as a schedule, with the shortest period that explains them all."""
    whole = Schedule(zip(times, counts, strict=True))
    edges = np.array([*times, end])
    for size in range(2, len(times) - 1):
        period = round(times[size + 1] - times[1], 9)
        cycle = [(t, c) for t, c in zip(times, counts, strict=True) if t < period]
        folded = Schedule(cycle, period=period)
        if np.allclose(folded.total(edges), whole.total(edges), rtol=1e-9):
            return folded
    return whole


def _is_stock(every: Sequence[StationFacts]) -> bool:
    """Whether it is a Container that is no pool of servers."""
    return any(f.kind == "container" and f.discipline != "pool" for f in every)


def _is_buffer(facts: StationFacts) -> bool:
    return facts.kind == "store" and facts.discipline != "pool"


def _refuse_unsupported(
    name: str, every: Sequence[StationFacts], visits: np.ndarray
) -> None:
    kind = every[0].kind
    is_delayed = (visits[:, STARTED] != visits[:, REQUESTED]).any()
    priorities = np.unique(visits[:, PRIORITY])
    if any(facts.hidden_queue for facts in every):
        cause = f"entities wait for {name!r} where a trace cannot see them"
    elif kind == "events":
        cause = f"entities wait in {name!r} for a signal, and not for a server"
    elif _is_stock(every) and is_delayed:
        cause = f"entities wait for the level of the Container {name!r}"
    elif _is_buffer(every[0]) and len(visits) and not any(f.workers for f in every):
        cause = f"the items in {name!r} are used up, and not served by workers"
    elif _is_buffer(every[0]) and any(facts.shares_workers for facts in every):
        cause = (
            f"the workers of {name!r} take from another Store too, as in an assembly"
        )
    elif len(priorities) > MAX_PRIORITIES or np.isnan(priorities).any():
        cause = f"the priorities at {name!r} are not a few fixed numbers"
    else:
        return
    raise ExtractionError(cause)
