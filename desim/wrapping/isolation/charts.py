"""Skipping a script's charts, by giving it a placeholder for each plotting library."""

from __future__ import annotations

import builtins
import contextlib
import math
import sys
import types
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.tracing.bytecode import unpacked_count
from desim.tracing.patching import Patches
from desim.wrapping.isolation.chart_guesses import guess, guessed_parts

_LIBRARIES = ("matplotlib.", "mpl_toolkits.", "seaborn.", "plotly.")
_GEOMETRY = (
    "matplotlib.path",
    "matplotlib.transforms",
)  # a model may compute with these
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "pow", "mod", "and", "or")


class Skipped:
    """Any part of a chart. Whatever is done to it gives itself; as a number it is NaN.

    >>> figure, (left, right) = Skipped().subplots(1, 2)
    >>> lines, labels = left.twinx().get_legend_handles_labels()
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __iter__(self) -> Iterator[Skipped]:
        caller = sys._getframe(1)
        count = unpacked_count(caller.f_code, caller.f_lasti)
        return iter([self] * count) if count else guessed_parts(self, caller)

    def subplots(self, nrows: int = 1, ncols: int = 1, **options: Any) -> Any:
        """A real array of axes, because a loop over it may run the scenarios."""
        axes = np.empty((nrows, ncols), dtype=object)
        axes.fill(self)
        return self, axes.squeeze()[()] if options.get("squeeze", True) else axes

    def hist(self, x: Any = None, bins: Any = None, *args: Any, **options: Any) -> Any:
        """Real counts and edges, because a script may compute with them."""
        known = {k: options[k] for k in ("range", "density", "weights") if k in options}
        with contextlib.suppress(TypeError, ValueError):
            if np.ndim(x) == 1 and not args and not options.get("cumulative"):
                values = np.asarray(x, dtype=float)
                if "range" not in known and len(values):
                    known["range"] = np.nanmin(values), np.nanmax(values)
                counts, edges = np.histogram(
                    values, 10 if bins is None else bins, **known
                )
                return counts.astype(float), edges, [self] * len(counts)
        return self

    def _itself(self, *args: Any, **kwargs: Any) -> Skipped:
        return self

    def _nothing(self, *args: Any) -> None:
        return None

    __call__ = __getitem__ = __enter__ = __neg__ = __abs__ = __round__ = _itself
    __setitem__ = __exit__ = _nothing

    def __lt__(self, other: Any) -> Any:
        return guess(False, sys._getframe(1))

    __le__ = __gt__ = __ge__ = __lt__

    def __bool__(self) -> bool:
        return True

    def __setattr__(self, name: str, value: Any) -> None:
        pass

    def __float__(self) -> float:
        return math.nan

    def __index__(self) -> Any:
        return guess(0, sys._getframe(1))

    def __len__(self) -> Any:
        return guess(1, sys._getframe(1))

    def __format__(self, spec: str) -> str:
        return ""

    def __mro_entries__(self, bases: Any) -> tuple[type, ...]:
        return (Skipped,)


for _name in _OPERATORS:
    setattr(Skipped, f"__{_name}__", Skipped._itself)
    setattr(Skipped, f"__r{_name}__", Skipped._itself)


def import_without_charts(
    patches: Patches,
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> Any:
    """``__import__`` for the user's code. Libraries still import the real ones."""
    is_chart = not level and f"{name}.".startswith(_LIBRARIES) and name not in _GEOMETRY
    if is_chart and "*" not in (fromlist or ()):
        return Skipped()
    module = builtins.__import__(name, globals, locals, fromlist or (), level)
    if name == "pandas" and not patches.undone:
        _skip_pandas_charts(sys.modules[name], patches)
    if is_chart or name == "pylab":
        return _without_drawing(module)
    return module


def _without_drawing(module: types.ModuleType) -> types.ModuleType:
    """A copy of a module in which what comes from a plotting library is skipped."""
    copy = types.ModuleType(module.__name__)
    for name, value in vars(module).items():
        home = f"{getattr(value, '__module__', '')}."
        setattr(copy, name, Skipped() if home.startswith(_LIBRARIES) else value)
    return copy


def _skip_pandas_charts(pandas: Any, patches: Patches) -> None:
    if not isinstance(pandas.Series.hist, Skipped):
        patches.wrap(pandas.DataFrame, "boxplot", lambda _: Skipped())
        for owner in (pandas.DataFrame, pandas.Series):
            patches.wrap(owner, "hist", lambda _: Skipped())
        patches.wrap(pandas.plotting.PlotAccessor, "__call__", lambda _: Skipped())
