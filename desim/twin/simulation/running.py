"""Run a twin's network on either engine, with the arrivals and open cases of one run."""

from __future__ import annotations

import copy
import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import simpy

from desim.compiled.packing import can_pack
from desim.core.streams import Streams, replication_keys
from desim.core.types import Array
from desim.inputs.distributions import Distribution, Gamma
from desim.models.queueing import logs
from desim.models.queueing.network import (
    QueueingNetwork,
    network_engine,
    plan_and_flows,
)
from desim.models.queueing.plan import ANY, Placed
from desim.models.queueing.results import RENEGED
from desim.models.queueing.simpy.engine import SimPyRun
from desim.twin.forecasting.state import initial_snapshot
from desim.twin.simulation.arrivals import SpacedArrivals, arrivals_of, cases_followed
from desim.twin.simulation.chain import chain_of
from desim.twin.simulation.network import NetworkWriter, StandIns
from desim.twin.simulation.resuming import OpenCases, Spot

if TYPE_CHECKING:
    from desim.twin.model import Twin

_CODES = logs.ENTITY, logs.STATION, logs.TASK
_LONGEST = 1e8  # hours after the last arrival, at which a run stops whatever remains


@dataclasses.dataclass(frozen=True)
class TwinRun:
    """One run, on its own clock. Its cases are the state's, and then the arrivals.

    Attributes:
        arrived: Each case's arrival, with ``began`` its first start and ``ended`` its
            last end. Those are infinite for a case that did nothing.
        followed: How many of the first cases the outputs are about.
        case: For each use of a server, its case. ``work`` is the position of its
            activity in ``simulation.works``, and ``station`` that of its station.
        is_event: Whether a use is the service, and not a helper's or a turn.
        was_serving: Whether it was under way when the run began.
        gave_up: Whether its case left the queue unserved. It then starts as it ends.
        times: When each use was requested, started and ended; shape (3, uses).
    """

    simulation: TwinSimulation
    arrived: Array
    began: Array
    ended: Array
    followed: int
    case: Any
    work: Any
    station: Any
    is_event: Any
    was_serving: Any
    gave_up: Any
    times: Array


