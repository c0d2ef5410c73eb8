"""Where a run's processor time goes, by the generator functions of its processes."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import gc
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import simpy
from simpy.resources.base import Get, Put
from simpy.resources.resource import Release, Request

from desim.core.errors import OWN_CODE
from desim.tracing.patching import Patches
from desim.tracing.recording.processes import is_internal, process_frames, waiting_for

Hook = Callable[..., Any]


@dataclasses.dataclass
class FunctionCost:
    """One function's totals, with those of all that it calls or waits for."""

    seconds: float = 0.0
    calls: int = 0
    returns: int = 0
    visits: int = 0  # requests for a server, and gets


class ProcessProfile:
    """Charges the time up to each yield to every function that is then under way.

    Attributes:
        functions: The cost of each, by its qualified name.
        seconds: All the time of the block, without that of measuring.
        simulated: The simulated time, summed over Environments.
    """

    def __init__(self) -> None:
        self.functions = collections.defaultdict[str, FunctionCost](FunctionCost)
        self.seconds = self.simulated = self._since = 0.0
        self._frames: dict[simpy.Process, list[FrameType]] = {}
        self._visits = 0

    @contextlib.contextmanager
    def measuring(self) -> Iterator[None]:
        """Profile the SimPy code of a block."""
        patches = Patches()
        patches.wrap(simpy.Environment, "run", self._run)
        patches.wrap(simpy.Process, "_resume", self._resume)
        for kind in (Put, Get):
            patches.wrap(kind, "__init__", self._visit)
        collects = gc.isenabled()
        gc.disable()  # a collection would be charged to whichever function met it
        self._since = time.thread_time()
        try:
            yield
        finally:
            self._lap()
            patches.undo()
            if collects:
                gc.enable()
            self._frames.clear()

    def _lap(self) -> float:
        """The time since the last lap."""
        now = time.thread_time()
        lap = now - self._since
        self.seconds, self._since = self.seconds + lap, now
        return lap

    def _run(self, inner: Hook) -> Hook:
        def run(env: simpy.Environment, *args: Any, **kwargs: Any) -> Any:
            start = env.now
            self._lap()  # setting up is no process's work
            try:
                return inner(env, *args, **kwargs)
            finally:
                self.simulated += env.now - start

        return run

    def _visit(self, inner: Hook) -> Hook:
        def __init__(event: Any, *args: Any, **kwargs: Any) -> None:
            is_visit = isinstance(event, Request | Get)
            self._visits += is_visit and not isinstance(event, Release)
            inner(event, *args, **kwargs)

        return __init__

    def _resume(self, inner: Hook) -> Hook:
        def _resume(process: simpy.Process, event: Any) -> None:
            self._visits = 0
            inner(process, event)
            self._charge(process, self._lap())
            self._since = time.thread_time()

        return _resume

    def _charge(self, process: simpy.Process, seconds: float) -> None:
        before, after = self._frames.pop(process, []), _own_frames(process)
        if after:
            self._frames[process] = after
        for frame in set(before) ^ set(after):
            cost = self.functions[_name(frame)]
            cost.calls += frame in after
            cost.returns += frame in before
        frames, waiting = list(after or before), [process]
        while waiting:
            callers = list(waiting_for(waiting.pop().callbacks, ()))[:1]
            frames += [
                frame for each in callers for frame in self._frames.get(each, ())
            ]
            waiting += callers
        for name in set(map(_name, frames)):
            self.functions[name].seconds += seconds
            self.functions[name].visits += self._visits


def _own_frames(process: simpy.Process) -> list[FrameType]:
    frames = (frame for frame in process_frames([process]) if not is_internal(frame))
    return [
        f for f in frames if not f.f_code.co_filename.startswith((*OWN_CODE, "<desim"))
    ]


def _name(frame: FrameType) -> str:
    return frame.f_code.co_qualname.replace("<locals>.", "")
