"""Checking a twin against a real log, by simulating logs like it."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.core.errors import DesimWarning, fraction, whole_number
from desim.core.estimation.intervals import t_quantile
from desim.core.io.progress import progress
from desim.core.io.report import Report
from desim.core.streams import Streams, resolve_seed
from desim.core.types import Array
from desim.twin.discovery.routing import blocks_of
from desim.twin.discovery.walk import walk
from desim.twin.log.log import HOUR, Log, as_log, timeline_of
from desim.twin.log.timeline import groups
from desim.twin.routes import Routes
from desim.twin.simulation.outputs import outputs_of
from desim.twin.simulation.running import TwinSimulation

if TYPE_CHECKING:
    from desim.twin.model import Twin

MAX_CASES = 10_000
_CHECKED_EVENTS = 200_000
_CHECKED_RUNS = 16
_FEW_OPEN = 0.02
_BATCHES = 10


class MismatchWarning(DesimWarning):
    """A twin does not fit its log or a state, or the log is too unsteady for one."""


def _sized_like(twin: Twin, log: Log, replay: bool, most: int) -> tuple[Twin, Log]:
    """The log's first cases, and the twin set to run as many from the same moment."""
    if len(timeline_of(log).cases) > most:
        log = log.split(most / len(timeline_of(log).cases))[0]
    arrivals = timeline_of(log).arrivals
    changes: dict[str, Any] = {
        "cases": len(arrivals),
        "start": arrivals[0],
        "state": None,
    }
    if replay:
        changes |= {"arrivals": tuple(arrivals.tolist()), "demand": 1.0}
    return twin.replace(changes), log


def _comparable_log(twin: Twin, log: Log, seed: int, replication: int) -> Log:
    """A simulated log, cut off where the real one is if that has open cases."""
    line = timeline_of(log)
    other = twin.event_log(seed=seed, replication=replication)
    if line.open_cases.mean() <= _FEW_OPEN:
        return other
    watched = max(line.now - line.arrivals[-1], 0) * HOUR
    return other.until(other.cases["start"].max() + watched)


class SelfCheck(NamedTuple):
    """A twin's cycle times, against those of its own log.

    Attributes:
        errors: The twin's mean and 0.9 quantile over the log's, less 1.
        noise: The standard deviations of the errors of single runs.
        first_wait: The longest wait for a first activity, which no log shows.
        wander: The relative standard error of the log's mean, beyond that of a run's.
        shape: The Wasserstein distance between the log's cycle times and the twin's,
            beyond that of a run's, over their mean.
        outputs: Each run's outputs.
    """

    errors: Array
    noise: Array
    first_wait: float
    wander: float
    shape: float
    outputs: dict[str, Array]

    @property
    def distances(self) -> Array:
        """How far the log is from the twin beyond the noise, relative to the twin."""
        excess = np.sqrt((self.errors**2 - self.noise**2).clip(0))
        return np.nan_to_num(excess / (1 + self.errors).clip(0.01))

    @property
    def worst(self) -> float:
        """The size of the largest error. The mean's counts double."""
        return float(
            np.nan_to_num(np.abs(self.errors) * [2, 1]).max(initial=self.shape)
        )

    def is_off(self, tolerance: float) -> bool:
        """Whether any error is above a tolerance, beyond doubt."""
        sizes = np.append(np.abs(self.errors), self.shape)
        return bool((sizes > tolerance + 2 * self.noise[[0, 1, 0]]).any())