class TwinSimulation:
    """A twin's network, and what its runs need beside it."""

    def __init__(self, twin: Twin, stand_ins: StandIns) -> None:
        self.twin, self.stand_ins, self.initial = (
            twin,
            stand_ins,
            initial_snapshot(twin),
        )
        chain = chain_of(twin, self.initial.recent)
        self.writer = writer = NetworkWriter(twin, chain, stand_ins, self.initial)
        self.arrivals, self.open_cases = (
            arrivals_of(twin),
            OpenCases(writer, self.initial),
        )
        self.network = writer.network(resumed=self.open_cases.routes)
        self.plan = plan_and_flows(self.network)[0]
        self.stations = [node.name for node in self.plan.nodes]
        self.works = [*twin.activities, *(" + ".join(group) for group in stand_ins)]
        codes = {name: code for code, name in enumerate(self.works)}
        known = [(age, at.since, at.running) for _, age, at in self.initial.cases]
        self._known = np.array(known, float).reshape(-1, 3).T
        tasks = self.plan.tasks
        self._work = np.array(
            [codes.get(writer.work.get(t.label, ""), -1) for t in tasks]
        )
        self._is_event = np.array([writer.is_event(task.label) for task in tasks])

    @functools.cached_property
    def why_not_compiled(self) -> str | None:
        """The reason that the twin must run on SimPy, or None if it need not."""
        if self.stand_ins or self.twin.learned_waits:
            return "it has a stand-in, or a learned wait"
        for what, time in self.plan.inputs():
            if isinstance(time, Distribution) and not can_pack(time):
                return f"{what} is {time!r:.60}, which cannot be compiled"
        return None

    def as_network(self) -> QueueingNetwork:
        """The network with its arrivals, up to the time when they usually end."""
        if isinstance(arrivals := self.arrivals, SpacedArrivals):
            horizon = arrivals.rate.time_of_total(self.twin.cases)
            stream = arrivals.for_network()
        else:
            horizon, stream = arrivals.max(initial=0) + 1, arrivals
        return self.network.replace(
            arrivals={self.writer.arrival: stream}, horizon=horizon
        )

    def with_uneven_arrivals(self) -> TwinSimulation:
        """The same, with the seasons and the spacing that the twin's misfit allows."""
        other, misfit = copy.copy(self), self.twin.misfit
        if isinstance(self.arrivals, SpacedArrivals):
            spacing = self.arrivals.spacing
            if misfit.spacing:
                spacing = Gamma(
                    mean=1, sd=max(misfit.spacing, spacing.sd / spacing.mean)
                )
            other.arrivals = dataclasses.replace(
                self.arrivals, seasons=misfit.seasons, spacing=spacing
            )
        return other

    def run(self, streams: Streams) -> TwinRun:
        """The run that a ``Simulator`` makes with the seed and replication of these."""
        if self.why_not_compiled:
            return self.run_on_simpy(simpy.Environment(), streams)
        return self.run_compiled(
            replication_keys(streams.seed, streams.replication, 1)[0]
        )

    def run_compiled(self, key: np.uint64) -> TwinRun:
        """One run on the compiled engine."""
        from desim.models.queueing.compiled.tables import placed_records

        rng = np.random.default_rng(int(key))
        placed, order = (
            self._placed(rng.spawn(1)[0]) if self.initial.cases else ([], [])
        )
        times = self._arrival_times(rng)
        _, (log,) = network_engine(self.network).run(
            np.array([key], np.uint64),
            lambda log: log,
            placed=placed_records(placed) if placed else None,
            times=times,
            **_ends(times),
        )
        return self._read(log, times, order)

    def run_on_simpy(self, env: simpy.Environment, streams: Streams) -> TwinRun:
        """One run on the SimPy engine."""
        times = self._arrival_times(streams["arrivals"])
        placed, order = self._placed(streams["state"])
        (source,) = self.plan.sources
        process = dataclasses.replace(source.process, timing=times)
        sources = (dataclasses.replace(source, process=process),)
        plan = dataclasses.replace(
            self.plan, sources=sources, initial=tuple(placed), **_ends(times)
        )
        return self._read(
            SimPyRun(env, streams, plan, True).simulate()[1], times, order
        )

    @functools.cached_property
    def _later_cases(self) -> int:
        """How many come after a forecast's horizon, and compete for the staff."""
        sizes = [pool.size for pool in self.twin.pools.values()]
        queues = any(sizes) or self.stand_ins or self.twin.learned_waits
        waiting = len(self.initial.cases)
        return int(cases_followed(self.twin)) + 2 * waiting + 100 if queues else 0

    def _arrival_times(self, rng: np.random.Generator) -> Array:
        if not isinstance(self.arrivals, SpacedArrivals):
            return self.arrivals
        if self.twin.state:
            return self.arrivals.times(rng, self.twin.horizon, self._later_cases)
        return self.arrivals.times(rng, 0.0, self.twin.cases)

    def _placed(self, rng: np.random.Generator) -> tuple[list[Placed], list[int]]:
        """The rows of the open cases, and the cases in the order that the engine numbers.

        Blocks come before their branches, and each queue is in the order of waiting.
        """
        spots = [
            (spot, -1, case) for case, spot in enumerate(self.open_cases.draw(rng))
        ]
        blocks: list[tuple[Spot, int, int]] = []
        others = blocks.copy()
        for spot, parent, case in spots:  # the list grows as it is read
            spots += [(branch, len(blocks), -1) for branch in spot.branches]
            (blocks if spot.branches else others).append((spot, parent, case))
        others.sort(key=lambda row: (not row[0].serving, -row[0].waited))
        rows = blocks + others
        placed = [
            Placed(self._task(s), 0.0, s.waited, s.work, parent, s.serving)
            for s, parent, _ in rows
        ]
        return placed, [case for _, parent, case in rows if parent < 0]

    def _task(self, spot: Spot) -> int:
        index = self.plan.entries[spot.route, 0, None]
        task = self.plan.tasks[index]
        if not spot.serving or task.action != ANY:
            return index
        at_pool = {self.stations[self.plan.tasks[m].station]: m for m in task.members}
        return at_pool.get(spot.pool, task.members[0])

    def _read(self, log: Array, times: Array, order: list[int]) -> TwinRun:
        columns = log.compress(log[:, logs.STATION] >= 0, axis=0).T
        case, station, task = (columns[c].astype(np.intp) for c in _CODES)
        ages, silences, running = self._known
        arrived = np.concatenate([-ages, times])
        began = np.concatenate([-ages, np.full(len(times), np.inf)])
        ended = np.concatenate([-silences, np.full(len(times), -np.inf)])
        spans, is_event = (
            columns[logs.REQUESTED : logs.ENDED + 1].copy(),
            self._is_event[task],
        )
        gave_up = columns[logs.OUTCOME] == RENEGED
        if gave_up.any():
            spans[1:, gave_up] = columns[logs.LEFT, gave_up]
        was_serving = np.zeros(len(case), bool)
        if order:
            case = np.append(order, np.arange(len(order), len(arrived)))[case]
            was_serving = np.append(running, 0 * times)[case].astype(bool) & ~spans[
                :2
            ].any(axis=0)
        np.minimum.at(began, case, np.where(is_event, spans[1], np.inf))
        np.maximum.at(ended, case, spans[2])
        followed = (
            (arrived <= self.twin.horizon).sum() if self.twin.state else len(arrived)
        )
        uses = case, self._work[task], station, is_event, was_serving, gave_up, spans
        return TwinRun(self, arrived, began, ended, int(followed), *uses)


def _ends(times: Array) -> dict[str, Any]:
    horizon = float(times.max(initial=0)) + 1e-6
    return {"horizon": horizon, "last_time": horizon + _LONGEST}
