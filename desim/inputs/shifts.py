"""A SimPy resource whose capacity follows a schedule."""

from __future__ import annotations

import math
from typing import Any

import simpy

from desim.core.errors import whole_number
from desim.inputs.clock import Alarm, delay_until
from desim.inputs.schedules import Schedule, pieces


class ShiftResource(simpy.PriorityResource):
    """A ``simpy.PriorityResource`` that is staffed by a ``Schedule``.

    Those who wait start as soon as a shift brings a server. A server whose shift ends
    finishes the job in hand, and nobody starts until the busy are fewer than the staff.

    >>> env = simpy.Environment()
    >>> desk = ShiftResource(env, Schedule({5: 1}))
    >>> _ = env.run(until=desk.request())
    >>> env.now
    5.0
    """

    def __init__(self, env: simpy.Environment, schedule: Schedule) -> None:
        self.schedule = checked_staffing(schedule, "ShiftResource")
        self._most = _count(max(schedule.values))
        super().__init__(env, max(self._most, 1))
        self._shifts = pieces(schedule, env.now)
        self._staff, self._shift_end = 0, float(env.now)
        self._counted, self._busy_time, self._staffed_time = float(env.now), 0.0, 0.0
        self._alarm: Alarm | None = None

    @property
    def capacity(self) -> int:
        """The servers on shift now."""
        self._catch_up()
        return self._staff

    @property
    def utilization(self) -> float:
        """Busy time over staffed time so far. Overtime counts as staffed."""
        self._catch_up()
        return self._busy_time / self._staffed_time if self._staffed_time else math.nan

    def _catch_up(self) -> None:
        while self._shift_end <= self._env.now:
            self._count_until(self._shift_end)
            _, self._shift_end, staff = next(self._shifts)
            self._staff = _count(staff)
        self._count_until(self._env.now)

    def _count_until(self, time: float) -> None:
        span, self._counted = time - self._counted, time
        if span:
            self._busy_time += span * self.count
            self._staffed_time += span * max(self.count, self._staff)

    def _do_put(self, event: Any) -> Any:
        super()._do_put(event)
        # An alarm only while it could help, so that a run with no end time still ends.
        may_grow = self._shift_end < math.inf and self.count < self._most
        if not event.triggered and may_grow and self._alarm is None:
            delay = delay_until(self._env.now, self._shift_end)
            self._alarm = Alarm(self._env, delay, simpy.events.URGENT)
            self._alarm.callbacks.append(self._change_shift)
        return event.triggered  # go on down the queue: a shift may bring several

    def _do_get(self, event: Any) -> None:
        self._catch_up()
        super()._do_get(event)

    def _change_shift(self, _: simpy.Event) -> None:
        self._alarm = None
        self._trigger_put(None)


def checked_staffing(schedule: Schedule, name: str) -> Schedule:
    """Return ``schedule`` if its numbers of servers are whole or unlimited."""
    if not isinstance(schedule, Schedule):
        raise TypeError(f"{name} needs a desim.Schedule, not {schedule!r:.60}")
    for time, servers in schedule.steps.items():
        if servers != math.inf:
            whole_number(f"{name}: servers at time {time}", servers)
    return schedule


def _count(servers: float) -> Any:
    return servers if servers == math.inf else int(servers)
