"""Edits that add a station to a network or take one out."""

from __future__ import annotations

from typing import Any

from desim.inputs.distributions import amount
from desim.models.queueing.editing.draft import (
    Draft,
    as_shares,
    as_way,
    changed,
    names_in,
    summed,
    with_names,
)
from desim.models.queueing.parts import ShortestQueue, Station
from desim.models.queueing.steps import Group, Release, RouteStep, Seize, Step


def insert(
    draft: Draft, name: Any, station: Station, after: Any, before: Any, share: float
) -> None:
    """Send a share of those who leave a station, or who come to it, by a new one."""
    if (after is None) == (before is None):
        raise TypeError(f"insert needs one of after= and before=, to place {name!r}")
    draft.check_new(name, "insert")
    draft.check_station(beside := before if after is None else after, "insert")
    if amount("insert: share", share) > 1:
        raise ValueError(f"insert: share is {share}; the most is 1")
    if after is not None:
        draft.check_released(after, "insert")
    named, found = draft.is_named(beside), []

    def rewrite(step: RouteStep, _: Any) -> list[RouteStep]:
        begins = isinstance(step, Step) and beside in names_in(step.station)
        if not (begins if after is None else ends_visit(step, beside)):
            return [step]
        check_alone(step, beside, "insert")
        found.append(step)
        bare, new = changed(step, share=1, then=None), Step(name, share=share)
        first, last = (new, bare) if after is None else (bare, new)
        if step.share == 1 and (step.then is None or last.share == 1):
            return [first, changed(last, then=step.then)]
        return [Group(first, last, share=step.share, then=step.then)]

    draft.rewrite_steps(rewrite)
    if not (named or found):
        raise never_visited(beside, "insert")
    draft.stations[name] = station
    if named and after is None:
        _route_before(draft, name, before, share)
    elif named:
        _route_after(draft, name, after, share)


def remove(draft: Draft, name: Any) -> None:
    """Let customers go on at once where they would have gone after a station."""
    draft.check_station(name, "remove")
    if draft.initial.get(name):
        raise ValueError(f"remove: initial has customers at {name!r}; move them first")
    del draft.stations[name]
    draft.initial.pop(name, None)

    def without(place: Any) -> Any:
        others = [other for other in names_in(place) if other != name]
        return with_names(place, others) if others else place

    def rewrite(step: RouteStep, _: Any) -> list[RouteStep]:
        if not isinstance(step, Step | Release):
            return [step]
        if set(names_in(step.station)) != {name}:
            return [changed(step, station=without(step.station))]
        return [] if step.then is None else [Group(share=step.share, then=step.then)]

    draft.rewrite_steps(rewrite)
    draft.redirect(
        lambda place: name if {*names_in(place)} == {name} else without(place)
    )
    for other, station in draft.stations.items():
        if station.staff is not None:
            needs = (
                station.staff if isinstance(station.staff, tuple) else [station.staff]
            )
            kept = [without(need) for need in needs if {*names_in(need)} != {name}]
            staff = kept if len(kept) > 1 else next(iter(kept), None)
            draft.stations[other] = changed(station, staff=staff)
    _bypass(draft, name)


def ends_visit(step: RouteStep, name: Any) -> bool:
    """Whether a customer frees a server of this station in a step."""
    frees = isinstance(step, Step | Release) and not isinstance(step, Seize)
    return frees and name in names_in(step.station)  # type: ignore[attr-defined]


def check_alone(step: Any, name: Any, edit: str) -> None:
    """Refuse a step that is at this station only some of the time."""
    if len(names_in(step.station)) > 1:
        raise ValueError(
            f"{edit}: a step chooses between {name!r} and other stations, in "
            f"{step.station}; change that route with replace()"
        )


def never_visited(name: Any, edit: str) -> ValueError:
    """The error for a station that customers do not go on from."""
    return ValueError(
        f"{edit}: no customer goes on from {name!r}. It is only staff, or is held "
        "until customers leave, or is not used; name another station"
    )


def _route_after(draft: Draft, name: Any, after: Any, share: float) -> None:
    for table in draft.tables:
        if table is draft.routing or after in table:
            if callable(onward := table.get(after)):
                raise ValueError(f"insert: a rule routes from {after!r}; edit the rule")
            others = [
                (place, (1 - share) * s) for place, s in as_shares(onward).items()
            ]
            table[after] = as_way(summed([(name, share), *others]))
            if onward is not None or table is not draft.routing:
                table[name] = onward


def _route_before(draft: Draft, name: Any, before: Any, share: float) -> None:
    if draft.has_rules:
        raise ValueError(f"insert: a rule may route to {before!r}; edit the rule")
    way_in = name
    if share < 1:
        way_in = draft.add_route(f"to {before}", [Step(name, share=share)])

    def new(place: Any) -> Any:
        if isinstance(place, ShortestQueue) and before in place.stations:
            raise ValueError(f"insert: {before!r} is in {place}; use after= instead")
        return way_in if place == before else place

    draft.redirect(new)
    draft.routing[way_in] = before


def _bypass(draft: Draft, name: Any) -> None:
    """Write the ways on from a station into the ways that led to it.

    Where that cannot be done, as for arrivals that split, its name stays as an empty route.
    """
    draft.routes[name], common = (), dict(draft.routing)
    ways = [table.get(name, common.get(name)) for table in draft.tables]
    if any(map(callable, ways)):
        return
    for table, way in zip(draft.tables, ways, strict=True):
        onward = as_shares(way)
        returning = onward.pop(name, 0)
        inherited = common if name in table else {}
        for origin, given in {**inherited, **table}.items():
            shares = {} if callable(given) or origin == name else as_shares(given)
            if share := shares.pop(name, 0):
                more = [(p, share * s / (1 - returning)) for p, s in onward.items()]
                table[origin] = as_way(summed([*shares.items(), *more]))
    places = {place for way in ways for place in as_shares(way)} - {name}
    if len(places) == 1 and None not in places:
        draft.redirect(lambda place: next(iter(places)) if place == name else place)
