"""The capacities at which a model is traced, to learn from and to check against."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.introspection.values import FrozenDict
from desim.extraction.estimation.stations import FoundStation, found_stations
from desim.extraction.estimation.steps import Reading, StepActivity
from desim.extraction.estimation.walk import step_table
from desim.models.queueing.editing.draft import names_in
from desim.tracing.itineraries import ENDED, STARTED, STATION, Itineraries

OVERLOAD = 1.15  # the least load of a station whose servers are made scarce
FULL, MOST_SLOWED = 0.9, 16  # a load that needs no longer times, and the largest factor
JAM = 2.5  # the least load of a station that is jammed

Capacities = Mapping[str, int]  # of the stations that differ from the model as given


class Changes(NamedTuple):
    """How a design differs: its capacities, and factors on times and on arrival gaps.

    A factor is that of an activity, or by a station's name that of all time in which
    its servers are held. ``stretch`` multiplies the length of a run.
    """

    capacities: Capacities
    factors: Mapping[Any, float] = FrozenDict()
    stretch: int = 1

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for equal capacities and factors, and hashable."""
        return tuple(self.capacities.items()), tuple(self.factors.items())

    def factor(self, activity: StepActivity) -> float:
        """What multiplies the time of an activity."""
        places = {names_in(place)[0] for place in (*activity.held, *activity.asked)}
        usual = math.prod(self.factors.get(name, 1.0) for name in places)
        return self.factors.get(activity, usual)


NO_CHANGE = Changes(FrozenDict())


class TracedDesign(NamedTuple):
    """The runs of one design."""

    changes: Changes
    runs: list[Itineraries]

    @property
    def label(self) -> str:
        """The design, in words."""
        changes = [f"{name} {count}" for name, count in self.changes.capacities.items()]
        factors = self.changes.factors.items()
        changes += [
            f"{k} {f:g} times as slow" for k, f in factors if isinstance(k, str)
        ]
        more = f", and {len(changes) - 3} more" * (len(changes) > 3)
        return ", ".join(changes[:3]) + more if changes else "as given"


def all_runs(designs: Sequence[TracedDesign]) -> list[Itineraries]:
    """The runs of all the designs."""
    return [run for design in designs for run in design.runs]


class DesignPlan(NamedTuple):
    """The designs beside the model's own.

    Attributes:
        to_learn: In each, every other station is overloaded, which brings out the rules
            that apply only to long queues. The rest have ample servers and keep them fed.
        to_check: Tight, mixed and ample capacities.
        ample: The last of those alone, if capacities can be set.
        jammed: In each, most of those who come to some stations are still waiting at
            the end. They show whether the network holds for queues of any length.
    """

    to_learn: list[Changes]
    to_check: list[Changes]
    ample: list[Changes]
    jammed: list[Changes]


def plan_designs(
    pilots: Sequence[Itineraries], can_set: Callable[[Changes], bool], most_jams: int
) -> DesignPlan:
    """Choose the designs. A station that cannot lose a server gets longer times."""
    given = {s.name: s.capacities[0][1] for run in pilots for s in run.stations}
    stations = found_stations(pilots)
    scarce, tight, ample, doubled, loads = {}, {}, {}, {}, {}
    counts = {
        name: round(given[name])
        for name, station in stations.items()
        if station.is_adjustable and 0.5 < given[name] < math.inf
    }
    # Each test makes trial runs, so stations are tried one by one only if all together fail.
    if counts and not can_set(Changes({k: n + 1 for k, n in counts.items()})):
        counts = {k: n for k, n in counts.items() if can_set(Changes({k: n + 1}))}
    for name in stations:
        busy, loads[name] = np.mean(
            [_use(name, run) for run in pilots], axis=0
        ).tolist()
        if count := counts.get(name):
            loads[name] = busy  # that of one server
            scarce[name] = max(1, math.floor(busy / OVERLOAD))
            tight[name] = max(1, min(count - 1, math.ceil(busy)))
            ample[name], doubled[name] = math.ceil(1.5 * count), 2 * count + 1
    slowed = {
        name: _factor(1 / loads[name])
        for name in _simple(pilots, stations)
        if 1 / MOST_SLOWED < loads[name] < FULL
    }
    if slowed and not can_set(Changes({}, slowed)):
        slowed = {}

    def mixed(turn: int, few: Capacities, many: Capacities, slow: Any) -> Changes:
        own = set(list(stations)[turn::2])
        capacities = {name: (few if name in own else many)[name] for name in few}
        return Changes(capacities, {name: slow[name] for name in slow if name in own})

    def jam(places: Sequence[Any]) -> Changes:
        capacities = {name: 2 * many for name, many in doubled.items()}
        factors: dict[str, float] = {}
        for names in map(names_in, places):
            capacities |= {name: 1 for name in names if name in doubled}
            if 0 < (load := float(np.mean([loads[name] for name in names]))) < JAM:
                factors |= dict.fromkeys(names, _factor(JAM / load))
        return Changes(capacities, factors)

    def distinct(*designs: Changes) -> list[Changes]:
        changed = [
            Changes({n: c for n, c in capacities.items() if c != given[n]}, factors)
            for capacities, factors, _ in designs
        ]
        return [d for i, d in enumerate(changed) if d not in (NO_CHANGE, *changed[:i])]

    places = list(dict.fromkeys(station.place for station in stations.values()))
    return DesignPlan(
        distinct(*(mixed(turn, scarce, ample, slowed) for turn in (0, 1))),
        distinct(Changes(tight), mixed(0, tight, ample, {}), Changes(doubled)),
        distinct(Changes(doubled)),
        distinct(*(jam(places[i::most_jams]) for i in range(len(places))[:most_jams])),
    )


def _factor(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(least))  # a power of two scales a time exactly


def _use(name: str, run: Itineraries) -> tuple[float, float]:
    """The mean number of a station's servers that are busy, and their share."""
    for index, facts in enumerate(run.stations):
        if facts.name == name and run.end:
            own = run.visits[run.visits[:, STATION] == index]
            busy = (
                np.nansum(np.fmin(own[:, ENDED], run.end) - own[:, STARTED]) / run.end
            )
            return busy, busy / facts.servers_at(np.linspace(0, run.end)).mean().clip(1)
    return 0.0, 0.0


def _simple(
    pilots: Sequence[Itineraries], stations: Mapping[str, FoundStation]
) -> list[str]:
    """The stations whose ``time_factor`` scales their own visits and nothing else."""
    for run in pilots:
        if run.has_interrupts or any(group.is_downtime for group in run.groups):
            return []
    shared: set[str] = set()
    for each in step_table(pilots, stations, Reading()).activities:
        shared.update(each.held, each.asked * (len(each.asked) > 1))
    return [
        name
        for name, station in stations.items()
        if station.place == name and not (station.is_buffer or name in shared)
    ]
