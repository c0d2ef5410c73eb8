"""The capacities at which a model is traced, to learn from and to check against."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from desim.core.values import FrozenDict
from desim.extraction.stations import found_stations
from desim.extraction.steps import StepActivity
from desim.tracing.itineraries import Itineraries

Capacities = Mapping[str, int]  # of the stations that differ from the model as given


class Changes(NamedTuple):
    """How a design differs: its capacities, and factors on times and on arrival gaps."""

    capacities: Capacities
    factors: Mapping[StepActivity, float] = FrozenDict()


NO_CHANGE = Changes(FrozenDict())


class TracedDesign(NamedTuple):
    """The runs of one design."""

    changes: Changes
    runs: list[Itineraries]

    @property
    def label(self) -> str:
        """The design, in words."""
        changes = [f"{name} {count}" for name, count in self.changes.capacities.items()]
        more = f", and {len(changes) - 3} more" * (len(changes) > 3)
        return ", ".join(changes[:3]) + more if changes else "as given"


def all_runs(designs: Sequence[TracedDesign]) -> list[Itineraries]:
    """The runs of all the designs."""
    return [run for design in designs for run in design.runs]


def other_capacities(
    pilots: Sequence[Itineraries], can_set: Callable[[str, int], bool]
) -> tuple[list[Capacities], list[Capacities]]:
    """Designs to learn from, and others to check against.

    Tight capacities bring out the rules that apply only to long queues. Ample ones let
    entities reach the end of their routes, and mixed ones load the later stations most.
    """
    given = {s.name: s.capacities[0][1] for run in pilots for s in run.stations}
    tight, ample, doubled = {}, {}, {}
    for name, station in found_stations(pilots).items():
        count = round(given[name]) if given[name] < math.inf else 0
        if station.is_adjustable and count and can_set(name, count + 1):
            shares = [run.outputs.get(f"{name}.utilization", 0.0) for run in pilots]
            busy = count * np.nan_to_num(shares).mean()
            tight[name] = max(1, min(count - 1, math.ceil(busy)))
            ample[name], doubled[name] = math.ceil(1.5 * count), 2 * count + 1
    mixed = [
        {name: (ample, tight)[(i + turn) % 2][name] for i, name in enumerate(tight)}
        for turn in (0, 1)
    ]

    def distinct(*designs: Capacities) -> list[Capacities]:
        changed = [{n: c for n, c in each.items() if c != given[n]} for each in designs]
        return [d for i, d in enumerate(changed) if d and d not in changed[:i]]

    return distinct(tight, ample), distinct(*mixed, doubled)
