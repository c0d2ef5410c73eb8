"""A customer during a run on SimPy, and their timer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator
from typing import Any

import simpy

from desim.inputs.clock import Alarm

Process = Generator[simpy.Event, Any, Any]


def alarm(env: simpy.Environment, delay: float, phase: int, number: int) -> Alarm:
    """A timeout that follows SimPy's own events, in the order of the plan's phases."""
    return Alarm(env, delay, 2 + (phase << 40) + number)


@dataclasses.dataclass(slots=True, eq=False)
class ActiveCustomer:
    """A customer in the network or one of their branches, and their present visit.

    A copy stands for them at each server that they hold, and in each queue of an AnyOf.
    """

    number: int  # orders the events of one instant
    entity: int  # the customer's number in the log
    kind: int
    entered: float
    requested: float
    source: int | None = None  # the population that they belong to
    parent: ActiveCustomer | None = None  # of a branch, or of a copy in a queue
    task: int = 0
    station: Any = None
    started: float = math.nan
    ended: float = math.nan
    due: float = math.nan
    work: float | None = None  # the service still needed, if it is known
    rank: tuple[int, int] = (0, 0)
    request: Any = None  # their request for a server; None in another's batch
    server: Any = None  # which one they have, where that matters
    timer: Any = None  # the end of their patience, or of their service
    purpose: Any = None  # that timer's phase and action
    signal: Any = None  # what their process waits for
    held: tuple[ActiveCustomer, ...] = ()
    copies: tuple[ActiveCustomer, ...] = ()
    is_copy: bool = False

    @property
    def is_queuing(self) -> bool:
        """Whether they wait for a server."""
        return bool(self.copies or (self.request and not self.request.triggered))

    def ask(self, station: Any, task: int, time: float) -> None:
        """Begin a visit."""
        self.station, self.task, self.requested = station, task, time
        self.started = self.ended = math.nan
        self.signal = simpy.Event(station.env)

    def set_timer(
        self,
        env: simpy.Environment,
        delay: float,
        phase: int,
        act: Callable[[ActiveCustomer], None],
    ) -> None:
        """Call ``act`` after a delay, in place of what the timer was set for."""

        def ring(timer: simpy.Event) -> None:
            if self.timer is timer:  # SimPy cannot cancel one that was replaced
                self.timer = None
                act(self)

        self.timer = timer = Alarm(env, delay, 2 + (phase << 40) + self.number)
        self.purpose = phase, act
        timer.callbacks.append(ring)

    def leave_queues(self) -> None:
        """Take their copies out of the queues of an AnyOf."""
        for copy in self.copies:
            copy.station.tally()
            copy.request.cancel()
        self.copies = ()
