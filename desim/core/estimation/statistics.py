"""What to estimate about an output, and constraints on it.

A statistic of a scalar output is taken across replications. On a path it pools the
observations of all replications, and its interval comes from how those differ. For a
model that was fitted to data, the interval includes the input uncertainty, and for runs
that a surrogate generated, that surrogate's error.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any, ClassVar, NoReturn

import numpy as np

from desim.core.errors import MissingValuesWarning, Unsupported, fraction, warn
from desim.core.estimation import intervals, path_intervals
from desim.core.estimation.arithmetic import Arithmetic
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.input_uncertainty import variance_inflation
from desim.core.estimation.intervals import Bounds, widened
from desim.core.samples import Samples, generated_rows, sound_paths
from desim.core.types import Array


@dataclasses.dataclass(frozen=True)
class IntervalOptions:
    """How to make the intervals of m models.

    Attributes:
        inflation: The factor on each one's variance for input uncertainty, (m,).
        skewed: Whether to stretch them towards a long tail.
    """

    level: float
    inflation: Array
    skewed: bool


@dataclasses.dataclass(frozen=True)
class Statistic(Arithmetic):
    """The base of ``Mean``, ``Variance``, ``Quantile`` and ``Probability``."""

    output: str
    _range: ClassVar[tuple[float, float]] = -math.inf, math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.output, str):
            raise TypeError(f"a statistic takes an output's name, not {self.output!r}")

    def of(self, samples: Samples, *, level: float = 0.95) -> Estimate:
        """Estimate this statistic from runs that are already made."""
        if samples.averaged > 1 and not isinstance(self, Mean):
            raise Unsupported(
                f"{self} needs single runs, but these samples are averages"
            )
        table = samples.table(self.output)
        if table.ndim == 3:
            usable = sound_paths(samples, self.output, allow_infinite=True)
        else:
            usable = ~np.isnan(table)
        n = usable.sum(axis=1)
        missing = samples.counts - n
        if missing.any():
            warn(
                f"{self.output!r} is NaN in {missing.sum()} of {samples.counts.sum()} "
                "runs; the estimate is for runs that give a number, which may not be typical",
                MissingValuesWarning,
            )
        if infinite := np.isinf(table).sum():
            warn(
                f"{self.output!r} has {infinite} infinite values", MissingValuesWarning
            )
        inflation = variance_inflation(
            samples.models, self.output, n * samples.averaged
        )
        generated = generated_rows(samples)
        for _, rows in generated:
            inflation[rows] = 1.0  # a surrogate's own error includes it
        how = IntervalOptions(fraction("level", level), inflation, skewed=True)
        value, low, high = _bounds(self, table, usable, how)
        for surrogate, rows in generated:
            own = surrogate.estimate(
                [samples.models[i] for i in rows], self, level=level
            )
            drawn = value[rows], low[rows], high[rows]
            low[rows], high[rows] = np.clip(_with_error(drawn, own), *self._range)
        least = [model._least_value(self.output) for model in samples.models]
        low, high = low.astype(float), high.astype(float)
        for at in np.flatnonzero(inflation > 1):  # the models that were fitted to data
            model = samples.models[at]
            if isinstance(self, Mean):
                own, runs = (value[at], low[at], high[at]), n[at] * samples.averaged
                low[at], high[at] = model._mean_interval(self.output, own, runs, level)
            if model._is_unbounded(self.output):
                is_share = isinstance(self, Probability)
                low[at], high[at] = (0, 1) if is_share else (low[at], np.inf)
        bounds = value, np.maximum(low, np.fmin(least, value)), high
        estimate = self._estimate(bounds, n * samples.averaged, level, missing)
        if isinstance(self, Probability):
            among = "runs" if table.ndim == 2 else f"the values in {self.output!r}"
            estimate = dataclasses.replace(estimate, among=among)
        return estimate[0] if samples.single else estimate

    def _estimate(self, bounds: Bounds, n: Any, level: float, missing: Any) -> Estimate:
        return estimate_of_runs(bounds, n, level, missing)

    def _across(self, values: Array, how: IntervalOptions) -> Bounds:
        raise NotImplementedError

    def _pooled(self, paths: Array, sizes: Array, how: IntervalOptions) -> Bounds:
        raise NotImplementedError

    def __le__(self, bound: float) -> Constraint:
        return Constraint(self, "<=", bound)

    def __ge__(self, bound: float) -> Constraint:
        return Constraint(self, ">=", bound)

    def __lt__(self, bound: float) -> NoReturn:
        raise TypeError("write a constraint with <= or >=, not < or >")

    __gt__ = __lt__


@dataclasses.dataclass(frozen=True)
class Mean(Statistic):
    """The mean of an output. A bare output name means the same."""

    def _across(self, values: Array, how: IntervalOptions) -> Bounds:
        bounds = intervals.mean_bounds(values, how.level, skewed=how.skewed)
        return widened(bounds, how.inflation)

    def _pooled(self, paths: Array, sizes: Array, how: IntervalOptions) -> Bounds:
        bounds = path_intervals.mean_bounds(paths, sizes, how.level, skewed=how.skewed)
        return widened(bounds, how.inflation)

    def __str__(self) -> str:
        return f"mean of {self.output}"


@dataclasses.dataclass(frozen=True)
class Variance(Statistic):
    """The variance of an output."""

    _range = 0.0, math.inf

    def _across(self, values: Array, how: IntervalOptions) -> Bounds:
        bounds = intervals.variance_bounds(values, how.level, skewed=how.skewed)
        return intervals.widened_in_logs(bounds, how.inflation)

    def _pooled(self, paths: Array, sizes: Array, how: IntervalOptions) -> Bounds:
        bounds = path_intervals.variance_bounds(
            paths, sizes, how.level, skewed=how.skewed
        )
        return intervals.widened_in_logs(bounds, how.inflation)

    def __str__(self) -> str:
        return f"variance of {self.output}"


@dataclasses.dataclass(frozen=True)
class Quantile(Statistic):
    """The ``q`` quantile of an output.

    If a run returns a day's mean stay, this is a quantile of daily means. For a
    quantile of patients' stays, return the stays themselves as a path.
    """

    q: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "q", fraction("q", self.q))

    def _estimate(self, bounds: Bounds, n: Any, level: float, missing: Any) -> Estimate:
        return Estimate(*bounds, n, level, missing)  # a rare run moves no quantile

    def _across(self, values: Array, how: IntervalOptions) -> Bounds:
        bounds = intervals.quantile_bounds(values, self.q, how.level)
        n = np.maximum((~np.isnan(values)).sum(axis=1), 1)
        half = intervals.normal_quantile(how.level) * np.sqrt(self.q * (1 - self.q) / n)
        return self._widened(bounds, values, half, how.inflation)

    def _pooled(self, paths: Array, sizes: Array, how: IntervalOptions) -> Bounds:
        bounds, halves = path_intervals.quantile_bounds(
            paths, sizes, self.q, how.level, skewed=how.skewed
        )
        return self._widened(bounds, paths, halves, how.inflation)

    def _widened(
        self, bounds: Bounds, table: Array, halves: Array, inflation: Array
    ) -> Bounds:
        """Widen an interval that spans the shares ``q - halves`` to ``q + halves``."""
        value, low, high = widened(bounds, inflation)
        # Among tied values an interval has no width to scale, so widen the shares too.
        for i in np.flatnonzero((inflation > 1) & np.isfinite(value + halves)):
            half = halves[i] * math.sqrt(inflation[i])
            shares = [
                max(self.q - half, self.q / 2),
                min(self.q + half, 0.5 + self.q / 2),
            ]
            lower, upper = np.nanquantile(table[i], shares, method="nearest")
            low[i], high[i] = min(low[i], lower), max(high[i], upper)
        return value, low, high

    def __str__(self) -> str:
        return f"{self.q:g} quantile of {self.output}"


@dataclasses.dataclass(frozen=True)
class Probability(Statistic):
    """The chance that an output is strictly ``below`` or ``above`` a value."""

    below: float | None = dataclasses.field(default=None, kw_only=True)
    above: float | None = dataclasses.field(default=None, kw_only=True)
    _range = 0.0, 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.below is None and self.above is None:
            raise ValueError(f"Probability({self.output!r}) needs below= or above=")
        for name in ("below", "above"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _number(name, getattr(self, name)))
        above, below = self.above, self.below
        if above is not None and below is not None and above >= below:
            raise ValueError(f"nothing is above {above:g} and below {below:g}")

    def _across(self, values: Array, how: IntervalOptions) -> Bounds:
        n = (~np.isnan(values)).sum(axis=1)
        hits = np.nansum(hits_of(self, values), axis=1)
        return intervals.proportion_bounds(hits, n, how.level, how.inflation)

    def _pooled(self, paths: Array, sizes: Array, how: IntervalOptions) -> Bounds:
        return path_intervals.proportion_bounds(
            hits_of(self, paths), sizes, how.level, how.inflation, skewed=how.skewed
        )

    def __str__(self) -> str:
        if self.below is None:
            return f"P({self.output} > {self.above:g})"
        lower = "" if self.above is None else f"{self.above:g} < "
        return f"P({lower}{self.output} < {self.below:g})"


@dataclasses.dataclass(frozen=True)
class Constraint:
    """A bound on a statistic, written ``statistic <= x`` or ``statistic >= x``.

    >>> print(Probability("stay", below=25) >= 0.9)
    P(stay < 25) >= 0.9
    """

    statistic: Statistic
    sense: str
    bound: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "bound", _number("a constraint's bound", self.bound))
        if isinstance(self.statistic, Probability) and not 0 <= self.bound <= 1:
            raise ValueError(f"{self}: a probability lies between 0 and 1")

    def slack(self, value: Any) -> Any:
        """How far ``value`` is on the allowed side; negative if it breaks the bound."""
        return self.bound - value if self.sense == "<=" else value - self.bound

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"the constraint {self} is neither true nor false; write a range as two "
            "constraints, [statistic >= a, statistic <= b]"
        )

    def __str__(self) -> str:
        return f"{self.statistic} {self.sense} {self.bound:g}"


def bounds_of(
    statistic: Statistic, table: Array, level: float = 0.95, usable: Any = True
) -> Bounds:
    """The value and both ends for each row of an (m, n) or (m, n, t) table.

    These measure the noise of the runs, with no allowance for skew or input
    uncertainty. The intervals to report are those of ``Statistic.of``.
    """
    how = IntervalOptions(level, np.ones(len(table)), skewed=False)
    return _bounds(statistic, table, usable, how)


def _bounds(
    statistic: Statistic, table: Array, usable: Any, how: IntervalOptions
) -> Bounds:
    if table.ndim == 2:
        return statistic._across(table, how)
    sizes = np.where(usable, (~np.isnan(table)).sum(axis=2), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        paths = np.where(np.isnan(sizes)[..., None], np.nan, table)
        return statistic._pooled(paths, sizes, how)


@np.errstate(invalid="ignore")
def _with_error(drawn: Bounds, own: Estimate) -> tuple[Array, Array]:
    """The ends for a statistic of generated runs, given the surrogate's own estimate.

    The noise of the draws and the surrogate's error add as variances. The draws need
    not centre on the estimate, so the interval also takes in the estimate's.
    """
    value, low, high = drawn
    below = np.hypot(value - low, np.nan_to_num(own.value - own.low, posinf=np.inf))
    above = np.hypot(high - value, np.nan_to_num(own.high - own.value, posinf=np.inf))
    return np.fmin(value - below, own.low), np.fmax(value + above, own.high)


def hits_of(event: Probability, values: Array) -> Array:
    """1 where the event happens, 0 where it does not, NaN where unknown."""
    below = True if event.below is None else values < event.below
    above = True if event.above is None else values > event.above
    return np.where(np.isnan(values), np.nan, below & above)


def as_statistic(statistic: Any) -> Statistic:
    """Read a bare output name as its mean."""
    if isinstance(statistic, str):
        return Mean(statistic)
    if not isinstance(statistic, Statistic):
        raise TypeError(
            f"expected an output's name, or a statistic like Mean, not {statistic!r}"
        )
    return statistic


def as_statistics(statistics: Any) -> tuple[list[Statistic], bool]:
    """Return the statistics as a list, and whether a single one was given."""
    if not isinstance(statistics, list | tuple):
        return [as_statistic(statistics)], True
    if not statistics:
        raise ValueError("the list of statistics is empty")
    return [as_statistic(each) for each in statistics], False


def statistic_to_dict(statistic: Statistic) -> dict[str, Any]:
    """A statistic as JSON data."""
    return {"type": type(statistic).__name__, **dataclasses.asdict(statistic)}


def statistic_from_dict(data: dict[str, Any]) -> Statistic:
    """The statistic that ``statistic_to_dict`` wrote."""
    types = {kind.__name__: kind for kind in (Mean, Variance, Quantile, Probability)}
    return types[data["type"]](**{k: v for k, v in data.items() if k != "type"})


def _number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"{name} is {value!r}; it must be a number")
    return float(value)
