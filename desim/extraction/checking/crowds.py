"""The range in which a network holds: its queues, its waits and its horizon."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.extraction.checking.comparison import MIN_RUNS, TOLERANCE, compare
from desim.extraction.crowding import pilot_visits
from desim.extraction.designs import Changes
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.building import Candidate
from desim.extraction.sampling import Tracer
from desim.inputs.arrivals import Arrivals
from desim.inputs.schedules import Schedule
from desim.models.queueing.sources import Gaps

JAM_SHARE = 0.5  # of the runs to learn from, so many more are jammed
NETWORK_RUNS = 100
LONGER_SHARE, MOST_STRETCH = 0.4, 10  # the share of their time for longer runs
DOUBT = 2.5  # standard errors. A false alarm here only narrows the range
MORE_VISITS = 1.05
MOST_UNSEEN, FEWEST_UNSEEN = 0.002, 5  # a share of the times, and a count


def range_fields(
    candidate: Candidate,
    usual: Sequence[Changes],
    jams: Sequence[Changes],
    tracer: Tracer,
    n: int,
    seed: int,
) -> dict[str, Any]:
    """The network's fields for its range. Jams and longer runs are tried."""
    count = max(MIN_RUNS, round(JAM_SHARE * n / max(len(jams), 1)))
    inner = _limits(candidate, usual)
    held = [each for each in jams if _holds(candidate, each, tracer, count, seed)]
    network = candidate.network()
    shifts = [station.servers for station in network.stations.values()]
    is_open = any(map(_follows_clock, shifts)) or _has_unseen_times(candidate)
    if not network.until_empty:
        inner["horizon"] = network.horizon
        if not (is_open or candidate.left_out or _follows_clock(network.arrivals)):
            held += _longer_if_it_holds(candidate, tracer, n, seed)
    fields = {
        "checked_up_to": inner,
        "knows_the_rest": network.until_empty or not is_open,
    }
    if not held:
        return fields
    outer = _limits(candidate, held)
    if "horizon" in inner:
        outer["horizon"] = network.horizon * held[-1].stretch
    return fields | {
        "checked_up_to": outer | {k: max(v, outer.get(k, 0)) for k, v in inner.items()},
        "jammed_beyond": {k: v for k, v in inner.items() if v < outer.get(k, 0)},
        "jammed_runs": count,
    }


def _longer_if_it_holds(
    candidate: Candidate, tracer: Tracer, n: int, seed: int
) -> list[Changes]:
    stretch = int(np.clip(LONGER_SHARE * n / MIN_RUNS, 2, MOST_STRETCH))
    longer = Changes({}, stretch=stretch)
    count = max(MIN_RUNS, round(LONGER_SHARE * n / stretch))
    return [longer] if _holds(candidate, longer, tracer, count, seed) else []


def _holds(
    candidate: Candidate, jam: Changes, tracer: Tracer, count: int, seed: int
) -> bool:
    """Whether the network agrees at a design that is jammed, or has longer runs."""
    try:
        traced = tracer.trace([jam], [count], "longer" if jam.stretch > 1 else "jam")
        check = compare(candidate, traced, len(candidate.runs), seed, NETWORK_RUNS)
    except ExtractionError:
        return False
    jammed = {"", *jam.factors, *(k for k, c in jam.capacities.items() if c == 1)}
    if jam.stretch > 1:
        jammed.update(candidate.stations)
    return not check.failures and not any(
        each.score > DOUBT and abs(each.share) > TOLERANCE
        for each in check.differences
        if each.output.rpartition(".")[0] in jammed
    )


def _limits(candidate: Candidate, designs: Sequence[Changes]) -> dict[str, float]:
    limits: dict[str, float] = {}
    for changes in designs:
        for name, visits in pilot_visits(candidate.network(changes)).items():
            found = visits.limits()
            if candidate.left_out:  # more visits could use up a stock
                found["visits"] = MORE_VISITS * visits.per_run + 1
            for what, value in found.items():
                key = f"{name}.{what}"
                limits[key] = max(limits.get(key, 0.0), float(f"{1.005 * value:.3g}"))
    for name, station in candidate.network().stations.items():
        if station.waiting_room is not None:  # then its rule for long queues is known
            limits.pop(f"{name}.queue", None)
    return limits


def range_note(limits: Mapping[str, float]) -> str:
    """The range, in words."""
    shown = [
        f"{name} {value:,.0f}" for name, value in limits.items() if "queue" in name
    ]
    if "horizon" in limits:
        shown.insert(0, f"horizon {limits['horizon']:g}")
    more = f", and {len(shown) - 8} more" * (len(shown) > 8)
    return (
        "A design that is longer or more crowded than any that was checked is refused. "
        f"The limits are in checked_up_to{': ' * bool(shown)}{', '.join(shown[:8])}{more}."
    )


def _has_unseen_times(candidate: Candidate) -> bool:
    """Whether many of some step's times outlast the longest that was seen to its end."""
    for state in candidate.states.values():
        unseen = (state.times > state.times[: len(state.rows)].max()).sum()
        if unseen > max(MOST_UNSEEN * len(state.times), FEWEST_UNSEEN):
            return True
    return False


def _follows_clock(given: Any) -> bool:
    """Whether arrivals or servers change with time, and were not seen to repeat."""
    if isinstance(given, Schedule):
        return not given.period
    if isinstance(given, Arrivals):
        return _follows_clock(given.process)
    if isinstance(given, Gaps):
        return given.until < np.inf or _follows_clock(given.rates)
    if isinstance(given, Mapping):
        return any(map(_follows_clock, given.values()))
    if isinstance(given, tuple | np.ndarray):  # a timetable, or several sources
        return any(
            each != 0 if isinstance(each, numbers.Real) else _follows_clock(each)
            for each in given
        )
    return False
