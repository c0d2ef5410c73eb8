"""The effects of all the entities in one recorded run."""

from __future__ import annotations

import collections
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

from desim.substitution.effects import frames
from desim.substitution.effects.moving_state import Moving, MovingState
from desim.substitution.effects.overwrites import Overwrites
from desim.substitution.effects.paths import SIGNAL, Path, kind_of, target_of
from desim.substitution.effects.reach import ReachSearch, leads_from
from desim.substitution.effects.searches import Searches
from desim.substitution.effects.servers import variables_of
from desim.substitution.effects.slots import as_writes
from desim.substitution.effects.snapshots import Change
from desim.substitution.effects.tracker import Note
from desim.substitution.recording.attributes import ABSENT, OPAQUE
from desim.substitution.recording.itinerary import Write
from desim.tracing.patching import Patches

if TYPE_CHECKING:
    from desim.substitution.recording.visits import OpenPassage

REVISITS = 5  # an object that is in more passages than this is not one entity


class EffectLog:
    """Looks at an entity's objects before and after each step of its code.

    ``current`` is the entity whose code is running, if any.
    """

    def __init__(self, patches: Patches) -> None:
        self.searches, self._patches = Searches(), patches
        self._overwrites = Overwrites()
        self.current: OpenPassage | None = None
        self._first: dict[Any, list[Any]] = {}  # what each entity could reach on entry
        self._hears_frames, self._state = False, MovingState()

    def open(self, visit: OpenPassage) -> None:
        """An entity's code is about to run."""
        self.current = visit
        reach = visit.tracker.look(self.searches)
        if visit not in self._first:
            self._first[visit] = reach.changeable
            self._state.entered(visit.env, reach)
        if reach.has_frames and not self._hears_frames:
            self._hears_frames = True
            frames.hear_writes(self._patches, self._frame_written)

    def close(self, position: int) -> list[Note]:
        """It has stopped for now. Keep what it wrote, and return that."""
        visit, self.current = self.current, None
        if visit is None:
            return []
        point = tuple(visit.steps[max(position - 2, 0) : position])
        notes = visit.tracker.notes(position, point, self._overwrites)
        visit.notes += notes
        return notes

    def signal(self, how: str, receiver: Any, value: Any) -> Path | None:
        """Note a signal from the current entity, if its variables lead to the receiver."""
        visit = self.current
        if not (visit and (path := visit.tracker.path_to(receiver))):
            return None
        visit.tracker.tell(Change(path, (SIGNAL, how), ABSENT, value))
        return path

    def _frame_written(self, frame: Any, row: frames.Row | None) -> None:
        if self.current and (path := self.current.tracker.path_to(frame)):
            self.current.tracker.tell_row(path, row)

    def moving(self, visits: Sequence[OpenPassage]) -> Moving:
        """Which of the values that the entities could read have moved."""
        paths = {(*n.path, target_of(n.key)) for visit in visits for n in visit.notes}
        return self._state.found([(v.env, v.traits) for v in visits], paths)

    def writes(
        self, visits: Sequence[OpenPassage], support: Collection[Any]
    ) -> list[tuple[Write, ...]]:
        """Each entity's writes. What the ``support`` processes use is left out."""
        written = {note.root for visit in visits for note in visit.notes}
        paths = {root[0] for root in written if root}
        counts = collections.Counter(
            root
            for changeable in self._first.values()
            for path, target in changeable
            if path in paths and (root := (path, id(target))) in written
        )
        most = min(REVISITS, max(len(visits) - 1, 1))
        shared = {root for root, count in counts.items() if count > most}
        for process in support:
            _mark_internal(visits, process, shared)
        return as_writes([(v.notes, v.tracker.keys) for v in visits], shared)


def _mark_internal(
    visits: Sequence[OpenPassage], process: Any, shared: Collection[Any]
) -> None:
    """A process that serves the part stays idle, so it must not be given any work."""
    search = ReachSearch()
    search.read(process._generator.gi_code)
    reach = search(leads_from([((n,), v) for n, v in variables_of(process).items()]))
    for visit in visits:
        for note in visit.notes:
            is_named = not isinstance(note.key, str) or note.key in search.names
            is_reached = note.root in shared and note.root[1] in reach.paths
            if is_reached and is_named and kind_of(note.key) != SIGNAL:
                note.value = OPAQUE
