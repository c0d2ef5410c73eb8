"""A network's fields while they are edited, and the two ways to rewrite them all."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from desim.core.errors import unknown_name
from desim.core.introspection.values import value_key
from desim.inputs.arrivals import Arrivals
from desim.models.queueing.parts import AnyOf, ShortestQueue
from desim.models.queueing.soundness import reachable, released_unheld
from desim.models.queueing.sources import streams_of
from desim.models.queueing.steps import (
    Group,
    Parallel,
    RouteStep,
    Step,
    all_steps,
    as_steps,
)

if TYPE_CHECKING:
    from desim.models.queueing.network import QueueingNetwork

Network = TypeVar("Network", bound="QueueingNetwork")
# Takes a step and the one after it in its list, if any; gives the steps for its place.
Rewrite = Callable[[RouteStep, RouteStep | None], list[RouteStep]]


class Draft:
    """Changeable copies of the fields that give a network its structure."""

    def __init__(self, network: QueueingNetwork) -> None:
        self.original = network
        self.stations, self.routes = dict(network.stations), dict(network.routes)
        self.arrivals, self.initial = dict(network.arrivals), dict(network.initial)
        self.routing = dict(network.routing)
        self.class_routing = {k: dict(own) for k, own in network.class_routing.items()}

    @property
    def tables(self) -> list[dict[Any, Any]]:
        """The common routing, and then each class's own."""
        return [self.routing, *self.class_routing.values()]

    @property
    def has_rules(self) -> bool:
        """Whether a function chooses a way, and so may name any place."""
        return any(callable(way) for table in self.tables for way in table.values())

    def build(self, network: Network) -> Network:
        """The network with these fields, less the routes that nobody comes to now."""
        starts = [*self.stations, *(n for p in self.entrances() for n in names_in(p))]
        used = reachable(starts, lambda name: list(self._named_by(name)))
        for name in () if self.has_rules else self.routes.keys() - used:
            for table in (self.routes, *self.tables):
                table.pop(name, None)
        self.class_routing = {k: own for k, own in self.class_routing.items() if own}
        return network.replace({k: v for k, v in vars(self).items() if k != "original"})

    def check_station(self, name: Any, edit: str) -> None:
        """Refuse a name that is no station."""
        if name not in self.stations:
            raise unknown_name(f"station in {edit}:", name, self.stations)

    def check_released(self, name: Any, edit: str) -> None:
        """Refuse a station whose ``Release`` is passed by some who were never there."""
        if released_unheld(self.original._plan, name):
            raise ValueError(
                f"{edit}: some customers come to a Release of {name!r} without having "
                "seized it; put the Seize and the Release in one Group with one share"
            )

    def check_new(self, name: Any, edit: str) -> None:
        """Refuse a name that is taken."""
        if name in self.stations or name in self.routes:
            raise ValueError(f"{edit}: there is a station or a route {name!r} already")

    def add_route(self, name: str, steps: Any) -> str:
        """Add a route, with a number after its name if that is taken."""
        names = itertools.chain([name], (f"{name} {i}" for i in itertools.count(2)))
        name = next(n for n in names if n not in self.routes and n not in self.stations)
        self.routes[name] = steps
        return name

    def entrances(self) -> list[Any]:
        """The places where customers arrive, or are at time 0."""
        return [*self.arrivals, *self.initial]

    def is_named(self, name: Any) -> bool:
        """Whether customers may be sent to a place by its name, and not by a step."""
        others = (place for place in (*self.stations, *self.routes) if place != name)
        named = itertools.chain(
            *map(names_in, self.entrances()), *map(self._named_by, others)
        )
        return self.has_rules or name in named

    def steps(self) -> Iterator[RouteStep]:
        """Every step of every route."""
        return itertools.chain(*map(all_steps, self.routes.values()))

    def rewrite_steps(self, rewrite: Rewrite) -> None:
        """Replace each step, at any depth, by what ``rewrite`` gives for it."""
        self.routes = {name: _rewritten(r, rewrite) for name, r in self.routes.items()}

    def redirect(self, new: Callable[[Any], Any]) -> None:
        """Replace each place that customers are sent to by what ``new`` gives for it."""

        def way(given: Any) -> Any:
            if given is None or callable(given):
                return given
            if not isinstance(given, Mapping):
                return new(given)
            return summed((None if p is None else new(p), s) for p, s in given.items())

        def step(one: RouteStep, _: Any) -> list[RouteStep]:
            changes = {"then": way(one.then)}
            if isinstance(one, Step):
                changes["otherwise"] = way(one.otherwise)
            if isinstance(one, Parallel):
                changes["branches"] = [
                    b if _has_steps(b) else way(b) for b in one.branches
                ]
            return [changed(one, **changes)]

        for table in self.tables:
            table.update({name: way(given) for name, given in table.items()})
        self.rewrite_steps(step)
        arrivals, self.arrivals = self.arrivals, {}
        for place, given in arrivals.items():
            before = self.arrivals.get(place := new(place))
            self.arrivals[place] = given if before is None else _together(before, given)

    def _named_by(self, name: Any) -> Iterator[Any]:
        ways = [table.get(name) for table in self.tables]
        for step in all_steps(self.routes.get(name, ())):
            branches = step.branches if isinstance(step, Parallel) else ()
            ways += [step.then, *(b for b in branches if not _has_steps(b))]
            ways += [step.otherwise] if isinstance(step, Step) else []
        for way in (way for way in ways if not callable(way)):
            for place in as_shares(way).keys() - {None}:
                yield from names_in(place)


