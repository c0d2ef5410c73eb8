"""What entities set and return, by their position in an itinerary."""

from __future__ import annotations

from typing import Any

import numpy as np

from desim.substitution.recording.itinerary import QUIT, SEIZE
from surrogate.standin.effects.rules import EffectRule
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries import table as b

Action = tuple[
    EffectRule, Any, int
]  # with the itinerary's value, and the output that scales it


class Effects:
    """The effects of a table's itineraries, unpacked as they are first needed."""

    def __init__(self, table: b.ItineraryTable) -> None:
        self.table = table
        self.needs_clocks = any(rule.measure or rule.gate for rule in table.rules)
        self._waits: dict[int, list[int]] = {}
        self._unpacked: dict[int, dict[int, list[Action]]] = {}

    def of(self, itinerary: int) -> dict[int, list[Action]]:
        """An itinerary's actions by position; those on leaving are under -1."""
        if itinerary not in self._unpacked:
            table, found = self.table, dict[int, list[Action]]()
            row = table.itineraries[itinerary].tolist()
            own = slice(row[b.EFFECTS], row[b.EFFECTS_END])
            rows, values = table.effects[own].tolist(), table.values[own].tolist()
            for (position, number, output), value in zip(rows, values, strict=True):
                rule = table.rules[number]
                value = table.labels[int(value)] if rule.how == "label" else value
                at = -1 if position == row[b.LENGTH] else position
                found.setdefault(at, []).append((rule, value, output))
            self._unpacked[itinerary] = found
        return self._unpacked[itinerary]

    def waits(self, itinerary: int) -> list[int]:
        """The positions of an itinerary's waits."""
        first = self.table.itineraries.item(itinerary, b.STEPS)
        if first not in self._waits:
            length = self.table.itineraries.item(itinerary, b.LENGTH)
            kinds = self.table.steps[first : first + length, step.KIND]
            self._waits[first] = np.flatnonzero(np.isin(kinds, [SEIZE, QUIT])).tolist()
        return self._waits[first]
