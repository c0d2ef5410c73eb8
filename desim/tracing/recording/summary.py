"""Turning what was recorded of an Environment into plain data."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from typing import Any

from desim.tracing.recording.balance import unbalanced
from desim.tracing.recording.entities.arrivals import ArrivalRecord
from desim.tracing.recording.entities.downtime import Closer, Role
from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.processes import function_name, name_of
from desim.tracing.recording.stations.containers import ContainerStation
from desim.tracing.recording.stations.event_queues import EventQueue
from desim.tracing.recording.stations.resources import TracedStation
from desim.tracing.recording.stations.stores import StoreStation
from desim.tracing.recording.stations.subsystems import SubsystemStation
from desim.tracing.recording.tally import Entity, Level, Tally, Visit
from desim.tracing.records.run import RunRecord
from desim.tracing.records.station import StationRecord

Names = dict[TracedStation, str]

STAND_IN = "stand-in"  # the name of a subsystem that has no stations


def summarize(
    routes: RouteTracker,
    names: Names,
    subsystems: list[SubsystemStation],
    cutoff: float,
    end: float,
    events: int,
) -> RunRecord:
    """The record of a run up to ``end``. Stations that share a name are added up."""
    named = {name: station for station, name in names.items()}
    for each in subsystems:  # its flows count as those of one of its stations
        each.claim(named)
        own = (name for name in each.subsystem.stations if name in named)
        names = names | {each: next(own, STAND_IN)}
    tallies = {station: station.final_tally(end) for station in names}
    for each in subsystems:
        each.add_visits(named, tallies, end)
    roles = routes.downtime.roles(tallies)
    closers = [c for c in roles if roles[c] in (Role.DOWNTIME, Role.BREAK_OR_VEHICLE)]
    parts = [
        tally.parts[c]
        for tally in tallies.values()
        for c in closers
        if c in tally.parts
    ]
    closing = {int(entity) for part in parts for entity in (part.log or [])[::4]}
    found = {s: _record(s, tally, names, roles, end) for s, tally in tallies.items()}
    for closer in closers:
        _remove_flows(closer, routes, found, names)
    for process, carrier in routes.carriers.items():
        if carrier.server and process not in routes.producers:  # it only uses items up
            for station, count in (carrier.joined or {}).items():
                found[station].exits += count
    idle = routes.idle_visits()
    for visit in idle:
        found[visit.station].inflow[None] -= 1
        found[visit.station].visits -= 1
    not_yet_seen = {entity for each in subsystems for entity in each.not_yet_seen}
    for each in subsystems:
        found[each].inflow[None] -= len(each.not_yet_seen)
    last_arrival = routes.last_arrival
    for station, record in found.items():
        for tail, asked in station.uncounted_arrivals():
            record.inflow[names[tail] if tail else None] += 1
            last_arrival = last_arrival if tail else max(last_arrival, asked)
        record.inflow = +record.inflow
    stations: dict[str, StationRecord] = {}
    for station, record in found.items():
        if stations.setdefault(names[station], record) is not record:
            stations[names[station]].add(record)
    inside, unnumbered = _unfinished(routes, names)
    inside -= not_yet_seen | {visit.entity for visit in idle}
    inside = {e for e in inside if e.closer not in closers}
    closing_processes = {process for closer in closers for process in closer.initial}
    circulating = [
        (loop.entity.number, loop.process)
        for loop in routes.loops.circulating(routes.initial)
        if loop.entity and loop.entity.closer not in closers
    ]
    split = {loop.process for loop in routes.loops.split()}
    loops = split | {process for _, process in circulating}
    containers = (each for each in names if isinstance(each, ContainerStation))
    drawn = set[int]().union(*(each.worker_rounds() for each in containers))
    returning = {process for _, process in circulating} | closing_processes
    queues = (s for s in names if isinstance(s, StoreStation) and not s.is_pool)
    makers = {job: maker for each in queues for job, maker in each.first_jobs.items()}
    return RunRecord(
        stations=stations,
        start=routes.start,
        cutoff=cutoff,
        end=end,
        arriving=last_arrival - routes.start,
        events=events,
        unfinished=len(inside) + unnumbered,
        inside={entity.number for entity in inside},
        workers={}
        if subsystems
        else routes.workers.records(names, end, closing_processes),
        unknown={STAND_IN}.union(
            *(
                each.subsystem.stations
                for each in subsystems
                if not each.subsystem.visits
            )
        ),
        knows_entities=all(each.knows_entities for each in subsystems),
        unbalanced=[] if subsystems else unbalanced(stations),
        material=_material(names, stations, drawn, idle) | _ticks(routes, stations),
        drawn=drawn,
        batched=set(routes.batched),
        early_forks=routes.forks.functions(),
        functions={
            name: count
            for code, count in routes.begun.items()
            if (name := name_of(code)) not in {closer.name for closer in closers}
        },
        has_handovers=routes.handovers.found
        or routes.stages.found()
        or routes.feeds.found(),
        unclear_loops=routes.turns.unclear(routes.begun, returning),
        repeating=routes.turns.repeating(returning),
        circulating={number: function_name(p) for number, p in circulating},
        arrivals=routes.arrivals.record(closing, loops, makers)
        if routes.arrivals
        else ArrivalRecord(),
    )


def _material(
    names: Names, stations: dict[str, StationRecord], drawn: set[int], idle: list[Visit]
) -> set[int]:
    """The numbers that are no entities', such as rounds that went to containers alone."""
    found = set(drawn)
    for station in stations.values() if found else ():
        if station.kind != "container":
            found.difference_update((station.tally.log or [])[::4])
    found.update(visit.entity.number for visit in idle)
    return found.union(*(station.material() for station in names))


