"""NIM, the neural input model of Haas (2024)."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from desim.core.errors import whole_number
from desim.core.io.report import Report
from desim.core.sealed import create
from desim.inputs.distributions import Size
from surrogate.inputs.learned import LearnedInput, check_generator, shape_of
from surrogate.inputs.nim import fitting
from surrogate.inputs.nim.arrivals import CountedArrivals
from surrogate.inputs.nim.process import InputProcess, PathState
from surrogate.inputs.observations import (
    Bounds,
    as_array,
    column_names,
    in_order,
    numbers,
)
from surrogate.nn.recurrent import trend
from surrogate.nn.recurrent.scores import NormalScores
from surrogate.storage import Arrays, within

_BLOCK = 128
_EXTRAPOLATE = "extrapolate"  # among what is given
_MAX_OPEN_PATHS = 1024


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class NIM(LearnedInput):
    """A distribution or a stochastic process, learned from observations of it.

    It serves wherever a distribution does. The network is a variational autoencoder
    with an LSTM, and its decoder is a mixture; see Haas (2024) for the variants.

    Attributes:
        report: Statistics of the data beside those of generated data.

    >>> rng = np.random.default_rng(0)
    >>> nim = NIM.fit(rng.gamma(2, 3, (40, 10)), seed=0, epochs=2)
    >>> nim.sample(rng, (3, 200)).shape
    (3, 200)
    """

    _process: InputProcess
    report: Report
    _given: Arrays
    _names: dict[str, list[str] | None]  # of each kind of condition, if it had any

    @classmethod
    def fit(
        cls,
        data: Any,
        *,
        independent: bool = False,
        bounds: Bounds | Sequence[Bounds] | None = None,
        discrete: bool | Sequence[int | str] = False,
        differences: int = 0,
        arrivals: bool = False,
        period: float | Sequence[float] | None = None,
        stationary: bool | None = None,
        conditions: Any = None,
        local_conditions: Any = None,
        seed: int | None = None,
        epochs: int | None = None,
        device: str = "cpu",
    ) -> NIM:
        """Learn from observations, in the order in which they occurred.

        Args:
            data: One path of shape (steps,), or several of shape (paths, steps) or
                (paths, steps, columns). A DataFrame is one path with columns. A list
                may hold paths of unequal lengths.
            independent: The order means nothing, and ``data`` has shape (rows,) or
                (rows, columns). No autocorrelation can then be learned by accident.
            bounds: ``(low, high)`` with None for no limit, or one pair a column.
                Data that is never negative, or always whole, stays so unasked.
            discrete: True, or the columns, whose values are unordered classes. Text
                always is.
            differences: Learn changes (1) or changes of changes (2), for a process
                that drifts without limit.
            arrivals: The first column holds the gaps between arrivals. The network
                is then told the time, and cycles in the rate are searched for.
            period: The lengths of known cycles: in time with ``arrivals``, or else in
                steps. Every path must begin at the same point of them.
            stationary: Whether the process ignores the time since its start, cycles
                apart. By default, it does if there are fewer than 20 paths.
            conditions: Numbers that describe each path, or each independent row.
            local_conditions: Numbers that describe each step, laid out like ``data``.
            seed: Makes the fit repeatable.
            epochs: Passes over the data; by default, about 1,500 updates' worth.
            device: Where torch trains. Generation always runs on the processor.
        """
        process, report = fitting.fit(
            data,
            fitting.Assumptions(
                independent=independent,
                bounds=bounds,
                discrete=discrete,
                differences=whole_number("differences", differences),
                arrivals=arrivals,
                period=period,
                stationary=stationary,
            ),
            conditions=conditions,
            local_conditions=local_conditions,
            seed=seed,
            epochs=epochs,
            device=device,
        )
        names = {
            "conditions": column_names(conditions),
            "local_conditions": column_names(local_conditions),
        }
        return create(cls, _process=process, report=report, _given={}, _names=names)

    def given(
        self,
        conditions: Any = None,
        *,
        local_conditions: Any = None,
        history: Any = None,
        start: float | None = None,
        extrapolate: bool = False,
    ) -> NIM:
        """The same model in a given setting; what is not passed stays as it was.

        Args:
            conditions: The numbers that describe the path.
            local_conditions: A row for each step, those of ``history`` first.
            history: The path so far. Draws continue it, and so are forecasts.
            start: Where on the clock the path, or its history, begins.
            extrapolate: Whether to accept conditions outside the training range, and
                paths that go on past a trend in the data.
        """
        process, found = self._process, dict(self._given)
        for what, value, scale in (
            ("conditions", conditions, process.scale),
            ("local_conditions", local_conditions, process.local_scale),
        ):
            if value is None:
                continue
            if not len(scale):
                raise ValueError(f"this NIM was fitted without {what}")
            table = numbers(in_order(value, self._names[what], what), what)
            if what == "conditions" or table.ndim < 2:
                table = table.reshape((1, -1) if what == "conditions" else (-1, 1))
            if table.shape[1:] != (len(scale),):
                raise ValueError(
                    f"{what} has shape {np.shape(value)}, but this NIM was fitted "
                    f"with {len(scale)} of them"
                )
            scale.check_range(table, what, extrapolate=extrapolate)
            found[what] = scale.standardize(table)
        if process.independent and (history is not None or start is not None):
            raise ValueError("independent values have no history and no start")
        if history is not None:
            if set(column_names(history) or ()) >= set(process.columns.names):
                history = history.rename(columns=str)[process.columns.names]
            found["history"] = process.columns.encode(as_array(history))
        if start is not None:
            found["start"] = numbers(start, "start").reshape(1)
        if extrapolate:
            found[_EXTRAPOLATE] = np.ones(1)
        return self._with(_given=found)

    def sample(self, rng: Generator, size: Size = None) -> Any:
        """Draw a path of ``size`` steps, or paths for a ``size`` of (paths, steps).

        Several columns add a last axis. Without ``size``, calls with the same
        generator give the successive values of one path.
        """
        check_generator(rng)
        if size is None:
            return self._next(rng)
        shape = shape_of(size)
        process = self._process
        if self._table is not None:
            coded = self._table.value(rng.standard_normal((*shape, 1)))
        else:
            paths, steps = math.prod(shape[:-1]), shape[-1]
            if process.independent:
                paths, steps = paths * steps, 1
            self._check_length(steps)
            coded = self._start.branch(paths, rng).advance(steps, rng)
        return process.columns.decode(coded.reshape(*shape, len(process.columns.names)))

    def stream(self, rng: Generator) -> Iterator[Any]:
        """The values of one new path, for as long as any local conditions last."""
        check_generator(rng)
        if self._process.independent:
            while True:
                yield from self.sample(rng, _BLOCK).tolist()
        path, drawn = self._start.branch(1, rng), itertools.count(1)
        while steps := int(min(_BLOCK, path.steps_left)):
            rows = path.advance(steps, rng)[0]
            for row in self._process.columns.decode(rows).tolist():
                self._check_length(next(drawn))
                yield row

    def as_arrivals(self, interval: float = 1.0) -> CountedArrivals:
        """The arrival process of a model of counts, each for ``interval`` of time."""
        first = self._process.coding.columns[0]
        columns = self._process.columns
        counts = first.whole and first.values[0] >= 0 and not len(self._process.starts)
        if not counts or len(columns.names) > 1 or any(columns.labels):
            raise ValueError(
                "as_arrivals needs a model of one column of counts; a model of the "
                "gaps between arrivals is an arrival process as it is"
            )
        return CountedArrivals(self, interval)

    @property
    def mean(self) -> float:
        """The mean of a value, over paths as long as those of the data."""
        return self._moments[0]

    @property
    def sd(self) -> float:
        """The standard deviation of a value, likewise."""
        return self._moments[1]

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        if self._table is not None and not any(self._process.columns.labels):
            return self._table.moments()
        steps = int(min(self._process.longest, self._start.steps_left, 5000))
        pilot = self.sample(np.random.default_rng(0), (100_000 // steps, steps))
        if pilot.dtype == object or pilot[0, 0].size > 1:
            raise ValueError("only a model of one numeric column has a mean and an sd")
        return float(pilot.mean()), float(pilot.std())

    @functools.cached_property
    def _start(self) -> PathState:
        given = {k: v for k, v in self._given.items() if k != _EXTRAPOLATE}
        return self._process.begin(**given)

    def _check_length(self, steps: int) -> None:
        if steps > self._steps_in_range and self._ends_in_trend:
            raise ValueError(
                f"the data's paths end after {self._process.longest} steps, while their "
                "level is still moving, and a longer path would not move on. Fit with "
                "differences=1 for a drift or period= for a cycle; or, to hold the last "
                "level, draw from nim.given(extrapolate=True)"
            )

    @functools.cached_property
    def _steps_in_range(self) -> float:
        process, coding = self._process, self._process.coding
        goes_on = coding.frequencies or process.starts.size or len(process.local_scale)
        if (
            goes_on
            or process.hours
            or not coding.horizon
            or _EXTRAPOLATE in self._given
        ):
            return math.inf
        return trend.LEEWAY * process.longest - len(self._given.get("history", ()))

    @functools.cached_property
    def _ends_in_trend(self) -> bool:
        process, rng = self._process, np.random.default_rng(0)
        paths = process.begin(self._given.get("conditions")).branch(trend.PATHS, rng)
        return trend.ends_in_trend(paths.advance(process.longest, rng))

    @functools.cached_property
    def _table(self) -> NormalScores | None:
        process = self._process
        if not process.independent or len(process.columns.names) > 1:
            return None
        return process.marginal(self._start.sampler.conditions)

    @functools.cached_property
    def _open_paths(self) -> dict[Generator, Iterator[Any]]:
        return {}

    def _next(self, rng: Generator) -> Any:
        if self._process.independent:
            return self.sample(rng, 1).tolist()[0]
        # A Generator takes no weak reference, so the longest unused one is forgotten.
        paths = self._open_paths
        path = paths[rng] = paths.pop(rng) if rng in paths else self.stream(rng)
        if len(paths) > _MAX_OPEN_PATHS:
            paths.pop(next(iter(paths)), None)
        for value in itertools.islice(path, 1):
            return value
        raise ValueError("the path has used up its local_conditions; pass more of them")

    def __repr__(self) -> str:
        kind = "independent values" if self._process.independent else "paths"
        return f"<NIM of {kind}: {', '.join(self._process.columns.names)}>"

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = self._process.state()
        arrays |= {f"given.{name}": array for name, array in self._given.items()}
        more = {"report": self.report.to_dict(), "condition_names": self._names}
        return settings | more, arrays

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        process = InputProcess.restore(settings, arrays)
        report, given = Report(**settings["report"]), within(arrays, "given.")
        names = settings["condition_names"]
        return create(cls, _process=process, report=report, _given=given, _names=names)
