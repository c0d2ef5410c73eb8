"""Sampling plans: which designs to simulate for training, and with which seeds."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.core.samples import Samples, pooled, with_outputs
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize.space.space import Space, coded
from desim.running.simulator import Simulator
from surrogate.encoding.domain import ExtrapolationWarning
from surrogate.encoding.structure import parameter_encoder
from surrogate.metamodels.data.common_numbers import GROUP, GROUP_SIZE
from surrogate.metamodels.data.control_outputs import Controls
from surrogate.metamodels.data.simulation import training_runs

MIN_DESIGNS = 30
MIN_RUNS = 3  # of a design, so that the noise of its label is known
MAX_DESIGNS, MAX_GRAPHS = 600, 4_000

Group = tuple[Model, ...]  # designs that run on the same random numbers


class SpaceFilling:
    """Designs spread evenly, each with its own random numbers.

    New designs are added up to a limit; after that the old ones get more runs.

    Attributes:
        encoder: The designs' features, or None if their structure varies.
        outputs: The model's own outputs, once it has run.
    """

    name = "space-filling"

    def __init__(
        self, space: Space, simulator: Simulator, structure: str, seed: int
    ) -> None:
        self.space, self.simulator, self.seed = space, simulator, seed
        self.parts: list[Samples] = []
        self.groups: list[Group] = []
        self.outputs: list[str] = []
        probe = space.sample(200, seed=self._seed("probe"))
        self.encoder = parameter_encoder(probe, structure)

    @property
    def samples(self) -> Samples:
        """All the training runs so far."""
        return pooled(self.parts)

    def controls(self, names: Sequence[str]) -> Any:
        """The controls to fit with, given the user's."""
        return names

    def spend(self, runs: int, net: Any) -> None:
        """Make at most ``runs`` more runs. ``net`` is the surrogate so far, if any."""
        numbers = self._next(runs, net)
        sizes = np.array([len(self.groups[g]) for g in numbers])
        each, left = divmod(runs, sizes.sum())
        counts = each + (sizes.cumsum() <= left)
        part = self.run(
            [model for g in numbers for model in self.groups[g]],
            counts.repeat(sizes).tolist(),
            [self._seed("runs", g) for g in numbers for _ in self.groups[g]],
        )
        self.outputs = self.outputs or part.outputs
        self.parts.append(self._marked(part, np.repeat(numbers, sizes)))

    def run(self, models: list[Model], counts: list[int], seeds: list[int]) -> Samples:
        """Simulate some designs."""
        return training_runs(self.simulator, models, counts, seed=seeds)

    def _next(self, runs: int, net: Any) -> list[int]:
        """The numbers of the groups to run, each at least once."""
        old = {model for group in self.groups for model in group}
        most = MAX_GRAPHS if self.encoder is None else MAX_DESIGNS
        wanted = runs // MIN_RUNS
        count, new = min(wanted, most - len(old)), []
        if count >= min(MIN_DESIGNS, wanted):
            new = [m for m in dict.fromkeys(self._choose(count, net)) if m not in old]
        first = len(self.groups)
        self.groups += self._grouped(new)
        numbers = range(first if len(new) > wanted / 2 else 0, len(self.groups))[::-1]
        totals = itertools.accumulate(len(self.groups[g]) for g in numbers)
        return [g for g, total in zip(numbers, totals, strict=True) if total <= runs]

    def _choose(self, count: int, net: Any) -> list[Model]:
        return self.space.sample(count, seed=self._seed("designs"))

    def _grouped(self, models: list[Model]) -> list[Group]:
        return [(model,) for model in models]

    def _marked(self, part: Samples, numbers: Array) -> Samples:
        return part

    def _seed(self, *purpose: Any) -> int:
        return derive_seed(self.seed, len(self.parts), *purpose)


class Grouped(SpaceFilling):
    """Designs spread evenly, of which each three share their random numbers.

    It is HiLo with every design as a benchmark for the two others, so no run is spent
    on benchmarks alone. Only a Gaussian process gains from it; for networks, designs
    keep their own numbers.
    """

    CANDIDATES = 4  # of which the nearest joins; close groups would leave gaps between

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.shares = self.encoder is not None
        self.name = "grouped" if self.shares else self.name

    def _grouped(self, models: list[Model]) -> list[Group]:
        if self.encoder is None or not models:
            return super()._grouped(models)
        points = self.encoder.encode(models).whole.numpy()
        rng = np.random.default_rng(self._seed("groups"))
        left, groups = rng.permutation(len(models)).tolist(), []
        while left:
            group = [left.pop()]
            while left and len(group) < GROUP_SIZE:
                some = rng.permutation(left)[: self.CANDIDATES]
                distances = ((points[some] - points[group[0]]) ** 2).sum(axis=1)
                group.append(int(some[distances.argmin()]))
                left.remove(group[-1])
            groups.append(tuple(models[i] for i in group))
        return groups

    def _marked(self, part: Samples, numbers: Array) -> Samples:
        if not self.shares:
            return part
        return with_outputs(
            part, {GROUP: numbers[:, None].repeat(part.counts.max(), 1)}
        )


