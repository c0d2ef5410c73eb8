"""What a bank's donors set and return, by their position in an itinerary."""

from __future__ import annotations

from typing import Any

import numpy as np

from desim.substitution.recording.itinerary import QUIT, SEIZE
from surrogate.standin.effects.rules import EffectRule
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries import table as b

Action = tuple[
    EffectRule, Any, int
]  # with the donor's value, and the output that scales it


class Effects:
    """The effects of a bank's donors, unpacked as they are first needed."""

    def __init__(self, bank: b.ItineraryTable) -> None:
        self.bank = bank
        self.needs_clocks = any(rule.measure for rule in bank.rules)
        self._waits: dict[int, list[int]] = {}
        self._unpacked: dict[int, dict[int, list[Action]]] = {}

    def of(self, donor: int) -> dict[int, list[Action]]:
        """A donor's actions by position; those on leaving are under -1."""
        if donor not in self._unpacked:
            bank, found = self.bank, dict[int, list[Action]]()
            row = bank.donors[donor].tolist()
            own = slice(row[b.EFFECTS], row[b.EFFECTS_END])
            rows, values = bank.effects[own].tolist(), bank.values[own].tolist()
            for (position, number, output), value in zip(rows, values, strict=True):
                rule = bank.rules[number]
                value = bank.labels[int(value)] if rule.how == "label" else value
                at = -1 if position == row[b.LENGTH] else position
                found.setdefault(at, []).append((rule, value, output))
            self._unpacked[donor] = found
        return self._unpacked[donor]

    def waits(self, donor: int) -> list[int]:
        """The positions of a donor's waits."""
        first = self.bank.donors.item(donor, b.STEPS)
        if first not in self._waits:
            length = self.bank.donors.item(donor, b.LENGTH)
            kinds = self.bank.steps[first : first + length, step.KIND]
            self._waits[first] = np.flatnonzero(np.isin(kinds, [SEIZE, QUIT])).tolist()
        return self._waits[first]
