"""Finding a run's stations by name, cheaply enough for a run that must be fast."""

from __future__ import annotations

import collections
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import simpy
from simpy.events import EventPriority
from simpy.resources.base import BaseResource

from desim.core.errors import unknown_name
from desim.substitution.recording.itinerary import STATION
from desim.tracing.naming import Namer
from desim.tracing.outputs import own_outputs
from desim.tracing.patching import Patches

_BEFORE_ALL = EventPriority(-1)
MAX_LOOKS = 50  # a model may make a resource for each entity


class StationLookup:
    """Names the resources that are made while ``patches`` is in force.

    ``found(env, *resources)`` is called once an Environment has all those ``wanted``.
    Before that, ``named(env, resources)`` hears of all that it has, by name.
    """

    def __init__(
        self,
        patches: Patches,
        wanted: Iterable[str],
        found: Callable[..., None],
        named: Callable[..., None] | None = None,
    ) -> None:
        self.wanted, self.found, self.named = list(wanted), found, named
        self._namers: dict[Any, Namer] = {}
        self._settled: set[Any] = set()
        self._due: set[Any] = set()
        self._looks: dict[Any, int] = {}

        def make(inner: Callable[..., None]) -> Callable[..., None]:
            def __init__(resource: Any, env: Any, capacity: float) -> None:
                inner(resource, env, capacity)
                if not patches.undone:
                    self._made(resource, env)

            return __init__

        patches.wrap(BaseResource, "__init__", make)

    def names(self, env: simpy.Environment) -> dict[Any, str]:
        """The name of each resource of an Environment."""
        namer = self._namers.get(env)
        return dict(zip(namer.resources, namer.names(), strict=True)) if namer else {}

    def require(self) -> None:
        """Say which name was never found, if any."""
        known = [name for env in self._namers for name in self.names(env).values()]
        for name in self.wanted if not self._settled else ():
            if match_name(name, known) is None:
                raise unknown_name("station", name, dict.fromkeys(known))

    def _made(self, resource: Any, env: simpy.Environment) -> None:
        if env not in self._namers:
            self._namers[env] = Namer(env, _runner())
        self._namers[env].expect(resource, sys._getframe(2))
        if env not in self._due and self._looks.get(env, 0) < MAX_LOOKS:
            # It has no name until it is assigned, so look just before the next event.
            self._due.add(env)
            event = simpy.Event(env)
            event._ok, event._value = True, None
            event.callbacks.append(self._look)
            env.schedule(event, _BEFORE_ALL)

    def _look(self, event: simpy.Event) -> None:
        env = event.env
        self._due.remove(env)
        self._looks[env] = self._looks.get(env, 0) + 1
        self._namers[env].search(sys._getframe())
        is_due = self.wanted and env not in self._settled
        if is_due or self.named:
            named = {name: resource for resource, name in self.names(env).items()}
        if self.named:
            self.named(env, named)
        if is_due:
            matches = [match_name(name, named) for name in self.wanted]
            if None not in matches:
                self._settled.add(env)
                self.found(env, *(named[str(name)] for name in matches))


def number_stations(patches: Patches) -> None:
    """Number each Environment's resources, so that an argument can say which it is."""
    counts: dict[Any, Iterator[int]] = collections.defaultdict(itertools.count)

    def make(inner: Callable[..., None]) -> Callable[..., None]:
        def __init__(resource: Any, env: Any, capacity: float) -> None:
            inner(resource, env, capacity)
            vars(resource)[STATION] = f"station {next(counts[env])}"

        return __init__

    patches.wrap(BaseResource, "__init__", make)


def _runner() -> Any:
    """The frame that called the model. The variables above it are not the model's."""
    frame: Any = sys._getframe()
    while frame and frame.f_code is not own_outputs.__code__:
        frame = frame.f_back
    return frame


def match_name(name: str, known: Iterable[str]) -> str | None:
    """The name itself, or the only one that differs in how much of its path it has."""
    names = set(known)
    near = [n for n in names if n.endswith(f".{name}") or name.endswith(f".{n}")]
    return name if name in names else near[0] if len(near) == 1 else None