def _ticks(routes: RouteTracker, stations: dict[str, StationRecord]) -> set[int]:
    """The turns of workers that move amounts, and ask for a server only as a signal."""
    loops = [loop for loop in routes.loops.split() if not loop.identity]
    if not loops or all(each.kind != "container" for each in stations.values()):
        return set()
    served: set[float] = set()
    for station in stations.values():
        if station.kind != "container":
            visits = station.tally.visits()
            is_work = (visits.ended > visits.started) | (station.kind != "resource")
            served.update(visits.entity[is_work].tolist())
    return {
        n for loop in loops if served.isdisjoint(loop.numbers) for n in loop.numbers
    }


def _unfinished(
    routes: RouteTracker, stations: Iterable[TracedStation]
) -> tuple[set[Entity], int]:
    """The entities still inside, and how many more wait at a pool as their first stop."""
    carriers = routes.carriers.values()
    visits = [c.visit for c in carriers if c.visit and not c.visit.followed]
    unnumbered = 0
    for station in stations:
        if not isinstance(station, StoreStation):
            visits += station.tally.open.values()
        elif station.is_pool:
            unnumbered += sum(not routes.place_of(e.proc) for e in station.getting)
        elif station.ever_asked:  # else it is where finished items are kept
            visits += station.inside.visits() + station.lost
    return {visit.entity for visit in visits}, unnumbered


def _record(
    station: TracedStation,
    tally: Tally,
    names: Names,
    roles: dict[Closer, Role],
    end: float,
) -> StationRecord:
    here = {
        role: [c for c in roles if roles[c] is role and c in tally.parts]
        for role in Role
    }
    closed_by = here[Role.DOWNTIME] + here[Role.BREAK_OR_VEHICLE]
    down = sum(tally.parts[closer].busy for closer in closed_by)
    for closer in closed_by:
        tally.subtract(tally.parts[closer])
    tally.parts = {}
    is_store = isinstance(station, StoreStation)
    if station.has_servers:
        used = tally.busy
    elif is_store:
        used = tally.wait + tally.other_queue
    else:
        used = (station.level or Level(0, end)).until(end)
    offered, capacity = station.capacity.until(end), station.capacity.value
    if station.capacity_varies and end > tally.cutoff:
        capacity = offered / (end - tally.cutoff)
    unit, uneven_moves = station.departures()
    return StationRecord(
        kind=station.kind,
        discipline="pool" if is_store and station.has_servers else station.discipline,
        capacity=capacity,
        servers=len(station.servers),
        terminal=isinstance(station, StoreStation) and not station.ever_asked,
        lost=len(station.lost) if isinstance(station, StoreStation) else 0,
        hidden_queue=station.has_hidden_queue or station.has_unseen_edits,
        has_unseen_edits=station.has_unseen_edits,
        unknown_hold=station.unknown_hold,
        has_goods=isinstance(station, StoreStation)
        and station.has_goods
        and not station.has_servers,
        has_passers=isinstance(station, EventQueue) and station.has_passers,
        closed_by=[closer.name for closer in closed_by],
        maybe_work=[closer.name for closer in here[Role.BREAK_OR_VEHICLE]],
        maybe_breaks=[closer.name for closer in here[Role.BREAK_OR_CUSTOMER]],
        tally=tally,
        visits=tally.total + station.unmatched_moves(),
        used=used,
        offered=offered + station.overtime.until(end),
        down=down,
        inflow=_by_name(station.inflow, names),
        units=_by_name(station.flow_units(), names),
        unit=unit,
        uneven_moves=uneven_moves,
        exits=station.exits,
        splits=station.splits,
        joins=station.joins,
    )


def _by_name(amounts: dict[Any, Any], names: Names) -> collections.Counter[str | None]:
    named: collections.Counter[str | None] = collections.Counter()
    for tail, amount in amounts.items():
        named[None if tail is None else names[tail]] += amount
    return named


def _remove_flows(
    closer: Closer,
    routes: RouteTracker,
    records: dict[TracedStation, StationRecord],
    names: Names,
) -> None:
    """Take a closer off the routes. What came and is neither gone on nor there has left."""
    left: collections.Counter[Any] = collections.Counter()
    for (station, tail), count in closer.inflow.items():
        records[station].inflow[None if tail is None else names[tail]] -= count
        left[station] += count
        left[tail] -= count
    places = {carrier.visit for carrier in routes.carriers.values() if carrier.visit}
    left.subtract(
        v.station for v in places if v.entity.closer is closer and not v.followed
    )
    for station in closer.stations:
        records[station].exits = max(0, records[station].exits - max(0, left[station]))
