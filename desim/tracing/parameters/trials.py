"""Runs in which some of a model's numbers are changed while its simulation is held.

A trial takes the length of each timeout, and each capacity, from a base run with the
same seed. Whatever then differs depends on the changed numbers in another way.
"""

from __future__ import annotations

import contextlib
import math
import random
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.core.global_state import GLOBAL_STATE
from desim.tracing.expressions import evaluate, offered_variables
from desim.tracing.outputs import traced_outputs
from desim.tracing.parameters.adjustments import (
    CAPACITY,
    Adjuster,
    Line,
    Roles,
    process_line,
    set_capacity,
)
from desim.tracing.parameters.loaded_code import Callers, LoadedCode, model_callers
from desim.tracing.parameters.probe import Changes, NumberProbe, Stop
from desim.tracing.pilot import pilot_trace
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.recording.tally import as_number
from desim.tracing.trace import MAX_EVENTS

if TYPE_CHECKING:
    from simpy import Process

    from desim.core.model import Model
    from desim.tracing.naming import Namer
    from desim.tracing.recording.entities.routes import RouteTracker
    from desim.tracing.recording.stations.resources import TracedStation

# A short model is run with several seeds, to meet its rare branches.
ENOUGH_STEPS, MOST_REPLICATIONS = 500, 5
MOST_RUNS, LEAST_WORK = 30, 20_000_000
MOST_STATES = 2000  # steps at which the generators are looked at, which is slow


class TrialStep(NamedTuple):
    """A timeout or a new station.

    Attributes:
        state: The time, and how far Python's and NumPy's generators have got.
        asked, given: Its length or capacity in the model's code, and in the simulation.
        parameter: The capacity or the factor that changes it, if any.
        line: The file and line of a timeout that is changed.
        level: That with which a Container starts.
        is_changed: Whether the parameter gives it another value than was asked.
    """

    state: tuple[float, ...]
    asked: float
    given: Any
    parameter: str | None = None
    line: Line | None = None
    level: float | None = None
    is_changed: bool = False


class TooManyTrials(Exception):
    """The trials of a model have reached their limit."""


class WorkLimit:
    """Stops the trials when they have done much more than the base did."""

    def __init__(self, base: Trial) -> None:
        self._left = max(MOST_RUNS * base.work, LEAST_WORK)

    def spend(self, trial: Trial) -> None:
        """Count a trial."""
        self._left -= trial.work
        if self._left < 0:
            raise TooManyTrials


class Setting(NamedTuple):
    """A model with its capacities and factors, and the expressions for more outputs.

    Attributes:
        keeps_capacities: Whether its stations are only noted, and stay as they are.
        work: The limit on its trials, once there is a base.
    """

    model: Model
    adjustments: Mapping[str, float]
    roles: Roles
    downtime: tuple[str, ...] | None
    expressions: Mapping[str, str]
    code: LoadedCode
    keeps_capacities: bool = False
    work: WorkLimit | None = None


