"""Finite rooms and balking: entities who leave because of the queue ahead."""

from __future__ import annotations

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
    """Move the exits that a queue causes to that queue. Return the states that had any."""
    found = []
    for state in states.values():
        ahead = [states[number] for number in state.shares if number != EXIT]
        places = {each.activity.asked for each in ahead}
        if EXIT not in state.shares or len(places) != 1 or len(min(places)) != 1:
            continue
        times = table.began[state.rows] + table.duration[state.rows]
        crowds = crowd_at(ahead[0].activity, runs, table.run[state.rows], times)
        leaves = state.following == EXIT
        chances = _chances(crowds, leaves)
        if chances is None:
            continue
        anyway = float(chances[0]) if chances[0] > 0.02 else 0.0
        onward = shares_of(state.following[~leaves])
        state.shares = {EXIT: anyway} if anyway else {}
        state.shares |= {k: share * (1 - anyway) for k, share in onward.items()}
        for each in ahead:
            each.balking = _rule((chances[1:] - anyway).clip(0) / (1 - anyway))
        found.append(state)
    return found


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
