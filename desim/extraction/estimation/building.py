"""From traced runs to a network, with no check."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.errors import DesimWarning
from desim.core.types import Array
from desim.extraction.designs import NO_CHANGE, Changes, TracedDesign, all_runs
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.arrivals import FoundStream, found_stream
from desim.extraction.estimation.balking import find_balking
from desim.extraction.estimation.rounding import rounded
from desim.extraction.estimation.rounds import cut_rounds
from desim.extraction.estimation.routes import RouteWriter
from desim.extraction.estimation.scaling import scaled
from desim.extraction.estimation.states import EXIT, RouteState, found_states, shares_of
from desim.extraction.estimation.stations import (
    FoundStation,
    found_stations,
    servers_and_room,
)
from desim.extraction.estimation.steps import ENTRY, Reading, StepTable
from desim.extraction.estimation.walk import step_table
from desim.extraction.network import ExtractedNetwork
from desim.inputs.arrivals import Arrivals
from desim.models.queueing.parts import Station
from desim.models.queueing.sources import Population
from desim.tracing.itineraries import INSIDE, EntityGroup, Itineraries

NEAR_END = 0.05  # of the horizon: a loop of env.step() ends at an event near it
FAR = 100  # times the longest run: the horizon of a model that runs until it is empty


@dataclasses.dataclass(frozen=True)
class Candidate:
    """What was estimated, and the evidence. It makes the network of any design.

    Attributes:
        sizes: Each station's servers and waiting room in the first design.
        streams: The arrivals, by the number of their entry's state.
        horizon: The length of a run, or infinity if it goes on until all have left.
    """

    stations: dict[str, FoundStation]
    sizes: dict[str, tuple[Any, int | None]]
    states: dict[int, RouteState]
    streams: dict[int, FoundStream]
    horizon: float
    warm_up: float
    table: StepTable
    runs: Sequence[Itineraries]
    reading: Reading

    @property
    def left_out(self) -> list[str]:
        """The Containers and Stores for which nobody waited."""
        return [s.name for s in self.runs[0].stations if s.name not in self.stations]

    def network(self, changes: Changes = NO_CHANGE) -> ExtractedNetwork:
        """The network, perhaps with other capacities and with factors on its times."""
        writer = RouteWriter(self._scaled_states(changes), self.stations)
        fields = self._sources(writer, changes)
        fields["horizon"] = self.horizon * changes.stretch
        if self.horizon == math.inf:
            longest = max(self.warm_up, *(run.end for run in self.runs), 1e-9)
            far = 10.0 ** math.ceil(math.log10(FAR * longest))
            fields |= {"horizon": far, "until_empty": True}
        try:
            with warnings.catch_warnings(action="ignore", category=DesimWarning):
                return ExtractedNetwork(
                    stations={
                        name: self._station(name, options, changes)
                        for name, options in writer.options.items()
                    },
                    routing=writer.routing,
                    routes=writer.routes,
                    warm_up=self.warm_up,
                    **fields,
                )
        except ValueError as error:
            raise ExtractionError(f"it makes no valid network ({error})") from error

    def _scaled_states(self, changes: Changes) -> dict[int, RouteState]:
        scale = functools.cache(scaled)  # so that a shared time stays shared
        states = {}
        for number, state in self.states.items():
            is_downtime = self._group(state).is_downtime  # which keeps its times
            factor = 1.0 if is_downtime else changes.factor(state.activity)
            states[number] = dataclasses.replace(
                state,
                time=scale(state.time, factor),
                time_at={k: scale(own, factor) for k, own in state.time_at.items()},
            )
        return states

    def _group(self, state: RouteState) -> EntityGroup:
        return self.table.groups[self.table.group[state.rows[0]]]  # type: ignore[no-any-return]

    def _station(self, name: str, options: dict[str, Any], changes: Changes) -> Station:
        servers, room = self.sizes[name]
        if room is not None:
            options = options | {"waiting_room": room, "when_full": "block"}
        return Station(
            servers=changes.capacities.get(name, servers),
            preemption="resume" if self.stations[name].preempts else None,
            **options,
        )

    def _sources(self, writer: RouteWriter, changes: Changes) -> dict[str, Any]:
        """The network's fields for who comes. With several streams, each is a class."""
        fields: dict[str, Any] = {"arrivals": {}, "initial": {}}
        classes = {}
        for number, (at_start, later) in self.streams.items():
            entry, place = self.states[number], writer.entrance(number)
            group = self._group(entry)
            kind = entry.activity.place if self.reading.one_by_one else group.stream
            kind += " stream" * (kind in self.stations)
            classes[kind] = group.is_downtime
            later = scaled(later, changes.factor(entry.activity))
            if size := self.table.populations.get(entry.activity):
                later = Population(size, away=writer.states[number].time)
            sources = [later] if later is not None else []
            if not isinstance(at_start, int):
                sources.append(Arrivals([0], batch=at_start))
            elif at_start:
                fields["initial"].setdefault(place, {})[kind] = at_start
            if len(sources) > 1 and not isinstance(later, Arrivals):
                sources[0] = Arrivals(later)
            if sources:
                given = sources if len(sources) > 1 else sources[0]
                fields["arrivals"].setdefault(place, {})[kind] = given
        if len(classes) > 1:
            return fields | {"downtime": [kind for kind in classes if classes[kind]]}
        return {
            field: {place: by_class.popitem()[1] for place, by_class in own.items()}
            for field, own in fields.items()
        }


