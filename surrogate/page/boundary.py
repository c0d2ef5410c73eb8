"""Which settings are outside, when there are too many to list each one."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from surrogate.page.controls import Control, Settings, random_settings
from surrogate.page.readings import Reader, Readings

MOST_NODES = 20_000
PROBES = 200  # settings that are outside, from which each control is moved in turn
MOST_HIDDEN = 0.1  # the share of the settings inside that may be taken for outside


@dataclasses.dataclass(frozen=True)
class Boundary:
    """A grid of cells over the controls. A cell is outside if any of its corners is.

    Attributes:
        cells: For each control, the cell of each of its steps. One that makes no
            difference has a single cell, and others have a cell a step if that fits.
        outside: For each cell of the grid, whether it is outside.
    """

    cells: list[NDArray[np.intp]]
    outside: NDArray[np.bool_]

    def __call__(self, settings: Settings) -> NDArray[np.bool_]:
        columns = zip(self.cells, settings.T, strict=True)
        return self.outside[tuple(cells[steps] for cells, steps in columns)]


def find_boundary(
    reader: Reader,
    controls: Sequence[Control],
    known: Readings,
    rng: np.random.Generator,
) -> Boundary | None:
    """The boundary, or None if no grid agrees with the settings that are ``known``."""
    steps = [len(control.values) for control in controls]
    start = np.tile(known.settings[known.outside], (5, 1))[:PROBES]
    counts = [
        count if _matters(reader, controls, start, j, rng) else 1
        for j, count in enumerate(steps)
    ]
    while math.prod(counts) > MOST_NODES:
        finest = max(
            range(len(counts)), key=lambda j: counts[j] * controls[j].is_slider
        )
        if counts[finest] <= 2 or not controls[finest].is_slider:
            return None
        counts[finest] -= 1
    nodes = [
        np.linspace(0, last - 1, count).round().astype(np.intp)
        for last, count in zip(steps, counts, strict=True)
    ]
    grid = np.array(list(itertools.product(*nodes)))
    outside = reader.outside(controls, grid).reshape(counts)
    cells = []
    for j, own in enumerate(nodes):
        if 1 < len(own) < steps[j]:  # a cell lies between two nodes
            outside, own = (
                np.delete(outside, 0, j) | np.delete(outside, -1, j),
                own[:-1],
            )
        cells.append(np.searchsorted(own, np.arange(steps[j]), side="right") - 1)
    boundary = Boundary(cells, outside)
    marked = boundary(known.settings)
    agrees = (
        marked[known.outside].all() and marked[~known.outside].mean() <= MOST_HIDDEN
    )
    return boundary if agrees else None


def _matters(
    reader: Reader,
    controls: Sequence[Control],
    outside: Settings,
    j: int,
    rng: np.random.Generator,
) -> bool:
    """Whether moving one control brings any of these settings inside."""
    moved = outside.copy()
    moved[:, j] = random_settings(controls, len(moved), rng)[:, j]
    return not reader.outside(controls, moved).all()
