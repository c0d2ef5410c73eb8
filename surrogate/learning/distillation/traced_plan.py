"""The default sampling plan, which traces its runs while a network may be extracted."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.core.model import Model, innermost, is_traced
from desim.core.samples import Samples, lengths_of, pooled
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from desim.extraction.runs import ITINERARIES, ItineraryModel, traced_calls
from desim.tracing.observe import unobserved
from surrogate.encoding.pilots import current_runs
from surrogate.learning.distillation.teacher import Teacher, TracedRuns
from surrogate.learning.sampling_plans import Grouped
from surrogate.metamodels.data.dataset import chosen_outputs
from surrogate.metamodels.data.simulation import training_runs

FIRST_DESIGNS, FIRST_SHARE = 18, 1 / 8  # that decide whether to use a network
MOST_VISITS = 1_000_000  # of the traces that are kept


class TracedPlan(Grouped):
    """A grouped plan that looks at the traces of its first designs.

    If a network reproduces them, the other designs get random numbers of their own,
    which tell more about its inputs. If not, the runs are exactly those of ``Grouped``.

    Attributes:
        wanted: The outputs to learn, or None for all.
        traced: The runs to extract a network from, if there is to be one.
        refusal: Why there is none, if traces were looked at.
    """

    def __init__(self, *args: Any, wanted: Sequence[str] | None) -> None:
        super().__init__(*args)
        self.wanted = wanted
        self.traced: TracedRuns | None = None
        self.refusal = ""
        self._grouped_designs = 0

    def run(self, models: list[Model], counts: list[int], seeds: list[int]) -> Samples:
        """Simulate the designs. Those with equal seeds are neighbours, and a group."""
        size = max(FIRST_DESIGNS, round(FIRST_SHARE * len(models)))
        size = sum(seed in seeds[:size] for seed in seeds)
        if size >= len(models) or not self._has_stations(models[0]):
            return super().run(models, counts, seeds)
        try:
            first, traced = self._traced(models[:size], counts[:size], seeds[:size])
        except SimulationError:  # let the model show its own error, if it is its own
            return super().run(models, counts, seeds)
        try:
            outputs = chosen_outputs(first, self.wanted)
            self.refusal = Teacher.fit(traced, outputs, self.seed).family.doubt
        except ExtractionError as error:
            self.refusal = error.cause
        if self.refusal:
            return pooled(
                [first, super().run(models[size:], counts[size:], seeds[size:])]
            )
        self._grouped_designs, parts = size, [first]
        seeds = [derive_seed(seed, i) for i, seed in enumerate(seeds)]
        each = max(traced.visits / size, 1)
        end = size + int(min(max(MOST_VISITS / each - size, 0), len(models) - size))
        if end > size:
            part, more = self._traced(
                models[size:end], counts[size:end], seeds[size:end]
            )
            parts.append(part)
            traced += more
        if end < len(models):
            parts.append(super().run(models[end:], counts[end:], seeds[end:]))
        self.traced = traced
        return pooled(parts)

    def _has_stations(self, model: Model) -> bool:
        """Whether it is SimPy code of one structure, in which entities queue."""
        if (
            self.encoder is None
            or not is_traced(model)
            or innermost(model) is not unobserved(model)
        ):
            return False
        try:
            nodes = current_runs().graph(model).nodes.values()
        except Exception:  # its runs will show the error
            return False
        return any(node.get("kind") in ("resource", "store") for node in nodes)

    def _marked(self, part: Samples, numbers: Array) -> Samples:
        if size := self._grouped_designs:
            own = numbers.max() + 1 + np.arange(len(numbers) - size)
            numbers = np.concatenate([numbers[:size], own])
        return super()._marked(part, numbers)

    def _traced(
        self, models: list[Model], counts: list[int], seeds: list[int]
    ) -> tuple[Samples, TracedRuns]:
        recorded = [ItineraryModel(model) for model in models]
        made = training_runs(self.simulator, recorded, counts, seed=seeds)
        names = [name for name in made if name != ITINERARIES]
        samples = Samples(
            models,
            {name: made.table(name) for name in names},
            counts=made.counts,
            lengths={n: lengths_of(made, n) for n in names if n in made.lengths},
            failures=[
                dataclasses.replace(failure, model=models[failure.index])
                for failure in made.failures
            ],
            engine=made.engine,
        )
        calls = [traced_calls(made, i) for i in range(len(models))]
        is_first = [seeds.index(seed) == i for i, seed in enumerate(seeds)]
        return samples, TracedRuns.of(samples, calls, is_first)
