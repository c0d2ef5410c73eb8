"""From what each entity changed to slots that are the same for all entities.

One entity wrote ``waits[7]``, and another ``waits[8]``. Both wrote ``waits[job.number]``,
and that is what a stand-in must do. Of the ways to read a path, the one that fits the
most entities is taken.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from desim.substitution.effects.paths import (
    FIELD,
    NEW,
    REPEATABLE,
    ItemKey,
    Path,
    is_same_key,
    kind_of,
    plain_step,
    target_of,
)
from desim.substitution.effects.tracker import Note
from desim.substitution.recording.attributes import OPAQUE
from desim.substitution.recording.itinerary import Write, is_plain

Entity = tuple[Sequence[Note], Mapping[Any, Any]]  # its notes, and its tracker's keys
Counts = Mapping[Path, int]  # the entities that wrote at each path

MOST_READINGS = 64


def as_writes(
    entities: Sequence[Entity], shared: Collection[Any]
) -> list[tuple[Write, ...]]:
    """Each entity's writes. ``shared`` has the roots that many entities can reach."""
    paths = [{_whole(note) for note in notes} for notes, _ in entities]
    literal = collections.Counter(_literal(path) for own in paths for path in own)
    readings = [
        {path: _readings(path, keys, literal) for path in own}
        for own, (_, keys) in zip(paths, entities, strict=True)
    ]
    fits: collections.Counter[Path] = collections.Counter()
    for own_readings in readings:
        fits.update({each for found in own_readings.values() for each in found})
    writes = []
    for (notes, _), own_readings in zip(entities, readings, strict=True):
        best = {
            path: max(found, key=fits.__getitem__, default=None)
            for path, found in own_readings.items()
        }
        writes.append(tuple(_write(n, best[_whole(n)], literal, shared) for n in notes))
    return writes


def _whole(note: Note) -> Path:
    """A note's path, with what it acts on as the last step."""
    return (*note.path, target_of(note.key))


def _literal(path: Path) -> Path:
    return tuple(step.value if type(step) is ItemKey else step for step in path)


def _readings(path: Path, keys: Mapping[Any, Any], literal: Counts) -> list[Path]:
    """The path as it is, and then with its keys as traits or as new keys."""
    if not any(type(step) is ItemKey for step in path):
        return [path]
    is_own = literal[_literal(path)] == 1  # a key that others write is not new to each
    options = []
    for step in path:
        found = [plain_step(step)]
        if type(step) is ItemKey:
            found = [] if found == [None] else found  # such as an entity as a key
            like = (s for s, own in keys.items() if is_same_key(own, step.value))
            found += [each for each in like if is_own or each[0] != NEW]
        options.append(found)
    return [*itertools.islice(itertools.product(*options), MOST_READINGS)]


def _write(
    note: Note, path: Path | None, literal: Counts, shared: Collection[Any]
) -> Write:
    whole, key, value = _whole(note), note.key, note.value
    as_it_is = tuple(map(plain_step, whole))
    if path is None:
        path, value = as_it_is, OPAQUE
    is_field = type(key) is tuple and key[0] == FIELD
    key = (FIELD, path[-1], *key[2:]) if is_field else path[-1]
    is_own = path != as_it_is and literal[_literal(whole)] == 1
    is_shared = (note.root is None or note.root in shared) and not is_own
    is_shared &= kind_of(key) not in REPEATABLE
    owner = path[0] if len(path) == 2 else path[:-1]
    before = note.before if is_plain(note.before) else None
    return Write(note.position, (owner, key, is_shared), value, before)
