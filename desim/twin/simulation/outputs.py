"""The outputs of one run of a twin."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.twin.hours import ALWAYS, opening_hours, servers_on_duty
from desim.twin.simulation.arrivals import SpacedArrivals
from desim.twin.simulation.running import TwinRun

FORECAST_STEPS = 48


def outputs_of(run: TwinRun) -> dict[str, Any]:
    """A run's figures, by name."""
    twin, cases = run.simulation.twin, slice(run.followed)
    seen = np.minimum(run.began[cases], run.arrived[cases] + twin.unlogged_wait)
    times = np.sort((run.ended[cases] - seen)[np.isfinite(run.ended[cases])])
    outputs = {
        "cycle_time": float(times.mean()) if len(times) else math.nan,
        "cycle_time_90": _quantile(times, 0.9),
        **_unserved(run),
    }
    if twin.pools:
        outputs |= _waits(run) | _utilizations(run)
    return dict(sorted(outputs.items())) | (
        _forecast_outputs(run) if twin.state else {}
    )


def _quantile(ordered: Array, share: float) -> float:
    """As ``np.quantile``, which would take a tenth of a run's time."""
    if not len(ordered):
        return math.nan
    below, rest = divmod(share * (len(ordered) - 1), 1)
    low, high = ordered[int(below)], ordered[int(below) + (rest > 0)]
    return float(low + rest * (high - low))


def _waits(run: TwinRun) -> dict[str, float]:
    """The outputs that are each activity's mean wait for staff, of those served."""
    simulation, (requested, started, _) = run.simulation, run.times
    # Work that is under way when a run begins has no wait in it.
    counts = (run.case < run.followed) & ~run.was_serving & ~run.gave_up
    size = len(simulation.works)
    totals = np.bincount(run.work, (started - requested) * counts, size)
    means = totals / np.bincount(run.work, run.is_event & counts, size).clip(1)
    replaced = {name for group in simulation.stand_ins for name in group}
    return {
        f"{name}.wait": float(mean)
        for (name, activity), mean in zip(
            simulation.twin.activities.items(), means, strict=False
        )
        if (activity.pools or activity.helpers) and name not in replaced
    }


def _unserved(run: TwinRun) -> dict[str, float]:
    """For each activity with a patience, the share of its cases that left unserved."""
    twin, outputs = run.simulation.twin, {}
    for code, (name, activity) in enumerate(twin.activities.items()):
        if activity.patience is not None:
            gave_up = run.gave_up[(run.work == code) & (run.case < run.followed)]
            outputs[f"{name}.unserved"] = float(gave_up.sum() / max(len(gave_up), 1))
    return outputs


def _utilizations(run: TwinRun) -> dict[str, float]:
    """Work over staffed time, while cases arrive.

    From an empty system that is all the work of those cases, as some of it stands for
    the work of earlier ones that the run lacks.
    """
    simulation, outputs = run.simulation, {}
    twin, zero = simulation.twin, simulation.initial.now
    spans = run.times[1:].clip(0, twin.horizon) if twin.state else run.times[1:]
    if twin.state:
        until = twin.horizon
    elif isinstance(simulation.arrivals, SpacedArrivals) and run.arrived[-1]:
        until = run.arrived[-1]
    else:
        until = spans[1].max(initial=0)
    size = len(simulation.stations)
    busy = np.bincount(run.station, spans[1] - spans[0], size)
    jobs = np.bincount(run.station, (run.times[2] <= spans[1]) & ~run.gave_up, size)
    for code, name in enumerate(simulation.stations):
        if (pool := twin.pools.get(name)) and pool.size:
            work, staffed = busy[code], pool.size * until
            if pool.hours != ALWAYS:
                shifts = servers_on_duty(pool.hours, pool.size, on_call=False)
                staffed = np.ptp(shifts.total(np.array([zero, zero + until])))
                if not pool.overtime:
                    work -= _paused(pool.hours, zero + spans[:, run.station == code])
            work += jobs[code] * pool.changeover
            outputs[f"{name}.utilization"] = float(
                min(work / staffed, 1) if staffed else 0
            )
    return outputs


def _paused(hours: str, spans: Array) -> float:
    """The closed hours within some spans, of shape (2, n)."""
    clock = opening_hours(hours)
    return float((np.diff(spans, axis=0) - np.diff(clock.total(spans), axis=0)).sum())


def _forecast_outputs(run: TwinRun) -> dict[str, Any]:
    """The outputs that only a run from a state has."""
    cases = np.flatnonzero(run.ended[: run.followed] > 0)
    counts = counts_over(
        run.began[cases], run.ended[cases], run.simulation.twin.horizon
    )
    return counts | {
        "remaining": run.ended[: len(run.simulation.initial.cases)].clip(0)
    }


def counts_over(began: Array, ended: Array, horizon: float) -> dict[str, Any]:
    """Of some cases, those completed by a horizon, and those under way at even steps."""
    grid = np.linspace(0, horizon, FORECAST_STEPS + 1)
    come, gone = (np.sort(t).searchsorted(grid, "right") for t in (began, ended))
    return {"completed": gone[-1], "in_system": come - gone}
