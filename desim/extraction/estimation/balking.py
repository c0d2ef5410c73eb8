"""Finite rooms and balking: entities who leave, or go elsewhere, because of a queue."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize, special, stats

from desim.core.types import Array
from desim.extraction.estimation.rounding import rounded
from desim.extraction.estimation.states import EXIT, RouteState, shares_of
from desim.extraction.estimation.steps import Numbers, StepActivity, StepTable
from desim.models.queueing.editing.draft import names_in
from desim.tracing.itineraries import ENDED, REQUESTED, STATION, Itineraries

LEVEL = 1e-6  # of the test that leaving depends on the queue


def find_balking(
    states: Mapping[int, RouteState], table: StepTable, runs: Sequence[Itineraries]
) -> list[RouteState]:
    """Move the choices that a queue causes to that queue. Return the states that had any."""

    def before_balking(rows: Numbers, following: Numbers) -> dict[int, float] | None:
        """The shares of where entities want to go, if a queue turns some away."""
        times = table.began[rows] + table.duration[rows]
        for ahead in _by_station(states, following):
            leaves = ~np.isin(following, ahead)
            if not leaves.any():
                continue
            crowds = crowd_at(states[ahead[0]].activity, runs, table.run[rows], times)
            if (chances := _chances(crowds, leaves)) is None:
                continue
            anyway = float(chances[0]) if chances[0] > 0.02 else 0.0
            rule = _rule((chances[1:] - anyway).clip(0) / (1 - anyway))
            elsewhere = {}
            if (following[leaves] != EXIT).any():
                if chances[0] or not isinstance(rule, int):
                    continue  # a share that changes with the clock can look like that
                others = rows[leaves], following[leaves]
                elsewhere = before_balking(*others) or shares_of(others[1])
            for state in map(states.__getitem__, ahead):
                state.balking, state.otherwise = rule, elsewhere or state.otherwise
            onward = shares_of(following[~leaves])
            leaving = {EXIT: anyway} if anyway else {}
            return leaving | {k: share * (1 - anyway) for k, share in onward.items()}
        return None

    found = []
    for state in states.values():
        if shares := before_balking(state.rows, state.following):
            state.shares = shares
            found.append(state)
    return found


def _by_station(states: Mapping[int, RouteState], numbers: Numbers) -> list[list[int]]:
    """Those of some states that ask for one server, grouped by its station."""
    groups = collections.defaultdict(list)
    for number in np.unique(numbers[numbers != EXIT]).tolist():
        if len(asked := states[number].activity.asked) == 1:
            groups[asked].append(number)
    return list(groups.values())


def crowd_at(
    visit: StepActivity, runs: Sequence[Itineraries], numbers: Numbers, times: Array
) -> Numbers:
    """Just before each time in its run: 0 if a server was free, else 1 + the queue.

    Of a choice of stations, it is the least.
    """
    crowds = [_crowd(name, runs, numbers, times) for name in names_in(visit.asked[0])]
    return np.asarray(np.min(crowds, axis=0))


def _crowd(
    station: str, runs: Sequence[Itineraries], numbers: Numbers, times: Array
) -> Numbers:
    crowds = np.zeros(len(times), dtype=np.int64)
    edges = numbers.searchsorted(np.arange(len(runs) + 1))
    for run, low, high in zip(runs, edges, edges[1:], strict=False):
        for index, facts in enumerate(run.stations):
            if facts.name != station or low == high:
                continue
            visits, when = run.visits[run.visits[:, STATION] == index], times[low:high]
            slack = 1e-11 * run.end  # the times are sums, and so not exact
            came = np.sort(visits[:, REQUESTED]).searchsorted(when - slack)
            gone = np.sort(visits[:, ENDED]).searchsorted(when + slack)
            crowds[low:high] = np.clip(
                came - gone - facts.servers_at(when) + 1, 0, None
            )
    return crowds


def _chances(crowds: Numbers, leaves: np.ndarray) -> Array | None:
    """The chance of leaving at each crowd, which never falls; None if it is constant."""
    counts, left = np.bincount(crowds), np.bincount(crowds, leaves)
    seen = np.flatnonzero(counts)
    counts, left = counts[seen], left[seen]
    rising = optimize.isotonic_regression(left / counts, weights=counts)

    def likelihood(chance: Array | float) -> float:
        stayed = special.xlog1py(counts - left, -np.minimum(chance, 1))
        return float((special.xlogy(left, chance) + stayed).sum())

    gain = 2 * (likelihood(rising.x) - likelihood(leaves.mean()))
    if not gain > stats.chi2.isf(LEVEL, max(len(rising.weights) - 1, 1)):
        return None
    sizes = np.repeat(rising.weights, np.diff(rising.blocks))
    errors = np.sqrt(rising.x * (1 - rising.x).clip(0) / sizes)
    chances = list(map(rounded, rising.x, errors))
    return np.interp(np.arange(seen[-1] + 1), seen, chances)


def _rule(chances: Array) -> int | list[float]:
    """A queue length that nobody joins, or else the chances by queue length."""
    if chances[-1] > 0.999 and np.minimum(chances, 1 - chances).max() < 0.001:
        return int((chances < 0.5).sum())
    last = np.flatnonzero(chances == chances[-1])[0]
    return [round(chance, 4) for chance in chances[: last + 1].tolist()]
