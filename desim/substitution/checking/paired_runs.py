"""Fresh runs of a substituted model beside the original, compared output by output."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from desim.substitution.checking.difference import Difference
from desim.substitution.checking.side_effects import doings, listed
from desim.substitution.part import Part

Outputs = Callable[[int], dict[str, Any]]

FEWEST_RUNS, MEASURED_RUNS = 4, 10
MORE_RUNS = 20  # to settle a doubt
RARE_RUNS = 60  # of the substituted model, in which a rare event should show
FEW_RECORDED = 3  # runs of records that say less of an error than fresh runs do
NEAR = 0.05  # a model without randomness may still break its ties another way
CERTAIN = 0.9999  # the confidence for a refusal: high, since a model has many outputs
LIKELY = 0.99
TAIL = 2.5  # mean absolute deviations, from the centre to a quantile of about 0.975

Summary = Callable[[Any], Any]

# A path can have the right mean and the wrong shape, as when a queue changes its order.
SHAPE: list[Summary] = [
    np.std,
    np.median,
    functools.partial(np.quantile, q=0.9),
    functools.partial(np.quantile, q=0.99),
]


@dataclasses.dataclass(frozen=True)
class OutputCheck:
    """How one output fared.

    Attributes:
        wrong: How its mean, or the number of its values, is surely further off than
            the tolerance, in words. Empty if neither is.
        runs: So many runs of the original would be as far off, in mean or in shape.
    """

    wrong: str
    runs: float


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
        later = (self.substituted(n).get(name) for n in range(1, MEASURED_RUNS))
        return not any(_same(first, value, NEAR) for value in real) and all(
            _same(first, value) for value in later
        )

    def compare(
        self,
        names: Sequence[str],
        tolerance: float,
        fewest: int,
        recorded: float,
        optional: Collection[str] = (),
    ) -> dict[str, OutputCheck]:
        """Compare some outputs in ``fewest`` runs, or in more while one is in doubt.

        ``recorded`` is finite for a stand-in whose only error should be the noise of so
        many runs of records. That noise is no fault, and few runs rule out a gross error.
        Of hundreds of ``optional`` outputs some are always in doubt, so those get no more
        than ``fewest`` runs.
        """
        is_trusted = FEW_RECORDED <= recorded < math.inf
        most = {name: fewest if name in optional else RARE_RUNS for name in names}
        first = FEWEST_RUNS if is_trusted else fewest
        for runs in range(first, max(first, MORE_RUNS) + 1, 2):
            means = {
                n: self._difference(n, runs, np.mean, most[n]).with_records(recorded)
                for n in names
                if runs < fewest or n not in optional
            }
            needed = (mean for name, mean in means.items() if name not in optional)
            is_refused = any(_is_wrong(mean, tolerance) for mean in needed)
            if is_refused or not any(
                _is_in_doubt(m, tolerance) for m in means.values()
            ):
                break
        found = {}
        for name in names:
            is_path = np.ndim(self.original(0).get(name, 0)) > 0
            summaries: list[Summary] = [np.mean, *SHAPE * is_path]
            measured = [self._difference(name, runs, s, most[name]) for s in summaries]
            mean = measured[0].with_records(recorded)
            if is_trusted and not _is_in_doubt(mean, tolerance):
                measured = [
                    each
                    for each in measured
                    if each.size > each.with_records(recorded).margin(LIKELY)
                ]
            worth = [each.equivalent_runs() for each in measured if each.runs > 1]
            if not is_path:
                worth.append(self._worth_of_spread(name, runs, is_trusted))
            wrong = ""
            if _is_wrong(mean, tolerance):
                wrong = f"{name!r} is {mean.substituted:.4g}, not {mean.original:.4g}"
            numbers = range(
                runs, max(runs, most[name]) + 1, 2 if name in optional else 4
            )
            level = LIKELY if name in optional else CERTAIN
            wrong = wrong or self._wrong_count(
                name, numbers, level, tolerance, recorded
            )
            found[name] = OutputCheck(wrong, min(worth, default=math.inf))
        return found

    def _worth_of_spread(self, name: str, runs: int, is_trusted: bool) -> float:
        """The runs that would be as far off in a tail, where the spread between runs is.

        Only the part of that error counts which is beyond its own noise.
        """
        sides = np.array(
            [
                [_summarised(side(n).get(name), np.mean) for n in range(runs)]
                for side in (self.original, self.substituted)
            ]
        )
        sides = sides[:, np.isfinite(sides).all(axis=0)]
        if sides.shape[1] < FEWEST_RUNS:
            return math.inf
        centres = np.median(sides, axis=1, keepdims=True)
        spread = Difference.between(*np.abs(sides - centres))
        chance = spread.margin(LIKELY) if is_trusted else spread.noise
        error, both = TAIL * (spread.size - chance), Difference.between(*sides)
        if error <= 0 or both.is_constant:
            return math.inf
        return (both.spread / error) ** 2

    def _wrong_count(
        self, name: str, numbers: range, level: float, tolerance: float, recorded: float
    ) -> str:
        """Means leave out the runs with no value, so compare how many values there are.

        It takes each of some ``numbers`` of runs in turn, until the matter is clear.
        """
        for number in numbers:
            real, made = (
                [_count(side(n).get(name)) for n in range(number)]
                for side in (self.original, self.substituted)
            )
            count = Difference.between(real, made).with_records(recorded)
            if count.size <= max(tolerance * max(count.original, 0.5), 2 * count.noise):
                break
            if count.size > count.margin(level if number == numbers[-1] else CERTAIN):
                return (
                    f"{name!r} has {count.substituted:.3g} values a run, not "
                    f"{count.original:.3g}"
                )
        return ""

    def _difference(
        self, name: str, runs: int, summary: Summary, most: int
    ) -> Difference:
        def values(side: Outputs, count: int) -> list[float]:
            found = (side(number).get(name) for number in range(count))
            return [_summarised(value, summary) for value in found]

        real = values(self.original, runs)
        found = Difference.between(real, values(self.substituted, runs))
        if summary is np.mean and found.is_constant and found.noise:
            # The original met a rare event. Does the stand-in ever?
            spread = np.nanstd(values(self.substituted, max(runs, most)), ddof=1)
            return dataclasses.replace(found, spread=float(spread))
        return found


def _is_wrong(mean: Difference, tolerance: float) -> bool:
    is_sure = mean.is_constant or mean.size > mean.margin(CERTAIN)
    return is_sure and mean.exceeds(tolerance)


def _is_in_doubt(mean: Difference, tolerance: float) -> bool:
    is_suspect = mean.exceeds(tolerance) and mean.size > 2 * mean.noise
    return is_suspect and not _is_wrong(mean, tolerance)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """How a swap fares in fresh runs, output by output.

    Attributes:
        lost: Those that need something that the stand-in leaves out.
        wrong: Those that are surely further off than the tolerance.
        errors: How far off each of those is, in words.
    """

    kept: list[str]
    lost: list[str]
    wrong: list[str]
    errors: dict[str, str]

    def refusal(
        self,
        names: Collection[str],
        part: Part,
        effects: Collection[str],
        tolerance: float,
        unfollowed: Collection[str] = (),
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
            errors = "; ".join(self.errors[name] for name in wrong[:6])
            cause = f", which {doings(effects)}" if effects else ""
            advice = "Record this model, for longer, and fit again"
            if unfollowed:
                advice = (
                    f"In it, {min(unfollowed)} depends on something that the stand-in "
                    "does not follow, such as a table, a file or the clock. Pass that to "
                    "the part as a number, or name it with features="
                )
            return ValueError(
                f"the stand-in does not reproduce {part}{cause}: in fresh runs beside "
                f"the original, {errors}. {advice}{others}; or accept such errors with "
                f"a tolerance above {tolerance:g}"
            )
        return None


@np.errstate(invalid="ignore")
def _summarised(value: Any, summary: Summary) -> float:
    if value is None or not np.size(value):
        return math.nan
    return float(summary(np.asarray(value, dtype=float)))


def _count(value: Any) -> int:
    return int(np.isfinite(np.asarray(value, dtype=float)).sum())


def _same(one: Any, other: Any, within: float = 1e-9) -> bool:
    if one is None or other is None or np.shape(one) != np.shape(other):
        return False
    return bool(np.allclose(one, other, rtol=within, atol=0, equal_nan=True))
