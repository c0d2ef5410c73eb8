"""Put the open cases of a state into the network, anew for each run."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.types import Array
from desim.twin.forecasting.open_cases import Outlook, longer_than
from desim.twin.forecasting.state import CasePosition, Snapshot
from desim.twin.simulation.chain import Link
from desim.twin.simulation.network import NetworkWriter


class Spot(NamedTuple):
    """Where a case, or a branch of it, is at time 0.

    Attributes:
        work: What remains of its delay or its service; NaN for a whole one.
        waited: Its hours in the delay or the queue so far.
        serving: Whether it is in service, and ``pool`` by whom if that is known.
        branches: For a block, where each branch is.
    """

    route: str
    work: float = math.nan
    waited: float = 0.0
    serving: bool = False
    pool: str | None = None
    branches: tuple[Spot, ...] = ()


class _Waiting(NamedTuple):
    """Since ``since`` hours ago, a case has been in a delay, and perhaps in a queue."""

    delay: str
    queue: str
    lengths: Array
    since: float

    def draw(self, uniforms: Iterator[float]) -> Spot:
        left = self.lengths[int(next(uniforms) * len(self.lengths))] - self.since
        if left > 0:
            return Spot(self.delay, left, self.since)
        return Spot(self.queue, waited=-left)


class _Serving(NamedTuple):
    route: str
    lengths: Array
    place: CasePosition

    def draw(self, uniforms: Iterator[float]) -> Spot:
        length = self.lengths[int(next(uniforms) * len(self.lengths))]
        left = max(length - self.place.worked, 0.0)
        return Spot(self.route, left, serving=True, pool=self.place.pool)


class _Starting(NamedTuple):
    route: str

    def draw(self, uniforms: Iterator[float]) -> Spot:
        return Spot(self.route)


class _Choice(NamedTuple):
    """One of some options by their cumulative chances; past the last, the end."""

    bounds: list[float]
    options: list[Any]

    def draw(self, uniforms: Iterator[float]) -> Spot | None:
        at = bisect.bisect_right(self.bounds, next(uniforms))
        return self.options[at].draw(uniforms) if at < len(self.options) else None


class _Deferred:
    """An option that is made when it is first drawn, as nested blocks have very many."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self._maker, self._arguments = make, arguments
        self._made: Any = None

    def draw(self, uniforms: Iterator[float]) -> Spot | None:
        self._made = self._made or self._maker(*self._arguments)
        spot: Spot | None = self._made.draw(uniforms)
        return spot


class _InBlock(NamedTuple):
    """A case in a block, or already past it if all the branches have ended."""

    route: str
    branches: list[Any]
    after: _Choice

    def draw(self, uniforms: Iterator[float]) -> Spot | None:
        spots = tuple(filter(None, (each.draw(uniforms) for each in self.branches)))
        return Spot(self.route, branches=spots) if spots else self.after.draw(uniforms)


class OpenCases:
    """Draws where the cases of a snapshot are. ``routes`` are all that it may name."""

    def __init__(self, writer: NetworkWriter, initial: Snapshot) -> None:
        self._writer, self._chain = writer, writer.chain
        self._outlook = Outlook(writer.chain, initial.cleared)
        self.routes: set[str] = set()
        self._origins: set[Any] = set()
        self._end = Spot(self._use(writer.end()) if initial.cases else "")
        self._cases = [self._at(place, None) for _, _, place in initial.cases]

    def draw(self, rng: np.random.Generator) -> list[Spot]:
        """A spot for each case. One that has left already is at the end."""
        blocks = (rng.random(256).tolist() for _ in itertools.count())
        uniforms = itertools.chain.from_iterable(blocks)
        return [each.draw(uniforms) or self._end for each in self._cases]

    def _at(self, place: CasePosition, entry: Any) -> Any:
        if place.step is None:
            return self._ahead(entry, place.since)
        stage, writer = self._outlook.stage_of(place), self._writer
        if writer.is_replaced(stage):  # a stand-in's visit begins anew
            if place.running:
                return _Starting(self._use(writer.entry(Link(stage, 1, stage))))
        elif place.branches:
            origins = self._chain.branches(stage)
            branches = list(
                itertools.starmap(self._at, zip(place.branches, origins, strict=True))
            )
            route = self._use(writer.entry(Link(stage, 1, stage)))
            return _InBlock(route, branches, self._ahead(stage, place.since))
        elif place.running:
            links = self._outlook.under_way(place, entry)
            return _choice(links, [self._serving(link, place) for link in links])
        return self._ahead(stage, place.since)

    def _ahead(self, origin: Any, since: float) -> _Choice:
        links = self._outlook.ahead(origin, since)
        self._use_all(origin)
        return _choice(links, [_Deferred(self._waiting, link, since) for link in links])

    def _use_all(self, origin: Any) -> None:
        """Note the routes that ``_waiting`` may name for the moves from an origin."""
        if origin not in self._origins:
            self._origins.add(origin)
            for link in self._outlook.links_from(origin):
                self._waiting(link, 0.0)

    def _waiting(self, link: Link, since: float) -> Any:
        writer, route = self._writer, self._use(self._writer.entry(link))
        if writer.is_replaced(link.stage):
            return _Starting(route)
        if origins := self._chain.branches(link.stage):
            branches = [self._ahead(origin, since) for origin in origins]
            return _InBlock(route, branches, _Choice([1.0], [_Starting(route)]))
        least = self._outlook.delayed(link, since)
        lengths = longer_than(link.delay, least) if link.delay else np.zeros(1)
        return _Waiting(route, self._use(writer.queue(link)), lengths, since)

    def _serving(self, link: Link, place: CasePosition) -> _Serving:
        assert link.service is not None
        route = self._use(self._writer.service(link))
        return _Serving(route, longer_than(link.service, place.worked), place)

    def _use(self, route: str) -> str:
        self.routes.add(route)
        return route


def _choice(links: Sequence[Link], options: list[Any]) -> _Choice:
    bounds = list(itertools.accumulate(link.share for link in links))
    return _Choice([b if b < 1 - 1e-9 else 1.0 for b in bounds], options)
