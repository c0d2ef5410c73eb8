"""Running a part with the changes that a stand-in leaves out hidden from the model.

Such a run draws the same random numbers as a plain one. So an output that differs
between the two depends on something that the stand-in leaves out.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Collection, Mapping
from typing import Any

import simpy

from desim.substitution.effects.hiding import HiddenChanges
from desim.substitution.effects.log import EffectLog
from desim.substitution.effects.paths import (
    CELL,
    SERVERS,
    Path,
    as_path,
    kind_of,
    matches,
    path_text,
)
from desim.substitution.effects.servers import variables_of
from desim.substitution.effects.snapshots import OTHER
from desim.substitution.effects.tracker import Tracker
from desim.substitution.part import Part
from desim.substitution.protocol import Coverage
from desim.substitution.recording.calls import CallWatcher
from desim.substitution.recording.itinerary import is_plain
from desim.substitution.recording.stores import StoreWatcher
from desim.substitution.recording.support import SupportProcesses
from desim.substitution.recording.visits import OpenPassage
from desim.substitution.recording.watcher import Enough

QUIET_STEPS = 20_000  # after this many without an effect, the run is cut short
MOST_EFFECTS = 50


class _Auditing:
    """Makes a watcher hide every effect but those that a stand-in reproduces.

    The lasting processes at the positions ``support`` count as the part's own.

    Attributes:
        effects: What the stand-in leaves out, as phrases.
        hides_all: False if some of that could be named, but not hidden.
    """

    log: EffectLog
    used: set[Any]
    outside: SupportProcesses
    lookup: Any

    def __init__(
        self, part: Part, coverage: Coverage, support: Collection[int]
    ) -> None:
        super().__init__(part, coverage.features)  # type: ignore[call-arg]
        self._support, self._follows_stations = support, coverage.follows_stations
        self._exchanged = coverage.findings.exchanged if coverage.replays else set()
        self.effects, self.hides_all, self._steps = set[str](), True, 0
        self._patterns: dict[Any, list[Path]] = collections.defaultdict(list)
        for owner, key in coverage.reproduced:
            pattern = _of_any_server((*as_path(owner), key))
            self._patterns[pattern[0]].append(pattern)
        self._hidden: dict[int, HiddenChanges] = {}
        self._trackers: dict[Any, Tracker] = {}
        self._open: list[tuple[Path, HiddenChanges]] = []
        self._keys: Mapping[Any, Any] = {}
        self._known = 0  # notes of the current entity, before this step

    def belongs(self, process: Any) -> bool:
        return super().belongs(process) or self._supports(process)  # type: ignore[misc]

    def _supports(self, process: Any) -> bool:
        origin, lasting = self.outside.origin.get(process), self.outside.lasting
        return any(lasting[i : i + 1] == [origin] for i in self._support)

    def read(self, station: Any, attribute: str, value: Any) -> Any:
        """A station looks idle to other code, unless the stand-in can answer for it."""
        value = super().read(station, attribute, value)  # type: ignore[misc]
        answered = self._follows_stations and not isinstance(station, simpy.Container)
        is_own = self.belongs(station._env.active_process)
        if station not in self.used or is_own or answered:
            return value
        name = self.lookup.names(station._env).get(station)
        if name in self._exchanged:
            return value
        self.effects.add(f"changes {f'{name}.{attribute}'!r}, which other code reads")
        return 0 if is_plain(value) else []

    def opened(self, process: Any, visit: OpenPassage | None) -> None:
        acting = self.acts_for(process, visit)  # type: ignore[attr-defined]
        if not self._open and (tracker := self._tracker(process, acting)):
            self._steps += 1
            if self._steps == QUIET_STEPS and not self.effects:
                Enough.stop(process.env)
            self._keys, self._known = tracker.keys, len(acting.notes) if acting else 0
            for path, target in tracker.reach(self.log.searches).changeable:
                if id(target) not in self._hidden:
                    self._hidden[id(target)] = HiddenChanges(target)
                self._open.append((path, self._hidden[id(target)]))
                self._open[-1][1].open()
        super().opened(process, visit)  # type: ignore[misc]

    def _tracker(self, process: Any, visit: OpenPassage | None) -> Tracker | None:
        if visit or not self.belongs(process):
            return visit.tracker if visit else None
        if process not in self._trackers:
            self.log.searches.search.read(process._generator.gi_code)
            self._trackers[process] = Tracker(variables_of(process))
        return self._trackers[process]

    def closed(self, process: Any, visit: OpenPassage | None) -> None:
        acting = self.log.current
        super().closed(process, visit)  # type: ignore[misc]
        is_kept = functools.partial(self._is_kept, acting is not None)
        found = [
            phrase for path, each in self._open for phrase in each.close(path, is_kept)
        ]
        for note in acting.notes[self._known :] if acting and self._open else ():
            is_cell = kind_of(note.key) == CELL
            if note.key == OTHER and not note.root:
                found.append(f"writes to the DataFrame {path_text(note.path)!r}")
            elif is_cell and not is_kept((*note.path, _cell_of(note.key))):
                found.append(f"writes to the DataFrame {path_text(note.path[:-1])!r}")
            else:
                continue
            self.hides_all = False
        if len(self.effects) < MOST_EFFECTS:
            self.effects.update(found)
        self._open = []

    def _is_kept(self, by_entity: bool, path: Path) -> bool:
        path = _of_any_server(path)
        patterns = self._patterns.get(path[0], ()) if by_entity else ()
        return any(matches(pattern, path, self._keys) for pattern in patterns)


def _cell_of(key: Any) -> Any:
    return key if key[0] == CELL else key[1]


def _of_any_server(path: Path) -> Path:
    """Servers that run one function are alike, and their number may differ."""
    if path[0] != SERVERS:
        return path
    return (SERVERS, path[1].rpartition(" ")[0], *path[2:])


class CallAuditor(_Auditing, CallWatcher):
    """Runs a function with its side effects hidden."""


class StoreAuditor(_Auditing, StoreWatcher):
    """Runs the servers between two stores with their side effects hidden."""
