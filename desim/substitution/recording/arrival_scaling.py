"""Running a model with more or fewer arrivals, without knowing its parameters."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from simpy.events import Process, Timeout
from simpy.resources.base import Get, Put
from simpy.resources.resource import Request
from simpy.resources.store import StorePut

from desim.tracing.patching import Patches

Hook = Callable[..., Any]

# Told of a put into a stand-in, which makes no StorePut to hook.
PUT_LISTENERS: list[Hook] = []


@contextlib.contextmanager
def faster_arrivals(load: float) -> Iterator[None]:
    """Divide the timeouts of every source by ``load``.

    A source is a process that is there from the start, keeps starting processes or
    putting items into stores, and never asks for anything.
    """
    if load == 1:
        yield
        return
    made: collections.Counter[Any] = collections.Counter()
    starts: dict[Any, float] = {}
    candidates: set[Any] = set()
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
        if isinstance(event, Process) and starts.setdefault(env, env.now) == env.now:
            candidates.add(event)

    def consume(event: Any, env: Any) -> None:
        if isinstance(event, Request | Get):
            candidates.discard(env.active_process)

    def timeout(inner: Hook) -> Hook:
        def __init__(event: Any, env: Any, delay: float, value: Any = None) -> None:
            nonlocal scaled
            if env.active_process in candidates and made[env.active_process] > 1:
                delay, scaled = delay / load, True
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


class NoSource(ValueError):
    """A model has no process that only makes arrivals."""
