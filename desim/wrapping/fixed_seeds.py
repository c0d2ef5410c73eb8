"""Refusing a function that varies by replication and also fixes a seed.

The fixed seed may build a layout that must stay, or feed a stream that must vary. A seed
is known to be fixed once one place in the code has set it in two replications.
"""

from __future__ import annotations

import functools
import gc
import pickle
import random
import sys
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from desim.core.errors import OWN_CODE
from desim.core.introspection.user_code import is_installed

Place = tuple[
    tuple[CodeType, int], ...
]  # the calls that led to a seed, innermost first

_MOST_PLACES = 10_000
_CACHED: type = type(functools.cache(len))
# In a dict, since a module variable that holds one of these is replaced during a run.
_SEEDERS: dict[str, Any] = {"python": random.seed, "numpy": np.random.seed}


class _Seen(NamedTuple):
    """The last seed that was set at a place, and whether its seeds have ever differed."""

    model: Any
    replication: int
    seed: Any
    varies: bool


_SEEN: dict[Place, _Seen] = {}


class SeedWatch:
    """The seeds that one call of a function sets. It is made by the function's caller.

    Attributes:
        mixes: Whether the replication's seed is to be mixed into them.
        varies: Whether the call is random without them.
    """

    def __init__(
        self, model: Any, replication: int, *, takes_seed: bool, told_to_mix: bool
    ) -> None:
        self._replication = replication
        self.mixes, self.varies = told_to_mix or not takes_seed, takes_seed
        self._model, self._told_to_mix = model, told_to_mix
        self._caller = sys._getframe(1).f_code
        self._seeds: dict[Place, Any] = {}
        self._generators: list[tuple[Place, np.random.Generator, bytes]] = []
        self._globals = list(_SEEDERS.values())  # that the call has not seeded

    def before_seeding(self, seeder: Any) -> None:
        """Note whether a global generator was drawn from, before its state is lost."""
        if seeder in self._globals:
            self._globals.remove(seeder)
            self.varies = self.varies or _has_drawn(seeder, self._replication)

    def place(self) -> Place | None:
        """Where a seed is being set; None if that happens once, and not in each call."""
        calls = []
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_code is not self._caller:
            if not frame.f_code.co_filename.startswith(OWN_CODE):
                calls.append((frame.f_code, frame.f_lineno))
            frame = frame.f_back
        return None if _runs_once(tuple(code for code, _ in calls)) else tuple(calls)

    def seeded(self, place: Place, seed: Any, made: Any) -> None:
        """Note a seed that is not plainly the replication's, and what it made."""
        if place not in self._seeds:
            self._seeds[place] = seed
            if type(made) is np.random.Generator:
                self._generators.append((place, made, pickle.dumps(made)))

    def check(self) -> None:
        """Raise ``ValueError`` if the call fixed a seed, and was random without it."""
        if self._told_to_mix or not self._seeds:
            return
        for seeder in list(self._globals):
            self.before_seeding(seeder)
        unused = {
            p for p, made, state in self._generators if pickle.dumps(made) == state
        }
        fixed = [p for p in self._seeds if self._repeats(p) and p not in unused]
        if fixed and self.varies:
            own = [call for call in fixed[0] if not is_installed(call[0].co_filename)]
            code, line = (own or fixed[0])[0]
            raise ValueError(
                f"line {line} of {code.co_filename} sets the same seed in every "
                "replication, while other random numbers vary. If it is meant to draw "
                "the same each time, as for a layout, pass keep_seeds=True to wrap. If "
                "its numbers should vary too, pass keep_seeds=False"
            )

    def _repeats(self, place: Place) -> bool:
        """Whether another replication set the same seed at this place."""
        seed, last, replication = (
            self._seeds[place],
            _SEEN.get(place),
            self._replication,
        )
        if last is None:
            if len(_SEEN) >= _MOST_PLACES:
                _SEEN.clear()
        elif last.varies or (last.seed == seed and last.replication == replication):
            return False
        elif last.seed == seed:
            return True
        varies = last is not None and last.model is self._model
        _SEEN[place] = _Seen(self._model, replication, seed, varies)
        return False


def _has_drawn(seeder: Any, seed: int) -> bool:
    """Whether a global generator has moved on from the state that ``seed`` gave it."""
    if seeder is _SEEDERS["python"]:
        return random.getstate() != random.Random(seed).getstate()
    fresh = np.random.mtrand.RandomState(seed)
    return pickle.dumps(np.random.get_state()) != pickle.dumps(fresh.get_state())


@functools.lru_cache(maxsize=1024)
def _runs_once(codes: tuple[CodeType, ...]) -> bool:
    """Whether any of this code is a module being imported, or a cached function."""
    if any(code.co_name == "<module>" for code in codes):
        return True
    functions = [f for f in gc.get_referrers(*codes) if type(f) is FunctionType]
    return any(type(each) is _CACHED for each in gc.get_referrers(*functions))
