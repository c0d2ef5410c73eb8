"""Keeping what a skipped chart has to make up out of a script's results.

A placeholder stays one through any arithmetic. But ``int``, ``len``, a comparison or a
loop needs a real value, and gets a guess.
"""

from __future__ import annotations

import ast
import contextlib
import contextvars
import linecache
import math
import re
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

import numpy as np

from desim.core.introspection.user_code import is_users
from desim.wrapping.syntax.dependence import dependents, statement_at

MANY = 256  # parts of a chart, or colours: enough not to cut a `zip` short


class ChartGuesses:
    """The guesses of one run.

    Attributes:
        environments: How many times the script has made or run an Environment.
    """

    def __init__(self) -> None:
        self.environments = 0
        self._names: set[str] = set()
        self._lines: set[tuple[str, int]] = set()

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Note the guesses that are made in this block."""
        token = _GUESSES.set(self)
        try:
            yield
        finally:
            _GUESSES.reset(token)

    def note(self, frame: FrameType) -> None:
        """The line that this frame runs has been given a guess."""
        if is_users(frame.f_globals):
            found = dependents(_source(frame), frame.f_lineno)
            self._names |= found.names
            self._lines |= {(frame.f_code.co_filename, line) for line in found.lines}
            own_lines = (line for _, _, line in frame.f_code.co_lines())
            is_inline = frame.f_code.co_name.startswith("<")  # as a lambda is
            if frame.f_back and (is_inline or not found.returns.isdisjoint(own_lines)):
                self.note(frame.f_back)

    def reach(self, frame: FrameType) -> bool:
        """Whether the line that this frame runs depends on one."""
        return (frame.f_code.co_filename, frame.f_lineno) in self._lines

    def masked(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """The outputs, with NaN for those that depend on one."""
        return {
            name: value
            if self._names.isdisjoint(re.split(r"[.\[]", name))
            else np.multiply(value, math.nan)
            for name, value in outputs.items()
        }


_GUESSES = contextvars.ContextVar[ChartGuesses | None]("guesses", default=None)


def guess(value: Any, frame: FrameType) -> Any:
    """Give a made-up value to the line that this frame runs."""
    if guesses := _GUESSES.get():
        guesses.note(frame)
    return value


def guessed_parts(part: Any, frame: FrameType) -> Iterator[Any]:
    """What to iterate over in place of a chart's parts: one in a loop of their own."""
    statement = statement_at(_source(frame), frame.f_lineno)
    if not isinstance(statement, ast.For):
        return iter(guess([part] * MANY, frame))
    if "zip(" in ast.unparse(statement.iter):
        return iter([part] * MANY)
    place = f"line {frame.f_lineno} of {frame.f_code.co_filename}"
    return _once(guess(part, frame), place)


def _once(part: Any, place: str) -> Iterator[Any]:
    guesses = _GUESSES.get() or ChartGuesses()
    before = guesses.environments
    yield part
    if guesses.environments > before:
        raise ValueError(
            f"{place} runs the model once for each part or colour of a chart, and charts "
            "are skipped. Loop over the scenarios, or over a zip of them with the colours"
        )


def _source(frame: FrameType) -> str:
    return "".join(linecache.getlines(frame.f_code.co_filename))
