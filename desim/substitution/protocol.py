"""What ``substitute`` needs of a stand-in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol, runtime_checkable

import simpy

from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.part import Part
from desim.substitution.recording.itinerary import Findings

Features = Callable[..., Any] | None


class RunningStandIn(Protocol):
    """A stand-in at work in one Environment."""

    env: simpy.Environment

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
    """

    reproduced: Sequence[tuple[str, Any]] = ()
    stations: Sequence[str] = ()
    findings: Findings = dataclasses.field(default_factory=Findings)
    replays: bool = False
    features: Features = None


@runtime_checkable
class StandInProtocol(Protocol):
    """Anything that ``substitute`` can run in place of a part."""

    def coverage(self, part: Part, features: Features) -> Coverage:
        """Say what it takes over, or raise ValueError if it does not fit the part."""
        ...

    def prepare(self, model: Model, part: Part, features: Features) -> Start:
        """Get ready for one design, and warn if it lies outside what was learned.

        The result goes to the workers, and is called once for each Environment.
        """
        ...

    def warn_of_flaws(self, part: Part, outputs: Sequence[str] | None) -> None:
        """Warn of what it is known not to reproduce, once a swap has been accepted."""
        ...