class Trial(Adjuster):
    """One such run, which is made at once. Without a ``base``, nothing is held.

    It begins with the replication ``first``, and ends after ``steps``; or with
    ``until_moved``, once a changed step has moved.

    Attributes:
        moved: The steps with a parameter, for which the code asked another value.
        has_moved_others: Whether it did so for another step.
        is_held: Whether the simulation went as in the base, or for a base, to its end.
        outputs, statistics: For each replication, the model's own and the stations'.
        pools: The sizes of the pools that have a new capacity.
        callers: The imported functions that made stations or scaled timeouts.
    """

    def __init__(
        self,
        setting: Setting,
        base: Trial | None = None,
        changes: Changes | None = None,
        *,
        steps: float = math.inf,
        until_moved: bool = False,
        first: int = 0,
    ) -> None:
        super().__init__(setting.adjustments, setting.roles)
        self.scales_times, self.is_held, self._has_stopped = True, True, False
        self._base, self._most_steps, self._until_moved = base, steps, until_moved
        self._keeps_capacities = setting.keeps_capacities
        self.steps: list[TrialStep] = []
        self.moved: list[TrialStep] = []
        self.has_moved_others = False
        self.outputs: list[dict[str, Any]] = []
        self.statistics: list[dict[str, Any]] = []
        self.pools: set[float] = set()
        self.callers: Callers = {}
        most_calls = 2 * base.probe.calls + 1000 if base else math.inf
        self.probe: NumberProbe = NumberProbe(changes or {}, most_calls)
        try:
            with GLOBAL_STATE, setting.code.routed(), self.probe.active():
                self._run(setting, first)
        except (Stop, Exception, SystemExit):
            self.is_held &= self._has_stopped
        if base and not self._has_stopped:
            self.is_held &= len(self.steps) == len(base.steps)
        if base and steps == math.inf:
            self.is_held &= not any(map(differing, self.statistics, base.statistics))
        if setting.work:
            setting.work.spend(self)

    @property
    def work(self) -> int:
        """What it cost, in values that passed the probe. A step is as slow as many."""
        return self.probe.calls + 100 * len(self.steps)

    def apply(self, stations: Iterable[TracedStation], namer: Namer) -> None:
        """Adjust or hold the new stations."""
        for station in stations:
            resource, count = station.resource, len(self._applied)
            asked, level = resource._capacity, getattr(resource, "_level", None)
            super().apply([station], namer)
            names = (n for n, _ in self._applied[count:] if n.endswith(CAPACITY))
            self._note_callers()
            step = TrialStep(
                self._state(0), asked, asked, next(names, None), None, level
            )
            step = step._replace(is_changed=asked != resource._capacity)
            if not self._keeps_capacities:
                level = getattr(resource, "_level", None)
                step = step._replace(given=resource._capacity, level=level)
            step = self._held(step)
            if step.given != resource._capacity:
                set_capacity(station, CAPACITY, step.given)
            if step.level is not None:
                resource._level = step.level

    def scaled(self, delay: Any, routes: RouteTracker, process: Process) -> Any:
        """The length of a timeout that a process starts."""
        names = self.factors(routes, process)
        step = TrialStep(
            self._state(routes.now), as_number(delay), self.times(delay, names)
        )
        if names:
            step = step._replace(
                parameter=names[0],
                line=(line := process_line()),
                is_changed=step.asked != as_number(step.given),
            )
            if line not in self.lines:
                self._note_callers()
                self.lines.add(line)
        return self._held(step).given

    def made(self, timeout: Any) -> None:
        """A trial need not follow its timeouts further."""

    def _run(self, setting: Setting, first: int) -> None:
        is_whole = self._most_steps == math.inf
        options = RecordingOptions(0.0, is_whole, setting.downtime, self)
        count = len(self._base.outputs) if self._base else 0
        for replication in range(first, first + (count or MOST_REPLICATIONS)):
            with offered_variables() as scopes:
                run, own = pilot_trace(setting.model, replication, options, MAX_EVENTS)
            if own is None or self._has_stopped:
                raise Stop
            records = run._with_stations()
            self.pools.update(
                station.capacity
                for record in records
                for name, station in record.stations.items()
                if station.discipline == "pool" and name + CAPACITY in self._values
            )
            found = traced_outputs(records, paths=True) if is_whole else {}
            values = setting.model.params | found | own
            with contextlib.suppress(ValueError):  # a real run will report it
                own |= evaluate(setting.expressions, values, scopes)
            self.outputs.append(own)
            self.statistics.append(found)
            if not count and len(self.steps) >= ENOUGH_STEPS:
                break

    def _held(self, step: TrialStep) -> TrialStep:
        """Note a step, and give it the values that the base had there."""
        place = len(self.steps)
        self._has_stopped |= place >= self._most_steps
        if self._base and not self._has_stopped:
            base = self._base.steps[place] if place < len(self._base.steps) else None
            self.is_held = base is not None and step.state == base.state
            if base and step.parameter == base.parameter and step.asked != base.asked:
                self.moved += [step] * bool(step.parameter and step.line == base.line)
                self.has_moved_others |= self.is_held and not step.parameter
            self._has_stopped = not self.is_held or bool(
                self._until_moved and self.moved
            )
            step = step._replace(given=base.given, level=base.level) if base else step
        if self._has_stopped:
            self.probe.most_calls = 0  # in case the model catches even this
            raise Stop
        self.steps.append(step)
        return step

    def _state(self, now: float) -> tuple[float, ...]:
        if len(self.steps) > MOST_STATES:
            return (as_number(now),)
        python = random.getstate()[1]
        numpy: Any = np.random.get_state()
        return as_number(now), python[1], python[-1], numpy[1][1], numpy[2]

    def _note_callers(self) -> None:
        if self._base is None:
            self.callers.update(model_callers(sys._getframe()))


def differing(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> set[str]:
    """The names of the outputs that are not the same in two runs."""
    return {
        name
        for name in ours.keys() | theirs.keys()
        if not np.array_equal(ours.get(name, []), theirs.get(name, []), equal_nan=True)
    }
