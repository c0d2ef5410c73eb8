"""What ``substitute`` needs of a stand-in."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol, runtime_checkable

import simpy

from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.part import Part
from desim.substitution.recording.itinerary import Findings

Features = Callable[..., Any] | None


class RunningStandIn(Protocol):
    """A stand-in at work in one Environment. ``entries`` counts those who came."""

    env: simpy.Environment
    entries: int

    def visit(self, arguments: dict[str, Any]) -> Generator[simpy.Event, Any, Any]:
        """Stay inside, and return, as the call with these arguments would."""
        ...

    def send(self, arguments: dict[str, Any], deliver: Callable[[Any], Any]) -> Any:
        """Take in ``arguments["item"]``, and pass it to ``deliver`` when it leaves."""
        ...


Start = Callable[[simpy.Environment, Streams], RunningStandIn]


@dataclasses.dataclass(frozen=True)
class Coverage:
    """How much of a part a stand-in takes over. Pilot runs check all the rest.

    Attributes:
        reproduced: The (argument, attribute) pairs that it sets as the part does.
        stations: The names of the stations whose work it does.
        findings: What the records showed to be in the way of a swap.
        replays: Whether it follows recorded itineraries, which cannot hold pre-emption,
            parallel branches, or the processes that serve the part.
        features: The function that gives an entity's class, if it needs one.
        imitates: Whether it learned from the part's code, and must agree with it. The
            code may instead be a placeholder for what is known only from data.
    """

    reproduced: Sequence[tuple[str, Any]] = ()
    stations: Sequence[str] = ()
    findings: Findings = dataclasses.field(default_factory=Findings)
    replays: bool = False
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
        extrapolates: Whether an error that was measured at another design says
            nothing of this one.
    """

    start: Start
    passages: float = math.inf
    exact: bool = False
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
