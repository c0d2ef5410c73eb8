"""Rounded values: find their step, and fit a family to the intervals around them."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import optimize

from desim.core.types import Array
from desim.inputs.families import TINY, Arguments, Family

# For each way of rounding, the steps from a value to the middle of its interval.
TO_MIDDLE = {"nearest": 0.0, "down": 0.5, "up": -0.5}


def rounding_step(x: Array) -> float:
    """The grid on which tied values lie, such as whole minutes or their middles; else 0."""
    levels = np.unique(np.round(x, 7))
    if not 1 < len(levels) < len(x):
        return 0.0
    step = np.diff(levels).min()
    step = np.ptp(levels) / np.round(np.ptp(levels) / step)
    steps = levels / step - _offset(levels, step)
    off_grid = np.abs(steps - np.round(steps)).max()
    if off_grid < 0.01 and step > 1e-6:
        return float(step)
    return 0.0 if (levels % 1).any() else 1.0


def _offset(x: Array, step: float) -> float:
    """A half if the values are the middles of steps, as 2.5 and 3.5 are; else 0."""
    return round(2 * x[0] / step) % 2 / 2 * bool((x % 1).any())


def unrounded(x: Array, step: float, rng: Generator) -> Array:
    """Spread rounded values over their steps, without making any negative."""
    spread = x + step * rng.uniform(-0.5, 0.5, len(x))
    return np.abs(spread) if x.min() >= 0 else spread


class RoundedValues:
    """Values that are known only to within half a step: interval-censored data."""

    def __init__(self, x: Array, step: float) -> None:
        halves, self.counts = np.unique(np.round(2 * x / step), return_counts=True)
        self.edges = (halves + np.array([[-1], [1]])) * step / 2  # shape (2, levels)

    def log_likelihood(self, family: Family, arguments: Arguments) -> float:
        """The logarithm of the chance that each value falls in its interval."""
        with np.errstate(all="ignore"):
            low, high = family.law.cdf(self.edges, *arguments)
            chances = high - low
            if (far := low > 1 - 1e-6).any():  # where that difference loses its digits
                low, high = family.law.sf(self.edges[:, far], *arguments)
                chances[far] = low - high
        total = self.counts @ np.log(np.maximum(chances, TINY))
        return -np.inf if np.isnan(total) else float(total)

    def estimate(self, family: Family, start: Arguments) -> Arguments:
        """The arguments of greatest likelihood, searched for from ``start``."""
        free = list(family.free)
        # SciPy's last two arguments are the location and the scale.
        units = np.array([*np.maximum(start[:-2], 0.1), start[-1], start[-1]])[free]

        def moved(shifts: Array) -> Arguments:
            arguments = np.array(start, float)
            arguments[free] += shifts * units
            return family.constrain(*arguments)

        simplex = 0.1 * np.eye(len(free) + 1, len(free), -1)
        found = optimize.minimize(
            lambda shifts: -self.log_likelihood(family, moved(shifts)),
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-2},
        )
        return moved(found.x)

    def imputed(self, family: Family, arguments: Arguments, rng: Generator) -> Array:
        """Each value, drawn again from the fitted distribution within its interval."""
        low, high = family.law.cdf(self.edges, *arguments).repeat(self.counts, axis=1)
        drawn = family.law.ppf(low + (high - low) * rng.random(len(low)), *arguments)
        drawn = drawn.clip(*self.edges.repeat(self.counts, axis=1))
        return np.where(drawn == 0, TINY, drawn)
