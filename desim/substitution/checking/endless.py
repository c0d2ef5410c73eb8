"""Stopping a run that would never end, because it awaits what a stand-in leaves out."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import simpy

from desim.tracing.patching import Patches

TIMES, SPARE = 10, 100_000  # the events allowed, from those in a run of the original


class EndlessRun(RuntimeError):
    """A run has taken far more events than the original's."""


@dataclasses.dataclass
class EventCount:
    """The events of all Environments so far, and how many are allowed."""

    most: float
    events: int = 0


@contextlib.contextmanager
def counting_events(usual: float = math.inf) -> Iterator[EventCount]:
    """Raise ``EndlessRun`` once a block has taken far more than the ``usual`` events."""
    patches, count = Patches(), EventCount(most := TIMES * usual + SPARE)

    def make(inner: Callable[[simpy.Environment], None]) -> Callable[..., None]:
        def step(env: simpy.Environment) -> None:
            count.events += 1
            if count.events > most and not patches.undone:
                raise EndlessRun(
                    f"it has not ended after {most:,.0f} events, where the original "
                    f"takes {usual:,.0f}"
                )
            inner(env)

        return step

    patches.wrap(simpy.Environment, "step", make)
    try:
        yield count
    finally:
        patches.undo()