def names_in(place: Any) -> tuple[Any, ...]:
    """The names that a name, a ``ShortestQueue`` or an ``AnyOf`` stands for."""
    return place.stations if isinstance(place, ShortestQueue | AnyOf) else (place,)


def with_names(place: Any, names: list[Any]) -> Any:
    """A choice like ``place`` among other stations, or the name if there is only one."""
    unique = tuple(dict.fromkeys(names))
    return (
        unique[0] if len(unique) == 1 else dataclasses.replace(place, stations=unique)
    )


def as_shares(way: Any, rest: Any = None) -> dict[Any, float]:
    """A name or shares as shares that add up to 1, with what is left for ``rest``."""
    shares = dict(way) if isinstance(way, Mapping) else {} if way is None else {way: 1}
    return summed([*shares.items(), (rest, 1 - sum(shares.values()))])


def as_way(shares: Mapping[Any, float], rest: Any = None) -> Any:
    """Undo ``as_shares``, as briefly as it can be written."""
    kept = {place: share for place, share in shares.items() if place != rest}
    if len(shares) == 1 and None not in kept:
        return next(iter(kept), None)
    return kept


def summed(pairs: Any) -> dict[Any, float]:
    """Shares by place, without the digits that rounding leaves."""
    sums: dict[Any, float] = {}
    for place, share in pairs:
        sums[place] = sums.get(place, 0) + share
    return {p: round(share, 12) for p, share in sums.items() if share > 1e-9}


def changed(part: Any, **fields: Any) -> Any:
    """A part with other fields; itself if they are the same."""
    other = dataclasses.replace(part, **fields)
    return part if value_key(other) == value_key(part) else other


def _has_steps(branch: Any) -> bool:
    return isinstance(branch, tuple | list | RouteStep)


def _rewritten(route: Any, rewrite: Rewrite) -> Any:
    steps, found = as_steps(route), []
    for step, following in itertools.zip_longest(steps, steps[1:]):
        if isinstance(step, Group):
            step = changed(step, steps=as_steps(_rewritten(step.steps, rewrite)))
        if isinstance(step, Parallel):
            inner = [
                _rewritten(b, rewrite) if _has_steps(b) else b for b in step.branches
            ]
            step = changed(step, branches=inner)
        found += rewrite(step, following)
    return route if [*map(id, found)] == [*map(id, steps)] else found


def _together(first: Any, second: Any) -> Any:
    """The arrivals of two places as those of one."""
    by_class: dict[Any, list[Any]] = {}
    for given in (first, second):
        for kind, own in (
            given if isinstance(given, Mapping) else {None: given}
        ).items():
            by_class.setdefault(kind, []).extend(streams_of(own))
    merged = {
        kind: own[0]
        if len(own) == 1
        else tuple(one if isinstance(one, Arrivals) else Arrivals(one) for one in own)
        for kind, own in by_class.items()
    }
    return merged[None] if list(merged) == [None] else merged
