"""Writing and returning values, as the replaced code would have."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np
import simpy

from desim.substitution.effects import frames, rows, signals
from desim.substitution.effects.paths import (
    APPEND,
    CELL,
    FIELD,
    LAST_ROW,
    REMOVE,
    SENDER,
    SIGNAL,
    Path,
    as_path,
    enums,
    follow,
    is_same_key,
    key_for,
    step_into,
)
from desim.substitution.recording.attributes import ABSENT, RESULT, assign
from desim.substitution.recording.calls import ARGUMENT
from desim.substitution.recording.itinerary import is_number
from surrogate.standin.effects.journal import Journal
from surrogate.standin.effects.look_ups import looked_up
from surrogate.standin.effects.rules import SKIP, EffectRule, Measure, measured

Arguments = dict[Any, Any]

EXCHANGES = "<exchanges>"  # the argument that gets the events of puts and gets


def value_of(
    rule: EffectRule,
    recorded: Any,
    arguments: Arguments,
    times: Any,
    position: int = 1,
    waits: Iterable[int] = (),
) -> Any:
    """What a rule gives an entity: a reading of its clock, or else a recorded value."""
    if not rule.measure:
        return recorded
    value = measured(rule.measure, times, position, waits, arguments)
    if rule.how == "look up":
        return looked_up(rule.table, value)
    if rule.line and is_number(value):
        slope, offset, digits = rule.line
        return round(slope * value + offset, digits)
    return value


def is_open(
    gate: tuple[Measure, Any],
    arguments: Arguments,
    times: Any,
    position: int = 1,
    waits: Iterable[int] = (),
) -> bool:
    """Whether the condition of a write holds for an entity."""
    return bool(
        looked_up(gate[1], measured(gate[0], times, position, waits, arguments))
    )


class Setter:
    """Writes values for one run, since a script defines its enums anew in each."""

    def __init__(self) -> None:
        self._enums: dict[Any, Any] = {}

    def apply(
        self,
        made: Iterable[tuple[EffectRule, Any]],
        arguments: Arguments,
        journal: Journal | None = None,
    ) -> Any:
        """Put each value where its rule says; return the result, if there is one.

        Work all of them out first, since one value may be read from another.
        """
        result: dict[Any, Any] = {}
        fields: dict[Any, dict[int, Any]] = {}
        cells: list[tuple[EffectRule, Any, Any]] = []
        for rule, value in made:
            if type(value) is tuple:
                if value not in self._enums:
                    self._enums[value] = _member(*value)
                value = self._enums[value]
            elif value is SKIP or (type(value) is str and value == SKIP):
                continue
            # A wait is a whole number only for as long as nobody waits.
            elif (
                rule.whole
                and is_number(value)
                and (rule.how != "measure" or value % 1 == 0)
            ):
                value = round(value)
            key = rule.key
            if rule.owner == RESULT:
                result[key] = value
                continue
            if type(key) is tuple and key[0] == FIELD:
                _, key, number, form, index = key
                own = fields.setdefault((rule.owner, key, number, form), {})
                own[index] = value
                if len(own) < rows.size(form):
                    continue
                del fields[rule.owner, key, number, form]
                value = rows.build(form, (own[i] for i in sorted(own)), arguments)
            if key == APPEND:
                _append(as_path(rule.owner), value, arguments, journal)
            elif key == REMOVE:
                _remove(follow(as_path(rule.owner), arguments), value)
            elif type(key) is tuple and key[0] == CELL:
                cells.append((rule, key[1], value))
            elif type(key) is tuple and key[0] == SIGNAL:
                _signal(as_path(rule.owner), key[1], value, arguments)
            else:
                _set(rule, key, value, arguments, journal)
        if cells:
            _write_cells(cells, arguments, journal)
        return _assembled(result, arguments) if result else None


def _combined(rule: EffectRule, old: Any, value: Any) -> Any:
    if not (is_number(old) and old == old):
        return value
    if rule.keeps:
        return max(old, value) if rule.keeps == "max" else min(old, value)
    if rule.bounds:
        return min(max(old + value, rule.bounds[0]), rule.bounds[1])
    return old + value if rule.adds else value


def _set(
    rule: EffectRule,
    step: Any,
    value: Any,
    arguments: Arguments,
    journal: Journal | None,
) -> None:
    if type(rule.owner) is str:
        owner = arguments.get(rule.owner, ABSENT)
    else:
        owner = follow(rule.owner, arguments, dict)
    if owner is ABSENT or owner is None:
        return
    key = key_for(step, owner, arguments)
    old = step_into(owner, key)
    if old is ABSENT and isinstance(owner, list | np.ndarray):
        return
    new = _combined(rule, old, value)
    assign(owner, key, new)
    if journal is not None:
        journal.note_set(owner, key, rule.adds, old, new)


def _append(
    path: Path, row: Any, arguments: Arguments, journal: Journal | None
) -> None:
    items = follow(path, arguments, list)
    if isinstance(items, np.ndarray):
        _replace(path, np.append(items, row), arguments)
    elif isinstance(items, list | collections.deque):
        if journal is None:
            items.append(row)
        else:
            journal.append(items, row)
        if isinstance(row, dict | list) or hasattr(row, "__dict__"):
            arguments[LAST_ROW] = row


def _remove(items: Any, item: Any) -> None:
    if isinstance(items, list | collections.deque):
        found = (i for i, each in enumerate(items) if is_same_key(each, item))
        if (index := next(found, None)) is not None:
            del items[index]


def _signal(path: Path, how: str, value: Any, arguments: Arguments) -> None:
    if (receiver := follow(path, arguments)) is not ABSENT and receiver is not None:
        if event := signals.send(how, receiver, value, arguments.get(SENDER)):
            arguments.setdefault(EXCHANGES, []).append(event)
        if how == signals.RENEW:
            _replace(path, simpy.Event(receiver.env), arguments)


def _replace(path: Path, value: Any, arguments: Arguments) -> None:
    parent = follow(path[:-1], arguments)
    assign(parent, key_for(path[-1], parent, arguments), value)


def _write_cells(
    cells: Iterable[tuple[EffectRule, Any, Any]],
    arguments: Arguments,
    journal: Journal | None,
) -> None:
    by_row: dict[Path, list[Any]] = collections.defaultdict(list)
    for cell in cells:
        by_row[cell[0].owner].append(cell)
    for path, own in by_row.items():
        if frames.is_frame(frame := follow(path[:-1], arguments)):
            label, values = key_for(path[-1], frame, arguments), dict[Any, Any]()
            for rule, column, value in own:
                needs_old = rule.adds or rule.keeps or journal is not None
                old = frames.cell(frame, label, column) if needs_old else ABSENT
                old = values.get(column, old)
                values[column] = _combined(rule, old, value)
                if journal is not None:
                    row = frames.Cells(frame, label)
                    journal.note_set(row, column, rule.adds, old, values[column])
            frames.write_row(frame, label, values)


def _member(module: str, qualified: str, name: str) -> Any:
    """A member of the newest enum of that name. Nothing is imported to find it."""
    found = [
        k for k in enums() if k.__qualname__ == qualified and name in k.__members__
    ]
    if not found:
        raise LookupError(f"the stand-in needs the enum {qualified}; import {module}")
    return ([kind for kind in found if kind.__module__ == module] or found)[-1][name]


def _assembled(parts: dict[Any, Any], arguments: Arguments) -> Any:
    if None in parts:
        return parts[None]
    if ARGUMENT in parts:
        return arguments.get(parts[ARGUMENT])
    if isinstance(next(iter(parts)), int):
        return tuple(parts[index] for index in sorted(parts))
    return parts
