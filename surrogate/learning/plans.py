"""Three ways to spend runs on training data."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.model import Model
from desim.core.samples import Samples, pooled
from desim.core.streams import derive_seed
from desim.optimize.space import Space
from desim.running.simulator import Simulator
from surrogate.metamodels.controls import Controls
from surrogate.trust.domain import ExtrapolationWarning

FEWEST_DESIGNS = 30
FEWEST_RUNS = 3  # of a design, so that the noise of its label is known


class SpaceFilling:
    """Designs spread evenly, each with its own random numbers.

    New designs are added up to ``most_designs``; after that the old ones get more runs.
    """

    def __init__(self, space: Space, simulator: Simulator, seed: int) -> None:
        self.space, self.simulator, self.seed = space, simulator, seed
        self.parts: list[Samples] = []
        self.designs: dict[Model, None] = {}
        self.most_designs = 600

    @property
    def samples(self) -> Samples:
        """All the training runs so far."""
        return pooled(self.parts)

    def controls(self, names: Sequence[str]) -> Any:
        """The controls to fit with, given the user's."""
        return names

    def spend(self, runs: int, net: Any) -> None:
        """Make at most ``runs`` more runs. ``net`` is the surrogate so far, if any."""
        models = self._next(runs, net)
        n = runs // len(models)
        self.parts.append(
            self.simulator.sample(models, n, seed=self._seed("runs"), common=False)
        )

    def _next(self, runs: int, net: Any) -> list[Model]:
        count = min(runs // FEWEST_RUNS, self.most_designs - len(self.designs))
        if count < min(FEWEST_DESIGNS, runs // FEWEST_RUNS):
            return list(self.designs)[:runs]
        models = self._choose(count, net)
        self.designs |= dict.fromkeys(models)
        return models

    def _choose(self, count: int, net: Any) -> list[Model]:
        return self.space.sample(count, seed=self._seed("designs"))

    def _seed(self, *purpose: Any) -> int:
        return derive_seed(self.seed, len(self.parts), *purpose)


class Active(SpaceFilling):
    """Uncertainty sampling: new designs go where the surrogate's interval is widest."""

    def _choose(self, count: int, net: Any) -> list[Model]:
        if net is None:
            return super()._choose(count, net)
        candidates = super()._choose(5 * count, net)
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            estimates = net.estimate(candidates, net.outputs, level=0.5)
        widths = np.nan_to_num([each.half_width for each in estimates], posinf=1e100)
        score = (widths / (np.median(widths, axis=1, keepdims=True) + 1e-300)).mean(
            axis=0
        )
        # The very widest are neighbours, so a batch of them would teach one lesson.
        noise = np.random.default_rng(self._seed("noise")).gumbel(size=len(score))
        return [
            candidates[i] for i in np.argsort(-3 * np.log(score + 1e-9) - noise)[:count]
        ]


class HiLo(SpaceFilling):
    """A few benchmark designs get many runs, and the others few (Haas 2024).

    Each of the others repeats the random numbers of a few benchmark runs, so its
    label is a difference from the benchmarks plus their precise means. The weights of
    the differences are fitted, as for control variates, because unlike designs share
    only part of their luck.
    """

    benchmark_share = 0.4

    def __init__(self, space: Space, simulator: Simulator, seed: int) -> None:
        super().__init__(space, simulator, seed)
        self.anchors: list[Model] = []
        self.outputs: list[str] = []
        self.independent = 0

    def controls(self, names: Sequence[str]) -> Controls:
        """For each output, the benchmarks' values of it, and the user's controls."""
        every = {
            name: [*names, *(_column(name, b) for b in range(len(self.anchors)))]
            for name in self.outputs
            if name not in names
        }
        return Controls(every, self.independent)

    def spend(self, runs: int, net: Any) -> None:
        """Make at most ``runs`` more runs, the benchmarks' included."""
        if not self.anchors:
            # Each further benchmark thins the runs of all, which few runs cannot bear.
            count = 1 + (runs >= 2_000) + (runs >= 10_000)
            self.anchors = _central(self.space, count, np.random.default_rng(self.seed))
        low = int(runs * (1 - self.benchmark_share))
        models = self._next(low, net)
        n, k = low // len(models), len(self.anchors)
        groups = min(len(models), (runs - n * len(models)) // (n * k))
        seeds = [self._seed("group", g) for g in range(groups)]
        group = (
            np.random.default_rng(self._seed("groups")).permutation(len(models))
            % groups
        )
        every = [*models, *(anchor for anchor in self.anchors for _ in seeds)]
        part = self.simulator.sample(
            every, n, seed=[seeds[g] for g in group] + seeds * k
        )
        self.outputs = [name for name in part if part.table(name).ndim == 2]
        columns = {name: part.table(name)[: len(models)] for name in part}
        for name in self.outputs:
            precise = part.table(name)[len(models) :].reshape(k, groups, n)
            columns |= {_column(name, b): precise[b, group] for b in range(k)}
        self.parts.append(Samples(models, columns))
        self.independent += groups * n


def _column(output: str, benchmark: int) -> str:
    return f"{output} at benchmark {benchmark}"


def _central(space: Space, count: int, rng: np.random.Generator) -> list[Model]:
    """Designs that between them lie close to all others, chosen greedily."""
    designs = space.draw(200, rng)
    points = space.features(designs)
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    nearest, chosen = np.full(len(points), np.inf), []
    for _ in range(count):
        chosen.append(int(np.minimum(distances, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return [space.model(designs[i]) for i in dict.fromkeys(chosen)]