class Active(SpaceFilling):
    """Uncertainty sampling: new designs go where the surrogate's interval is widest."""

    name = "active"

    def _choose(self, count: int, net: Any) -> list[Model]:
        if net is None:
            return super()._choose(count, net)
        candidates = super()._choose(5 * count, net)
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            estimates = net.estimate(candidates, net.outputs, level=0.5)
        widths = np.nan_to_num([each.half_width for each in estimates], posinf=1e100)
        typical = np.median(widths, axis=1, keepdims=True) + 1e-300
        score = np.log((widths / typical).mean(axis=0) + 1e-9)
        # The very widest are neighbours, so a batch of them would add little.
        noise = np.random.default_rng(self._seed("noise")).gumbel(size=len(score))
        return [candidates[i] for i in np.argsort(-3 * score - noise)[:count]]


class HiLo(SpaceFilling):
    """A few benchmark designs get many runs, and the others few (Haas 2024).

    Each of the others repeats the random numbers of a few benchmark runs, so its
    label is a difference from the benchmarks plus their precise means. The weights of
    the differences are fitted, as for control variates, because unlike designs share
    only part of their noise.
    """

    name = "hilo"
    BENCHMARK_SHARE = 1 / 3
    MANY_RUNS = 600  # from which the benchmarks' other outputs are worth their weights
    MAX_CONTROLS = 32

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.benchmarks: list[Model] = []
        self.scalars: list[str] = []
        self.independent = 0

    def controls(self, names: Sequence[str]) -> Controls:
        """For each output, the benchmarks' outputs and the user's controls."""
        runs = sum(int(part.counts.sum()) for part in self.parts) + self.independent
        every = range(len(self.benchmarks))
        takes_all = (
            runs >= self.MANY_RUNS
            and len(self.scalars) * len(every) <= self.MAX_CONTROLS
        )
        chosen = {}
        for name in self.scalars:
            outputs = self.scalars if takes_all else [name]
            chosen[name] = [*names, *(_column(o, b) for o in outputs for b in every)]
        return Controls(
            {k: v for k, v in chosen.items() if k not in names}, self.independent
        )

    def spend(self, runs: int, net: Any) -> None:
        """Make at most ``runs`` more runs, the benchmarks' included."""
        if not self.benchmarks:
            # Each further benchmark thins the runs of all, which few runs cannot bear.
            count = 1 + (runs >= 5_000) + (runs >= 20_000)
            self.benchmarks = _central(self.space, count, self._seed("benchmarks"))
        low = int(runs * (1 - self.BENCHMARK_SHARE))
        models = [self.groups[g][0] for g in self._next(low, net)]
        m, n, k = len(models), low // len(models), len(self.benchmarks)
        sets = min(m, (runs - n * m) // (n * k))
        seeds = [self._seed("set", s) for s in range(sets)]
        own = np.random.default_rng(self._seed("sets")).permutation(m) % sets
        part = training_runs(
            self.simulator,
            [*models, *(benchmark for benchmark in self.benchmarks for _ in seeds)],
            n,
            seed=[seeds[s] for s in own] + seeds * k,
        )
        self.outputs = self.outputs or part.outputs
        self.scalars = self.scalars or [o for o in part if part.table(o).ndim == 2]
        columns = {}
        for name in self.scalars:
            precise = np.full((k * sets, n), np.nan)
            if name in part.outputs:
                precise = part.table(name)[m:]
            for b, table in enumerate(precise.reshape(k, sets, n)):
                columns[_column(name, b)] = table[own]
        self.parts.append(with_outputs(part.select(range(m)), columns))
        self.independent += sets * n


def _column(output: str, benchmark: int) -> str:
    return f"{output} at benchmark {benchmark}"


def _central(space: Space, count: int, seed: int) -> list[Model]:
    """Designs that between them lie close to all others, chosen greedily."""
    rows = coded(space)
    designs = rows.draw(200, np.random.default_rng(seed))
    # In many dimensions, no design drawn by chance is near the middle.
    middle = rows.from_unit(np.full((1, rows.width), 0.499))
    designs = np.vstack([middle[rows.allows(middle)], designs])
    points = rows.features(designs)
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    nearest, chosen = np.full(len(points), np.inf), []
    for _ in range(count):
        chosen.append(int(np.minimum(distances, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return [rows.model(designs[i]) for i in dict.fromkeys(chosen)]
