"""Running a model with more or fewer arrivals, without knowing its parameters."""

from __future__ import annotations

import collections
import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

from simpy.events import Event, Process, Timeout
from simpy.resources.base import Get, Put
from simpy.resources.resource import Request
from simpy.resources.store import StorePut

from desim.substitution.recording.spells import Spells
from desim.tracing.patching import Patches

Hook = Callable[..., Any]

# Told of a put into a stand-in, which makes no StorePut to hook.
PUT_LISTENERS: list[Hook] = []


@contextlib.contextmanager
def scaled_arrivals(
    load: float | Spells, spared: Collection[int] = ()
) -> Iterator[None]:
    """Divide the timeouts of every source by ``load``, or let spells change them.

    A source is a process that is there from the start, keeps starting processes or
    putting items into stores, and never asks for anything. Those that were the n-th to
    start, for n in ``spared``, are no sources.
    """
    if load == 1:
        yield
        return
    made: collections.Counter[Any] = collections.Counter()
    starts: dict[Any, float] = {}
    candidates: dict[Any, int] = {}  # with a number that is the same in every run
    numbers = itertools.count()
    scaled = False

    def before(owner: type, hook: Hook) -> None:
        def make(inner: Hook) -> Hook:
            def __init__(event: Any, first: Any, *args: Any, **kwargs: Any) -> None:
                hook(event, getattr(first, "_env", first))
                inner(event, first, *args, **kwargs)

            return __init__

        patches.wrap(owner, "__init__", make)

    def produce(event: Any, env: Any) -> None:
        if env.active_process in candidates:
            made[env.active_process] += 1
        lasting = (
            isinstance(event, Process) and starts.setdefault(env, env.now) == env.now
        )
        if lasting and (number := next(numbers)) not in spared:
            candidates[event] = number

    def consume(event: Any, env: Any) -> None:
        if isinstance(event, Request | Get):
            candidates.pop(env.active_process, None)

    def timeout(inner: Hook) -> Hook:
        def __init__(event: Any, env: Any, delay: float, value: Any = None) -> None:
            nonlocal scaled
            if env.active_process in candidates and made[env.active_process] > 1:
                scaled = True
                if isinstance(load, Spells):
                    source = candidates[env.active_process]
                    delay = load.gap(source, env.now, delay)
                    if load.closed and delay:
                        inner(limit := Timeout.__new__(Timeout), env, delay)
                        return _hold(event, value, limit, load.held)
                else:
                    delay /= load
            inner(event, env, delay, value)

        return __init__

    patches = Patches()
    PUT_LISTENERS.append(produce)
    try:
        before(Process, produce)
        before(StorePut, produce)
        before(Put, consume)  # Request inherits its __init__, which others hook too
        before(Get, consume)
        patches.wrap(Timeout, "__init__", timeout)
        yield
    finally:
        PUT_LISTENERS.remove(produce)
        patches.undo()
    if not scaled:
        raise NoSource(
            "the load cannot be varied, because no process does nothing but make "
            "arrivals; pass several models that differ in their load instead"
        )


def _hold(event: Any, value: Any, limit: Timeout, held: list[Hook]) -> None:
    """Make a timeout that ends with ``limit``, or when its entry in ``held`` is called."""

    def release(*_: Any) -> None:
        if release in held:
            held.remove(release)
            event.env.schedule(event)

    Event.__init__(event, limit.env)
    event._ok, event._value, event._delay = True, value, limit._delay
    limit.callbacks.append(release)
    held.append(release)


class NoSource(ValueError):
    """A model has no process that only makes arrivals."""
