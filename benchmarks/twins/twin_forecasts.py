"""Forecasts from the current state, on public logs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, benchmark
from benchmarks.twins.twin import LOGS, SIM, logs, quietly
from desim.twin import discover
from desim.twin.discovery.arrivals import LoggedArrivals
from desim.twin.log.log import timeline_of

HOUR = pd.Timedelta(hours=1)
SECOND = 1 / 3600  # a twin's constants have five digits


@benchmark("Forecasts from the current state")
def forecasts(quick):
    """A twin is discovered from a log as it stood when 70% of its cases had arrived. At
    20 evenly spaced later moments, or up to 100 where few cases are under way, it
    forecasts from the log as it stood then, with 100 runs. The further logs, which
    are named by their files, have 3 moments, or up to 15. A log of the cases that ended
    in a period lacks the others at any moment, so it has no forecasts.

    Remaining times are those of the cases that the log called open. The peer is the
    history of the cases that had finished by then: what remained for those that were at
    the same step at the same age, or at that age and any step if those are under five.
    Completions are those within one mean cycle time. The score is the CRPS.
    """
    moments, n, wins, holds = *((2, 8) if quick else (20, 100)), {}, {}
    for name, log in logs(quick):
        if LoggedArrivals.of(timeline_of(log), 0).is_by_end:
            yield Figure(
                f"{name}: forecasts", "none: its cases were chosen by their ends"
            )
            continue
        scores, covered, counts = _scores(
            log, moments if name in LOGS else min(moments, 3), n
        )
        ours, peer = np.mean(scores, axis=0)
        wins[name] = ours < peer
        yield Figure(
            f"{name}: CRPS of {len(scores):,} remaining times",
            _hours(ours),
            beside=f"history: {_hours(peer)}",
        )
        covered, is_exact = np.transpose(covered)
        holds[name] = bool(0.85 <= np.mean(covered) <= 0.95)
        yield Figure(
            f"{name}: coverage of their 90% intervals",
            f"{np.mean(covered):.0%}",
            "85 to 95%",
            holds[name],
            f"intervals of no width: {is_exact.mean():.0%}"
            * bool(is_exact.mean() > 0.1),
        )
        informed, empty, held = np.mean(counts, axis=0)
        yield Figure(
            f"{name}: CRPS of the completions",
            f"{informed:.2f}; {held:.0%} of intervals hold",
            "below the empty system's",
            bool(informed < empty),
            f"from an empty system: {empty:.2f}",
        )
    won = [wins[name] for name in LOGS if name in wins]
    yield Figure(
        "Remaining times are better than history's",
        f"{sum(won)} of {len(won)}",
        "4 of the first 5",
        bool(np.mean(won) >= 0.8),
    )
    if further := [wins[name] for name in wins if name not in LOGS]:
        yield Figure(
            "The same on the further logs", f"{sum(further)} of {len(further)}"
        )
    held = [holds[name] for name in LOGS if name in holds]
    yield Figure(
        "Coverage is from 85 to 95%",
        f"{sum(held)} of {len(held)}",
        "all of the first 5",
        all(held),
    )


def _hours(hours):
    return f"{hours:.3g} h" if hours < 100 else f"{hours:,.0f} h"


def _scores(log, moments, n):
    """The CRPS of each remaining time, its coverage, and the CRPS of the completions."""
    cases, (earlier, later) = log.cases, log.split(0.7)
    twin, horizon = (
        quietly(discover, log.until(later.began)),
        earlier.cycle_times.mean(),
    )
    last = min(cases["start"].max(), log.ended - horizon * HOUR)
    under_way = horizon * len(cases) / ((log.ended - log.began) / HOUR)
    count = int(moments * np.clip(15 / under_way, 1, 5))
    times = later.began + (last - later.began) * (np.arange(count) + 0.5) / count
    ends, scores, covered, counts = cases["end"][~cases["open"]], [], [], []
    for seed, moment in enumerate(times):
        known = log.until(moment)
        state = quietly(twin.state_at, known)
        both = [
            twin.forecast(each, horizon=horizon, n=n, seed=seed, simulator=SIM)
            for each in (state, state.emptied())
        ]
        completed = ends.between(moment, moment + horizon * HOUR, "right").sum()
        crps = [_crps(each.samples["completed"], completed) for each in both]
        ahead = both[0].completed
        counts.append([*crps, ahead.low <= completed <= ahead.high])
        told, history = both[0].cases, _History(known)
        runs = (
            dict(zip(told.index, both[0].samples["remaining"].T, strict=True))
            if len(told)
            else {}
        )
        for case in known.cases.index[known.cases["open"]].intersection(ends.index):
            truth = max((ends[case] - moment) / HOUR, 0)
            ours = runs.get(case, np.zeros(2))
            scores.append(
                [_crps(each, truth) for each in (ours, history.remaining(case))]
            )
            low, high = told.loc[case, ["low", "high"]] if case in runs else (0, 0)
            covered.append(
                [low - SECOND <= truth <= high + SECOND, high - low < SECOND]
            )
    return scores, covered, counts


class _History:
    """The finished cases of a log, with the ages between which each was at each step."""

    def __init__(self, log):
        events, cases = log.events, log.cases
        age = (events["start"] - events["case"].map(cases["start"])) / HOUR
        until = age.groupby(events["case"]).shift(-1).fillna(np.inf)
        cycle = events["case"].map(log.cycle_times)
        done = cycle.notna()
        self.step = events["activity"][done].to_numpy(object)
        self.age, self.until, self.cycle = (
            x[done].to_numpy() for x in (age, until, cycle)
        )
        self.last = events.groupby("case")["activity"].last()
        self.ages = (log.ended - cases["start"]) / HOUR

    def remaining(self, case):
        age = self.ages[case]
        alive = (self.age <= age) & (age < self.until) & (self.cycle > age)
        alike = alive.copy()
        alike[alive] = self.step[alive] == self.last[case]
        rows = alike if alike.sum() >= 5 else alive
        return self.cycle[rows] - age if rows.sum() > 1 else np.zeros(2)


def _crps(runs, truth):
    runs, n = np.sort(runs), len(runs)
    spread = 2 * (2 * np.arange(n) - n + 1) @ runs / (n * (n - 1))
    return np.abs(runs - truth).mean() - spread / 2
