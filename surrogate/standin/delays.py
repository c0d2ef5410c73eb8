"""An open-loop stand-in: each entity waits for the next value that a model generates."""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from simpy import Event

from desim.core.errors import unknown_name
from desim.core.estimation.statistics import Mean
from desim.core.evaluator import Evaluator, require
from desim.core.model import Model
from desim.core.samples import Samples
from desim.substitution.checking.parameters import flat_parameters
from desim.substitution.part import Part
from desim.substitution.pilot import original
from desim.substitution.protocol import Features
from surrogate.standin.fitted import Evidence, FittedStandIn
from surrogate.standin.run import Arguments, RunContext, StandInRun
from surrogate.storage import Arrays

UNBOUNDED = 1e18  # the inflation for a surrogate that cannot bound its error


@dataclasses.dataclass(frozen=True, eq=False)
class Durations:
    """The values of some runs, end to end, and where each run's values end.

    ``inflation`` is the variance of their mean's error, over that which the same number
    of simulated runs would have. It is far above 1 for a surrogate's.
    """

    values: NDArray[np.float64]
    ends: NDArray[np.int64]
    inflation: float = 1.0

    @classmethod
    def sampled(
        cls, evaluator: Evaluator, model: Model, output: str, n: int, seed: int
    ) -> Durations:
        """Those of ``n`` runs, of which each gives a number or a path."""
        require(evaluator, "sample", "a delay")
        samples = evaluator.sample(model, n, seed=seed)
        if output not in samples.outputs:
            raise unknown_name("output", output, samples.outputs)
        table = np.asarray(samples[output], float)
        runs = table.reshape(n, -1)
        kept = ~np.isnan(runs) | (table.ndim == 1)  # a short path is padded with NaN
        sound = (np.isfinite(runs) & (runs >= 0)) | ~kept
        if (wrong := np.count_nonzero(~sound.all(axis=1))) or not kept.any():
            raise ValueError(
                f"{output!r} is negative or missing in {wrong or n} of {n} runs, so it "
                "cannot be a delay"
            )
        ends = np.unique(np.append(0, np.cumsum(kept.sum(axis=1))))
        return cls(runs[kept], ends, _inflation(samples, output))

    @property
    def worth(self) -> float:
        """How many simulated values would give as large an error."""
        return len(self.values) / self.inflation

    @property
    def are_paths(self) -> bool:
        """Whether a run has more than one value."""
        return len(self.values) >= len(self.ends)

    def stream(self, rng: np.random.Generator) -> Iterator[float]:
        """The values of a run chosen at random, in order, and then those of another."""
        while True:
            for run in rng.integers(len(self.ends) - 1, size=64).tolist():
                yield from self.values[self.ends[run] : self.ends[run + 1]].tolist()


def _inflation(samples: Samples, output: str) -> float:
    plain = Samples(Model(), {output: samples.runs(output, 0)})
    own, simulated = (Mean(output).of(each).half_width for each in (samples, plain))
    return min((own / simulated) ** 2, UNBOUNDED) if simulated > 0 else 1.0


@dataclasses.dataclass(eq=False, repr=False)
class Delays(FittedStandIn):
    """One output of a model, as an evaluator generates it.

    Attributes:
        parameters: Those of the model that ``durations`` are for, flat.
        source: The evaluator, that model, the number of runs and the seed, with which
            it samples for other models of the class. A file does not hold them.
    """

    method: ClassVar[str] = "delay"

    output: str
    durations: Durations
    parameters: dict[str, Any]
    source: tuple[Evaluator, Model, int, int] | None = None

    def __post_init__(self) -> None:
        self._latest: dict[Model, Durations] = {}

    def design(self, model: Model | None, part: Part | None, features: Features) -> Any:
        model = model and original(model)
        if not self.source or model is None or type(model) is not type(self.source[1]):
            return self.durations
        evaluator, own, n, seed = self.source
        if model != own and model not in self._latest:
            sampled = Durations.sampled(evaluator, model, self.output, n, seed)
            self._latest = dict([*self._latest.items()][-15:]) | {model: sampled}
        return self._latest.get(model, self.durations)

    def evidence(
        self, model: Model | None, part: Part | None, features: Features
    ) -> Evidence:
        given = {} if self.source or model is None else flat_parameters(model.params)
        changed = [n for n, v in self.parameters.items() if given.get(n, v) != v]
        outside = [f"its values are for another {name}" for name in changed]
        return Evidence(self.design(model, part, features).worth, outside)

    def new_run(self, context: RunContext, design: Any) -> StandInRun:
        return DelayRun(context, design)

    def summary(self) -> str:
        return f"{len(self.durations.values):,} values of {self.output!r}"

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        settings = {"output": self.output, "parameters": self.parameters}
        arrays: Arrays = {"values": self.durations.values, "ends": self.durations.ends}
        return settings | {"inflation": self.durations.inflation}, arrays

    @classmethod
    def _own_restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        inflation = settings.get("inflation", 1.0)
        durations = Durations(arrays["values"], arrays["ends"], inflation)
        return cls(settings["output"], durations, settings["parameters"])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_latest": {}}


class DelayRun(StandInRun):
    """Entities wait for their own values, and never for each other."""

    def __init__(self, context: RunContext, durations: Durations) -> None:
        super().__init__(context, work=0.0)
        self.next = durations.stream(context.rng).__next__
        self.leaving: list[tuple[float, int]] = []

    def send(self, arguments: Arguments, deliver: Any) -> int:
        slot, due = self.entries, self.env._now + self.next()
        self._admit(slot, arguments, deliver)
        heapq.heappush(self.leaving, (due, slot))
        if due < self.due:
            self._wake_at(due)
        return slot

    def _wake(self, timer: Event) -> None:
        if timer is self.timer:
            _, slot = heapq.heappop(self.leaving)
            self._wake_at(self.leaving[0][0] if self.leaving else math.inf)
            if slot in self.present:
                self._release(slot)

    def _remove(self, slot: int) -> None:
        """Its time stays in the heap, and is passed over."""
