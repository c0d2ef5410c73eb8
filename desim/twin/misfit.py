"""What a discovered twin may have wrong, beyond the noise of its log."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from desim.core.values import freeze
from desim.inputs.distributions import amount
from desim.twin.loads import activity_loads
from desim.twin.routes import Routes

if TYPE_CHECKING:
    from desim.twin.model import Twin

_STEEPNESS = 3  # a queue's wait grows about as this power of a moderate load


@dataclasses.dataclass(frozen=True, kw_only=True)
class Misfit:
    """A twin's own error, which ``discover`` measures and intervals then include.

    Attributes:
        mean: The relative distance of its mean cycle time from the log's, or from the
            log's latest level if that has moved.
        tail: The same for the 0.9 quantile.
        delays: For an activity, the hours of its delay that may be a wait for staff
            who were busy with work that the log does not show.
        loads: The load on each of those activities in the log.
    """

    mean: float = 0.0
    tail: float = 0.0
    delays: Mapping[str, float] = dataclasses.field(default_factory=dict)
    loads: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        amount("Misfit: mean", self.mean)
        amount("Misfit: tail", self.tail)
        if self.delays.keys() != self.loads.keys():
            raise ValueError("Misfit: delays and loads must name the same activities")
        self.__dict__.update(delays=freeze(self.delays), loads=freeze(self.loads))


def doubtful_waits(twin: Twin) -> dict[str, float]:
    """The hours by which each activity's wait may differ, as its load has changed."""
    if not twin.misfit.delays:
        return {}
    loads, doubts = activity_loads(twin), {}
    for name, hours in twin.misfit.delays.items():
        if name in loads and twin.activities[name].delay is not None:
            change = round(loads[name] / twin.misfit.loads[name], 3)
            # The change is a bound, and an interval reaches about twice the error.
            doubts[name] = 0.6 * hours * abs(change**_STEEPNESS - 1)
    return {name: hours for name, hours in doubts.items() if hours}


def own_error(twin: Twin, output: str, value: float, cycle_time: float) -> float:
    """The size of the error of an output, given its mean and the mean cycle time."""
    if output.endswith(".utilization") or not cycle_time > 0:
        return 0.0
    doubts = doubtful_waits(twin)
    if output.endswith(".wait"):
        doubt = doubts.get(output.removesuffix(".wait"), 0.0)
        return math.hypot(twin.misfit.mean * value, doubt)
    visits = Routes.of(twin).visits() if doubts else {}
    doubt = sum(visits.get(name, 0.0) * hours for name, hours in doubts.items())
    distance = twin.misfit.tail if output == "cycle_time_90" else twin.misfit.mean
    return value * math.hypot(distance, doubt / cycle_time)


def has_own_error(twin: Twin) -> bool:
    """Whether ``own_error`` is above 0 for any output."""
    return bool(twin.misfit.mean or twin.misfit.tail or doubtful_waits(twin))
