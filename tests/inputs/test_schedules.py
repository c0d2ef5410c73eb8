import itertools
import math

import numpy as np
import pytest
import simpy

import desim
from desim.inputs import Arrivals, ShiftResource


def test_values_wrap_round_only_with_a_period():
    assert desim.Schedule({6: 3, 22: 1}, period=24).at(2) == 1
    once = desim.Schedule([(22, 1), (6, 3)])
    assert [once.at(t) for t in (2, 6, 500)] == [0, 3, 1]
    assert once.total(30) == 16 * 3 + 8


def test_arrays_of_times_and_the_inverse_of_the_total():
    opening = desim.Schedule({8: 10, 16: 0}, period=24)
    times = np.array([9, 15.5, 24 + 12])
    assert opening.at(times - 2).tolist() == [0, 10, 10]
    assert opening.total(times).tolist() == [10, 75, 120]
    assert opening.time_of_total(opening.total(times)) == pytest.approx(times)
    assert desim.Schedule({0: 1, 5: 0}).time_of_total(6) == math.inf


def test_servers_may_be_unlimited_and_a_rate_may_not():
    gate = desim.Schedule({0: 0, 5: math.inf, 10: 0}, period=20)
    assert [gate.total(time) for time in (5, 6, 30)] == [0, math.inf, math.inf]
    assert shop(gate, [1, 1, 6, 11, 12], 2)[0] == [5, 5, 6, 25, 25]
    with pytest.raises(ValueError, match="arrival rate is inf"):
        gate.arrival_times(np.random.default_rng(0), 10)


def test_arrivals_follow_the_opening_hours():
    opening = desim.Schedule({8: 10, 16: 0}, period=24)
    times = opening.arrival_times(np.random.default_rng(1), 24 * 200)
    assert ((times % 24 >= 8) & (times % 24 < 16)).all()
    daily = np.bincount((times // 24).astype(int))
    assert daily.mean() == pytest.approx(80, abs=4 * math.sqrt(80 / 200))
    assert daily.var() == pytest.approx(80, rel=4 * math.sqrt(2 / 200))


@pytest.mark.parametrize(
    ("steps", "period", "message"),
    [
        ({}, None, "map each time"),
        ([1, 2, 3], None, "map each time"),
        ({0: -1}, None, "value at time 0 is -1"),
        ({0: 1, 24: 2}, 24, "not within the period"),
        ([(1, 1), (1.0, 2)], None, "given twice"),
    ],
)
def test_bad_schedules_are_refused(steps, period, message):
    with pytest.raises(ValueError, match=message):
        desim.Schedule(steps, period=period)


def shop(schedule, times, work, until=None):
    env, starts = simpy.Environment(), []
    staff = ShiftResource(env, schedule)

    def job():
        with staff.request() as turn:
            yield turn
            starts.append(env.now)
            yield env.timeout(work)

    Arrivals(times).start(env, np.random.default_rng(0), job)
    env.run(until)
    return starts, staff


@pytest.mark.parametrize(
    ("schedule", "times", "work", "starts"),
    [
        (desim.Schedule({0: 0, 5: 1}), [1], 1, [5]),
        (desim.Schedule({0: 1, 2: 3}), [0, 0, 0], 50, [0, 2, 2]),
        (desim.Schedule({0: 1, 10: 1}, period=20), [0, 1], 14, [0, 14]),
        (desim.Schedule({0: 2, 1: 1}), [0, 0, 0, 0], 3, [0, 0, 3, 6]),
        (desim.Schedule({0: 1, 4: 0}, period=10), [0, 0, 25], 4, [0, 10, 30]),
        (desim.Schedule({0: 0}, period=10), [1], 4, []),
        (desim.Schedule({0: 1}), desim.Schedule({0: 0}, period=5), 1, []),
    ],
)
def test_jobs_start_as_the_shifts_allow_and_the_run_ends(schedule, times, work, starts):
    assert shop(schedule, times, work)[0] == starts


def test_utilization_is_of_the_staffed_time():
    staff = shop(desim.Schedule({0: 1, 5: 4}), [1, 5], 4, until=10)[1]
    assert staff.utilization == pytest.approx(0.32)


@pytest.mark.parametrize("gaps", [3, [1, 1e9 + 3, 1e9 + 6, 1e9 + 9]])
def test_arrivals_and_their_limit_count_from_when_they_are_started(gaps):
    env, seen = simpy.Environment(1e9), []

    def customer():
        seen.append(env.now - 1e9)
        yield env.timeout(1)

    Arrivals(gaps, limit=2).start(env, np.random.default_rng(0), customer)
    env.run()
    assert seen == [3, 6]


def test_endless_times_are_refused(monkeypatch):
    monkeypatch.setattr("desim.inputs.arrivals.MAX_TIMES", 100)
    with pytest.raises(ValueError, match="more than 100 times"):
        Arrivals(itertools.count())
