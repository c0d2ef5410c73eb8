"""Queues that a log does not show, and what they may do in a what-if.

Behind a delay, or within a service whose staff were not counted, there may be servers
that the twin lacks. The log gives a lower bound of their capacity, and no upper one.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from desim.twin.loads import staff_loads, visit_rates
from desim.twin.routes import Routes
from desim.twin.simulation.arrivals import cases_followed

if TYPE_CHECKING:
    from desim.twin.model import Twin

_UNLEARNED = 0.3  # the share of a queue's response to demand that a D-GGMM may miss
_STEEPNESS = 3  # a queue's wait grows about as this power of a moderate load


class UnloggedQueue(NamedTuple):
    """What a log showed of an activity that may have a queue which the twin lacks.

    Attributes:
        rate: Its visits an hour.
        capacity: The most visits an hour that it was seen to take.
        wait: The hours of a visit that may have been a wait in that queue.
        load: The load on its staff; 0 if they were not counted.
        service: Its mean service time, if the queue may be within that; else 0.
        is_crowded: Whether successive cases were held alike, as in a long queue.
        is_batched: Whether cases waited for others to come.
    """

    rate: float
    capacity: float
    wait: float = 0.0
    load: float = 0.0
    service: float = 0.0
    is_crowded: bool = False
    is_batched: bool = False


class WaitBound(NamedTuple):
    """The hours by which a wait may differ from the twin's, and in which ways."""

    hours: float
    may_be_shorter: bool
    may_overload: bool


def wait_bounds(twin: Twin) -> dict[str, WaitBound]:
    """The bound of each activity whose hidden queue has another load than in the log."""
    if not twin.misfit.queues:
        return {}
    rates, loads, bounds = visit_rates(twin), staff_loads(twin), {}
    visits, cases = Routes.of(twin).visits(), max(cases_followed(twin), 1)
    for name, queue in twin.misfit.queues.items():
        activity = twin.activities.get(name)
        if not (activity and rates.get(name) and (activity.delay or queue.service)):
            continue
        demand = rates[name] / queue.rate
        if queue.service:
            demand *= activity.service.mean * activity.factor / queue.service
        # The queue may be for the activity's own staff, behind work outside the log.
        load = loads[name] / queue.load if queue.load else demand
        demand, load = round(demand, 3), round(load, 3)
        most = max(demand, load) if queue.is_crowded else demand
        length = cases * visits[name] / rates[name]
        hours = max(abs(_power_law(queue, load)), _overflow(queue, most, length))
        if name in twin.learned_waits:  # it follows the demand, and not the staff
            followed = max(
                _power_law(queue, demand), _overflow(queue, demand, length), key=abs
            )
            hours = abs(hours - abs(followed)) + _UNLEARNED * abs(followed)
        if queue.is_batched:
            hours = max(hours, queue.wait * (1 / max(demand, 1e-3) - 1))
        if hours:
            is_less = min(demand, load) < 1 or queue.is_batched
            # The twin has a limit of its own there, which the process may lack.
            is_less |= any(map(twin.misfit.uncounted.get, activity.pools))
            bounds[name] = WaitBound(
                hours,
                may_be_shorter=is_less or name in twin.learned_waits,
                may_overload=most * queue.rate > queue.capacity,
            )
    return bounds


def _power_law(queue: UnloggedQueue, change: float) -> float:
    """The growth of a wait whose moderate load changes by a factor."""
    return queue.wait * (change**_STEEPNESS - 1)


def _overflow(queue: UnloggedQueue, change: float, length: float) -> float:
    """The growth of a wait over ``length`` hours, at the least capacity it may have.

    The wait W solves W (1 - load + 2 W / length) = c load. That is Kingman's formula
    at a low load, and tends to a fluid's wait at a high one.
    """
    if change <= 1:
        return 0.0
    before, load = queue.wait * queue.is_crowded, queue.rate / queue.capacity
    slope, slack = 2 / length, 1 - load * change
    scale = before * (1 - load + slope * before) * change
    return (math.sqrt(slack**2 + 4 * slope * scale) - slack) / (2 * slope) - before
