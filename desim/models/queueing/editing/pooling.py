"""The edit that gives several stations one queue and all their servers."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from desim.core.introspection.values import value_key
from desim.inputs.schedules import Schedule
from desim.models.queueing.editing.draft import Draft, changed, names_in, with_names
from desim.models.queueing.parts import Breakdowns, Customer, Station
from desim.models.queueing.steps import Release, RouteStep, Seize, Step

# What belongs to a job, and may differ within a pool. The other options are the servers'.
_OF_JOBS = "service", "patience", "balking", "setup", "batch"
_ADDED = "servers", "waiting_room"


def pool(draft: Draft, names: Sequence[Any], name: Any) -> None:
    """Join stations. Each job keeps its own time, and goes on as it did."""
    if isinstance(names, str) or len(set(names)) < max(len(names), 2):
        raise ValueError(
            f"pool takes a list of two or more different stations, not {names!r}"
        )
    for each in names:
        draft.check_station(each, "pool")
    seized = [
        each
        for each in names
        if any(
            isinstance(s, Seize) and each in names_in(s.station) for s in draft.steps()
        )
    ]
    for each in seized * (
        len(seized) > 1
    ):  # an idle Release would free another's server
        draft.check_released(each, "pool")
    named = [each for each in names if draft.is_named(each)]
    old = {each: _failing_singly(draft.stations.pop(each)) for each in names}
    draft.check_new(name, "pool")
    pooled = _pooled(old)
    own = {each: _own_options(station, pooled) for each, station in old.items()}

    def renamed(place: Any) -> Any:
        inside = [each for each in names_in(place) if each in old]
        if not _alike(own[each] for each in inside):
            raise ValueError(
                f"pool: {place} chooses between stations whose jobs differ, as in their "
                "service times; for one queue to unequal servers, use a Step at an AnyOf"
            )
        return with_names(place, [name if n in old else n for n in names_in(place)])

    def rewrite(step: RouteStep, _: Any) -> list[RouteStep]:
        if not isinstance(step, Step | Release) or old.keys().isdisjoint(
            names_in(step.station)
        ):
            return [step]
        if isinstance(step, Release):
            return [changed(step, station=_merged(step.station, old, name))]
        options = own[next(each for each in names_in(step.station) if each in old)]
        unset = {k: v for k, v in options.items() if getattr(step, k) is None}
        if isinstance(step, Seize):
            unset.pop("service", None)
        station = renamed(step.station) if unset else _merged(step.station, old, name)
        if unset and station != name:
            raise ValueError(
                f"pool: {step.station} also names stations that are not pooled"
            )
        return [changed(step, station=station, **unset)]

    draft.rewrite_steps(rewrite)
    draft.stations[name] = pooled
    for other, station in draft.stations.items():
        if station.staff is not None:
            several = isinstance(station.staff, tuple)
            needs = [
                _merged(n, old, name)
                for n in (station.staff if several else [station.staff])
            ]
            draft.stations[other] = changed(
                station, staff=needs if several else needs[0]
            )
    ways = {
        each: (
            own[each],
            [table.get(each, draft.routing.get(each)) for table in draft.tables],
        )
        for each in named
    }
    if (
        _alike(ways.values())
        and not any(own[each] for each in named)
        and not draft.has_rules
    ):
        _rename(draft, dict.fromkeys(named or names, name))
        draft.redirect(lambda place: _merged(place, old, name))
    else:
        _keep_as_routes(draft, ways, name)
    for table in draft.tables:
        for each in old.keys() - draft.routes.keys() - {name}:
            table.pop(each, None)


def _keep_as_routes(draft: Draft, ways: Mapping[Any, Any], name: Any) -> None:
    """Turn each old name into a route of one step at the pool, with its own routing."""
    routes = {}
    for each, (options, _) in ways.items():
        step = Step(name, **options)
        routes[each] = draft.add_route(f"as {each}" if each == name else each, step)
    if name in routes and draft.has_rules:
        raise ValueError(
            f"pool: a rule may route to {name!r}; give the pool a new name"
        )

    def new(place: Any) -> Any:
        inside = [each for each in names_in(place) if each in ways]
        if inside and (
            len(inside) < len(names_in(place)) or not _alike(map(ways.get, inside))
        ):
            raise ValueError(
                f"pool: {place} chooses between stations whose jobs or routes differ; "
                "for one queue to unequal servers, use a Step at an AnyOf"
            )
        return routes[inside[0]] if inside else place

    _rename(draft, routes)
    draft.redirect(new)


def _rename(draft: Draft, names: Mapping[Any, Any]) -> None:
    """Move what is keyed by a place: the ways on from it, and those who start there."""
    for table in draft.tables:
        table.update({names[n]: table.pop(n) for n in names if n in table})
    placed = [(names[n], draft.initial.pop(n)) for n in names if n in draft.initial]
    for name, given in placed:
        if name in draft.initial:
            given = _listed(draft.initial[name]) + _listed(given)
        draft.initial[name] = given


def _listed(given: Any) -> tuple[Customer, ...]:
    if isinstance(given, tuple):
        return given
    counts = given if isinstance(given, Mapping) else {None: given}
    return tuple(
        Customer(kind=kind) for kind in counts for _ in range(int(counts[kind]))
    )


def _merged(place: Any, old: Mapping[Any, Station], name: Any) -> Any:
    return with_names(
        place, [name if each in old else each for each in names_in(place)]
    )


def _failing_singly(station: Station) -> Station:
    """A station of one server that stops as a whole has a server that fails by itself."""
    if station.servers != 1 or not isinstance(station.breakdowns, Breakdowns):
        return station
    return changed(station, breakdowns=changed(station.breakdowns, each=True))


def _pooled(old: Mapping[Any, Station]) -> Station:
    stations, listed = list(old.values()), " and ".join(map(repr, old))
    options = {}
    for field in (f.name for f in dataclasses.fields(Station) if f.name not in _ADDED):
        if _alike(getattr(station, field) for station in stations):
            options[field] = getattr(stations[0], field)
        elif field not in _OF_JOBS:
            raise ValueError(f"pool: {listed} differ in {field}; make them alike first")
    if getattr(options["breakdowns"], "each", True) is False:
        raise ValueError(
            f"pool: {listed} each stop as a whole, and a pool would stop all at once; "
            "give their Breakdowns each=True"
        )
    rooms: list[Any] = [station.waiting_room for station in stations]
    servers = _total([station.servers for station in stations], listed)
    return Station(
        servers=servers, waiting_room=None if None in rooms else sum(rooms), **options
    )


def _total(servers: list[Any], listed: str) -> Any:
    shifts = [each for each in servers if isinstance(each, Schedule)]
    fixed = sum(each for each in servers if not isinstance(each, Schedule))
    if not shifts:
        return fixed
    if not _alike(each.period for each in shifts):
        raise ValueError(f"pool: the shifts of {listed} have different periods")
    times = sorted({time for each in shifts for time in each.times})
    totals = {time: fixed + sum(each.at(time) for each in shifts) for time in times}
    return Schedule(totals, period=shifts[0].period)


def _own_options(station: Station, pooled: Station) -> dict[str, Any]:
    options = {field: getattr(station, field) for field in _OF_JOBS}
    return {
        k: v for k, v in options.items() if v is not None and getattr(pooled, k) is None
    }


def _alike(values: Any) -> bool:
    return len(set(map(value_key, values))) <= 1
