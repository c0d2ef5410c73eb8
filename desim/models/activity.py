"""Stochastic activity networks: projects whose activities wait for one another."""

from __future__ import annotations

import functools
import graphlib
import math
import numbers
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import simpy
from numpy.typing import NDArray

from desim.compiled import packing, random
from desim.compiled.jit import kernel
from desim.core.graph import Graph
from desim.core.model import Model
from desim.core.streams import Streams
from desim.inputs.adapters import as_distribution, checked_duration
from desim.inputs.distributions import Exponential
from desim.models.activity_features import FEATURES, describe

MAX_GRAPH_ACTIVITIES = 5_000  # the graph's features need a square matrix

_EXPONENTIAL = Exponential(mean=1.0)


class ActivityNetwork(Model):
    """A project. Its output ``"makespan"`` is the time when all of it is done.

    Attributes:
        means: Each activity's mean duration.
        edges: Pairs ``(i, j)``: activity ``j`` starts only after ``i`` has ended.
        distribution: The shape of every duration; it is rescaled to each mean.

    >>> from desim import Constant
    >>> fixed = ActivityNetwork(
    ...     means=[2, 3, 1], edges=[(0, 2), (1, 2)], distribution=Constant(1)
    ... )
    >>> fixed.run(simpy.Environment(), Streams(0))
    {'makespan': 4.0}
    """

    means: Sequence[float]
    edges: Sequence[tuple[int, int]] = ()
    distribution: Any = _EXPONENTIAL

    def __post_init__(self) -> None:
        self.__dict__["means"] = _checked_means(self.means)
        self.__dict__["edges"] = _checked_edges(self.edges, len(self.means))
        usual = self.distribution is _EXPONENTIAL  # the quick way, for many models
        if not (usual or 0 < self._shape.mean < math.inf):
            raise ValueError(f"distribution {self._shape} needs a positive mean")
        _ = self._order  # refuses a cycle

    @classmethod
    def random(
        cls,
        rng: np.random.Generator | int | None = None,
        nodes: int | tuple[int, int] = (3, 10),
        *,
        means: tuple[float, float] = (1.0, 4.0),
        density: float = 0.5,
    ) -> Self:
        """Draw a network as Cen and Haas (2022) do. Ranges include both ends.

        Each pair of activities is linked with probability ``density``.
        """
        rng = np.random.default_rng(rng)
        low, high = nodes if isinstance(nodes, Iterable) else (nodes, nodes)
        if not 1 <= low <= high:
            raise ValueError(f"nodes is {nodes}; pass (fewest, most), at least 1")
        n = int(rng.integers(low, high, endpoint=True))
        edges = np.argwhere(np.triu(rng.random((n, n)) < density, k=1))
        return cls(
            means=rng.uniform(*means, size=n).tolist(),
            edges=[(i, j) for i, j in edges.tolist()],
        )

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, float]:
        """Run the project once."""
        factors = self._shape.sample(streams["durations"], len(self.means))
        for extreme in (factors.min(), factors.max()):
            checked_duration(extreme, self._shape, "distribution")
        durations = np.multiply(self.means, factors) / self._shape.mean
        running: dict[int, simpy.Process] = {}

        def activity(i: int) -> Generator[simpy.Event, Any, None]:
            yield env.all_of([running[j] for j in self._before[i]])
            yield env.timeout(durations[i])

        for i in self._order:
            running[i] = env.process(activity(i))
        env.run()
        return {"makespan": float(env.now)}

    def as_graph(self) -> Graph:
        """The activities, and the precedences that no longer path implies.

        Times are shares of an approximation of the mean makespan, which is the
        output's scale. So what is learned carries over to other units and sizes.
        """
        n, order = len(self.means), self._order
        if n > MAX_GRAPH_ACTIVITIES:
            raise ValueError(f"a graph holds at most {MAX_GRAPH_ACTIVITIES} activities")
        place = {activity: i for i, activity in enumerate(order)}
        links = np.zeros((n, n), dtype=bool)
        for tail, head in self.edges:
            links[place[tail], place[head]] = True
        means = np.array([self.means[i] for i in order])
        if not self._shape.sd < math.inf:
            raise ValueError(f"a graph needs a finite sd, which {self._shape} lacks")
        sds = means * (self._shape.sd / self._shape.mean)
        features, direct, (scale, sd, longest) = describe(means, sds, links)
        rows = features.tolist()
        nodes = {
            i: dict(
                zip(FEATURES, rows[place[i]], strict=True), kind="activity", mean=mean
            )
            for i, mean in enumerate(self.means)
        }
        return Graph(
            nodes,
            [(order[i], order[j]) for i, j in np.argwhere(direct).tolist()],
            {"spread": float(sd / scale), "critical_path": float(longest / scale)},
            scales={"makespan": float(scale)},
            measured=["mean"],
        )

    @functools.cached_property
    def _shape(self) -> Any:
        return as_distribution(self.distribution, "distribution")

    @functools.cached_property
    def _before(self) -> list[list[int]]:
        before: list[list[int]] = [[] for _ in self.means]
        for tail, head in self.edges:
            before[head].append(tail)
        return before

    @functools.cached_property
    def _order(self) -> Sequence[int]:
        if all(tail < head for tail, head in self.edges):
            return range(len(self.means))
        sorter = graphlib.TopologicalSorter(dict(enumerate(self._before)))
        try:
            return list(sorter.static_order())
        except graphlib.CycleError as error:
            loop = " -> ".join(map(str, error.args[1]))
            raise ValueError(f"the edges form a cycle, {loop}; remove one") from None

    def _events_per_run(self) -> float:
        return len(self.means)

    def _why_not_compiled(self) -> str | None:
        if self.distribution is _EXPONENTIAL or packing.can_pack(self._shape):
            return None
        return f"the distribution {self.distribution!r} has no compiled form"

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        shapes = {id(model._shape): model._shape for model in models}
        row = {shape: i for i, shape in enumerate(shapes)}
        plans: list[int] = []
        for model, own in zip(models, keys, strict=True):
            plans += (len(own), row[id(model._shape)], len(model.means))
            for i in model._order:
                plans += (i, len(model._before[i]), *model._before[i])
        means = np.array([mean / m._shape.mean for m in models for mean in m.means])
        packed = packing.pack(list(shapes.values()))
        makespans = _makespans(np.array(plans), means, packed, np.concatenate(keys))
        ends = np.cumsum([len(own) for own in keys]).tolist()
        return [
            {"makespan": makespans[end - len(own) : end]}
            for end, own in zip(ends, keys, strict=True)
        ]


