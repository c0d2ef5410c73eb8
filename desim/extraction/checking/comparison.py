"""A network's outputs against the original's, with the noise of each difference."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from desim.core.errors import DesimWarning, SimulationError
from desim.core.estimation.intervals import moments
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.extraction.designs import TracedDesign, all_runs
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.building import Candidate
from desim.running.simulator import Simulator

TOLERANCE = 0.03
FALSE_ALARMS = 0.004  # the chance that a comparison refuses a network that is right
MINOR_WAIT, MINOR_COUNT = 0.1, 0.1  # shares of the stay and of the arrivals
MOST_SPREAD = 1.5  # the ratio of standard deviations from which they differ
MIN_RUNS = 2  # of a design, to judge it alone
NETWORK_VISITS = 1_000_000  # from which more runs of the network add little


@dataclasses.dataclass(frozen=True)
class Discrepancy:
    """One output at one design, or at all of them together if ``design`` is None.

    Attributes:
        share: The network's error, as a share of the value, or of a least size if the
            value is minor.
        error: The standard error of that share.
        sd: The standard deviation of the network's runs, in the same units.
        score: The difference in standard errors.
        spread: The original's standard deviation over the network's, if they differ.
        matters: Whether the value is more than minor, at any of the designs.
        is_exact: Whether neither varies from run to run.
    """

    output: str
    design: TracedDesign | None
    original: float
    network: float
    share: float
    error: float
    sd: float
    score: float
    spread: float
    matters: bool
    is_exact: bool


@dataclasses.dataclass(frozen=True)
class NetworkCheck:
    """All the differences, and the number of standard errors that is beyond chance."""

    differences: list[Discrepancy]
    critical: float

    @property
    def failures(self) -> list[Discrepancy]:
        """The differences that are beyond both chance and the tolerance."""
        return [each for each in self.differences if self._fails(each)]

    @property
    def worst(self) -> float:
        """The largest score of an output that is off by much, to rank networks by."""
        return max(
            min(each.score / self.critical, abs(each.share) / TOLERANCE)
            + self._fails(each)
            for each in self.differences
        )

    def runs_of_data(self, runs: int) -> dict[str, float]:
        """How many runs each output is as sure as, given what the check saw of its error.

        That is ``runs``, unless it is off beyond chance though within the tolerance.
        """
        excess = {"stay": 0.0}
        for each in self.differences:
            is_off = each.score > 3 and not each.is_exact
            seen = (each.share / max(each.sd, 1e-4)) ** 2 / 2 if is_off else 0.0
            seen += max(each.spread**2 - 1, 0) / runs
            excess[each.output] = max(excess.get(each.output, 0.0), seen)
        found = {name: float(f"{1 / (1 / runs + e):.3g}") for name, e in excess.items()}
        return {n: r for n, r in found.items() if n == "stay" or r < found["stay"]}

    def _fails(self, each: Discrepancy) -> bool:
        if each.is_exact:  # no interval would show the error
            return abs(each.share) > 1e-6
        if each.output in ("stay", "arrivals") and each.design is None:
            is_large = abs(each.spread - 1) * each.sd > TOLERANCE
            if is_large and not 1 / MOST_SPREAD < each.spread < MOST_SPREAD:
                return True
        return each.score > self.critical and abs(each.share) > TOLERANCE


def compare(
    candidate: Candidate,
    designs: Sequence[TracedDesign],
    fitted_to: float,
    seed: int,
    network_runs: int = 1_200,
) -> NetworkCheck:
    """Compare at each design, and at all together.

    ``fitted_to`` is the number of other runs that the inputs were estimated from. It is
    infinite for the same runs, whose noise the network shares.
    """
    visits = float(np.mean([len(run.visits) for run in all_runs(designs)]))
    each = min(network_runs, int(NETWORK_VISITS / max(visits, 1))) // len(designs)
    counts = [max(8 * len(design.runs), each, 40) for design in designs]
    models = [candidate.network(design.changes) for design in designs]
    seeds = [derive_seed(seed, "network", fitted_to, i) for i in range(len(models))]
    try:
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            samples = Simulator(workers=1).sample(models, counts, seed=seeds)
    except SimulationError as error:
        raise ExtractionError(
            f"the network fails to run ({error.__cause__})"
        ) from error
    differences: list[Discrepancy] = []
    for output in _compared(candidate):
        real = [
            np.array([r.outputs.get(output, np.nan) for r in d.runs]) for d in designs
        ]
        own = [np.array(samples.runs(output, i)) for i in range(len(designs))]
        floors = [_least_scale(output, design) for design in designs]
        differences += _differences(output, designs, real, own, floors, fitted_to)
    critical = -stats.norm.ppf(FALSE_ALARMS / 2 / max(len(differences), 1))
    return NetworkCheck(differences, float(critical))


def _compared(candidate: Candidate) -> Iterator[str]:
    """The outputs that mean the same in both, those nearest to a cause first."""
    yield "arrivals"
    for suffix in ("hold", "reneged", "served", "utilization", "wait"):
        for name, station in candidate.stations.items():
            if suffix == "utilization" and (
                station.has_level or candidate.horizon == math.inf
            ):
                continue
            if not station.preempts or suffix == "utilization":
                yield f"{name}.{suffix}"
            elif suffix == "wait":  # a trace counts each return as a new request
                yield f"{name}.queue"
    yield "stay"


def _least_scale(output: str, design: TracedDesign) -> float:
    """The size below which an output is too small for its own share to matter."""

    def mean(name: str) -> float:
        values = np.array([[run.outputs.get(name, np.nan) for run in design.runs]])
        return float(np.nan_to_num(moments(values)[1][0]))

    station, _, suffix = output.rpartition(".")
    if suffix == "wait":
        return MINOR_WAIT * max(mean("stay"), mean(f"{station}.hold"))
    if suffix in ("served", "reneged"):
        return MINOR_COUNT * mean("arrivals")
    return MINOR_COUNT if suffix in ("utilization", "queue") else 0.0


def _differences(
    output: str,
    designs: Sequence[TracedDesign],
    real: Sequence[Array],
    own: Sequence[Array],
    floors: Sequence[float],
    fitted_to: float,
) -> Iterator[Discrepancy]:
    parts = []
    for design, theirs, ours, floor in zip(designs, real, own, floors, strict=True):
        theirs, ours = theirs[np.isfinite(theirs)], ours[np.isfinite(ours)]
        if len(theirs) and len(ours) > 1:
            parts.append((theirs, ours, floor))
            if len(theirs) >= MIN_RUNS:
                yield _difference(output, design, parts[-1:], fitted_to)
    if sum(len(theirs) for theirs, _, _ in parts) >= MIN_RUNS:
        yield _difference(output, None, parts, fitted_to)


def _difference(
    output: str,
    design: TracedDesign | None,
    parts: Sequence[tuple[Array, Array, float]],
    fitted_to: float,
) -> Discrepancy:
    """Pool the runs of some designs, each in units of the network's own spread there."""
    weights = [len(theirs) for theirs, _, _ in parts]
    original, network, sd, floor = np.array(
        [
            (theirs.mean(), ours.mean(), ours.std(), least)
            for theirs, ours, least in parts
        ]
    ).T
    size = np.maximum(np.abs(original), np.abs(network))
    scale = np.maximum(size, floor).clip(1e-12)
    units = np.maximum(sd, TOLERANCE / 3 * scale)
    theirs, ours = (
        np.concatenate(
            [(p[k] - p[1].mean()) / u for p, u in zip(parts, units, strict=True)]
        )
        for k in (0, 1)
    )
    variance = max(theirs.var(ddof=1), ours.var(), 1e-18)
    error = math.sqrt(variance * (1 / len(theirs) + 1 / len(ours) + 1 / fitted_to))
    unit = float(np.average(units / scale, weights=weights))
    return Discrepancy(
        output,
        design,
        float(np.average(original, weights=weights)),
        float(np.average(network, weights=weights)),
        share=float(-theirs.mean() * unit),
        error=error * unit,
        sd=float(np.average(sd / scale, weights=weights)),
        score=float(abs(theirs.mean()) / error),
        spread=_spread(theirs, ours),
        matters=bool((size > floor).any()),
        is_exact=bool(variance < 1e-12),
    )


def _spread(theirs: Array, ours: Array) -> float:
    """The ratio of two standard deviations, or 1 if chance explains it."""
    if min(theirs.var(), ours.var()) < 1e-12:
        return math.sqrt((theirs.var() + 0.1) / (ours.var() + 0.1))
    kurtosis = max(np.mean((x - x.mean()) ** 4) / x.var() ** 2 for x in (theirs, ours))
    change = math.log(theirs.var(ddof=1) / ours.var())
    is_clear = abs(change) > 4.5 * math.sqrt(max(kurtosis - 1, 2) / (len(theirs) - 1))
    return math.exp(change / 2) if is_clear else 1.0
