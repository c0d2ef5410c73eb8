"""Setting attributes and making results, as the replaced code would have."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.substitution.recording.attributes import RESULT, members
from desim.substitution.recording.calls import ARGUMENT
from desim.substitution.recording.itinerary import QUIT, SEIZE
from surrogate.standin.effects.look_ups import looked_up
from surrogate.standin.effects.rules import SKIP, Rule, measured
from surrogate.standin.replay import bank as b
from surrogate.standin.replay import step

Action = tuple[Rule, Any, int]  # with the donor's value, and the output that scales it


class Effects:
    """The effects of a bank's donors, unpacked as they are first needed."""

    def __init__(self, bank: b.Bank) -> None:
        self.bank = bank
        self.needs_clocks = any(rule.measure for rule in bank.rules)
        self.enums: dict[Any, Any] = {}  # for one run, as a script defines its own anew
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

    def apply(
        self,
        actions: Sequence[Action],
        arguments: Mapping[str, Any],
        donor: int,
        position: int,
        times: Any,
        scales: Any,
    ) -> Any:
        """Set what is due at one point of an itinerary; return the result, if any."""
        made = []
        for rule, value, output in actions:
            if measure := rule.measure:
                waits = self.waits(donor) if measure[0] == "waited" else ()
                value = measured(measure, times, position, waits, arguments)
                if rule.how == "look up":
                    value = looked_up(rule.table, value)
            elif rule.how == "number":
                value *= float(scales[output])
            if type(value) is tuple:
                if value not in self.enums:
                    self.enums[value] = _member(*value)
                made.append((rule, self.enums[value]))
            elif value != SKIP:
                # A wait is a whole number only for as long as nobody waits.
                whole = rule.whole and (rule.how != "measure" or value % 1 == 0)
                made.append((rule, round(value) if whole else value))
        result = {}
        for rule, value in made:  # only now, since one value may be read from another
            if rule.owner == RESULT:
                result[rule.key] = value
            elif rule.owner in arguments:
                owner = arguments[rule.owner]
                if rule.adds:
                    value += members(owner).get(rule.key, 0)
                if isinstance(owner, dict):
                    owner[rule.key] = value
                else:
                    setattr(owner, rule.key, value)
        return _assembled(result, arguments) if result else None


def _member(module: str, qualified: str, name: str) -> Any:
    """A member of the newest enum of that name. Nothing is imported to find it."""
    kinds, found = [enum.Enum], list[Any]()
    for kind in kinds:
        kinds += type.__subclasses__(kind)
        if kind.__qualname__ == qualified and name in kind.__members__:
            found.append(kind)
    if not found:
        raise LookupError(f"the stand-in needs the enum {qualified}; import {module}")
    return ([kind for kind in found if kind.__module__ == module] or found)[-1][name]


def _assembled(parts: dict[Any, Any], arguments: Mapping[str, Any]) -> Any:
    if None in parts:
        return parts[None]
    if ARGUMENT in parts:
        return arguments.get(parts[ARGUMENT])
    if isinstance(next(iter(parts)), int):
        return tuple(parts[index] for index in sorted(parts))
    return parts
