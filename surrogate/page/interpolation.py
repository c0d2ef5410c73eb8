"""Interpolate numbers between some settings of the controls, with a Matérn kernel.

``answers.js`` evaluates the same sum.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from desim.core.types import Array
from surrogate.page.controls import Control, Settings

JITTER = 1e-11  # on the kernel's diagonal, so that it can be factored
BATCH = 2048


@dataclasses.dataclass(frozen=True)
class Interpolant:
    """Numbers as ``units * sinh(means + kernel(x, centres) @ weights)``.

    Attributes:
        coordinates: For each control, a row for each of its steps. A setting's ``x`` is
            those rows, joined.
        least: A bound below which a column never goes, or minus infinity.
    """

    coordinates: list[Array]
    centres: Settings
    weights: Array
    means: Array
    units: Array
    least: Array

    @classmethod
    def through(
        cls, coordinates: list[Array], centres: Settings, numbers: Array, units: Array
    ) -> Interpolant:
        """The one that gives these numbers at distinct ``centres``."""
        x, y = _points(coordinates, centres), np.arcsinh(numbers / units)
        matrix = _kernel(x, x) + JITTER * len(x) ** 0.5 * np.eye(len(x))
        factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        weights = linalg.cho_solve(factor, y - y.mean(axis=0))
        least = np.where(numbers.min(axis=0) >= 0, 0.0, -np.inf)
        return cls(coordinates, centres, weights, y.mean(axis=0), units, least)

    def __call__(self, settings: Settings) -> Array:
        x, centres = (
            _points(self.coordinates, each) for each in (settings, self.centres)
        )
        parts = np.split(x, range(BATCH, len(x), BATCH))
        y = np.vstack([_kernel(part, centres) @ self.weights for part in parts])
        return np.maximum(
            self.units * np.sinh((self.means + y).clip(-50, 50)), self.least
        )


def unit_coordinates(control: Control) -> Array:
    """A control's steps as points at most 1 apart, of shape (steps, any).

    A positive number is placed by its logarithm, since a first server matters more than
    a tenth.
    """
    if not control.is_slider:
        return np.eye(len(control.values)) / np.sqrt(2)
    values = np.array(control.values)
    if values[0] > 0:
        values = np.log(values)
    return ((values - values[0]) / (np.ptp(values) or 1.0))[:, None]


def column_units(numbers: Array, half_widths: Array) -> Array:
    """For each column, the size above which it is interpolated in logarithms."""
    sizes = np.abs(numbers)
    one_sign = (numbers.min(axis=0) >= 0) | (numbers.max(axis=0) <= 0)
    small = np.maximum(sizes.min(axis=0), np.quantile(half_widths, 0.05, axis=0))
    units = np.where(one_sign & (small > 0), small, sizes.max(axis=0))
    return np.where(units > 0, units, 1.0)


def _points(coordinates: Sequence[Array], settings: Settings) -> Array:
    columns = zip(coordinates, settings.T, strict=True)
    return np.hstack([rows[steps] for rows, steps in columns])


def _kernel(a: Array, b: Array) -> Array:
    r = cdist(a, b)
    return (1 + r + r * r / 3) * np.exp(-r)
