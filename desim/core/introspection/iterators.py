"""Copying and pickling ``itertools.count`` and ``cycle``, which Python 3.14 does not.

Models use them to number entities and to take turns, and each run or worker needs its own.
"""

from __future__ import annotations

import ast
import copy
import copyreg
import gc
import itertools
import sys
from collections.abc import Iterator
from typing import Any


def register_iterators() -> None:
    """Teach ``copy`` and ``pickle`` both types, where Python warns or refuses."""
    if sys.version_info >= (3, 12):
        copyreg.pickle(itertools.count, reduce_count)
        copyreg.pickle(itertools.cycle, reduce_cycle)


def reduce_count(counter: Any) -> tuple[Any, ...]:
    """The call that makes a counter with the same numbers to come.

    >>> reduce_count(itertools.count(5, 0.5))[1]
    (5, 0.5)
    """
    arguments = repr(counter).removeprefix("count(").removesuffix(")")
    try:
        return itertools.count, ast.literal_eval(f"({arguments},)")
    except (SyntaxError, ValueError):
        raise TypeError(f"cannot copy {counter!r}") from None


def reduce_cycle(cycle: Any) -> tuple[Any, ...]:
    """The call that makes a cycle with the same items to come.

    >>> turns = itertools.cycle("abc")
    >>> next(turns), reduce_cycle(turns)[1], next(turns)
    ('a', (['b', 'c', 'a'],), 'b')
    """
    held = gc.get_referents(cycle)
    seen = next(each for each in held if type(each) is list)
    source = next((each for each in held if isinstance(each, Iterator)), None)
    if source is None:  # a whole round leaves the cycle where it was
        return itertools.cycle, (list(itertools.islice(cycle, len(seen))),)
    if not hasattr(source, "__length_hint__"):  # it may never end
        raise TypeError("cannot copy a cycle over a generator")
    return itertools.cycle, ([*copy.copy(source), *seen],)
