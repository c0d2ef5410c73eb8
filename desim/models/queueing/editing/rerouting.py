"""The edit that changes where customers go after a station."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from desim.core.errors import unknown_name
from desim.models.queueing.editing.draft import (
    Draft,
    as_shares,
    as_way,
    changed,
    names_in,
    summed,
)
from desim.models.queueing.editing.stations import (
    check_alone,
    ends_visit,
    never_visited,
)
from desim.models.queueing.sources import checked_shares
from desim.models.queueing.steps import RouteStep, Step, as_steps

_ONWARD = object()  # as a place: the next step in the list


@dataclasses.dataclass(frozen=True)
class _Step:
    """As a place: the one step at a station, until that step has a name."""

    station: Any


def reroute(draft: Draft, origin: Any, given: Any, kind: str | None) -> None:
    """Give some places new shares of those who leave a station, and scale the others."""
    draft.check_station(origin, "reroute")
    draft.check_released(origin, "reroute")
    given = given if isinstance(given, Mapping) else {given: 1}
    wanted = checked_shares(given, f"reroute from {origin!r}")
    for name in (
        name for place in wanted if place is not None for name in names_in(place)
    ):
        if name not in draft.stations and name not in draft.routes:
            raise unknown_name(
                "station in reroute:", name, [*draft.stations, *draft.routes]
            )
    edit, named = _Rerouting(draft, origin, wanted), draft.is_named(origin)
    in_routes = any(ends_visit(step, origin) for step in draft.steps())
    if not (named or in_routes):
        raise never_visited(origin, "reroute")
    if in_routes and kind is not None:
        raise ValueError(
            f"reroute: {origin!r} is a step of a route, which is the same for every "
            f"class; change the route of {kind!r} with replace()"
        )
    draft.rewrite_steps(edit.step)
    if named:
        tables = draft.tables
        if kind is not None:
            tables = [draft.class_routing.setdefault(kind, {})]
            tables[0].setdefault(origin, draft.routing.get(origin))
        for table in (t for t in tables if t is draft.routing or origin in t):
            if callable(table.get(origin)):
                raise ValueError(
                    f"reroute: a rule routes from {origin!r}; edit the rule"
                )
            table[origin] = as_way(edit.shares(as_shares(table.get(origin)), None))
    edit.name_entrances()


class _Rerouting:
    def __init__(self, draft: Draft, origin: Any, wanted: Mapping[Any, float]) -> None:
        self.draft, self.origin, self.wanted = draft, origin, wanted
        self.unnamed: set[Any] = set()  # stations that so far only steps lead to

    def step(self, step: RouteStep, following: RouteStep | None) -> list[RouteStep]:
        if not ends_visit(step, self.origin):
            return [step]
        check_alone(step, self.origin, "reroute")
        shares = self.shares(as_shares(step.then, _ONWARD), following)
        return [changed(step, then=as_way(shares, _ONWARD))]

    def shares(self, old: Mapping[Any, float], following: Any) -> dict[Any, float]:
        """The new shares. A way that begins at a station counts as that station."""
        groups: dict[Any, dict[Any, float]] = {place: {} for place in self.wanted}
        others: dict[Any, float] = {}
        for place, share in old.items():
            start = place if place in groups else self._start(place, following)
            groups.get(start, others)[place] = share
        for place, group in groups.items():
            if not group and self.wanted[place]:
                group[self._entrance(place)] = 1.0
        parts = [(groups[place], share) for place, share in self.wanted.items()]
        parts.append((others or {None: 1.0}, 1 - sum(self.wanted.values())))
        return summed(
            (place, total * share / sum(group.values()))
            for group, total in parts
            for place, share in group.items()
        )

    def name_entrances(self) -> None:
        """Split the route whose step a new way leads to, so that the step has a name."""
        draft = self.draft
        for station in sorted(self.unnamed, key=str):
            found = [
                (name, position, step)
                for name, route in draft.routes.items()
                for position, step in enumerate(as_steps(route))
                if isinstance(step, Step) and step.station == station
            ]
            if len(found) != 1 or found[0][2].share != 1:
                raise ValueError(
                    f"reroute: {station!r} is visited in several steps, or in one that "
                    "is optional or within a branch; name the route to go on with"
                )
            [(name, position, _)] = found
            entrance, steps = name, as_steps(draft.routes[name])
            if position:
                entrance = draft.add_route(f"to {station}", steps[position:])
                draft.routes[name] = steps[:position]
                for table in (table for table in draft.tables if name in table):
                    table[entrance] = table.pop(name)
                draft.routing[name] = entrance
            new = {_Step(station): entrance}
            draft.redirect(lambda place, new=new: new.get(place, place))  # type: ignore[misc]

    def _start(self, place: Any, following: Any) -> Any:
        """The station at which a way begins, if it has one; None for the way out."""
        steps = as_steps(self.draft.routes.get(place, ()))
        first = following if place is _ONWARD else next(iter(steps), None)
        if not isinstance(first, Step):
            return _ONWARD
        if first.share != 1 and first.station in self.wanted:
            raise ValueError(
                f"reroute: after {self.origin!r}, the step at {first.station!r} has a "
                "share of its own; change that with replace()"
            )
        return first.station

    def _entrance(self, place: Any) -> Any:
        in_steps = any(
            isinstance(step, Step) and step.station == place
            for step in self.draft.steps()
        )
        if not in_steps or self.draft.is_named(place):
            return place
        self.unnamed.add(place)
        return _Step(place)
