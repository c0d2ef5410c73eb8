"""Forecasts from the current state, on public logs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, benchmark
from benchmarks.twins.twin import LOGS, SIM, logs, quietly
from desim.twin import discover
from desim.twin.discovery.arrivals import LoggedArrivals
from desim.twin.log.log import timeline_of
from desim.twin.uncertainty.follow_up import follow_up

HOUR = pd.Timedelta(hours=1)
SECOND = 1 / 3600  # a twin's constants have five digits


@benchmark("Forecasts from the current state")
def forecasts(quick):
    """A twin is discovered from a log as it stood when 70% of its cases had arrived. At
    20 evenly spaced later moments, or up to 100 where few cases are under way, it
    forecasts from the log as it stood then, with 100 runs. The further logs, which
    are named by their files, have 8 moments, or up to 40. A log of the cases that ended
    in a period lacks the others at any moment, so it has no forecasts.

    Remaining times are those of the cases that the log called open. The peer is the
    history of the cases that had finished by then: what remained for those that were at
    the same step at the same age, or at that age and any step if those are under five.
    Completions are those within one mean cycle time. The score is the CRPS. A mean cycle
    time is judged where all its cases finish within the log.

    Working hours and fixed times make some remaining times certain, and an interval then
    holds them always. So coverage is also given with ties broken at random: a time that
    equals that of several runs counts by the share of their ranks within the middle 90%.

    The standard error of a coverage of completions is that of a true 90%, over the
    horizons that do not overlap. The width is the mean of the intervals'.
    The back-test that widens them was not developed on `bpic2012`, `production`,
    `receipt`, `sepsis` or `teleclaims`.
    """
    moments, n = (2, 8) if quick else (20, 100)
    wins, holds, completions, cycles = {}, {}, [], []
    for name, log in logs(quick):
        if LoggedArrivals.of(timeline_of(log), 0).is_by_end:
            yield Figure(
                f"{name}: forecasts", "none: its cases were chosen by their ends"
            )
            continue
        if follow_up(timeline_of(log.until(log.split(0.7)[1].began))).unseen >= 1:
            yield Figure(f"{name}: forecasts", "refused: it is too short for its cases")
            continue
        scores, covered, counts, windows = _scores(
            log, moments if name in LOGS else min(moments, 8), n
        )
        ours, peer = np.mean(scores, axis=0)
        wins[name] = ours < peer
        yield Figure(
            f"{name}: CRPS of {len(scores):,} remaining times",
            _hours(ours),
            beside=f"history: {_hours(peer)}",
        )
        plain, untied, is_exact = np.mean(covered, axis=0)
        holds[name] = [bool(0.85 <= each <= 0.95) for each in (plain, untied)]
        yield Figure(
            f"{name}: coverage of their 90% intervals",
            f"{plain:.0%}",
            "85 to 95%",
            holds[name][0],
            f"with ties broken at random: {untied:.0%}"
            + f"; intervals of no width: {is_exact:.0%}" * bool(is_exact > 0.1),
        )
        informed, empty, held, width, completed = np.mean(counts, axis=0)[:-1]
        cycles += [row[-1] for row in counts if not np.isnan(row[-1])]
        yield Figure(
            f"{name}: CRPS of the completions",
            f"{informed:.2f}",
            "below the empty system's",
            bool(informed < empty),
            f"from an empty system: {empty:.2f}",
        )
        completions.append([held, error := np.sqrt(0.09 / windows)])
        yield Figure(
            f"{name}: coverage of their 90% intervals, at {len(counts)} moments",
            f"{held:.0%} ± {error:.0%}",
            "not under 90% by two standard errors",
            bool(held >= 0.9 - 2 * error),
            f"width: {width:.1f}, for a mean count of {completed:.1f}",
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
    held = np.array([holds[name] for name in LOGS if name in holds])
    for how, each in zip(("", ", with ties broken at random"), held.T, strict=True):
        yield Figure(
            f"Coverage is from 85 to 95%{how}",
            f"{each.sum()} of {len(each)}",
            "all of the first 5",
            bool(each.all()),
        )
    held, errors = np.transpose(completions)
    yield Figure(
        "Coverage of completions, mean of the logs",
        f"{held.mean():.0%} ± {np.linalg.norm(errors) / len(errors):.0%}",
        "90%",
        bool(held.mean() >= 0.9),
    )
    yield Figure(
        "Coverage of the mean cycle time, in all logs",
        f"{np.mean(cycles):.0%} of {len(cycles)} moments",
        "90%",
        bool(np.mean(cycles) >= 0.9),
    )


@benchmark("Twins of logs that were cut short")
def young_logs(quick):
    """Each log is taken as it stood when 10, 30, 50 and 70% of its cases had arrived.
    The truth is the mean cycle time that those cases went on to have, in the whole log.
    A twin's 95% interval for it is from 10 runs. An interval that is open above holds
    if its low end does. Logs of the cases that ended in a period are left out.
    """
    rows = []
    for _, log in logs(quick):
        if LoggedArrivals.of(timeline_of(log), 0).is_by_end:
            continue
        began = log.cases["start"]
        for moment in began.quantile([0.1, 0.3, 0.5, 0.7][: 1 if quick else None]):
            twin = quietly(discover, log.until(moment), learn_waits=False)
            found = SIM.estimate(twin, "cycle_time", n=10, seed=1)
            truth = ((log.cases["end"] - began) / HOUR)[began <= moment].mean()
            rows.append([truth, found.low, found.high] / np.float64(found.value))
    truth, low, high = np.transpose(rows)
    held = (low <= truth) & (truth <= high)
    yield Figure(
        "Intervals that hold",
        f"{held.sum()} of {len(held)}",
        "95%",
        bool(held.mean() >= 0.95),
    )
    for which, chosen in {
        "over 1.5 times the twin's value": truth > 1.5,
        "within 15% of the twin's value": np.abs(truth - 1) < 0.15,
    }.items():
        yield Figure(
            f"Those open above, where the truth is {which}",
            f"{np.isinf(high[chosen]).sum()} of {chosen.sum()}",
            beside=f"{held[chosen].sum()} hold",
        )
    yield Figure(
        "The median high end of the finite ones",
        f"{np.median(high[np.isfinite(high)]):.2f} times the value",
    )


def _hours(hours):
    return f"{hours:.3g} h" if hours < 100 else f"{hours:,.0f} h"


def _scores(log, moments, n):
    """Rows of figures for remaining times and for completions, and the separate horizons."""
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
        held = ahead.low <= completed <= ahead.high
        cycle = _holds_cycle_time(both[0], log, moment + horizon * HOUR)
        counts.append([*crps, held, ahead.high - ahead.low, completed, cycle])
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
            held = low - SECOND <= truth <= high + SECOND
            covered.append([held, held * _untied(ours, truth), high - low < SECOND])
    windows = min(count, 1 + (times[-1] - times[0]) / HOUR // horizon)
    return scores, covered, counts, windows


def _holds_cycle_time(forecast, log, until):
    """Whether the interval of the mean cycle time holds; NaN if a case never finishes."""
    come = log.cases["start"].between(forecast.state.time, until, "right")
    names = log.cases.index[come].append(forecast.cases.index)
    truth = log.cycle_times.reindex(names).mean(skipna=False)
    told = forecast.cycle_time
    return np.nan if np.isnan(truth + told.value) else told.low <= truth <= told.high


def _untied(runs, truth):
    """The chance that a value which ties with some runs ranks in their middle 90%."""
    ranks = np.mean(runs < truth - SECOND), np.mean(runs <= truth + SECOND)
    is_tied = np.ptp(ranks) * len(runs) > 1.5
    return np.ptp(np.clip(ranks, 0.05, 0.95)) / np.ptp(ranks) if is_tied else 1.0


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
