"""The steps that a route is written in."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from desim.models.queueing.parts import Batching, NetworkPart


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class RouteStep(NetworkPart):
    """What every step of a route has.

    Args:
        share: The share of customers who take this step. The rest skip it.
        then: Where customers go after it: a station or a route, or those mapped to
            shares, with None for the way out. The rest go on to the next step.
    """

    share: float = 1
    then: Any = None


@dataclasses.dataclass(frozen=True, repr=False)
class Step(RouteStep):
    """Wait for a server, be served, and free the server.

    What is left out is as the station, or the customer's class, has it.

    Args:
        station: A name, a ``ShortestQueue`` or an ``AnyOf``.
        service: The time that this step takes.
        priority: Lower goes first, on the scale of the network's ``priorities``.
        patience: As for a ``Station``, like ``balking``, ``setup`` and ``batch``.
        family: A name for the kind of job. A batch holds one family, and a server
            needs a set-up to change from one to another.
        otherwise: Where those go who give up, balk or find no room: a station or a
            route, or those mapped to shares. The rest are lost.

    >>> Step("nurse", 3, share=0.4)
    Step(share=0.4, station='nurse', service=3)
    """

    station: Any
    service: Any = None
    _: dataclasses.KW_ONLY
    priority: float | None = None
    patience: Any = None
    balking: Any = None
    family: str | None = None
    setup: Any = None
    batch: Batching | None = None
    otherwise: Any = None


@dataclasses.dataclass(frozen=True, repr=False)
class Seize(Step):
    """Wait for a server, and keep it until a ``Release`` or until leaving.

    It takes the arguments of ``Step``. With no service time of its own, the customer
    goes on at once.
    """


@dataclasses.dataclass(frozen=True, repr=False)
class Release(RouteStep):
    """Free the server of this station that was seized last, if one is held."""

    station: Any


@dataclasses.dataclass(frozen=True, repr=False)
class Delay(RouteStep):
    """Spend some time that needs no server, such as a journey."""

    time: Any


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Parallel(RouteStep):
    """Follow several branches at once, and go on when all have ended.

    A branch is a step or a list of steps; a station or a route; or those mapped to
    shares, of which the rest skip the branch. It ends where a customer would leave.
    """

    branches: tuple[Any, ...]

    def __init__(
        self, *listed: Any, branches: Any = (), share: float = 1, then: Any = None
    ) -> None:
        self.__dict__.update(branches=(*listed, *branches), share=share, then=then)
        self.__post_init__()


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Group(RouteStep):
    """Steps in a row, which have one ``share`` and one ``then`` together."""

    steps: tuple[Any, ...]

    def __init__(
        self, *listed: Any, steps: Any = (), share: float = 1, then: Any = None
    ) -> None:
        self.__dict__.update(steps=(*listed, *steps), share=share, then=then)
        self.__post_init__()


def as_steps(given: Any) -> list[RouteStep]:
    """A route or a branch as a list of steps. A bare name is a ``Step`` there."""
    listed = given if isinstance(given, tuple | list) else [given]
    return [step if isinstance(step, RouteStep) else Step(step) for step in listed]


def all_steps(given: Any) -> Iterator[RouteStep]:
    """The steps of a route, with those that are written inside them."""
    for step in as_steps(given):
        yield step
        if isinstance(step, Group):
            yield from all_steps(step.steps)
        for branch in step.branches if isinstance(step, Parallel) else ():
            if isinstance(branch, tuple | list | RouteStep):
                yield from all_steps(branch)
