"""Delays that an entity brings with it, as in ``env.timeout(2 * job.size + 1)``.

Those are worked out for each entity, and not drawn.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.itinerary import DELAY, LIMIT, Passage, is_number
from surrogate.standin.replay.itineraries.recorded import Itinerary, OutputLayout
from surrogate.standin.replay.learning.regression import Amounts

FEWEST = 4  # different delays; two lie on a line with any trait, and three may


class GivenDelay(NamedTuple):
    """The activity ``output`` takes a linear function of a trait and of the entry time."""

    output: int
    trait: str
    slope: float
    offset: float
    by_entry: float

    def of(self, value: float, entered: float) -> float:
        """The delay of an entity with this value of the trait."""
        return max(self.slope * value + self.offset + self.by_entry * entered, 0.0)


def find_given(
    passages: Sequence[Passage],
    layout: OutputLayout,
    amounts: Amounts,
    names: Collection[str],
) -> list[GivenDelay]:
    """The delays and patiences that one of some traits gives exactly."""
    timed = {
        output
        for (_, shape), outputs in layout.steps.items()
        for (kind, _), output in zip(shape, outputs.tolist(), strict=True)
        if kind in (DELAY, LIMIT)
    }
    entered = np.array([passage.entered for passage in passages])
    traits = {name: _numbers(passages, name) for name in names}
    found: list[GivenDelay] = []
    for output in sorted(timed & amounts.keys()):
        rows, delays = amounts[output]
        if len(np.unique(delays.round(7))) < FEWEST:
            continue
        near = 1e-9 * (np.abs(delays).max() + np.abs(entered[rows]).max())
        lines = (
            GivenDelay(output, name, *line, by_entry)
            for by_entry in (0.0, -1.0)  # it may wait until a time
            for name, values in traits.items()
            if (line := _line(values[rows], delays - by_entry * entered[rows], near))
        )
        found += filter(None, [next(lines, None)])
    return found


def _numbers(passages: Sequence[Passage], name: str) -> Array:
    values = (passage.traits.get(name) for passage in passages)
    return np.array([value if is_number(value) else np.nan for value in values], float)


def _line(x: Array, y: Array, near: float) -> tuple[float, float] | None:
    """The slope and offset of a line through all the points, as round as they can be."""
    if not (np.isfinite(x).all() and np.ptp(x) and np.ptp(y) > near):
        return None
    slope = float((y[x.argmax()] - y[x.argmin()]) / np.ptp(x))
    for each in (float(f"{slope:.6g}"), slope):
        offset = float(np.median(y - each * x))
        for line in [(each, round(offset, 6)), (each, offset)]:
            if np.abs(line[0] * x + line[1] - y).max() <= near:
                return line
    return None


def at_unit_length(
    itineraries: Sequence[Itinerary], layout: OutputLayout, given: Sequence[GivenDelay]
) -> list[Itinerary]:
    """The itineraries with 1 for each given delay, which each entity's own multiplies."""
    if not given:
        return list(itineraries)
    outputs = [each.output for each in given]
    is_given = {key: np.isin(own, outputs) for key, own in layout.steps.items()}
    return [
        dataclasses.replace(
            each, amounts=np.where(is_given[each.kind, each.shape], 1.0, each.amounts)
        )
        for each in itineraries
    ]
