"""Finding queues behind observations that hold only entries and exits.

Given a number of servers, each entity's service began when it came or when a server
fell free, so its length follows from the data: its effective process time (Jacobs and
others, 2003). Several such queues are tried, with a share of the delay before them,
and lines of stations too. The one that best replays the observations is kept.
"""

from __future__ import annotations

import bisect
import collections
import dataclasses
import heapq
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.substitution.recording.itinerary import DELAY, Passage, Shape
from desim.substitution.runs import RecordedRun
from surrogate.standin.replay.itineraries.from_network import plain_table, visits_shape
from surrogate.standin.replay.plan import allocate
from surrogate.standin.replay.run import replay

TRIED = 8_000  # passages replayed for each candidate
GOOD = 0.02  # a misfit that no other candidate need beat
_DELAY: Shape = ((DELAY, ""),)


def with_queues(runs: Sequence[RecordedRun], seed: int) -> list[RecordedRun]:
    """The runs with an itinerary for each entity. Their clocks are dropped."""
    runs = [_with_crowds(run) for run in runs]
    trial = _first(runs, TRIED)
    stays = np.concatenate([np.diff(run.times(), axis=0)[0] for run in runs])
    misfit, plan, explained = next(
        (misfit, plan, explained)
        for misfit, plan, *queue in _single_queues(trial, float(np.nanmin(stays)), seed)
        if (explained := as_queue(runs, *queue))
    )
    if misfit > 2 * GOOD and misfit > 1.5 * misfit_of(trial, plan, seed, truth=plan):
        rival, stages, logs = _best_line(trial, float(np.nanmean(stays)), seed)
        if rival < 0.7 * misfit:
            return _as_line(stages, logs, seed)
    for passage in (passage for run in explained for passage in run.passages):
        passage.times = np.zeros(1)
    return explained


