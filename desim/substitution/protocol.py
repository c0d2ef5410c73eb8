"""What ``substitute`` needs of a stand-in."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, Protocol, runtime_checkable

import simpy

from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.part import Part
from desim.substitution.recording.itinerary import Findings
from desim.tracing.subsystem import StationVisit

Features = Callable[..., Any] | None


class RunningStandIn(Protocol):
    """A stand-in at work in one Environment.

    Attributes:
        entries: How many have come.
        outside: How this run has gone beyond what it learned, as phrases.
        admits: Whether it triggers ``arguments[ADMISSION]`` when a full first store
            would have let the item in.
    """

    env: simpy.Environment
    entries: int
    outside: list[str]
    admits: bool

    def visit(self, arguments: dict[str, Any]) -> Generator[simpy.Event, Any, Any]:
        """Stay inside, and return, as the call with these arguments would."""
        ...

    def send(self, arguments: dict[str, Any], deliver: Callable[[Any], Any]) -> Any:
        """Take in ``arguments["item"]``, and pass it to ``deliver`` when it leaves."""
        ...


class RunningStations(RunningStandIn, Protocol):
    """A stand-in that knows who is at each station. ``servers`` has their numbers."""

    servers: dict[str, float]

    def follow_stations(self) -> None:
        """Keep track from now on, which takes time."""
        ...

    def resize(self, station: str, servers: float) -> None:
        """Give a station the servers that it has in this run."""
        ...

    def count_at(self, station: str) -> int:
        """How many wait or are served there."""
        ...

    def station_visits(self) -> Iterable[StationVisit]:
        """All the visits so far."""
        ...

    def seize(
        self, station: str, priority: float, served: Callable[[], None] | None
    ) -> None:
        """Queue for a server on behalf of the rest of the model. Only a replay can."""
        ...

    def release(self, station: str) -> None:
        """Give such a server back."""
        ...


Start = Callable[[simpy.Environment, Streams], RunningStandIn]


@dataclasses.dataclass(frozen=True)
class Coverage:
    """How much of a part a stand-in takes over. Pilot runs check all the rest.

    Attributes:
        reproduced: The (object, key) pairs that it writes as the part does.
        stations: The names of the stations whose work it does.
        follows_stations: Whether its runs are ``RunningStations``.
        findings: What the records showed to be in the way of a swap.
        replays: Whether it follows recorded itineraries, which cannot hold pre-emption,
            parallel branches, or the processes that serve the part.
        turn: Whether it takes the place of one turn of the function's loop.
        features: The function that gives an entity's class, if it needs one.
        imitates: Whether it learned from the part's code, and must agree with it. The
            code may instead be a placeholder for what is known only from data.
    """

    reproduced: Sequence[tuple[Any, Any]] = ()
    stations: Sequence[str] = ()
    follows_stations: bool = False
    findings: Findings = dataclasses.field(default_factory=Findings)
    replays: bool = False
    turn: bool = False
    features: Features = None
    imitates: bool = False


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A stand-in made ready for one design.

    Attributes:
        start: Goes to the workers, and is called once for each Environment.
        passages: How many real passages it rests on, for this design.
        exact: Whether its only error is the sampling noise of those passages.
            Otherwise fresh runs of the original measure its error.
        piloted: Whether ``passages`` already allows for the error of its stays at this
            design, and it writes nothing else.
        outside: Why it is in doubt at this design, as phrases.
        extrapolates: Whether an error that was measured at another design says
            nothing of this one.
    """

    start: Start
    passages: float = math.inf
    exact: bool = False
    piloted: bool = False
    outside: Sequence[str] = ()
    extrapolates: bool = False


@runtime_checkable
class StandInProtocol(Protocol):
    """Anything that ``substitute`` can run in place of a part."""

    def coverage(self, part: Part, features: Features) -> Coverage:
        """Say what it takes over, or raise ValueError if it does not fit the part."""
        ...

    def prepare(
        self, model: Model, part: Part, features: Features, *, afresh: bool = False
    ) -> Prepared:
        """Get ready for one design, and warn if it lies outside what was learned.

        ``afresh`` is true for the first design of a swap. The model's code may have
        changed by then, so nothing that earlier pilot runs showed still holds.
        """
        ...