@kernel
def _makespans(
    plans: NDArray[np.int64],
    means: NDArray[np.float64],
    packed: NDArray[np.float64],
    keys: NDArray[np.uint64],
) -> NDArray[np.float64]:
    """Run many networks, once for each key.

    A plan is: runs, distribution, activities; then, in topological order, each
    activity with the number of its predecessors and those.
    """
    makespans, finish = np.zeros(len(keys)), np.empty(len(means))
    at = first = run = 0
    while at < len(plans):
        runs, shape, n, steps = plans[at], plans[at + 1], plans[at + 2], at + 3
        for r in range(run, run + runs):
            state, at = random.stream(keys[r], 0), steps
            for i in range(n):
                factor, state = random.draw(packed, shape, state)
                finish[i] = means[first + i] * factor
            for _ in range(n):
                i, count, start = plans[at], plans[at + 1], 0.0
                for k in range(at + 2, at + 2 + count):
                    start = max(start, finish[plans[k]])
                finish[i] += start
                makespans[r] = max(makespans[r], finish[i])
                at += 2 + count
        first, run = first + n, run + runs
    return makespans


def _checked_means(means: Any) -> tuple[float, ...]:
    if hasattr(means, "to_numpy"):
        means = means.to_numpy()
    if not isinstance(means, tuple | range | np.ndarray) or not len(means):
        raise ValueError(
            f"means is {means!r}; pass one mean duration for each activity"
        )
    for i, mean in enumerate(means):
        if not (isinstance(mean, float | numbers.Real) and 0 <= float(mean) < math.inf):
            raise ValueError(
                f"activity {i} has the mean duration {mean}; it must be a finite "
                "number, and not negative or NaN"
            )
    return tuple(map(float, means))


def _checked_edges(edges: Any, n: int) -> tuple[tuple[int, int], ...]:
    checked, known = set(), range(n)
    for edge in edges.tolist() if isinstance(edges, np.ndarray) else edges:
        if not isinstance(edge, tuple | list) or len(edge) != 2:
            raise ValueError(f"the edge {edge!r} is not a pair (before, after)")
        for end in edge:
            if end not in known:
                raise ValueError(
                    f"the edge {tuple(edge)} names the unknown node {end!r}; "
                    f"the activities are numbered 0 to {n - 1}"
                )
        checked.add((int(edge[0]), int(edge[1])))
    return tuple(sorted(checked))