def _single_queues(
    runs: Sequence[RecordedRun], shortest: float, seed: int
) -> list[Any]:
    """Misfit, plan, servers and the delay before them, for each queue tried; best first."""
    found = []

    def score(servers: float, before: float = 0.0) -> float:
        if not (served := as_queue(runs, servers, before)):
            return math.inf
        plan = plan_of(served)
        misfit = misfit_of(runs, plan, seed) + GOOD / 2 * (servers < math.inf)
        found.append((misfit, plan, servers, before))
        return misfit

    score(math.inf)
    most = max(passage.crowd[""] for run in runs for passage in run.passages)
    counts = range(1, most + 1)
    fewest = 1 + bisect.bisect(counts, False, key=lambda c: bool(as_queue(runs, c)))
    servers, best, worse = fewest, math.inf, 0
    while servers <= most and worse < 2:
        misfit = score(servers)
        best, worse = (misfit, 0) if misfit < best else (best, worse + 1)
        servers += 1 + servers // 8
    for share in (0.7, 0.99) if shortest > 0.02 * found[0][1].unhindered else ():
        for servers in sorted({1, 2, 3, max(fewest // 2, 1)}):
            if score(servers, share * shortest) < math.inf:
                break
    return sorted(found, key=lambda each: each[0])


def as_queue(
    runs: Sequence[RecordedRun], servers: float, before: float = 0.0
) -> list[RecordedRun]:
    """The runs as a first-come queue after a delay; none if too many overtook for that."""
    served = [_served(run, servers, before) for run in runs]
    if None in served:
        return []
    classes = collections.defaultdict(list)
    for passage in (passage for run in served if run for passage in run.passages):
        kind = tuple(v for v in passage.traits.values() if not isinstance(v, float))
        classes[kind].append(passage)
    for passages in classes.values():
        _complete(passages, -1 if servers == math.inf else -2)
    return served  # type: ignore[return-value]


def _with_crowds(run: RecordedRun) -> RecordedRun:
    entered, left = run.times()
    gone = np.searchsorted(np.sort(left), entered, "right")
    crowds = np.maximum(np.arange(len(entered)) - gone, 0).tolist()
    pairs = zip(run.passages, crowds, strict=True)
    passages = [dataclasses.replace(p, crowd={"": crowd}) for p, crowd in pairs]
    return dataclasses.replace(run, passages=passages)


def _first(runs: Sequence[RecordedRun], count: int) -> list[RecordedRun]:
    """Runs that hold about ``count`` passages, spread over those given."""
    total = sum(len(run.passages) for run in runs)
    chosen = runs[:: max(min(total // count, len(runs) // 6), 1)]
    share = count / sum(len(run.passages) for run in chosen)
    return [
        dataclasses.replace(
            r, passages=r.passages[: math.ceil(len(r.passages) * share)]
        )
        for r in chosen
    ]


def _served(run: RecordedRun, servers: float, before: float) -> RecordedRun | None:
    shape = _DELAY * (before > 0) + visits_shape(["servers"])
    free: list[float] = []
    passages, early = [], 0
    for each in run.passages:
        ready = each.entered + before
        start = max(ready, heapq.heappop(free)) if len(free) >= servers else ready
        left = each.left if each.whole else math.inf
        heapq.heappush(free, max(left, start))
        early += start > left + 1e-9 * abs(left)
        # A censored service is marked by its sign, and ``_complete`` draws the rest.
        work = max(left - start, 0.0) if each.whole else -max(run.end - start, 1e-300)
        amounts = [before] * (before > 0) + [0.0, work, 0.0]
        if servers == math.inf:
            shape, amounts = _DELAY, [work]
        passages.append(
            dataclasses.replace(each, shape=shape, amounts=np.array(amounts))
        )
    if early > 0.02 * len(passages):
        return None
    return dataclasses.replace(run, passages=passages, servers={"servers": servers})


def _complete(passages: list[Passage], at: int) -> None:
    """Give each censored service a longer one's length, the longest first."""
    rng = np.random.default_rng(0)
    known = sorted(p.amounts[at] for p in passages if p.whole)
    censored = [passage for passage in passages if not passage.whole]
    for each in sorted(censored, key=lambda passage: passage.amounts[at]):
        least = -each.amounts[at]
        if least <= 1e-300:  # it never began, so nothing is known of it
            each.shape, each.amounts = (), np.zeros(0)
            continue
        longer = int(np.searchsorted(known, least))
        pick = known[rng.integers(longer, len(known))] if longer < len(known) else least
        each.amounts[at] = pick
        known.insert(int(np.searchsorted(known, pick)), pick)


def plan_of(runs: Sequence[RecordedRun]) -> Any:
    """A plan that resamples the services that ``as_queue`` found."""
    passages = [p for run in runs for p in run.passages if p.shape]
    amounts = np.array([p.amounts for p in passages])
    table = plain_table(["servers"], [(0, passages[0].shape, amounts)])
    return allocate(table, [runs[0].servers["servers"]], {})


def misfit_of(
    runs: Sequence[RecordedRun], plan: Any, seed: int, *, truth: Any = None
) -> float:
    """How far a replay is from the observations, as a relative error.

    With ``truth``, a replay of that plan stands for them, which shows the noise.
    """
    rng = np.random.default_rng(seed)
    real, made, busy = [], [], []
    repeats = min(max(TRIED // sum(len(run.passages) for run in runs), 1), 8)
    for run in [*runs] * repeats:
        entered, left = run.times()
        replayed = replay(plan, entered, run.end, rng)
        if truth is not None:
            left = replay(truth, entered, run.end, rng)
        real.append(_features(entered, left, run.end))
        made.append(_features(entered, replayed, run.end))
        # Arrivals within the last few stays say which entities met a busy spell.
        window = 3 * real[-1][0].mean()
        busy.append(np.arange(len(entered)) - entered.searchsorted(entered - window))
        busy[-1] = busy[-1] / max(window, 1e-300)
    order = np.argsort(np.concatenate(busy), kind="stable")
    found = [_summary(np.hstack(table), order) for table in (real, made)]
    return float(np.sqrt(np.mean(np.log(found[1] / found[0]) ** 2)))


def _features(entered: Array, left: Array, end: float) -> Array:
    """The stays, their changes from one entity to the next, and the exits' gaps."""
    exits = np.fmin(left, end)
    gaps = np.diff(np.sort(exits), prepend=exits.min())
    stays = exits - entered
    return np.array([stays, np.abs(np.diff(stays, prepend=stays[0])), np.sqrt(gaps)])


def _summary(table: Array, order: NDArray[np.int64]) -> Array:
    stays = table[0]
    thirds = [part.mean() for part in np.array_split(stays[order], 3)]
    found = [*thirds, *np.quantile(stays, [0.1, 0.5, 0.9]), stays.mean()]
    found += [table[1].mean(), table[2].mean() ** 4]
    return np.array(found) + 1e-3 * np.array([stays.mean()] * 8 + [0]) + 1e-300


def _line(stages: int, logs: Array, size: int, seed: int) -> tuple[Shape, Array]:
    """A shape and amounts: gamma services at each stage, after a gamma delay."""
    from scipy.special import gammaincinv

    rng = np.random.default_rng(seed)
    service, spread, delay, delay_spread = np.exp(logs)
    grid = (np.arange(1000) + 0.5) / 1000

    def draws(mean: float, cv: float) -> Array:
        values = gammaincinv(min(max(cv, 0.03), 4.0) ** -2, grid)
        return np.resize(values * mean / values.mean(), size)[rng.permutation(size)]

    amounts = np.zeros((size, 1 + 3 * stages))
    amounts[:, 0] = draws(delay, delay_spread)
    for stage in range(stages):
        amounts[:, 2 + 3 * stage] = draws(service, spread)
    return _DELAY + visits_shape([f"stage {i + 1}" for i in range(stages)]), amounts


def _best_line(
    runs: Sequence[RecordedRun], stay: float, seed: int
) -> tuple[float, int, Array]:
    from scipy.optimize import minimize

    rate = max(
        len(r.passages) / max(r.passages[-1].entered - r.start, stay) for r in runs
    )

    def objective(stages: int) -> Callable[[Array], float]:
        names = [f"stage {i + 1}" for i in range(stages)]

        def misfit(logs: Array) -> float:
            table = plain_table(names, [(0, *_line(stages, logs, 2000, seed))])
            return misfit_of(runs, allocate(table, [1] * stages, {}), seed)

        return misfit

    starts = [
        (objective(stages)(logs), stages, logs)
        for stages in (1, 2, 4, 8)
        for load in (0.4, 0.65, 0.85)
        for service in [min(load / rate, stay / stages)]
        for rest in [max(stay - stages * service / (1 - load) ** 0.7, 0.05 * stay)]
        for logs in [np.log([service, 0.75, rest, 0.5])]
    ]
    starts.sort(key=lambda start: start[0])
    best = []
    for stages in list(dict.fromkeys(start[1] for start in starts))[:2]:
        logs = next(start[2] for start in starts if start[1] == stages)
        simplex = [logs, *(logs + np.diag([0.1, 0.3, 0.5, 0.5]))]
        options = {"maxfev": 60, "initial_simplex": simplex}
        found = minimize(objective(stages), logs, method="Nelder-Mead", options=options)
        best.append((float(found.fun), stages, found.x))
    return min(best, key=lambda each: each[0])


def _as_line(stages: int, logs: Array, seed: int) -> list[RecordedRun]:
    """Runs with drawn itineraries, which are tied to no entity of the record."""
    shape, amounts = _line(stages, logs, 10_000, seed)
    passages = [Passage(shape, row, np.zeros(1), 0.0) for row in amounts]
    servers = {name: 1.0 for _, name in shape if name}
    return [RecordedRun(passages, 0.0, 0.0, servers)]
