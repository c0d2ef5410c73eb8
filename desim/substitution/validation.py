"""Fresh runs of a substituted model beside the original, compared output by output."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.intervals import t_quantile
from desim.core.model import Model
from desim.substitution.part import Part
from desim.substitution.pilot import pilot_outputs

FEWEST_RUNS, MEASURED_RUNS, MOST_RUNS = 4, 10, 20
STUCK_RUNS = 10
NEAR = 0.05  # a model without randomness may still break its ties another way
CERTAIN = 0.9999  # the confidence for a refusal: high, since a model has many outputs
LIKELY = 0.99
STRICT = 0.1  # the share of the tolerance for an output whose interval has no width


@dataclasses.dataclass(frozen=True)
class Difference:
    """One output's means in paired runs, and how far chance could set them apart.

    Attributes:
        noise: The standard error of the difference.
        spread: The standard deviation of one run of the substituted model.
    """

    original: float
    substituted: float
    noise: float
    spread: float
    runs: int

    @property
    def size(self) -> float:
        """How far apart the means are."""
        return abs(self.substituted - self.original)

    def exceeds(self, tolerance: float) -> bool:
        """Whether the relative error is above a tolerance, by chance or not."""
        if not self.size:
            return False
        tolerance *= 1 if self.spread > 1e-9 * abs(self.substituted) else STRICT
        return self.size / (abs(self.original) or self.size) > tolerance

    def is_significant(self, level: float) -> bool:
        """Whether a paired t-test tells the means apart."""
        return bool(self.size > t_quantile(self.runs, level) * self.noise)

    def equivalent_runs(self) -> float:
        """How many runs of the original would have as large a mean square error."""
        error = self.size**2 + self.noise**2
        return self.spread**2 / error if error and self.spread else math.inf


class PairedRuns:
    """The same replications of two models. Each is run when it is first needed."""

    def __init__(self, original: Model, substituted: Model, part: Part) -> None:
        self.part = part
        self._original = functools.cache(functools.partial(pilot_outputs, original))
        self._substituted = functools.cache(functools.partial(self._run, substituted))

    def stuck(self) -> dict[str, bool]:
        """For each output, whether it never moves with a stand-in, though it should.

        This catches the effects that an audit cannot see, as on a DataFrame.
        """
        first = self._substituted(0)
        missing = self._original(0).keys() - first.keys()

        def is_stuck(name: str) -> bool:
            later = (self._substituted(n).get(name) for n in range(1, STUCK_RUNS))
            real = (self._original(n).get(name) for n in range(FEWEST_RUNS))
            return all(_same(first[name], value) for value in later) and not any(
                _same(first[name], value, NEAR) for value in real
            )

        return {name: is_stuck(name) for name in first} | dict.fromkeys(missing, True)

    def differences(
        self, names: Sequence[str] | None, tolerance: float, recorded_runs: float | None
    ) -> dict[str, Difference]:
        """Compare some outputs, or all, until none is in doubt.

        ``recorded_runs`` is for a stand-in whose only error is the noise of so many
        runs of records. That noise is no fault, and few runs rule out a gross error.
        """
        fewest = MEASURED_RUNS if recorded_runs is None else FEWEST_RUNS
        for runs in range(fewest, MOST_RUNS + 1, 2):
            found = {
                name: difference
                for name in names or self._substituted(0)
                if (difference := self._difference(name, runs, recorded_runs))
            }
            if not any(
                each.exceeds(tolerance)
                and each.size > 2 * each.noise
                and not each.is_significant(CERTAIN)
                for each in found.values()
            ):
                break
        return found

    def _difference(
        self, name: str, runs: int, recorded_runs: float | None
    ) -> Difference | None:
        sides: list[Callable[[int], Any]] = [self._original, self._substituted]
        table = np.array([[_mean(s(n).get(name)) for n in range(runs)] for s in sides])
        real, made = table[:, np.isfinite(table).all(axis=0)]
        if len(real) < 2:
            return None
        spread = made.std(ddof=1)
        variance = np.var(made - real, ddof=1) / len(real)
        variance += spread**2 / (recorded_runs or math.inf)
        return Difference(real.mean(), made.mean(), variance**0.5, spread, len(real))

    def _run(self, substituted: Model, number: int) -> dict[str, Any]:
        try:
            return pilot_outputs(substituted, number)
        except Exception as error:
            raise ValueError(
                f"with {self.part} replaced, the model fails with {error!r}; it may "
                "rely on something else that the part does"
            ) from error


def refuse_errors(
    part: Part, differences: Mapping[str, Difference], tolerance: float
) -> None:
    """Raise if an output is surely further from the original's than the tolerance."""
    wrong = {
        name: each
        for name, each in differences.items()
        if each.exceeds(tolerance) and each.is_significant(CERTAIN)
    }
    if not wrong:
        return
    errors = [
        f"{name!r} is {each.substituted:.4g}, not {each.original:.4g}"
        for name, each in wrong.items()
    ]
    kept = [name for name in differences if name not in wrong]
    raise ValueError(
        f"the stand-in does not reproduce {part}: in fresh runs beside the original, "
        f"{'; '.join(errors[:6])}. Record this model, for longer, and fit again"
        + (f"; or keep the other outputs with outputs={kept}" if kept else "")
        + f"; or accept such errors with a tolerance above {tolerance:g}"
    )


def _mean(value: Any) -> float:
    """A number itself, or the mean of a path."""
    return float(np.mean(value)) if value is not None and np.size(value) else math.nan


def _same(one: Any, other: Any, within: float = 1e-9) -> bool:
    if other is None or np.shape(one) != np.shape(other):
        return False
    return bool(np.allclose(one, other, rtol=within, atol=0, equal_nan=True))