def self_check(twin: Twin, log: Log, *, replay: bool = True) -> SelfCheck:
    """Compare a twin's cycle times with a log's; with ``replay``, on its arrivals."""
    line = timeline_of(log)
    events = _CHECKED_EVENTS // (10 if twin.learned_waits else 1)  # SimPy is slower
    most = max(events * len(line.cases) // len(line.case), 2)
    twin, log = _sized_like(twin, log, replay, most)
    line, simulation = timeline_of(log), TwinSimulation(twin, {})
    # The log has no cycle time for a case that it cuts off, so neither have the runs.
    watched = (
        line.now - line.arrivals[-1] if line.open_cases.mean() > _FEW_OPEN else math.inf
    )
    runs, outputs, first_wait = [], [], 0.0
    for replication in range(_CHECKED_RUNS):
        run = simulation.run(Streams(0, replication))
        seen, cut = np.isfinite(run.began), run.arrived[-1] + watched
        first_wait = (run.began - run.arrived)[seen].max(initial=first_wait)
        runs.append((run.ended - run.began)[seen & (run.ended <= cut)])
        outputs.append(outputs_of(run))
    logged = log.cycle_times.to_numpy()
    real = _mean_and_tail(logged)
    errors = (
        np.array([*map(_mean_and_tail, runs)]) / np.where(real > 0, real, np.nan) - 1
    )
    variance = _variance_of_mean(logged) - np.mean([*map(_variance_of_mean, runs)])
    return SelfCheck(
        errors.mean(axis=0),
        errors.std(axis=0, ddof=1),
        float(first_wait),
        math.sqrt(max(variance, 0)),
        _excess_distance(logged, runs),
        {name: np.array([each[name] for each in outputs]) for name in outputs[0]},
    )


def _excess_distance(logged: Array, runs: list[Array]) -> float:
    """See ``SelfCheck.shape``."""
    if not (logged.any() and all(map(len, runs))):
        return 0.0
    shares = (np.arange(100) + 0.5) / 100
    quantiles = np.array([np.quantile(times, shares) for times in (logged, *runs)])
    distances = np.abs(quantiles - quantiles[1:].mean(axis=0)).mean(axis=1)
    return float(max(distances[0] - distances[1:].mean(), 0) / logged.mean())


def _variance_of_mean(times: Array) -> float:
    """The variance of a series' mean over its square, by batch means."""
    if len(times) < 2 * _BATCHES or not times.any():
        return 0.0
    means = [batch.mean() for batch in np.array_split(times, _BATCHES)]
    return float(np.var(means, ddof=1) / _BATCHES / times.mean() ** 2)


def _mean_and_tail(times: Array) -> Array:
    times = times if len(times) else np.array([np.nan])
    return np.array([times.mean(), np.quantile(times, 0.9)])


def validate(
    twin: Twin,
    log: Log,
    replaced: Collection[str],
    n: int,
    level: float,
    replay: bool,
    seed: int | None,
) -> Report:
    """See ``Twin.validate``. ``replaced`` are the activities that stand-ins do."""
    level, n = fraction("level", level), whole_number("n", n, least=5)
    twin, log = _sized_like(twin, as_log(log), replay, MAX_CASES)
    seed, runs, cycles = resolve_seed(seed), [], []
    with progress("Validating", n) as advance:
        for replication in range(n):
            other = _comparable_log(twin, log, seed, replication)
            runs.append(_figures(twin, other, replaced))
            cycles.append(np.sort(other.cycle_times))
            advance(1)
    figures = _figures(twin, log, replaced)
    if len(log.cycle_times) and all(map(len, cycles)):
        key = ("all", "cycle time, KS distance")
        figures[key] = _distance(np.sort(log.cycle_times), cycles)
        for at, run in enumerate(runs):
            run[key] = _distance(cycles[at], cycles[:at] + cycles[at + 1 :])
    rows = []
    for key, real in sorted(figures.items(), key=lambda item: item[0][0] != "all"):
        simulated = np.array([run.get(key, np.nan) for run in runs])
        rows.append(_row(key, real, simulated, level, len(figures)))
    wrong = [f"{row['station']} ({row['what']})" for row in rows if row["differs"]]
    notes = [f"Differs: {', '.join(wrong)}." if wrong else "No difference is detected."]
    if new := [a for a in timeline_of(log).activities if a not in twin.activities]:
        notes.append(f"Activities that the twin does not have: {', '.join(new)}.")
    notes.append(
        f"Low and high hold {level:.0%} of simulated logs of {twin.cases:,} cases, which "
        "start empty. A wait is all the time since the step before."
    )
    return Report("The twin against the log (times in hours)", rows, notes)


def _figures(
    twin: Twin, log: Log, replaced: Collection[str]
) -> dict[tuple[str, str], float]:
    line, cycle = timeline_of(log), log.cycle_times
    figures = {
        ("all", "cycle time, mean"): cycle.mean(),
        ("all", "cycle time, median"): cycle.median(),
        ("all", "cycle time, 0.9 quantile"): cycle.quantile(0.9),
        ("all", "time between arrivals"): np.ptp(line.arrivals) / len(line.cases),
    }
    wait = (line.start - walk(line, blocks_of(Routes.of(twin))).ready).clip(0)
    for code, rows in groups(line.activity):
        if (name := line.activities[code]) in twin.activities.keys() - set(replaced):
            figures[name, "visits a case"] = len(rows) / len(line.cases)
            for what, values in (("duration", line.end - line.start), ("wait", wait)):
                known = values[rows][np.isfinite(values[rows])]
                if len(known) >= 5:
                    figures[name, what] = known.mean()
    return {key: float(value) for key, value in figures.items() if np.isfinite(value)}


def _distance(values: Array, others: list[Any]) -> float:
    """The Kolmogorov-Smirnov distance of sorted values from the other runs'."""
    pooled = np.sort(np.concatenate(others))
    points = np.concatenate([values, pooled]) * (1 + 1e-4)  # past any rounding
    shares = [np.searchsorted(x, points, "right") / len(x) for x in (values, pooled)]
    return float(np.abs(shares[0] - shares[1]).max())


def _row(
    key: tuple[str, str], real: float, runs: Array, level: float, tests: int
) -> dict[str, Any]:
    """Set a figure in the prediction interval of the runs'.

    Cases within a log depend on each other, so whole logs are the unit. Such figures
    are skewed, so the interval is taken on a power scale near the logarithm.
    With Bonferroni's correction for all ``tests``, a true twin differs nowhere.
    """
    runs = runs[np.isfinite(runs)]
    row = {"station": key[0], "what": key[1], "log": real}
    if len(runs) < 3:
        unknown = dict.fromkeys(["twin", "low", "high", "error"], math.nan)
        return row | unknown | {"differs": False}
    mean, n, power = float(runs.mean()), len(runs), 0.2
    shift = max(mean, real, 1e-9) / 20
    scaled = (runs + shift) ** power
    spread = scaled.std(ddof=1) * math.sqrt(1 + 1 / n) + 1e-9
    half = t_quantile(n, level) * spread
    ends = (scaled.mean() + np.array([-half, half])).clip(0) ** (1 / power) - shift
    score = ((real + shift) ** power - scaled.mean()) / spread
    alpha = (1 - level) / tests
    if "KS" in key[1]:  # only a large distance is a difference
        error, significant = math.nan, score > t_quantile(n, 1 - 2 * alpha)
    else:
        error = mean / real - 1 if real > 1e-6 else math.nan
        significant = abs(score) > t_quantile(n, 1 - alpha)
    negligible = abs(error) < 0.02 or abs(real - mean) < 1e-3  # hours
    low, high = ends.clip(0).tolist()
    row |= {"twin": mean, "low": low, "high": high, "error": error}
    return row | {"differs": bool(significant and not negligible)}


def features(
    twin: Twin, log: Log, length: int, seed: int | None
) -> tuple[Array, Array]:
    """See ``Twin.features``."""
    length, log = whole_number("length", length, least=1), as_log(log)
    twin, log = _sized_like(twin, log, False, len(log))
    tables = []
    for each in (log, _comparable_log(twin, log, resolve_seed(seed), 0)):
        events, cycle = each.events, each.cycle_times
        hours = ((events["end"] - events["start"]) / HOUR).groupby(events["case"])
        table = np.column_stack([cycle, hours.agg(["sum", "size"]).loc[cycle.index]])
        if len(table) < length:
            raise ValueError(f"length is {length}, but {len(table)} cases are finished")
        tables.append(table[: len(table) - len(table) % length].reshape(-1, 3 * length))
    return tables[0], tables[1]
