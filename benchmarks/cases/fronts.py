"""Trade-offs among few enough designs to know the true front, and its hypervolume."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import desim
from benchmarks.cases.exact import exact_mean
from benchmarks.harness import cached_on_disk
from desim.models import ActivityNetwork, QueueingNetwork, Station

TRUTH_RUNS = 1_000


@dataclasses.dataclass(frozen=True)
class Case:
    """Whole-number variables, means to minimise, and upper bounds on other means."""

    name: str
    build: Callable[..., desim.Model]
    ranges: Mapping[str, tuple[int, int]]
    objectives: Sequence[str]
    cost: Callable[[Mapping[str, int]], float] | None = None
    bounds: Mapping[str, float] = dataclasses.field(default_factory=dict)
    exact: Callable[[Any], float] | None = None

    @property
    def outputs(self) -> list[str]:
        return [*self.objectives, *self.bounds]

    @property
    def space(self) -> desim.Space:
        variables = {name: desim.Integer(*ends) for name, ends in self.ranges.items()}
        return desim.Space(self.build, variables)

    @functools.cached_property
    def designs(self) -> list[dict[str, int]]:
        steps = (range(low, high + 1) for low, high in self.ranges.values())
        rows = itertools.product(*steps)
        return [dict(zip(self.ranges, row, strict=True)) for row in rows]

    @functools.cached_property
    def truth(self) -> np.ndarray:
        """The mean of each output for each design."""
        return _true_means(self.name)

    def means(self, design: Mapping[str, int], n: int, seed: int) -> list[float]:
        """The outputs' means over ``n`` runs."""
        runs = desim.Simulator(workers=1).sample(self.build(**design), n, seed=seed)
        return [runs[name].mean() for name in self.outputs]

    def share(self, chosen: Sequence[Mapping[str, int]]) -> float:
        """The true hypervolume of some designs, as a share of the true front's."""
        k = len(self.objectives)
        points = self.truth[:, :k]
        if self.cost:
            points = np.column_stack([points, [self.cost(d) for d in self.designs]])
        feasible = (self.truth[:, k:] <= list(self.bounds.values())).all(axis=1)
        front = unbeaten(points[feasible])
        reference = front.max(axis=0) + 0.1 * np.ptp(front, axis=0)
        rows = [row for row in map(self.designs.index, chosen) if feasible[row]]
        return hypervolume(points[rows], reference) / hypervolume(front, reference)


@cached_on_disk
def _true_means(name: str) -> np.ndarray:
    case = CASE_NAMED[name]
    if case.exact:
        return np.array([[case.exact(case.build(**each))] for each in case.designs])
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        return np.array([case.means(each, TRUTH_RUNS, 10**6) for each in case.designs])


def unbeaten(points: np.ndarray) -> np.ndarray:
    """The points that no other dominates."""
    beaten = [((points <= p).all(1) & (points < p).any(1)).any() for p in points]
    return points[~np.array(beaten)]


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    """The exact volume between some points and a reference, by slices."""
    points = points[(points < reference).all(axis=1)]
    if points.shape[1] == 1 or not len(points):
        return float(reference[0] - points[:, 0].min(initial=reference[0]))
    levels = np.append(np.unique(points[:, -1]), reference[-1])
    return sum(
        (above - level)
        * hypervolume(points[points[:, -1] <= level, :-1], reference[:-1])
        for level, above in itertools.pairwise(levels)
    )


def clinic(desks: int, nurses: int, doctors: int, scanners: int) -> QueueingNetwork:
    """One day of four stations."""
    return QueueingNetwork(
        stations={
            "desk": Station(service=desim.Exponential(mean=3), servers=desks),
            "nurse": Station(service=desim.Lognormal(mean=7, sd=4), servers=nurses),
            "doctor": Station(service=desim.Lognormal(mean=14, sd=9), servers=doctors),
            "scan": Station(service=desim.Gamma(mean=16, sd=8), servers=scanners),
        },
        arrivals={"desk": desim.Exponential(mean=4)},
        routing={"desk": "nurse", "nurse": {"doctor": 0.8}, "doctor": {"scan": 0.4}},
        horizon=480,
    )


def call_centre(agents: int, lines: int, speed: int) -> QueueingNetwork:
    """Callers who find every line taken are lost."""
    service = desim.Exponential(mean=8 - speed)
    return QueueingNetwork(
        stations={"desk": Station(service=service, servers=agents, waiting_room=lines)},
        arrivals={"desk": desim.Exponential(mean=1)},
        horizon=240,
    )


def project(**crews: int) -> ActivityNetwork:
    """Five activities, each quicker with a larger crew."""
    means = [work / crews[name] for name, work in zip("abcde", WORK, strict=True)]
    return ActivityNetwork(means=means, edges=[(0, 2), (1, 2), (1, 3), (2, 4), (3, 4)])


class Stock(desim.Model):
    """Sixty days of reordering up to a level, with deliveries after two days."""

    point: int = 0
    extra: int = 1

    def run(self, env: Any, streams: desim.Streams) -> dict[str, float]:
        # Each design has its own random numbers, as in code whose streams drift apart.
        demands = streams[f"{self.point} {self.extra}"].poisson(4, 60).tolist()
        low, high = 2 * self.point, 2 * self.point + 3 * self.extra
        stock, coming, held, short, orders = high, [0, 0], 0, 0, 0
        for demand in demands:
            stock += coming.pop(0)
            short, stock = short + max(demand - stock, 0), max(stock - demand, 0)
            position = stock + sum(coming)
            coming.append(high - position if position <= low else 0)
            held, orders = held + stock, orders + (position <= low)
        return {"outlay": (held + 25 * orders) / 60, "short": short / 60}


WORK = (4, 7, 5, 9, 3)
STAFF = {"desks": (1, 4), "nurses": (1, 6), "doctors": (2, 8), "scanners": (1, 5)}
CENTRE = {"agents": (3, 12), "lines": (0, 11), "speed": (0, 3)}


def wages(p: Mapping[str, int]) -> float:
    return 2 * p["desks"] + 3 * p["nurses"] + 7 * p["doctors"] + 5 * p["scanners"]


def centre_cost(p: Mapping[str, int]) -> float:
    return p["agents"] * (4 + 0.9 * p["speed"]) + 0.3 * p["lines"]


def crew_cost(p: Mapping[str, int]) -> float:
    return 2 * p["a"] + p["b"] + 3 * p["c"] + 2 * p["d"] + 1.5 * p["e"]


CASES = [
    Case("clinic: stay against wages", clinic, STAFF, ["sojourn"], wages),
    Case(
        "project: duration against cost",
        project,
        dict.fromkeys("abcde", (1, 5)),
        ["makespan"],
        crew_cost,
        exact=exact_mean,
    ),
    Case(
        "stock: outlay against shortage, with no shared random numbers",
        Stock,
        {"point": (0, 14), "extra": (1, 14)},
        ["outlay", "short"],
    ),
    Case(
        "call centre: wait, loss and cost",
        call_centre,
        CENTRE,
        ["desk.wait", "lost_share"],
        centre_cost,
    ),
    Case(
        "call centre: wait against cost, losing at most 10%",
        call_centre,
        CENTRE,
        ["desk.wait"],
        centre_cost,
        {"lost_share": 0.1},
    ),
]
CASE_NAMED = {case.name: case for case in CASES}
