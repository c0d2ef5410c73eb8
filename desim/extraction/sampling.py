"""Tracing a model at several capacities, and choosing among its Environments."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats

from desim.core.errors import DesimWarning, SimulationError
from desim.core.model import Model
from desim.core.streams import derive_seed
from desim.extraction.designs import NO_CHANGE, Changes, TracedDesign
from desim.extraction.errors import ExtractionError
from desim.extraction.runs import ItineraryModel, TracedCall, traced_calls
from desim.running.simulator import Simulator
from desim.tracing.itineraries import Itineraries
from desim.tracing.observe import observe

PILOTS = 4
VISITS, FEWEST_RUNS, MOST_RUNS = 100_000, 20, 400  # to learn from, by default


class Tracer:
    """Makes traced runs of one model. It begins with a few at its own capacities.

    Attributes:
        pilots: The Environments of those that are extracted.
        note: What the report must say of the choice of Environments, if anything.
    """

    def __init__(
        self, model: Model, simulator: Simulator, environment: int | None, seed: int
    ) -> None:
        self._model, self._simulator, self._seed = model, simulator, seed
        self._stop_after = 0
        (calls,) = self._calls([NO_CHANGE], [PILOTS], "pilots")
        self._chosen, self.note = _chosen_environments(calls, environment)
        # What follows the last run only reports, and may fail at other capacities.
        if all(call.run_calls == len(call.environments) for call in calls):
            self._stop_after = self._chosen.stop or 0
        self.pilots = self._environments(calls)

    @property
    def usual_runs(self) -> int:
        """How many replications give enough visits to learn from."""
        visits = sum(len(run.visits) for run in self.pilots) / PILOTS
        fewest = max(FEWEST_RUNS * PILOTS // len(self.pilots), 2 * PILOTS)
        return int(np.clip(math.ceil(VISITS / max(visits, 1)), fewest, MOST_RUNS))

    def can_set(self, changes: Changes) -> bool:
        """Whether the model takes a design. For a pool or a factor, only a run tells."""
        kinds = {
            s.kind for s in self.pilots[0].stations if s.name in changes.capacities
        }
        try:
            self._with(changes)
            if kinds != {"resource"}:
                self._calls([changes], [1], "trial")
        except (ValueError, SimulationError):
            return False
        return True

    def trace(
        self, designs: Sequence[Changes], counts: Sequence[int], purpose: str
    ) -> list[TracedDesign]:
        """So many new replications of each design."""
        try:
            calls = self._calls(designs, counts, purpose)
        except SimulationError as error:
            raise ExtractionError(
                f"it fails at other capacities, so it cannot be checked ({error})"
            ) from error
        return list(map(TracedDesign, designs, map(self._environments, calls)))

    def _calls(
        self, designs: Sequence[Changes], counts: Sequence[int], purpose: str
    ) -> list[list[TracedCall]]:
        models = [
            ItineraryModel(self._with(each), self._stop_after) for each in designs
        ]
        seeds = [derive_seed(self._seed, purpose, i) for i in range(len(designs))]
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            samples = self._simulator.sample(models, counts, seed=seeds)
        for failure in samples.failures:
            raise SimulationError(str(failure))
        return [traced_calls(samples, i) for i in range(len(designs))]

    def _with(self, design: Changes) -> Model:
        changes = {f"{name}.time_factor": f for name, f in design.factors.items()}
        changes |= {f"{name}.capacity": n for name, n in design.capacities.items()}
        return observe(self._model).replace(changes) if changes else self._model

    def _environments(self, calls: Sequence[TracedCall]) -> list[Itineraries]:
        return [run for call in calls for run in call.environments[self._chosen]]


def _chosen_environments(
    calls: Sequence[TracedCall], environment: int | None
) -> tuple[slice, str]:
    """Those that are asked for; else all, if they are replications; else the last."""
    count = min(len(call.environments) for call in calls)
    if not count:
        raise ExtractionError("it uses no Resource or Store, so it has no stations")
    if environment is not None and environment > count:
        raise ValueError(f"environment is {environment}, but the model runs {count}")
    if count == 1 and all(len(call.environments) == 1 for call in calls):
        return slice(0, 1), ""
    if environment is None and _are_replications(calls):
        return slice(0, count), (
            f"The model runs {count} Environments that are alike. The network is one."
        )
    number = environment or count
    return slice(number - 1, number), (
        f"The model runs {count} Environments, and the network is number {number}; "
        "environment= chooses another."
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
