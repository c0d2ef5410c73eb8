"""Fresh runs of a substituted model beside the original, compared output by output."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from desim.core.estimation.intervals import t_quantile
from desim.substitution.checks import doings, listed
from desim.substitution.part import Part

Outputs = Callable[[int], dict[str, Any]]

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

    def is_wrong(self, tolerance: float) -> bool:
        """Whether the relative error is surely above a tolerance."""
        return self.exceeds(tolerance) and self.is_significant(CERTAIN)

    def equivalent_runs(self) -> float:
        """How many runs of the original would have as large a mean square error."""
        error = self.size**2 + self.noise**2
        return self.spread**2 / error if error and self.spread else math.inf


class PairedRuns:
    """The same replications of two models. Each is run when it is first needed.

    ``original`` and ``substituted`` give the outputs of the pilot run with some number.
    """

    def __init__(self, original: Outputs, substituted: Outputs) -> None:
        self.original, self.substituted = original, functools.cache(substituted)

    def names(self) -> list[str]:
        """The outputs of the original's first runs."""
        runs = (self.original(number) for number in range(FEWEST_RUNS))
        return [*dict.fromkeys(name for run in runs for name in run)]

    def is_missing(self, name: str) -> bool:
        """Whether the original always gives an output, and the substituted model never."""
        return all(
            name in self.original(number) and name not in self.substituted(number)
            for number in range(FEWEST_RUNS)
        )

    def is_stuck(self, name: str) -> bool:
        """Whether an output never moves with a stand-in, though it should."""
        first = self.substituted(0).get(name)
        real = [self.original(n).get(name) for n in range(FEWEST_RUNS)]
        later = (self.substituted(n).get(name) for n in range(1, STUCK_RUNS))
        return not any(_same(first, value, NEAR) for value in real) and all(
            _same(first, value) for value in later
        )

    def differences(
        self, names: Sequence[str], tolerance: float, recorded_runs: float | None
    ) -> dict[str, Difference]:
        """Compare some outputs until none is in doubt.

        ``recorded_runs`` is for a stand-in whose only error is the noise of so many
        runs of records. That noise is no fault, and few runs rule out a gross error.
        """
        fewest = MEASURED_RUNS if recorded_runs is None else FEWEST_RUNS
        for runs in range(fewest, MOST_RUNS + 1, 2):
            found = {
                name: difference
                for name in names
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
        sides: list[Outputs] = [self.original, self.substituted]
        table = np.array([[_mean(s(n).get(name)) for n in range(runs)] for s in sides])
        real, made = table[:, np.isfinite(table).all(axis=0)]
        if len(real) < 2:
            return None
        spread = made.std(ddof=1)
        variance = np.var(made - real, ddof=1) / len(real)
        variance += spread**2 / (recorded_runs or math.inf)
        return Difference(real.mean(), made.mean(), variance**0.5, spread, len(real))


@dataclasses.dataclass(frozen=True)
class Verdict:
    """How a swap fares in fresh runs, output by output.

    Attributes:
        lost: Those that need something that the stand-in leaves out.
        wrong: Those that are surely further off than the tolerance.
        differences: Those of all that were compared.
    """

    kept: list[str]
    lost: list[str]
    wrong: list[str]
    differences: dict[str, Difference]

    def refusal(
        self,
        names: Collection[str],
        part: Part,
        effects: Collection[str],
        tolerance: float,
    ) -> ValueError | None:
        """The error for those of some outputs that did not pass, if any."""
        lost, wrong = (
            [n for n in own if n in names] for own in (self.lost, self.wrong)
        )
        kept = [name for name in self.kept if name in names]
        others = f"; or keep the other outputs with outputs={kept}" if kept else ""
        if lost:
            return ValueError(
                f"{part} {doings(effects) or 'has a side effect'}, which a stand-in "
                f"cannot reproduce, so {listed(lost + wrong)} would be wrong. Measure "
                f"outside the part, return the value, or set it on the entity{others}"
            )
        if wrong:
            cause = f", which {doings(effects)}" if effects else ""
            return ValueError(
                f"the stand-in does not reproduce {part}{cause}: in fresh runs beside "
                f"the original, {self.errors(wrong)}. Record this model, for longer, and "
                f"fit again{others}; or accept such errors with a tolerance above "
                f"{tolerance:g}"
            )
        return None

    def errors(self, names: Sequence[str]) -> str:
        """How far off some outputs are, in words."""
        found = {name: self.differences[name] for name in names[:6]}
        return "; ".join(
            f"{name!r} is {each.substituted:.4g}, not {each.original:.4g}"
            for name, each in found.items()
        )


def _mean(value: Any) -> float:
    """A number itself, or the mean of a path."""
    return float(np.mean(value)) if value is not None and np.size(value) else math.nan


def _same(one: Any, other: Any, within: float = 1e-9) -> bool:
    if one is None or other is None or np.shape(one) != np.shape(other):
        return False
    return bool(np.allclose(one, other, rtol=within, atol=0, equal_nan=True))
