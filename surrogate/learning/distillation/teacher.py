"""An extracted network that gives a model's own outputs, for many cheap runs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from desim.core.estimation.intervals import moments
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from desim.extraction.family import NetworkFamily, ParameterRules, run_statistics
from desim.extraction.runs import TracedCall
from desim.running.simulator import Simulator
from desim.tracing.itineraries import Itineraries
from desim.tracing.observe import warm_up_of
from surrogate.encoding.parameters import flat_params
from surrogate.learning.distillation.output_regression import OutputRegression

MOST_UNEXPLAINED = 0.25  # of the variance between the runs of one design
RUNS_AT_ONCE = 50_000


@dataclasses.dataclass(frozen=True)
class TracedRuns:
    """For some designs, each run's trace and scalar outputs.

    Attributes:
        is_independent: Whether a design is the first that has its random numbers.
        environments: The most that any run had.
    """

    models: list[Model]
    runs: list[list[Itineraries]]
    outputs: list[list[dict[str, float]]]
    is_independent: list[bool]
    environments: int

    @classmethod
    def of(
        cls, samples: Samples, calls: Sequence[list[TracedCall]], is_first: list[bool]
    ) -> TracedRuns:
        """The runs that did not fail."""
        tables = {n: samples.table(n) for n in samples if samples.table(n).ndim == 2}
        kept = [[j for j, call in enumerate(own) if call.environments] for own in calls]
        rows = [i for i, own in enumerate(kept) if own]
        return cls(
            [samples.models[i] for i in rows],
            [[calls[i][j].environments[0] for j in kept[i]] for i in rows],
            [[{n: t[i, j] for n, t in tables.items()} for j in kept[i]] for i in rows],
            [is_first[i] for i in rows],
            max(len(call.environments) for own in calls for call in own),
        )

    @property
    def visits(self) -> int:
        """The visits of all the runs."""
        return sum(len(run.visits) for own in self.runs for run in own)

    def __add__(self, other: TracedRuns) -> TracedRuns:
        return TracedRuns(
            self.models + other.models,
            self.runs + other.runs,
            self.outputs + other.outputs,
            self.is_independent + other.is_independent,
            max(self.environments, other.environments),
        )


@dataclasses.dataclass(frozen=True)
class Teacher:
    """A network for each design, and the model's outputs regressed on its statistics."""

    family: NetworkFamily
    regressions: Mapping[str, OutputRegression]
    visits: float  # of a run

    @classmethod
    def fit(cls, traced: TracedRuns, outputs: Sequence[str], seed: int) -> Teacher:
        """Extract and regress, or else raise ``ExtractionError``."""
        if traced.environments != 1:
            raise ExtractionError("a run does not have exactly one Environment")
        rows, warm_up = flat_params(traced.models), warm_up_of(traced.models[0])
        own = np.flatnonzero(traced.is_independent)
        family = NetworkFamily.fit(
            ParameterRules.fit(rows, traced.runs),
            [rows[i] for i in own],
            [traced.runs[i] for i in own],
            warm_up,
            seed,
        )
        design = np.repeat(np.arange(len(rows)), [len(each) for each in traced.runs])
        found = [run_statistics(run, warm_up) for each in traced.runs for run in each]
        given = Simulator(workers=1).sample(family.network(rows[0]), 1, seed=0).outputs
        statistics = _with_derived(
            {
                name: np.array([run.get(name, np.nan) for run in found])
                for name in given
            },
            {n: np.array([row.get(n, 0.0) for row in rows])[design] for n in rows[0]},
        )
        regressions = {}
        for name in outputs:
            values = np.array(
                [r.get(name, np.nan) for own in traced.outputs for r in own]
            )
            regressions[name] = _checked_regression(name, values, statistics, design)
        return cls(family, regressions, traced.visits / len(design))

    def runs(self, models: Sequence[Model], n: int, seed: int) -> dict[str, Array]:
        """Each output in ``n`` compiled runs of each design, (m, n)."""
        rng, parts = np.random.default_rng(derive_seed(seed, "residuals")), []
        step = max(1, RUNS_AT_ONCE // n)
        for start in range(0, len(models), step):
            rows = flat_params(models[start : start + step])
            seeds = [derive_seed(seed, start + i) for i in range(len(rows))]
            networks = [self.family.network(row) for row in rows]
            samples = Simulator().sample(networks, n, seed=seeds)
            statistics = _with_derived(
                {name: samples.table(name) for name in samples},
                {k: np.array([[row.get(k, 0.0)] for row in rows]) for k in rows[0]},
            )
            shape = len(rows), n
            parts.append(
                [
                    regression(statistics, shape, rng)
                    for regression in self.regressions.values()
                ]
            )
        return dict(zip(self.regressions, np.concatenate(parts, axis=1), strict=True))


def _with_derived(
    statistics: dict[str, Array], parameters: Mapping[str, Array]
) -> dict[str, Array]:
    """The statistics with what authors make of them: totals, and the number finished."""
    found = {
        "(finished)": statistics["arrivals"] - statistics["unfinished"]
    } | statistics
    for name in (each.removesuffix(".hold") for each in statistics if ".hold" in each):
        served, hold = statistics[f"{name}.served"], statistics[f"{name}.hold"]
        found[f"({name}.work)"] = served * np.nan_to_num(hold)
    return found | {f"({name})": values for name, values in parameters.items()}


def _checked_regression(
    name: str, values: Array, statistics: Mapping[str, Array], design: NDArray[np.int64]
) -> OutputRegression:
    if np.isfinite(values).mean() < 0.5:
        raise ExtractionError(f"the output {name!r} is not a number in most runs")
    regression = OutputRegression.fit(values, statistics)
    table = np.full((design.max() + 1, np.bincount(design).max()), np.nan)
    table[design, np.arange(len(design)) - design.searchsorted(design)] = values
    noise = np.nanmean(moments(table)[2])
    if (
        regression.residuals.var()
        > MOST_UNEXPLAINED * noise + (1e-8 * np.nanmean(values)) ** 2
    ):
        raise ExtractionError(
            f"the output {name!r} does not follow from the statistics of the stations"
        )
    return regression
