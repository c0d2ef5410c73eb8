"""Runs of the real part in which groups of entities draw the same random numbers.

If a part depends on nothing but its draws, two entities of a group do the very same.
If they differ, it reads something else: a table, a file, an iterator, the clock, a wait.
No search of its code could find all those.
"""

from __future__ import annotations

import collections
import random
from collections.abc import Hashable
from typing import Any

import numpy as np

from desim.core.introspection.values import NUMPY_GLOBAL, PYTHON_GLOBAL
from desim.core.model import Model
from desim.core.streams import Streams
from desim.running.dependencies import Dependencies
from desim.running.isolation import generators_in, reseed, set_state, state_of
from desim.substitution.part import Part
from desim.substitution.pilot import SEED
from desim.substitution.protocol import Features
from desim.substitution.record import quiet, watch
from desim.substitution.recording.calls import CallWatcher
from desim.substitution.recording.itinerary import Passage
from desim.substitution.recording.stores import StoreWatcher
from desim.substitution.recording.visits import OpenPassage
from desim.substitution.runs import RecordedRun

GROUP = "<group>"  # the trait that tells which numbers an entity drew
GROUP_SIZE = 4
FEWEST = 60  # entities in all, and at most in each run after the first
MOST_STEPS = 6_000  # in the first run
MOST_RUNS = 20


def with_same_draws(like: RecordedRun, part: Part, features: Features) -> list[Passage]:
    """The whole passages of at least two runs of a recorded run's model."""
    model = like.model
    assert isinstance(model, Model)
    count, steps = len(like.passages), sum(len(p.shape) + 1 for p in like.passages)
    most = max(min(count, MOST_STEPS * count // steps), FEWEST)
    draws, found = _Draws(groups=most // GROUP_SIZE), list[Passage]()
    kind = _StoresWithDraws if part.target is None else _CallsWithDraws
    for number in range(MOST_RUNS):
        if number > 1 and len(found) >= FEWEST:
            break
        draws.begin()
        watcher, streams = kind(part, features, draws), _Streams(number, draws)
        with quiet():
            runs = watch(model, watcher, streams, most=most, usual=like.events)[0]
        found += [passage for run in runs for passage in run.passages if passage.whole]
        most = FEWEST
    return found


class _Draws:
    """Seeds all generators while an entity's code runs, and then puts them back."""

    def __init__(self, groups: int) -> None:
        self._groups, self._chance = groups, random.Random(SEED)
        self._earlier: set[str] = set()  # the states in which earlier runs' were found
        self._met: dict[Any, str] = {}
        self._saved: list[tuple[Any, Any]] = []
        self._seed: int | None = None

    def begin(self) -> None:
        """A run begins."""
        self._earlier.update(self._met.values())
        self._met = {}

    def group(self) -> int:
        """One for a new entity."""
        return self._chance.randrange(self._groups)

    def meet(self, generator: Any) -> None:
        """Take a generator into account."""
        if generator not in self._met:
            self._met[generator] = repr(state_of(generator))
            if self._seed is not None:
                self._set(generator)

    def lend(self, seed: int) -> None:
        """An entity's code is about to run."""
        self.take_back()
        self._seed = seed
        for generator in self._met:
            self._set(generator)

    def take_back(self) -> None:
        """It has stopped."""
        while self._saved:
            set_state(*self._saved.pop())
        self._seed = None

    def _set(self, generator: Any) -> None:
        # One that starts alike in every run gives a fixed table, and no random numbers.
        if self._seed is not None and self._met[generator] not in self._earlier:
            self._saved.append((generator, state_of(generator)))
            reseed(generator, self._seed)


class _Streams(Streams):
    """A stream may first be made in the midst of an entity's code."""

    def __init__(self, number: int, draws: _Draws) -> None:
        super().__init__(SEED, number)
        self._meet = draws.meet

    def __getitem__(self, name: Hashable) -> np.random.Generator:
        self._meet(generator := super().__getitem__(name))
        return generator


class _WithDraws:
    """Makes a watcher give each step of an entity the seed of its group and that step."""

    log: Any

    def __init__(self, part: Part, features: Features, draws: _Draws) -> None:
        super().__init__(part, features)  # type: ignore[call-arg]
        self._draws, self._resumed = draws, collections.Counter[OpenPassage]()
        self._searched: set[int] = set()

    def opened(self, process: Any, visit: OpenPassage | None) -> None:
        super().opened(process, visit)  # type: ignore[misc]
        if acting := self.log.current:
            if GROUP not in acting.traits:
                acting.traits[GROUP] = self._draws.group()
            self._find_generators(acting)
            self._resumed[acting] += 1
            step = acting.traits[GROUP], self._resumed[acting]
            self._draws.lend(hash(step) % 2**32)

    def closed(self, process: Any, visit: OpenPassage | None) -> None:
        self._draws.take_back()
        super().closed(process, visit)  # type: ignore[misc]

    def _find_generators(self, visit: OpenPassage) -> None:
        """One that is missed makes entities differ, so the replay is only measured."""
        objects = visit.tracker.reach(self.log.searches).objects
        new = [each for each in objects if id(each) not in self._searched]
        if new and len(self._resumed) < FEWEST:
            self._searched.update(map(id, new))
            found = [each for _, each in generators_in(Dependencies(new, quick=True))]
            for generator in PYTHON_GLOBAL, NUMPY_GLOBAL, *found:
                self._draws.meet(generator)


class _CallsWithDraws(_WithDraws, CallWatcher):
    pass


class _StoresWithDraws(_WithDraws, StoreWatcher):
    pass
