"""Everything that each entity of a traced run did, as plain arrays."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import simpy

from desim.core.global_state import GLOBAL_STATE
from desim.core.model import Model
from desim.core.streams import Streams
from desim.core.types import Array
from desim.tracing.observe import trace_for, unobserved, warm_up_of
from desim.tracing.outputs import own_outputs, traced_outputs
from desim.tracing.patching import Patches
from desim.tracing.recording.processes import code_of, function_name
from desim.tracing.recording.recorder import Recorder
from desim.tracing.recording.stations.containers import ContainerStation
from desim.tracing.recording.stations.resources import TracedStation
from desim.tracing.recording.tally import IN_SERVICE, SERIALS, WAITING, Entity
from desim.tracing.records.run import RunRecord
from desim.tracing.silence import silenced
from desim.tracing.trace import MAX_EVENTS, Trace, new_trace

# The columns of `visits`. ASKED and CLOSED order requests and releases in an instant.
ENTITY, STATION, REQUESTED, STARTED, ENDED, OUTCOME = range(6)
PRIORITY, PATIENCE, ASKED, CLOSED = range(6, 10)
# The columns of `entities`, in which an entity's number is its row. RANK orders
# those who were born in one instant.
BORN, RANK, GROUP, INSIDE = range(4)


class StationFacts(NamedTuple):
    """What a station is. ``capacities`` has a (time, capacity) for each change."""

    name: str
    kind: str
    discipline: str
    capacities: list[tuple[float, float]]
    workers: int
    hidden_queue: bool
    shares_workers: bool

    def servers_at(self, times: Array) -> Array:
        """The capacity at each time; for a Store of jobs, its workers."""
        if self.workers and self.discipline != "pool":
            return np.full(len(times), float(self.workers))
        changes, capacities = np.array(self.capacities).T
        return np.asarray(
            capacities[(changes.searchsorted(times, "right") - 1).clip(0)]
        )


class EntityGroup(NamedTuple):
    """Entities of one stream that run one function.

    With no function, they are the times at which the stream's generator woke and
    nobody came to a station, as when a customer finds the queue too long.
    """

    stream: str
    function: str
    is_downtime: bool = False


@dataclasses.dataclass(frozen=True)
class Itineraries:
    """One Environment's run. Times count from its start, and never is NaN.

    Attributes:
        has_handovers: Whether entities go on through a plain list, as new ones.
        maybe_downtime: The functions that may be breaks, and may be work.
        unclear_loops: The functions whose turns may each be an entity, or may not.
        outputs: The numbers that ``observe`` gives for it.
        events: How many were scheduled.
    """

    stations: list[StationFacts]
    groups: list[EntityGroup]
    visits: Array
    entities: Array
    end: float
    has_handovers: bool
    maybe_downtime: list[str]
    unclear_loops: list[str]
    has_interrupts: bool
    outputs: dict[str, float]
    events: int


class _Finished(BaseException):
    """Ends a run, past any ``except Exception`` in the model."""


class _CutTrace(Trace):
    def _at_limit(self) -> None:
        raise _Finished


class RunLength(NamedTuple):
    """How far a model's code runs. The rest of it is skipped.

    Attributes:
        run_calls: The calls of ``env.run``, or 0 for all.
        environments: Those with stations, as in a sweep of scenarios.
        events: Those of one Environment, or 0 for all.
        stretch: What multiplies the time that ``env.run(until=...)`` asks for.
    """

    run_calls: int = 0
    environments: int = 10
    events: int = 0
    stretch: int = 1


def trace_itineraries(
    model: Model, env: simpy.Environment, streams: Streams, length: RunLength
) -> tuple[list[Itineraries], int]:
    """Run a model once. Return each Environment, and the calls of ``env.run``."""
    options = trace_for(model, warm_up_of(model), True, MAX_EVENTS)._options
    traced = new_trace(
        dataclasses.replace(options, details=True),
        length.events or MAX_EVENTS,
        _CutTrace if length.events else Trace,
    )
    with GLOBAL_STATE, silenced(), traced._watching():
        with _counting_runs(traced, length) as calls:
            own_outputs(unobserved(model), env, streams)
        found = _read(traced)
    if not length.events:
        traced._check_adjustments()
    return found, len(calls)


def outputs_and_itineraries(
    model: Model, env: simpy.Environment, streams: Streams
) -> tuple[dict[str, Any], list[Itineraries]]:
    """Run a model once. Return its own outputs, and each Environment."""
    options = trace_for(model, warm_up_of(model), True, MAX_EVENTS)._options
    traced = new_trace(dataclasses.replace(options, details=True, adjuster=None), None)
    with GLOBAL_STATE, traced._watching():
        return own_outputs(model, env, streams), _read(traced)


@contextlib.contextmanager
def _counting_runs(traced: Any, length: RunLength) -> Iterator[list[None]]:
    calls: list[None] = []
    patches = Patches()

    def counted(inner: Any) -> Any:
        def run(env: simpy.Environment, until: Any = None) -> Any:
            others = [each for each in _with_stations(traced) if each.env is not env]
            if len(others) >= length.environments and not patches.undone:
                raise _Finished
            if length.stretch > 1 and isinstance(until, numbers.Real):
                until = env.now + length.stretch * (float(until) - env.now)
            result = inner(env, until)
            calls.append(None)
            if len(calls) == length.run_calls and not patches.undone:
                raise _Finished
            return result

        return run

    patches.wrap(simpy.Environment, "run", counted)
    try:
        with contextlib.suppress(_Finished):
            yield calls
    finally:
        patches.undo()


def _read(traced: Any) -> list[Itineraries]:
    return [_itineraries(each) for each in _with_stations(traced)]


def _with_stations(traced: Any) -> list[Recorder]:
    recorders = traced._hooks.recorders.values()
    return [each for each in recorders if each.has_run and each.stations]


def _itineraries(recorder: Recorder) -> Itineraries:
    record = recorder.summary()
    named = zip(recorder.stations, recorder.namer.names(), strict=True)
    names = {s: name for s, name in named if not record.stations[name].terminal}
    numbers: dict[Entity, int] = {}
    rows = []
    for index, station in enumerate(names):
        for entity, *row in _visits(recorder, station, record.end):
            rows.append((numbers.setdefault(entity, len(numbers)), index, *row))
    visits = np.array(rows, dtype=float).reshape(-1, CLOSED + 1)
    first = np.full(len(numbers), np.inf)
    np.minimum.at(first, visits[:, ENTITY].astype(int), visits[:, REQUESTED])
    visits[:, REQUESTED : ENDED + 1] -= record.start
    serials = visits[:, ASKED:]  # as ranks, so that a repeat of the run is equal
    serials[:] = np.unique(serials, return_inverse=True)[1].reshape(serials.shape)
    requests = dict(zip(numbers, first.tolist(), strict=True))
    groups, entities = _entities(recorder, record, requests)
    entities[: len(first), BORN] = np.minimum(entities[: len(first), BORN], first)
    entities[:, BORN] -= record.start
    entities[visits[np.isnan(visits[:, ENDED]), ENTITY].astype(int), INSIDE] = True
    posts = collections.Counter(
        p for s in names if not s.has_servers for p in s.servers
    )
    return Itineraries(
        [_facts(station, name, record, posts) for station, name in names.items()],
        groups,
        visits,
        entities,
        float(record.end - record.start),
        record.has_handovers,
        [f for s in record.stations.values() for f in s.maybe_work + s.maybe_breaks],
        [*record.unclear_loops],
        recorder.details.has_interrupts,
        {k: float(v) for k, v in traced_outputs([record], paths=False).items()},
        next(recorder.env._eid),
    )


def _facts(
    station: TracedStation, name: str, record: RunRecord, posts: Mapping[Any, int]
) -> StationFacts:
    own = record.stations[name]
    if isinstance(station, ContainerStation) and (servers := station.servers_lent()):
        return StationFacts(name, own.kind, "pool", [(0.0, servers)], 0, False, False)
    steps = {} if own.discipline == "pool" else station.capacity_steps or {}
    capacities = [(float(t - record.start), float(c)) for t, c in steps.items()]
    return StationFacts(
        name,
        own.kind,
        own.discipline,
        capacities or [(0.0, float(own.capacity))],
        own.servers,
        own.hidden_queue,
        any(posts[worker] > 1 for worker in station.servers),
    )


def _visits(recorder: Recorder, station: TracedStation, end: float) -> Iterator[Any]:
    details, nan = recorder.details, math.nan
    closed = station.final_tally(end).closed or []
    if not station.has_servers:  # an item that waits for room is on its way there
        blocked = getattr(station, "putting", {}).values()
        closed += [(visit, end, WAITING, next(SERIALS)) for visit in blocked]
    for visit, now, outcome, serial in closed:
        call = details.calls.get(
            (station, visit.requested, station.has_servers), serial
        )
        asked, priority = details.requests.get(visit, (call, 0))
        if isinstance(priority, tuple) and priority:
            priority = priority[0]
        yield (
            visit.entity,
            visit.requested,
            nan if visit.started is None else visit.started,
            nan if outcome in (IN_SERVICE, WAITING) else now,
            outcome,
            priority if isinstance(priority, numbers.Real) else nan,
            details.patience.get((station, visit.requested), nan),
            asked,
            serial,
        )


def _entities(
    recorder: Recorder, record: RunRecord, first_requests: dict[Entity, float]
) -> tuple[list[EntityGroup], Array]:
    """The visitors; then those yet to reach a station, and those who never came."""
    details, origins = recorder.details, recorder.routes.arrivals
    assert origins is not None
    closers = {name for each in record.stations.values() for name in each.closed_by}
    streams = record.arrivals.streams
    usual = next(iter(streams.values()), "arrivals")
    rows: list[tuple[float, int, EntityGroup, bool]] = []
    ranks: dict[Any, int] = {process: i for i, process in enumerate(details.born)}
    generators: dict[Any, str] = {}  # the processes that start entities, or make items
    births: set[tuple[Any, float]] = set()
    groups: dict[tuple[Any, Any], EntityGroup] = {}  # by parent and code
    seen: set[Any] = set()
    for entity in first_requests:
        process = origins.origin(entity.number)
        function = function_name(process) if process else "process"
        is_downtime = entity.closer is not None and entity.closer.name in closers
        stream = function if is_downtime else streams.get(entity.number, usual)
        group = EntityGroup(stream, function, is_downtime)
        born, parent = details.born.get(process, (math.inf, None))  # type: ignore[arg-type]
        if process in seen or entity.function is None:  # an item, not a process
            born = math.inf
            generators[process] = stream
            births.add((process, first_requests[entity]))
        else:
            groups[parent, code_of(process)] = group
        seen.add(process)
        is_inside = entity.number in record.inside or is_downtime
        rows.append((born, ranks.get(process, 0), group, is_inside))
    # Whoever waits for a pool as its first stop is a visitor already, with no process.
    for store in (each for each in recorder.stations if each.has_servers):
        waiting = getattr(store, "getting", ())
        seen.update(recorder.routes.callers(event.proc)[-1] for event in waiting)
    births |= {(details.born[p][1], details.born[p][0]) for p in seen & {*details.born}}
    for process, (born, parent) in details.born.items():
        like = groups.get((parent, code_of(process)))
        if like and process.is_alive and process not in seen:
            rows.append((born, ranks[process], like, True))
            births.add((parent, born))
    generators |= {p: group.stream for (p, _), group in groups.items() if p not in seen}
    for parent, stream in generators.items():
        rows += [
            (time, 0, EntityGroup(stream, ""), False)
            for time in details.timeouts.get(parent, ())
            if time > record.start and (parent, time) not in births
        ]
    index = {group: i for i, group in enumerate(dict.fromkeys(r[2] for r in rows))}
    table = [(born, rank, index[group], inside) for born, rank, group, inside in rows]
    return list(index), np.array(table, dtype=float).reshape(-1, INSIDE + 1)
