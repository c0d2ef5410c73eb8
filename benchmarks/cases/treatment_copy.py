"""A compiled copy of treat-sim, for truths that need more runs than it can make.

It takes its random numbers from treat-sim's own samplers, so for a seed it gives the
same outputs. ``check`` holds it to that.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

import desim
from benchmarks.cases.treatment import (
    CAPACITIES,
    OUTPUTS,
    capacity_space,
    treatment_centre,
)

MINUTES = 19 * 60
MOST_PATIENTS = 400


@functools.cache
def _scenario() -> Any:
    from treat_sim.model import Scenario

    return Scenario()


def _day(seed: int) -> np.ndarray:
    """The arrival times of a run, and each sampler's draws in order: (9, patients)."""
    s = _scenario()
    s.set_random_no_set(seed)
    shares = s.arrivals["arrival_rate"].to_numpy() / s.lambda_max
    gaps, uniforms = (each.sample(1_000) for each in (s.arrival_dist, s.thinning_rng))
    samplers = (
        *(s.p_trauma_dist, s.triage_dist, s.reg_dist, s.exam_dist),
        *(s.nt_p_treat_dist, s.nt_treat_dist, s.trauma_dist, s.treat_dist),
    )
    draws = [each.sample(MOST_PATIENTS) for each in samplers]
    return np.array([_arrivals(shares, gaps, uniforms), *draws], dtype=float)


@numba.njit(cache=True)
def _arrivals(shares, gaps, uniforms):
    times, now, k = np.full(MOST_PATIENTS, np.inf), 0.0, 0
    for patient in range(MOST_PATIENTS):
        share, gap = shares[int(now // 60) % len(shares)], gaps[k]
        while uniforms[k] >= share:
            k += 1
            gap += gaps[k]
        now, k = now + gap, k + 1
        if now >= MINUTES:
            break
        times[patient] = now
    return times


@numba.njit(cache=True)
def _serve(patients, clock, servers, durations, found):
    """Pass patients through a station in order, and return them as they leave.

    The station's mean wait and utilisation go into ``found``.
    """
    free, leaving = np.zeros(servers), patients.copy()
    started, waited, worked = 0, 0.0, 0.0
    for k, patient in enumerate(patients):
        server = free.argmin()
        start = max(free[server], clock[patient])
        if start < MINUTES:
            started += 1
            waited += start - clock[patient]
            worked += durations[k]
        clock[patient] = free[server] = start + durations[k]
        while k and clock[leaving[k - 1]] > clock[patient]:
            leaving[k] = leaving[k - 1]
            k -= 1
        leaving[k] = patient
    found[0] = waited / started if started else np.nan
    found[1] = worked / (MINUTES * servers)
    return leaving


@numba.njit(cache=True)
def _run(day, capacities, found):
    triage, desks, rooms, bays, cubicles, trauma_cubicles = capacities
    count = (day[0] < MINUTES).sum()
    arrived, is_trauma = day[0, :count], day[1, :count] > 0
    clock = arrived.copy()
    triaged = _serve(np.arange(count), clock, triage, day[2], found[1:])
    registered = _serve(triaged[~is_trauma[triaged]], clock, desks, day[3], found[3:])
    examined = _serve(registered, clock, rooms, day[4], found[5:])
    _serve(examined[day[5, : len(examined)] > 0], clock, cubicles, day[6], found[7:])
    stable = _serve(triaged[is_trauma[triaged]], clock, bays, day[7], found[10:])
    _serve(stable, clock, trauma_cubicles, day[8], found[12:])
    done, stays = clock < MINUTES, clock - arrived
    minor, major = stays[done & ~is_trauma], stays[done & is_trauma]
    found[0], found[9], found[15] = count, minor.mean(), done.sum()
    found[14] = major.mean() if len(major) else np.nan


@numba.njit(cache=True)
def _runs(day, designs):
    found = np.empty((len(designs), 16))
    for i, capacities in enumerate(designs):
        _run(day, capacities, found[i])
    return found


class CopiedCentre(desim.Model):
    """The copy as a model. A surrogate reads its parameters as it does treat-sim's."""

    n_triage: int
    n_reg: int
    n_exam: int
    n_trauma: int
    n_cubicles_1: int
    n_cubicles_2: int

    def run(self, env, streams):
        return copied_centre(int(streams["day"].integers(2**31)), **self.params)

    def as_graph(self):
        return desim.Graph({name: {"capacity": n} for name, n in self.params.items()})


def copied_space() -> desim.Space:
    return desim.Space(CopiedCentre, capacity_space().variables)


def copied_centre(seed: int = 0, **capacities: int) -> dict[str, float]:
    """What ``treatment_centre`` gives."""
    from treat_sim.model import RESULT_FIELDS

    design = np.array([[capacities[name] for name in CAPACITIES]])
    return dict(zip(RESULT_FIELDS, _runs(_day(seed), design)[0], strict=True))


def many_runs(models: Sequence[desim.Model], n: int, first_seed: int) -> desim.Samples:
    """The studied outputs of all the designs, on the same ``n`` days."""
    from treat_sim.model import RESULT_FIELDS

    designs = np.array([[m.params[name] for name in CAPACITIES] for m in models])
    kept = [RESULT_FIELDS.index(name) for name in OUTPUTS]
    runs = np.array([_runs(_day(first_seed + k), designs)[:, kept] for k in range(n)])
    return desim.Samples(models, dict(zip(OUTPUTS, runs.T, strict=True)))


def check(models: Sequence[desim.Model]) -> None:
    """Raise unless the copy gives treat-sim's outputs, on a new day for each design."""
    for seed, model in enumerate(models):
        real = treatment_centre(seed, **model.params).iloc[0]
        copied = [*copied_centre(seed, **model.params).values()]
        np.testing.assert_allclose(copied, real, atol=1e-9)


@functools.cache
def day_of(seed: int) -> np.ndarray:
    """The random numbers of a run, kept. Rows 2 to 8 but for 5 are durations."""
    return _day(seed)


def outputs_of(day: np.ndarray, capacities: Sequence[int]) -> np.ndarray:
    """treat-sim's sixteen outputs for some random numbers."""
    return _runs(day, np.array([capacities]))[0]
