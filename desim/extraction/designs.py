"""The capacities at which a model is traced, to learn from and to check against."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.introspection.values import FrozenDict
from desim.extraction.estimation.stations import FoundStation, found_stations
from desim.extraction.estimation.steps import VISIT, Reading, StepActivity, step_table
from desim.tracing.itineraries import Itineraries

OVERLOAD = 1.15  # the least load of a station whose servers are made scarce
FULL, MOST_SLOWED = 0.9, 16  # a load that needs no longer times, and the largest factor

Capacities = Mapping[str, int]  # of the stations that differ from the model as given


class Changes(NamedTuple):
    """How a design differs: its capacities, and factors on times and on arrival gaps.

    A factor is that of an activity, or by a station's name that of all its visits.
    """

    capacities: Capacities
    factors: Mapping[Any, float] = FrozenDict()

    def factor(self, activity: StepActivity) -> float:
        """What multiplies the time of an activity."""
        usual = self.factors.get(activity.place, 1.0) if activity.kind == VISIT else 1.0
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


def other_designs(
    pilots: Sequence[Itineraries], can_set: Callable[[Changes], bool]
) -> tuple[list[Changes], list[Changes]]:
    """Designs to learn from, and others to check against.

    In each of the first, every other station is overloaded, which brings out the rules
    that apply only to long queues. The rest have ample servers and keep them fed. A
    station that cannot lose a server is overloaded by longer times.
    """
    given = {s.name: s.capacities[0][1] for run in pilots for s in run.stations}
    stations = found_stations(pilots)
    scarce, tight, ample, doubled, slowed = {}, {}, {}, {}, {}
    for name, station in stations.items():
        count = round(given[name]) if given[name] < math.inf else 0
        shares = [run.outputs.get(f"{name}.utilization", 0.0) for run in pilots]
        load = float(np.nan_to_num(shares).mean())
        if station.is_adjustable and count and can_set(Changes({name: count + 1})):
            load *= count
            scarce[name] = max(1, math.floor(load / OVERLOAD))
            tight[name] = max(1, min(count - 1, math.ceil(load)))
            ample[name], doubled[name] = math.ceil(1.5 * count), 2 * count + 1
        if 1 / MOST_SLOWED < load < FULL:  # a power of two scales a time exactly
            slowed[name] = 2.0 ** math.ceil(math.log2(1 / load))
    slowed = {
        name: slowed[name] for name in _simple(pilots, stations) if name in slowed
    }
    if slowed and not can_set(Changes({}, slowed)):
        slowed = {}

    def mixed(turn: int, few: Capacities, many: Capacities, slow: Any) -> Changes:
        own = set(list(stations)[turn::2])
        capacities = {name: (few if name in own else many)[name] for name in few}
        return Changes(capacities, {name: slow[name] for name in slow if name in own})

    def distinct(*designs: Changes) -> list[Changes]:
        changed = [
            Changes({n: c for n, c in capacities.items() if c != given[n]}, factors)
            for capacities, factors in designs
        ]
        return [d for i, d in enumerate(changed) if any(d) and d not in changed[:i]]

    return (
        distinct(*(mixed(turn, scarce, ample, slowed) for turn in (0, 1))),
        distinct(Changes(tight), mixed(0, tight, ample, {}), Changes(doubled)),
    )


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
