"""Test whether a process has changed since its twin was built."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

from desim.core.errors import fraction
from desim.core.io.report import Report
from desim.core.types import Array
from desim.twin.discovery.crowding import Pace
from desim.twin.discovery.delays import event_hours
from desim.twin.discovery.routing import blocks_of, move_counts
from desim.twin.discovery.stages import Detail
from desim.twin.discovery.walk import walk
from desim.twin.histories import Histories
from desim.twin.hours import arrival_rate
from desim.twin.log.log import Log, as_log, hours_at, timeline_of
from desim.twin.log.timeline import groups
from desim.twin.routes import Routes

if TYPE_CHECKING:
    from desim.twin.model import Twin

LEAST_EVENTS = 10
_NEGLIGIBLE = 0.03  # with enough events, any difference is significant


class Summary(NamedTuple):
    """Durations: their number and mean, and the mean and variance of their scores."""

    n: int
    mean: float
    score: float
    variance: float  # of the mean score
    offset: float  # a score is the logarithm of a duration plus this


@dataclasses.dataclass(frozen=True)
class Baseline:
    """What a log showed, as summaries that later logs are tested against."""

    times: Mapping[tuple[str, str], Summary]
    moves: Mapping[str, Mapping[str | None, float]]
    twin: Twin  # as discovered, whatever it has been changed to since
    origin: pd.Timestamp
    cases: int
    detail: Detail  # of the histories
    histories: Histories  # that twin's, or plain ones if it has none
    paces: Mapping[str, Pace]  # of the learned waits
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # those that ``discover`` gave


def measure(
    twin: Twin,
    log: Log,
    ready: Array,
    since: float = -math.inf,
    baseline: Baseline | None = None,
) -> dict[tuple[str, str], Summary]:
    """The times of each station, from the events that start at or after ``since``.

    Where there are queues, a delay is known only between bounds. A baseline takes the
    upper one and a later log the lower, so that a longer queue is no longer delay.
    """
    line, known = timeline_of(log), baseline.times if baseline else {}
    hours = event_hours(twin.activities, twin.pools, line, ready)
    series = {}
    for code, rows in groups(line.activity):
        name, rows = line.activities[code], rows[line.start[rows] >= since]
        rows = rows[np.argsort(line.start[rows])]
        waited = rows[np.isfinite(ready[rows])]
        least, most = hours.least[waited], hours.most[waited]
        if log.has_starts:
            series[name, "service"] = hours.work[rows[np.isfinite(line.end[rows])]]
            series[name, "wait"] = least if known else most
        else:
            series[name, "delay"] = most
    if rate := arrival_rate(twin.arrivals):
        arrivals = line.arrivals[line.arrivals >= since]
        series["arrivals", "rate"] = np.diff(rate.total(arrivals))
    return {
        key: _summary(each, known.get(key), logarithm=key[1] != "rate")
        for key, each in series.items()
        if len(each)
    }


def _summary(values: Array, before: Summary | None, logarithm: bool) -> Summary:
    n, mean = len(values), float(values.mean())
    # Logarithms tame long tails, and turn a growth by a factor into a shift.
    offset = before.offset if before else max(mean / 4, 1e-9)
    scores = np.log(values + offset) if logarithm else values
    centred = scores - scores.mean()
    # Successive values may be correlated (a slow day), which Newey and West allow for.
    lags = min(int(np.sqrt(n)), 200) - 1
    squares = max(S_hac_simple(centred, nlags=lags).item(), centred @ centred)
    variance = squares / (n * max(n - 1, 1))
    return Summary(n, mean, float(scores.mean()), float(variance), offset)


def drift(
    twin: Twin, before: Baseline | None, log: Log, since: Any, level: float
) -> Report:
    """See ``Twin.drift``."""
    alpha, log = 1 - fraction("level", level), as_log(log)
    if before is None:
        raise ValueError(
            "drift is measured against the log that a twin was discovered from, and "
            "this twin has none; use validate(log)"
        )
    line = timeline_of(log)
    begin = -math.inf if since is None else hours_at(log, since)
    if begin > line.start.max():
        raise ValueError(f"no event starts after {since}; the log ends at {log.ended}")
    found = walk(line, blocks_of(Routes.of(twin)))
    moves = move_counts(found, line, begin)
    now = measure(twin, log, found.ready, begin, before)
    rows = [
        _compare(key, old, now[key])
        for key, old in before.times.items()
        if key in now and min(old.n, now[key].n) >= LEAST_EVENTS
    ]
    tested = {row["station"] for row in rows}
    waits = [row for row in rows if row["what"] == "wait"]
    rows = [row for row in rows if row["what"] != "wait"]
    for step, old_moves in before.moves.items():
        rows += _compare_moves(step, old_moves, moves.get(step, {}))
    # Times get most of the chance of a false alarm. Some is held back, because the
    # tests are approximate.
    _holm([row for row in rows if row["what"] in ("service", "delay")], 0.6, alpha)
    _holm([row for row in rows if "drifted" not in row], 0.2, alpha)
    _holm(waits, 0.1, alpha)
    # Bounds can show only that a delay has grown, and past the log's rounding.
    rounding = max(line.resolution, 1e-3)
    for row in waits:
        was, got = before.times[row["station"], "wait"], now[row["station"], "wait"]
        if row["drifted"] and got.score > was.score and got.mean > was.mean + rounding:
            rows.append(row | {"what": "delay"})
    rows.sort(key=lambda row: row["p"])
    moved = [f"{row['station']} ({row['what']})" for row in rows if row["drifted"]]
    notes = [f"Changed: {', '.join(moved)}." if moved else "No change is detected."]
    if new := [a for a in line.activities if a not in twin.activities]:
        notes.append(f"Activities that the twin does not have: {', '.join(new)}.")
    if few := [name for name in twin.activities if name not in tested]:
        notes.append(f"Too few events to test the times of: {', '.join(few)}.")
    return Report("Drift since the twin was built (times in hours)", rows, notes)


def _holm(rows: list[dict[str, Any]], share: float, alpha: float) -> None:
    """Holm's correction, for tests that together may use a share of ``alpha``."""
    worst = 0.0
    for rank, row in enumerate(sorted(rows, key=lambda row: row["p"])):
        worst = row["p"] = max(worst, min(row["p"] * (len(rows) - rank) / share, 1.0))
        row["drifted"] = worst < alpha and abs(row["change"]) > _NEGLIGIBLE