def build(
    designs: Sequence[TracedDesign], warm_up: float, reading: Reading
) -> Candidate:
    """Estimate everything from the runs of some designs, with their factors taken out."""
    runs, rng = all_runs(designs), np.random.default_rng(0)
    stations, horizon = found_stations(runs), _horizon(runs)
    table = step_table(runs, stations, reading)
    if reading.in_rounds:
        table = cut_rounds(table)
    factors = np.array(
        [[d.changes.factor(each) for each in table.activities] for d in designs]
    ).repeat([len(design.runs) for design in designs], axis=0)
    times = table.duration / factors[table.run, table.activity]
    states = found_states(table, times, reading.is_timetable, rng)
    streams = _streams(states, table, runs, factors, horizon, rng)
    sizes = {}
    for name in stations:
        servers = designs[0].changes.capacities.get(name)
        alike = [d for d in designs if d.changes.capacities.get(name) == servers]
        sizes[name] = servers_and_room(name, all_runs(alike))
    return Candidate(
        stations, sizes, states, streams, horizon, warm_up, table, runs, reading
    )


def refuse_early(runs: Sequence[Itineraries]) -> None:
    """Refuse what a few runs already show that no network can do."""
    _horizon(runs)
    step_table(runs, found_stations(runs), Reading())


def _horizon(runs: Sequence[Itineraries]) -> float:
    ends = np.array([run.end for run in runs])
    usual, spread = float(np.median(ends)), float(np.ptp(ends))
    if usual and not spread:
        return usual
    if not any(run.entities[:, INSIDE].any() for run in runs):
        return math.inf
    if spread > NEAR_END * usual:
        raise ExtractionError(
            "its runs end at different times with work unfinished, so they stop on a "
            "condition and not at a fixed time"
        )
    return rounded(usual, spread / 4)


def _streams(
    states: Mapping[int, RouteState],
    table: StepTable,
    runs: Sequence[Itineraries],
    factors: Array,
    horizon: float,
    rng: np.random.Generator,
) -> dict[int, FoundStream]:
    """The arrivals of each entry. Those who never came count only if a queue was why."""
    balked = [id(state) for state in find_balking(states, table, runs)]
    streams = {}
    for number, state in states.items():
        rows, came = state.rows, state.following != EXIT
        if state.activity.kind != ENTRY or not came.any():
            continue
        if state.activity in table.populations:
            streams[number] = FoundStream(0, None)
            continue
        if id(state) not in balked:
            rows, state.shares = rows[came], shares_of(state.following[came])
        own = factors[:, table.activity[rows[0]]]
        edges = table.run[rows].searchsorted(np.arange(1, len(runs)))
        times = np.split(table.began[rows] / own[table.run[rows]], edges)
        end = horizon / own.max()
        times = [np.sort(each[each <= end]) for each in times]
        streams[number] = found_stream(times, end, rng)
    return streams
