"""What a discovered twin may have wrong, beyond the noise of its log."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from desim.core.introspection.values import freeze
from desim.inputs.distributions import amount
from desim.twin.loads import activity_loads, visit_rates
from desim.twin.routes import Routes
from desim.twin.simulation.arrivals import cases_followed

if TYPE_CHECKING:
    from desim.twin.model import Twin

BOUND = 0.6  # an error that is at most 1, as a standard deviation
_UNLEARNED = 0.3  # the share of a queue's response to demand that a D-GGMM may miss
_STEEPNESS = 3  # a queue's wait grows about as this power of a moderate load


@dataclasses.dataclass(frozen=True, kw_only=True)
class Misfit:
    """A twin's own error, which ``discover`` measures and intervals then include.

    Attributes:
        mean: The relative distance of its mean cycle time from the log's, or from the
            log's latest level if that has moved. It includes any wandering of the log's
            level that the twin's runs lack.
        tail: The same for the 0.9 quantile.
        delays: For an activity, the hours that may be a wait which the log does not
            show: of its delay, or of its service if it has no staff that were counted.
        loads: The load on each of those activities in the log.
        queues: For those whose delay grew with the crowd, their visits an hour there.
        waits: For an activity, the error in hours of its wait for staff.
        uncounted: The pools whose staff the log cannot count, as their work may hold
            the wait for them; each with its size, which a what-if may not change.
    """

    mean: float = 0.0
    tail: float = 0.0
    delays: Mapping[str, float] = dataclasses.field(default_factory=dict)
    loads: Mapping[str, float] = dataclasses.field(default_factory=dict)
    queues: Mapping[str, float] = dataclasses.field(default_factory=dict)
    waits: Mapping[str, float] = dataclasses.field(default_factory=dict)
    uncounted: Mapping[str, int | None] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        amount("Misfit: mean", self.mean)
        amount("Misfit: tail", self.tail)
        if self.delays.keys() != self.loads.keys():
            raise ValueError("Misfit: delays and loads must name the same activities")
        for name in ("delays", "loads", "queues", "waits", "uncounted"):
            self.__dict__[name] = freeze(self.__dict__[name])


def check_sizes(twin: Twin) -> None:
    """Refuse a what-if on the size of a pool whose staff the log could not count."""
    for name, size in twin.misfit.uncounted.items():
        if name in twin.pools and twin.pools[name].size != size:
            raise ValueError(
                f"the log cannot say what another size of the pool {name!r} would do: "
                "it shows many cases in service at once and no queue, so its service "
                "times may hold the waits. Add the time at which service began to the "
                "log; or, if they hold none, also replace {'misfit.uncounted': {}}"
            )


def doubtful_waits(twin: Twin) -> dict[str, float]:
    """The hours by which each activity's wait may differ, as its load has changed."""
    if not twin.misfit.delays:
        return {}
    misfit, loads, rates = twin.misfit, activity_loads(twin), visit_rates(twin)
    doubts = {}
    for name in misfit.delays:
        if name in loads and _may_hide_a_queue(twin, name):
            load = loads[name] / misfit.loads[name]
            shift = _shift(twin, name, load)
            if name in twin.learned_waits and name in misfit.queues:
                # The process follows the demand, and knows nothing of the staff.
                demand = rates[name] / misfit.queues[name]
                followed = _shift(twin, name, demand)
                shift = abs(shift - followed) + _UNLEARNED * abs(followed)
            doubts[name] = BOUND * abs(shift)
    return {name: hours for name, hours in doubts.items() if hours}


def _may_hide_a_queue(twin: Twin, name: str) -> bool:
    """Whether an activity still has a delay, or has no staff that the log could count."""
    activity = twin.activities[name]
    is_uncounted = twin.misfit.uncounted.keys() >= {*activity.pools}
    return activity.delay is not None or is_uncounted


def _shift(twin: Twin, name: str, change: float) -> float:
    """By how many hours a delay grows if it is a queue, and its load by a factor."""
    hours, change = twin.misfit.delays[name], round(change, 3)
    shift = hours * (change**_STEEPNESS - 1)
    if change <= 1 or name not in twin.misfit.queues:
        return shift
    # One server with the log's crowd has this load. More may overload it, so the wait W
    # solves W (1 - load + 2 W / T) = c load, which tends to a fluid's over T hours.
    crowd = hours * twin.misfit.queues[name]
    load, rates = crowd / (1 + crowd), visit_rates(twin)
    visits = max(cases_followed(twin), 1) * Routes.of(twin).visits()[name]
    slope = 2 * rates[name] / visits
    slack, scale = 1 - load * change, hours * (1 - load + slope * hours) * change
    wait = (math.sqrt(slack**2 + 4 * slope * scale) - slack) / (2 * slope)
    return max(shift, wait - hours)


def own_error(twin: Twin, output: str, value: float, cycle_time: float) -> float:
    """The size of the error of an output, given its mean and the mean cycle time."""
    if output.endswith(".utilization") or not cycle_time > 0:
        return 0.0
    doubts = doubtful_waits(twin)
    if output.endswith(".wait"):
        name = output.removesuffix(".wait")
        known = twin.misfit.waits.get(name, 0.0)
        return math.hypot(twin.misfit.mean * value, known, doubts.get(name, 0.0))
    visits = Routes.of(twin).visits() if doubts else {}
    doubt = sum(visits.get(name, 0.0) * hours for name, hours in doubts.items())
    distance = twin.misfit.tail if output == "cycle_time_90" else twin.misfit.mean
    return value * math.hypot(distance, doubt / cycle_time)


def has_own_error(twin: Twin) -> bool:
    """Whether ``own_error`` is above 0 for any output."""
    misfit = twin.misfit
    return bool(misfit.mean or misfit.tail or misfit.waits or doubtful_waits(twin))
