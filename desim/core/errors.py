"""The errors and warnings that all of desim shares."""

from __future__ import annotations

import difflib
import operator
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[2]
OWN_CODE = tuple(os.path.join(_ROOT, name, "") for name in ("desim", "surrogate"))

MAX_RUNS = 10**9  # 8 GB for each output


class Unsupported(TypeError):
    """An evaluator or a method was asked for something that it cannot do."""


class SimulationError(RuntimeError):
    """A replication raised. The model's own exception is the ``__cause__``."""


class UnknownName(KeyError, ValueError):
    """An output, parameter or node that does not exist."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put the sentence in quotes


class DesimWarning(UserWarning):
    """The base class of desim's warnings."""


class MissingValuesWarning(DesimWarning):
    """Some runs failed or gave NaN, so an estimate rests on the others."""


class IdenticalRunsWarning(DesimWarning):
    """All replications gave the same numbers: the model may reseed itself."""


class DependenceWarning(DesimWarning):
    """Values that must be independent are not, so intervals or queues are misjudged."""


class SkewWarning(DesimWarning):
    """The data's tail is too long for its size, so an interval is unbounded."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside desim, which is where the fix belongs."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(OWN_CODE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown_name(what: str, name: object, known: Iterable[object]) -> UnknownName:
    """Make the error for a name that does not exist, suggesting the nearest one.

    >>> print(unknown_name("output", "stya", ["stay", "served"]))
    unknown output 'stya'; did you mean 'stay'? Known: stay, served
    """
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"; did you mean {folded[near[0]]!r}?" if near else "."
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return UnknownName(f"unknown {what} {name!r}{hint} Known: {listed or 'none'}")


def whole_number(name: str, value: Any, *, least: int = 0) -> int:
    """Return ``value`` as an int, or say why it is not a count."""
    try:
        number = operator.index(value)
    except TypeError:
        if not (isinstance(value, float) and value.is_integer()):
            raise ValueError(f"{name} is {value!r}; pass a whole number") from None
        number = int(value)
    if number < least:
        raise ValueError(f"{name} is {number}; it must be at least {least}")
    return number


def check_size(models: int, n: int) -> None:
    """Refuse a number of runs whose results could not be held in memory."""
    if models * n > MAX_RUNS:
        each = f" for each of {models:,} models" if models > 1 else ""
        raise ValueError(
            f"n is {n:,}{each}, and one call makes at most {MAX_RUNS:,} runs, because "
            "it keeps them all in memory; lower n, or make several calls with start="
        )


def fraction(name: str, value: float) -> float:
    """Return ``value`` if it lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} is {value!r}; it must lie between 0 and 1, like 0.95")
    return float(value)