def _compare(key: tuple[str, str], old: Summary, new: Summary) -> dict[str, Any]:
    """Welch's test. The new variance is at least what the old data imply."""
    variance = max(new.variance, old.variance * old.n / new.n)
    old_sd = math.sqrt(old.variance * old.n) + 1e-8  # not 0, even for constant times
    new_sd = math.sqrt(variance * new.n)
    p = stats.ttest_ind_from_stats(
        old.score, old_sd, old.n, new.score, new_sd, new.n, equal_var=False
    ).pvalue
    before, after = old.mean, new.mean
    if key[1] == "rate":
        before, after = 1.0, old.mean / max(new.mean, 1e-9)
    change = after / before - 1 if before else math.inf if after else 0.0
    return _row(*key, new.n, before, after, change, float(p))


def _compare_moves(
    step: str, old: Mapping[str | None, float], new: Mapping[str | None, float]
) -> list[dict[str, Any]]:
    """Fisher's exact test of the share that changed most, corrected for the choice."""
    targets = [to for to in {**old, **new} if old.get(to) or new.get(to)]
    table = np.round([[moves.get(to, 0) for to in targets] for moves in (old, new)])
    if len(targets) < 2 or table.sum(axis=1).min() < LEAST_EVENTS:
        return []
    totals = table.sum(axis=1, keepdims=True)
    shares, pooled = table / totals, table.sum(axis=0) / table.sum()
    scores = np.abs(shares[1] - shares[0]) / np.sqrt(pooled * (1 - pooled) + 1e-12)
    at = int(np.argmax(scores - 1e-6 * np.array([to is None for to in targets])))
    pair = np.column_stack([table[:, at], totals[:, 0] - table[:, at]]).astype(int)
    p = stats.fisher_exact(pair).pvalue * (len(targets) if len(targets) > 2 else 1)
    what = "share that leaves" if targets[at] is None else f"share to {targets[at]}"
    before, after = shares[:, at].tolist()
    events = int(totals[1, 0])
    return [_row(step, what, events, before, after, after - before, float(p))]


def _row(*cells: Any) -> dict[str, Any]:
    names = ("station", "what", "events", "before", "now", "change", "p")
    return dict(zip(names, cells, strict=True))
