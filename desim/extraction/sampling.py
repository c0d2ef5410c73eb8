"""Tracing a model at several capacities, and choosing among its Environments."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from desim.core.errors import DesimWarning, SimulationError
from desim.core.model import Model
from desim.core.streams import derive_seed
from desim.extraction.designs import NO_CHANGE, Changes, TracedDesign
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.stations import found_stations, refuse_flow_model
from desim.extraction.runs import BAD_DRAW, ItineraryModel, TracedCall, traced_calls
from desim.running.simulator import Simulator
from desim.tracing.itineraries import Itineraries, RunLength
from desim.tracing.observe import for_stations, observe

PILOTS = 4
MOST_TRIES = 4  # for each run that draws no negative time
MOST_ENVIRONMENTS = 10  # of one call that are looked at, unless a later one is chosen
VISITS, FEWEST_RUNS, MOST_RUNS = 100_000, 20, 400  # to learn from, by default
EVENTS = 500_000  # the most that those runs may cost, unless they are the fewest
FIRST_EVENTS, TELLING_VISITS = 100_000, 1_000  # of the first look at a model


class Tracer:
    """Makes traced runs of one model. It begins with a few at its own capacities.

    Attributes:
        pilots: The Environments of those that are extracted.
    """

    def __init__(
        self, model: Model, simulator: Simulator, environment: int | None, seed: int
    ) -> None:
        self._model, self._simulator, self._seed = model, simulator, seed
        self._made: dict[Any, list[TracedCall]] = {}  # by purpose and design
        self._length = RunLength(environments=max(MOST_ENVIRONMENTS, environment or 0))
        self._look_first(environment or 1)
        (calls,) = self._calls([NO_CHANGE], [PILOTS], "pilots")
        self._chosen, self._choice = _chosen_environments(calls, environment)
        # What follows the last run only reports, and may fail at other capacities.
        if all(call.run_calls == len(call.environments) for call in calls):
            self._length = self._length._replace(run_calls=self._chosen.stop or 0)
        self.pilots = self._environments(calls)
        kept = calls[0].environments[: self._length.run_calls or None]
        self._events = max(sum(run.events for run in kept), 1)

    def _look_first(self, environment: int) -> None:
        """Refuse what the start of one run shows, since a whole one may never end."""
        length = RunLength(environments=environment, events=FIRST_EVENTS)
        ((call,),) = self._calls([NO_CHANGE], [1], "first look", length)
        for run in call.environments[environment - 1 : environment]:
            if len(run.visits) >= TELLING_VISITS:
                refuse_flow_model(run)
                found_stations([run])

    @property
    def notes(self) -> list[str]:
        """What the report must say of the Environments, and of runs that were left out."""
        calls = [call.run_calls for own in self._made.values() for call in own]
        failed = (
            f"{calls.count(BAD_DRAW)} of {len(calls)} runs of the original failed on a "
            "negative time. The network is that of the others."
        )
        return [note for note in (failed * (BAD_DRAW in calls), self._choice) if note]

    @property
    def usual_runs(self) -> int:
        """How many replications give enough visits to learn from, at a bounded cost."""
        visits = sum(len(run.visits) for run in self.pilots) / PILOTS
        each_call = len(self.pilots) // PILOTS
        enough = max(math.ceil(VISITS / max(visits, 1)), FEWEST_RUNS // each_call)
        return max(min(enough, MOST_RUNS, EVENTS // self._events), 2 * PILOTS)

    def can_set(self, changes: Changes) -> bool:
        """Whether the model takes a design. For a pool or a factor, only a run tells."""
        kinds = {
            s.kind for s in self.pilots[0].stations if s.name in changes.capacities
        }
        try:
            observe(self._model).replace(
                {f"{n}.capacity": c for n, c in changes.capacities.items()}
            )
            if kinds == {"resource"}:
                return True
            (calls,) = self._calls([changes], [1], "trial")
        except (ValueError, SimulationError):
            return False
        return all(
            changes.capacities[facts.name] == facts.capacities[0][1]
            for run in self._environments(calls)
            for facts in run.stations
            if facts.name in changes.capacities
        )

    def trace(
        self, designs: Sequence[Changes], counts: Sequence[int], purpose: str
    ) -> list[TracedDesign]:
        """So many replications of each design. Those made for this purpose count."""
        try:
            calls = self._calls(designs, counts, purpose)
        except (ValueError, SimulationError) as error:
            if isinstance(error, ExtractionError):
                raise
            raise ExtractionError(
                f"it fails at other capacities, so it cannot be checked ({error})"
            ) from error
        return list(map(TracedDesign, designs, map(self._environments, calls)))

    def _calls(
        self,
        designs: Sequence[Changes],
        counts: Sequence[int],
        purpose: str,
        length: RunLength | None = None,
    ) -> list[list[TracedCall]]:
        """Runs that drew no negative time, as a normal distribution now and then does."""
        made = [self._made.setdefault((purpose, each.key), []) for each in designs]
        length = length or self._length
        while True:
            good = [[c for c in own if c.run_calls != BAD_DRAW] for own in made]
            short = [i for i, count in enumerate(counts) if len(good[i]) < count]
            if not short:
                return good
            if any(len(made[i]) > MOST_TRIES * (len(good[i]) + 5) for i in short):
                raise ExtractionError("most of its runs fail on a negative time")
            models = [
                ItineraryModel(self._with(each), length._replace(stretch=each.stretch))
                for each in (designs[i] for i in short)
            ]
            seeds = [(purpose, designs[i].key, len(made[i])) for i in short]
            with warnings.catch_warnings(action="ignore", category=DesimWarning):
                samples = self._simulator.sample(
                    models,
                    [counts[i] - len(good[i]) for i in short],
                    seed=[derive_seed(self._seed, repr(each)) for each in seeds],
                )
            for failure in samples.failures:
                raise SimulationError(str(failure))
            for position, i in enumerate(short):
                made[i] += traced_calls(samples, position)

    def _with(self, design: Changes) -> Model:
        changes = {f"{name}.time_factor": f for name, f in design.factors.items()}
        changes |= {f"{name}.capacity": n for name, n in design.capacities.items()}
        return for_stations(self._model, changes) if changes else self._model

    def _environments(self, calls: Sequence[TracedCall]) -> list[Itineraries]:
        return [run for call in calls for run in call.environments[self._chosen]]


def _chosen_environments(
    calls: Sequence[TracedCall], environment: int | None
) -> tuple[slice, str]:
    """Those that are asked for; else all, if they are replications; else the first."""
    count = min(len(call.environments) for call in calls)
    if not count:
        raise ExtractionError("it uses no Resource or Store, so it has no stations")
    if environment is not None and environment > count:
        raise ValueError(f"environment is {environment}, but the model runs {count}")
    if count == 1 and all(len(call.environments) == 1 for call in calls):
        return slice(0, 1), ""
    runs = f"The model runs {count}{' or more' * (count >= MOST_ENVIRONMENTS)} Environments"
    if environment is None and _are_replications(calls):
        return slice(0, count), (f"{runs} that are alike. The network is one.")
    number = environment or 1
    return slice(number - 1, number), (
        f"{runs}, and the network is number {number}; environment= chooses another."
    )


def _are_replications(calls: Sequence[TracedCall]) -> bool:
    """Whether nothing tells the Environments of a call apart."""
    runs = [(i, run) for call in calls for i, run in enumerate(call.environments)]
    if any(run.stations[0][:4] != runs[0][1].stations[0][:4] for _, run in runs):
        return False
    values: dict[str, dict[int, list[float]]] = {}
    for place, run in runs:
        found = {
            f"{s.name}.capacity": min(s.capacities[0][1], 1e9) for s in run.stations
        }
        found |= {
            k: v
            for k, v in run.outputs.items()
            if k.endswith((".hold", ".served", ".wait", ".utilization"))
        }
        for name, value in (found | {"end": run.end}).items():
            if value == value:
                values.setdefault(name, collections.defaultdict(list))[place].append(
                    value
                )
    with warnings.catch_warnings(action="ignore"):  # constants give NaN, which passes
        chances = [
            stats.f_oneway(*(np.array(g, np.float32) for g in groups.values())).pvalue
            for groups in values.values()
            if len(groups) > 1
        ]
    return not any(chance < 0.01 / len(chances) for chance in chances)
