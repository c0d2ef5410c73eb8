"""Surrogates trained on designs that are repeated, on a grid, many, or wide."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import desim
import surrogate
from benchmarks.harness import Figure, benchmark

Function = Callable[[np.ndarray], np.ndarray]

FUNCTIONS: list[Function] = [
    lambda x: 3 + np.sin(6 * x[:, 0]) + x[:, 1] ** 2,
    lambda x: 3 + np.sin(5 * x[:, 0]) + x[:, 0] * x[:, 1] ** 2,
    lambda x: (1 + x[:, 1]) / (1.15 - x[:, 0]),
    lambda x: 1 + np.maximum(x[:, 0], 0.7 * x[:, 1] + 0.2),
    lambda x: 2 + np.exp(-6 * ((x - 0.4) ** 2).sum(axis=1)),
    lambda x: 1 + np.abs(x[:, 0] - 0.37) + np.sqrt(x[:, 1] + 0.05),
]


class Point(desim.Model):
    x: tuple = ()


def points(rows: np.ndarray) -> list[Point]:
    return [Point(x=row) for row in rows.tolist()]


def trained(rows, function, noise, rng):
    """A GMM of three runs of each design, with this coefficient of variation."""
    runs = function(rows)[:, None] * (1 + noise * rng.normal(size=(len(rows), 3)))
    samples = desim.Samples(points(rows), {"y": runs})
    return surrogate.GMM.fit(samples, "y", seed=int(rng.integers(2**31)))


def grid(rng):
    axes = [np.linspace(0, 1, size) for size in rng.integers(6, 11, size=2)]
    return np.array(list(itertools.product(*axes)))


def with_copies(rows, share, rng):
    copies = rows[rng.random(len(rows)) < share]
    shift = 10 ** rng.uniform(-10, -2.5)
    return np.vstack([rows, copies + shift * rng.normal(size=copies.shape)])


LAYOUTS = {
    "a full grid": grid,
    "a grid, a third of it repeated": lambda rng: with_copies(grid(rng), 1 / 3, rng),
    "random designs, each repeated": lambda rng: with_copies(
        rng.random((70, 2)), 1, rng
    ),
}


@benchmark("Intervals on grids and near-duplicate designs")
def layouts(quick: bool) -> Iterator[Figure]:
    """Six functions of two parameters, smooth and kinked, with 0%, 1% and 10% of noise.

    A grid has 6 to 10 levels on each axis. A repeated design is moved by between 1e-10
    and 0.003 of the range. Each of the 18 fits is asked about 200 random points inside
    the range, and coverage is of the exact value.
    """
    rng = np.random.default_rng(0)
    cases = list(itertools.product(FUNCTIONS, (0.0, 0.01, 0.1)))[:: 9 if quick else 1]
    for name, layout in LAYOUTS.items():
        covered, flagged = [], []
        for function, noise in cases:
            net = trained(layout(rng), function, noise, rng)
            inside = rng.uniform(0.02, 0.98, (200, 2))
            with warnings.catch_warnings(action="ignore"):
                found, truth = net.estimate(points(inside), "y"), function(inside)
            covered.append(np.mean((found.low <= truth) & (truth <= found.high)))
            flagged.append(np.mean([bool(why) for why in net.doubts(points(inside))]))
        measured = f"{np.mean(covered):.1%}; the worst fit {min(covered):.0%}"
        yield Figure(f"{name}: coverage", measured, "≥ 93%", np.mean(covered) >= 0.93)
        share = np.mean(flagged)
        yield Figure(f"{name}: flagged inside", f"{share:.1%}", "≤ 5%", share <= 0.05)


@benchmark("Accuracy as designs and parameters are added")
def growth(quick: bool) -> Iterator[Figure]:
    """Four parameters matter, and the others have no effect. A run has 30% of noise.

    Each fit adds to the same designs and runs, and its error is the mean relative one
    at 300 other points. The exact Gaussian process ends at 800 designs.
    """

    def function(x):
        return 1 / (1.1 - x[:, 0] * x[:, 1]) + x[:, 2] + np.sin(3 * x[:, 3]) / 2

    rows, unseen = np.split(np.random.default_rng(0).random((3_500, 50)), [3_200])

    def error(designs, parameters):
        net = trained(
            rows[:designs, :parameters], function, 0.3, np.random.default_rng(1)
        )
        with warnings.catch_warnings(action="ignore"):
            found = net.estimate(points(unseen[:, :parameters]), "y")
        return np.mean(np.abs(found.value / function(unseen) - 1))

    base = error(80 if quick else 800, 24)
    yield Figure("800 designs, 24 parameters", f"{base:.2%}")
    steps = [
        (801, 24, 1.2),
        (1_600, 24, 1),
        (3_200, 24, 1),
        (800, 25, 1.2),
        (800, 50, 1.5),
    ]
    for designs, parameters, most in steps[:1] if quick else steps:
        ratio = error(designs // 10 if quick else designs, parameters) / base
        what = f"{designs:,} designs, {parameters} parameters"
        yield Figure(what, f"{ratio:.2f} times that", f"≤ {most}", ratio <= most)
