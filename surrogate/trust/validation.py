"""A surrogate against fresh runs of the simulator, with a verdict."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from desim.core.errors import MissingValuesWarning, fraction, whole_number
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.intervals import t_quantile
from desim.core.estimation.statistics import Statistic, as_statistics
from desim.core.evaluator import Evaluator, Models, Statistics
from desim.core.io.files import PathLike
from desim.core.io.report import Report, Reported
from desim.core.model import as_models
from desim.core.samples import Samples
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from surrogate.encoding.domain import ExtrapolationWarning, OutOfRange
from surrogate.metamodels.predictor import (
    Predictor,
    answer,
    reported_statistics,
    require_unchanged,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
MIN_MODELS = 20
FALSE_ALARM = 0.01
MAX_SHAPE_GAP = 0.05  # between the generated and the real distribution functions


@dataclasses.dataclass(frozen=True)
class Check:
    """One statistic, predicted and simulated for the same models.

    Attributes:
        coverage: For each stated level, the share of intervals that agree with the
            runs, allowing for the runs' own noise.
        ranks: Where each real run falls among generated ones, from 0 to 1. They are
            uniform if the surrogate is right, and None if it cannot sample.
    """

    statistic: Statistic
    predicted: Estimate
    simulated: Estimate
    coverage: dict[float, float]
    ranks: Array | None

    @property
    def designs(self) -> int:
        """How many of the models have both answers."""
        return int((~np.isnan(self.predicted.value - self.simulated.value)).sum())

    @property
    def shape_gap(self) -> float:
        """The largest distance of the ranks' distribution function from uniform."""
        if self.ranks is None:
            return math.nan
        ordered = np.sort(self.ranks[~np.isnan(self.ranks)])
        uniform = (np.arange(len(ordered)) + 0.5) / len(ordered)
        return float(np.abs(ordered - uniform).max())

    def row(self) -> dict[str, Any]:
        """The figures, in the output's units."""
        errors = self.predicted.value - self.simulated.value
        real = self.simulated
        # An interval is stretched on one side for skew; the other shows the noise.
        shorter = np.minimum(real.high - real.value, real.value - real.low)
        noise = shorter / t_quantile(real.n, real.level)
        return {
            "statistic": str(self.statistic),
            "error": _over_known(np.mean, np.abs(errors)),
            "noise": math.sqrt(2 / math.pi) * _over_known(np.mean, noise),
            "bias": _over_known(np.mean, errors),
            "spread": _over_known(np.std, real.value),
            "half-width": _over_known(np.median, self.predicted.half_width),
            "coverage": self.coverage[self.predicted.level],
            "shape gap": self.shape_gap,
        }

    def faults(self, checks: int) -> list[str]:
        """What the runs prove to be wrong."""
        level, m = self.predicted.level, self.designs
        covered, faults = self.coverage[level], []
        if m and special.bdtr(round(covered * m), m, level) < FALSE_ALARM / checks:
            faults.append(
                f"its {level:.0%} intervals for the {self.statistic} hold for only "
                f"{covered:.0%} of the designs"
            )
        if self.ranks is not None:
            chance = math.sqrt(math.log(2 * checks / FALSE_ALARM) / 2 / self.ranks.size)
            if self.shape_gap > MAX_SHAPE_GAP + chance:
                faults.append(
                    f"its samples of {self.statistic.output} are unlike real runs"
                )
        return faults

    def why_inconclusive(self) -> list[str]:
        """Why these runs are too few to decide on."""
        row = self.row()
        if self.designs < MIN_MODELS <= len(self.predicted.value):
            return [f"only {self.designs} designs have a {self.statistic}"]
        if math.isinf(row["half-width"]):
            return [f"its intervals for the {self.statistic} are unbounded"]
        if not row["noise"] <= max(row["half-width"] / 2, 0.01 * row["spread"]):
            return [f"the runs are too noisy to test the {self.statistic}; raise n"]
        return []


@dataclasses.dataclass(frozen=True, repr=False)
class Validation(Reported):
    """What ``validate`` found. It prints as its report.

    Attributes:
        verdict: ``"trusted"``, ``"not trusted"`` or ``"inconclusive"``.
        report: Errors beside the noise, coverage, and the verdict in words.
        samples: The fresh runs, which ``calibrate`` can use.
    """

    verdict: str
    report: Report
    samples: Samples
    _checks: list[Check]

    @property
    def trusted(self) -> bool:
        """Whether the verdict is ``"trusted"``."""
        return self.verdict == "trusted"

    def plot(self, path: PathLike | None = None) -> Figure:
        """For each statistic: predicted against simulated, calibration, and a QQ plot."""
        from desim.plots.validation import validation_figure

        return validation_figure(self._checks, path)

    def save_page(self, path: PathLike, *, title: str = "Validation") -> None:
        """Write one HTML file with the verdict, the errors and their plots."""
        from desim.plots.result_pages import validation_page

        validation_page(self.verdict, self.report, self._checks, title).save(path)


