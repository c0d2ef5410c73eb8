"""Running a script's joblib tasks in its own process, where a trace can see them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np

from desim.wrapping.outputs import numbers_in

Task = tuple[Callable[..., Any], Any, Any]


def in_turn(main: ModuleType, inner: Callable[..., Any]) -> Callable[..., Any]:
    """A ``Parallel.__call__`` that makes the tasks one by one, on copies of their arguments.

    A worker would also have its own copy of the script's variables. So tasks that change
    those are refused: here they would see each other's changes.
    """

    def call(parallel: Any, tasks: Iterable[Task]) -> Any:
        if parallel.n_jobs in (None, 1):
            return inner(parallel, tasks)
        tasks = list(tasks)
        before = _numbers(main)
        results = [f(*args, **kwargs) for f, args, kwargs in map(copy.deepcopy, tasks)]
        after = _numbers(main)
        for name in sorted(before.keys() | after.keys()):
            old, new = before.get(name, ()), after.get(name, ())
            if not np.array_equal(old, new, equal_nan=True):
                raise ValueError(
                    f"a joblib task changes {name!r} at the script's top level, so its "
                    "results depend on how tasks are shared among workers. Make that "
                    "variable inside the task, or set n_jobs=1"
                )
        return iter(results) if getattr(parallel, "return_generator", 0) else results

    return call


def _numbers(main: ModuleType) -> dict[str, Any]:
    variables = {name: v for name, v in vars(main).items() if name[0] != "_"}
    return numbers_in(variables, {"__main__"})
