"""Which variables matter: Sobol's indices."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np

from desim.analysis.designs import MAX_DESIGNS, coded_box, sobol_points
from desim.analysis.sequential import extended, first_runs
from desim.core.errors import fraction, whole_number
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.input_uncertainty import variance_inflation
from desim.core.estimation.intervals import normal_quantile
from desim.core.estimation.statistics import Statistic, as_statistic, bounds_of
from desim.core.evaluator import Evaluator
from desim.core.io.report import Report, Tabulated
from desim.core.limits import checked_size
from desim.core.samples import Samples
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.space import Space

RESAMPLES = 200


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Tabulated):
    """Each variable's share in the variance of a statistic over a space.

    Attributes:
        names: The variables.
        first: The share that each explains alone.
        total: Its share with all its interactions. Near 0, it can be fixed.
    """

    statistic: Statistic
    names: list[str]
    first: Estimate
    total: Estimate

    @property
    def report(self) -> Report:
        """The indices and their intervals."""
        rows = [{"variable": name} for name in self.names]
        for kind, index in (("first", self.first), ("total", self.total)):
            for i, row in enumerate(rows):
                ends = {f"{kind}_low": index[i].low, f"{kind}_high": index[i].high}
                row |= {kind: index[i].value, **ends}
        return Report(f"Sobol indices of the {self.statistic}", rows)


def sobol_indices(
    space: Space,
    statistic: str | Statistic,
    evaluator: Evaluator,
    *,
    points: int = 256,
    n: int = 10,
    seed: int | None = None,
    level: float = 0.95,
) -> Sensitivity:
    """Split the variance of a statistic among the variables of a space.

    For d variables it evaluates ``points * (d + 2)`` models, with ``n`` runs each on
    common random numbers. The estimators are those of Saltelli and others (2010),
    Computer Physics Communications 181(2). The intervals come from resampling the
    points and the runs, and err on the wide side. On a surrogate they also allow for
    its error, so they are intervals for the indices of the model itself.

    >>> import desim
    >>> line = desim.wrap(lambda a, b: 3 * a + b + np.random.normal(), a=0, b=0)
    >>> space = desim.Space(line, a=desim.Real(0, 1), b=desim.Real(0, 1))
    >>> found = sobol_indices(space, "value", desim.Simulator(), points=64, n=1, seed=0)
    >>> found.total.value.round(1)
    array([0.9, 0.1])
    """
    box = coded_box(space, "a sensitivity analysis")
    statistic, seed = as_statistic(statistic), resolve_seed(seed)
    points = checked_size("points", points, least=8, most=MAX_DESIGNS)
    n = whole_number("n", n, least=1)
    tails = (1 + np.array([-1, 1]) * fraction("level", level)) / 2
    designs, which = np.unique(_designs(box, points, seed), axis=0, return_inverse=True)
    which = which.reshape(-1, points)
    models = [box.model(design) for design in designs]
    if samples := first_runs(evaluator, models, [statistic], seed, common=True):
        samples = extended(samples, evaluator, n)
        estimates = statistic.of(samples)
    else:
        estimates = evaluator.estimate(models, statistic, n=n, seed=seed, level=level)
    values = estimates.value
    if not np.isfinite(values).all():
        model = models[int(np.argmin(np.isfinite(values)))]
        raise ValueError(
            f"the {statistic} of {model!r} is not finite; narrow the space"
        )
    if values.min() == values.max():
        raise ValueError(f"the {statistic} is constant, so there is nothing to explain")
    rng = np.random.default_rng(derive_seed(seed, "resampling"))
    again = [
        _indices(each[which[:, rng.integers(points, size=points)]])
        for each in _resampled(values, samples, statistic, rng)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a resample may be constant
        low, high = np.nanquantile(again, tails, axis=0)
    if not samples:
        low, high = _with_surrogate_error(low, high, estimates[which[:2].ravel()])
    both = Estimate(_indices(values[which]), low, high, n if samples else 0, level)
    return Sensitivity(statistic, list(space.variables), both[0], both[1])


def _designs(space: CodedSpace, points: int, seed: int) -> Array:
    """Two sets of designs, A and B, then A with each variable in turn from B."""
    halves = np.hsplit(sobol_points(2 * space.width, points, seed), 2)
    a, b = map(space.from_unit, halves)
    sets = [a, b]
    for columns in space.columns.values():
        sets.append(a.copy())
        sets[-1][:, columns] = b[:, columns]
    return np.vstack(sets)


@np.errstate(invalid="ignore", divide="ignore")
def _indices(values: Array) -> Array:
    """First-order and total indices, of shape (2, d), from values of (d + 2, points)."""
    values = values - values[:2].mean()
    a, b, mixed = values[0], values[1], values[2:]
    shares = [(b * (mixed - a)).mean(axis=1), ((mixed - a) ** 2).mean(axis=1) / 2]
    return np.array(shares) / values[:2].var()


def _with_surrogate_error(
    low: Array, high: Array, estimates: Estimate
) -> tuple[Array, Array]:
    """Widen indices to those of any function within a surrogate's error of its answers.

    An index is the squared sine of an angle, between the centred function and a space
    of functions that ignore the variable. An error turns the function by at most the
    arcsine of its root mean square over the function's. The surrogate's intervals at
    designs spread over the space give that root mean square.
    """
    errors = estimates.half_width / normal_quantile(estimates.level)
    relative = np.sqrt(np.mean(errors**2)) / estimates.value.std()
    turn = np.arcsin(relative) if relative < 1 else np.pi / 2
    angles = np.arcsin(np.sqrt(np.clip([low, high], 0, 1)))
    lower, upper = (
        np.sin(np.clip([angles[0] - turn, angles[1] + turn], 0, np.pi / 2)) ** 2
    )
    return np.minimum(low, lower), np.maximum(high, upper)


def _resampled(
    values: Array,
    samples: Samples | None,
    statistic: Statistic,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """The statistic as other replications, and other input data, might have given it."""
    if samples is None:
        yield from [values] * RESAMPLES
        return
    table, other = samples.table(statistic.output), values
    scale = np.sqrt(
        variance_inflation(samples.models, statistic.output, samples.counts)
    )
    for count in range(RESAMPLES):
        # A table of paths is large, so each of its resamples serves ten times.
        if table.ndim == 2 or count % 10 == 0:
            runs = rng.integers(table.shape[1], size=table.shape[1])
            other = bounds_of(statistic, table[:, runs])[0]
        yield values + scale * (other - values)