def validate(
    net: Any,
    simulator: Evaluator,
    models: Models,
    statistic: Statistics | None = None,
    *,
    n: int = 100,
    seed: int | None = None,
    level: float = 0.95,
) -> Validation:
    """Test a surrogate on ``n`` fresh runs of each of some models it has not seen.

    By default it tests each output's mean, or a GMM's own statistics. "Trusted" means
    that its intervals and samples hold up on designs like these; whether they are
    narrow enough for a purpose is for the reader of the report to say.
    """
    if not isinstance(net, Predictor):
        raise TypeError(f"validate takes a fitted surrogate first, not {net!r:.60}")
    listed, _ = as_models(models)
    n, level = whole_number("n", n, least=2), fraction("level", level)
    reported = reported_statistics(net)
    statistics, _ = as_statistics(reported if statistic is None else statistic)
    seed = derive_seed(resolve_seed(seed), "validation")  # never the training runs
    levels = sorted({*LEVELS, level})
    require_unchanged(net, listed)
    answers = answer(net, listed, statistics)
    predicted = {at: [answers.estimate(s, at) for s in statistics] for at in levels}
    samples = simulator.sample(listed, n, seed=seed, common=False)
    simulated = {level: [each.of(samples, level=level) for each in statistics]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # the verdict says it
        warnings.simplefilter("ignore", MissingValuesWarning)  # said just above
        for at in set(levels) - {level}:
            simulated[at] = [each.of(samples, level=at) for each in statistics]
        ranks = _all_ranks(net, samples, statistics, seed)
    checks = []
    for k, each in enumerate(statistics):
        coverage = {at: _agreement(predicted[at][k], simulated[at][k]) for at in levels}
        pair = predicted[level][k], simulated[level][k]
        checks.append(Check(each, *pair, coverage, ranks[k]))
    verdict, notes = _verdict(checks, answers.out_of_range, len(listed))
    title = f"Validation on {len(listed)} designs with {n} fresh runs each"
    report = Report(title, [check.row() for check in checks], notes)
    return Validation(verdict, report, samples, checks)


def _agreement(predicted: Estimate, real: Estimate) -> float:
    gap = real.value - predicted.value
    above, below = predicted.high - predicted.value, predicted.value - predicted.low
    own = np.where(gap > 0, above, below)
    noise = np.where(gap > 0, real.value - real.low, real.high - real.value)
    allowed = np.hypot(own, np.nan_to_num(noise)) + 1e-9 * np.abs(real.value)
    return _over_known(np.mean, np.where(np.isnan(gap), np.nan, np.abs(gap) <= allowed))


def _all_ranks(
    net: Any, real: Samples, statistics: Sequence[Statistic], seed: int
) -> list[Array | None]:
    if "sample" not in net.capabilities:
        return [None] * len(statistics)
    generated = net.sample(real.models, 500, seed=seed, common=False, extrapolate=True)
    rng = np.random.default_rng(seed)
    return [_ranks(real, generated, each.output, rng) for each in statistics]


def _ranks(
    real: Samples, generated: Samples, output: str, rng: np.random.Generator
) -> Array | None:
    ranks = []
    for observed, drawn in zip(
        real.table(output), generated.table(output), strict=True
    ):
        if observed.ndim == 2:  # one value from each path, so that they are independent
            observed = np.array(
                [rng.choice(p) for p in map(_known, observed) if len(p)]
            )
        observed, drawn = _known(observed), np.sort(_known(drawn))
        if len(observed) and len(drawn) and np.ptp(drawn):
            below = np.searchsorted(drawn, observed, "left")
            ties = np.searchsorted(drawn, observed, "right") - below
            ranks.append(
                (below + rng.random(len(below)) * (ties + 1)) / (len(drawn) + 1)
            )
    return np.concatenate(ranks) if ranks else None


def _known(values: Array) -> Array:
    return values[~np.isnan(values)]


def _over_known(summary: Callable[[Array], Any], values: Array) -> float:
    known = _known(values)
    return float(summary(known)) if len(known) else math.nan


def _verdict(
    checks: Sequence[Check], out_of_range: OutOfRange, designs: int
) -> tuple[str, list[str]]:
    notes = [
        "Error is the mean distance from the runs, and noise is how much of it chance "
        "explains. Spread is the standard deviation between designs. Shape gap is the "
        "largest distance between the generated and real distribution functions."
    ]
    if outside := [*out_of_range.reasons.values()]:
        notes.append(
            f"{len(outside)} designs are outside the training range: {outside[0]}."
        )
    gaps = [gap for check in checks for gap in check.why_inconclusive()]
    if designs < MIN_MODELS:
        gaps.append(f"{designs} designs are too few; use at least {MIN_MODELS}")
    if faults := [fault for check in checks for fault in check.faults(len(checks))]:
        return "not trusted", [*notes, f"Not trusted: {'; '.join(faults)}."]
    if gaps:
        return "inconclusive", [*notes, f"Inconclusive: {'; '.join(gaps)}."]
    return "trusted", [
        *notes,
        "Trusted, to within its half-widths, on designs like these.",
    ]
