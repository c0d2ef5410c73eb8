"""What a process carries along a route."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.entities.assembly import Advance, Round
    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Visit


class Carrier:
    """What one process carries.

    Attributes:
        visit: Its place.
        inherited: Whether that is still the place of the process that started it.
        waiters: The process's callbacks, which SimPy detaches when it ends.
        server: Whether it may work on one entity after another, or is itself one.
        first: The station at which a server's round begins.
        joined: Other places, by station, that merge into its next move.
        parts: Those places themselves.
        batch: The parts that it took along to a resource, and may put on one by one.
        round: What it has put so far in a round with several things.
        taken: The last thing that it took from each store in this round.
        took_at: When it last took something.
        advance: Its last put, if it had drawn nothing for it.
        asked: The last store that it asked for an item while others were on loan.
    """

    __slots__ = (
        *("advance", "asked", "batch", "first", "inherited", "joined", "parts"),
        *("process", "round", "server", "taken", "took_at", "visit", "waiters"),
    )

    def __init__(self, process: Process | None, server: bool) -> None:
        self.process, self.server, self.inherited = process, server, False
        self.waiters: list[Any] = [] if process is None else process.callbacks
        self.took_at = 0.0
        self.visit: Visit | None = None
        self.first: TracedStation | None = None
        self.asked: TracedStation | None = None
        self.joined: dict[TracedStation, int] | None = None
        self.parts: list[Visit] | None = None
        self.batch: list[Visit] | None = None
        self.advance: Advance | None = None
        self.round: Round | None = None
        self.taken: dict[TracedStation, Visit] | None = None
