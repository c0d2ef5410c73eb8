"""The variables that a script leaves: at its top level, and in the functions that ran it."""

from __future__ import annotations

import collections
import contextlib
import functools
import inspect
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import simpy

from desim.tracing.patching import Patches
from desim.wrapping.isolation.chart_guesses import ChartGuesses
from desim.wrapping.outputs import MAX_CALLS
from desim.wrapping.program import ScriptRun
from desim.wrapping.syntax.printed import PRINTED, PrintedNumbers


class ScriptVariables:
    """A program's variables, with those of the functions that ran it or reported on it.

    These are the functions that made or ran an Environment, or printed after one ran.

    A function's are those that it had when it returned, under the function's name.

    Attributes:
        printed: The numbers that were printed outside a run, once there was an Environment.
        guesses: The values that skipped charts made up.
    """

    def __init__(self, program: ScriptRun) -> None:
        self._program = program
        self._frames: dict[types.FrameType, None] = {}
        self._running = 0  # how many calls of an Environment's run are in progress
        self._has_environment = False
        self.printed, self.guesses = PrintedNumbers(), ChartGuesses()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Keep the frames of the functions that use an Environment in this block."""
        patches = Patches()
        for name in ("__init__", "run"):
            patches.wrap(simpy.Environment, name, self._noting_callers)
        self._program.builtins |= {"print": self._print, PRINTED: self._note_printed}
        try:
            with self.guesses.collecting():
                yield
        finally:
            patches.undo()

    def results(self) -> dict[str, Any]:
        """The variables that may hold results. A function's arguments seldom do."""
        found = self._top_level()
        for name, module in self._program.modules.items():
            found.setdefault(name, module)
        known = {id(value) for value in found.values() if not _is_number(value)}
        for name, frames in self._calls().items():
            calls = [_own_variables(frame, known) for frame in frames]
            if len(calls) > MAX_CALLS:
                found[name] = calls
            elif len(calls) > 1:
                found |= {f"{name}[{i}]": call for i, call in enumerate(calls)}
            else:
                found[name] = calls[0]
        return found

    def scope(self) -> dict[str, Any]:
        """What an expression can name: ``waits``, ``main.waits`` or ``day[1].waits``."""
        inner, functions = dict[str, Any](), dict[str, Any]()
        for name, frames in self._calls().items():
            calls = [types.SimpleNamespace(**frame.f_locals) for frame in frames]
            functions[name] = calls if len(calls) > 1 else calls[0]
            if len(calls) == 1:
                inner = vars(calls[0]) | inner
        return self._program.modules | inner | self._top_level() | functions

    def _top_level(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self._program.main).items() if k[0] != "_"}

    def _calls(self) -> dict[str, list[types.FrameType]]:
        """Each function's frames. A method does not hide a variable of its name."""
        calls = collections.defaultdict(list)
        taken = {name for name, v in self._top_level().items() if not callable(v)}
        for frame in self._frames:
            if frame.f_code.co_name not in taken:
                calls[frame.f_code.co_name].append(frame)
        return calls

    def _noting_callers(self, inner: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(inner)
        def method(*args: Any, **kwargs: Any) -> Any:
            stack, frame = [], sys._getframe().f_back
            while frame is not None:
                is_own = frame.f_builtins is self._program.builtins
                name = frame.f_code.co_name
                only_builds = name == inner.__name__ == "__init__"
                if is_own and name.isidentifier() and not only_builds:
                    stack.append(frame)
                frame = frame.f_back
            self._frames.update(dict.fromkeys(reversed(stack)))
            self._running += 1
            self.guesses.environments += 1
            try:
                return inner(*args, **kwargs)
            finally:
                self._running -= 1
                self._has_environment = True

        return method

    @property
    def _is_reporting(self) -> bool:
        return self._has_environment and not self._running

    def _note_printed(self, name: str, value: Any) -> Any:
        if self._is_reporting and not self.guesses.reach(sys._getframe(1)):
            self.printed.add(name, value)
        return value

    def _print(self, *values: Any, **options: Any) -> None:
        if self._is_reporting:
            frame = sys._getframe(1)
            is_process = frame.f_code.co_flags & inspect.CO_GENERATOR
            if frame.f_code.co_name.isidentifier() and not is_process:
                self._frames[frame] = None
        print(*values, **options)


def _own_variables(frame: types.FrameType, known: set[int]) -> dict[str, Any]:
    """A call's variables, without numbers passed in or objects that are in ``known``."""
    arguments = inspect.getargs(frame.f_code).args
    found = {
        name: value
        for name, value in frame.f_locals.items()
        if name[0] != "_"
        and not (name in arguments if _is_number(value) else id(value) in known)
    }
    known.update(id(value) for value in found.values() if not _is_number(value))
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)
