"""Setting attributes and making results, as the replaced code would have."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Mapping
from typing import Any

from desim.substitution.recording.attributes import RESULT, members
from desim.substitution.recording.calls import ARGUMENT
from surrogate.standin.effects.look_ups import looked_up
from surrogate.standin.effects.rules import SKIP, EffectRule, measured


def value_of(
    rule: EffectRule,
    recorded: Any,
    arguments: Mapping[str, Any],
    times: Any,
    position: int = 1,
    waits: Iterable[int] = (),
) -> Any:
    """What a rule gives an entity: a reading of its clock, or else a recorded one value."""
    if not rule.measure:
        return recorded
    value = measured(rule.measure, times, position, waits, arguments)
    return looked_up(rule.table, value) if rule.how == "look up" else value


class Setter:
    """Sets values for one run, since a script defines its enums anew in each."""

    def __init__(self) -> None:
        self._enums: dict[Any, Any] = {}

    def apply(
        self, made: Iterable[tuple[EffectRule, Any]], arguments: Mapping[str, Any]
    ) -> Any:
        """Put each value where its rule says; return the result, if there is one.

        Work all of them out first, since one value may be read from another.
        """
        result = {}
        for rule, value in made:
            if type(value) is tuple:
                if value not in self._enums:
                    self._enums[value] = _member(*value)
                value = self._enums[value]
            elif value == SKIP:
                continue
            # A wait is a whole number only for as long as nobody waits.
            elif rule.whole and (rule.how != "measure" or value % 1 == 0):
                value = round(value)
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
