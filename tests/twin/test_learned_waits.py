"""A queue that the log does not show is a D-GGMM process."""

import pickle

import numpy as np
import pandas as pd
import pytest

import desim
from desim.twin import discover, read_log
from surrogate.standin.waits import LearnedWait
from tests.twin import processes

SIM = desim.Simulator(workers=1)
# The mean stays at three clerks, by Allen and Cunneen's correction of Erlang's formula.
STAY = {1.68: 1.17, 2.4: 1.67, 2.7: 2.70}


@pytest.fixture(scope="module")
def log():
    return read_log(processes.desk(1))


@pytest.fixture(scope="module")
def twin(log):
    return discover(log)


def test_by_default_the_wait_follows_the_demand(twin):
    assert list(twin.learned_waits) == ["solve"] and "D-GGMM" in str(twin)
    for rate, tolerance in ((1.68, 0.1), (2.4, 0.12), (2.7, 0.3)):
        runs = SIM.sample(twin.replace(demand=rate / twin.arrivals), 5, seed=1)
        assert runs["cycle_time"].mean() == pytest.approx(STAY[rate], rel=tolerance)


def test_plain_delays_get_intervals_that_hold_the_queue(log):
    plain = discover(log, learn_waits=False)
    assert plain._why_not_compiled() is None
    same, overloaded = SIM.estimate(
        [plain, plain.replace(demand=1.5)], "cycle_time", n=10, seed=1
    )
    assert same.half_width > 0.1  # the means of such logs have an sd of 0.13
    # The clerks need 833 hours for cases that come in 694, so the mean wait is 69.
    assert 1 < overloaded.low < 69 < overloaded.high


def test_a_forecast_goes_on_from_the_backlog(twin):
    other = read_log(processes.desk(2, cases=600))
    moments = pd.date_range("2024-01-03", periods=150, freq="h")
    cases = other.cases
    crowds = [((cases["start"] <= t) & (t < cases["end"])).sum() for t in moments]
    state = twin.state_at(other, moments[np.argmax(crowds)])
    forecast = twin.forecast(state, horizon=1, n=30, seed=1, simulator=SIM)
    # The clerks finish three an hour, and the last in the queue waits for the others.
    assert len(forecast.cases) == max(crowds) > 9 and len(forecast.report.notes) == 1
    assert forecast.completed.value == pytest.approx(3, abs=0.7)
    assert forecast.cases["mean"].iloc[-1] == pytest.approx(max(crowds) / 3, rel=0.3)


def test_a_forecast_follows_a_queue_that_is_served_more_slowly(twin):
    other = read_log(processes.desk(3, cases=500, slower=1.5))
    state = twin.state_at(other, other.cases["start"].iloc[-1])
    forecast = twin.forecast(state, horizon=20, n=8, seed=1, simulator=SIM)
    assert forecast.completed.value == pytest.approx(20 * 3 / 1.5, rel=0.2)
    assert "the queue for 'solve'" in forecast.report.notes[-2]


def test_its_source_and_its_pickle_keep_the_process(twin):
    small, scope = twin.replace(cases=50), {}
    exec(small.to_python(), scope)
    copies = [small, scope["model"], pickle.loads(pickle.dumps(small))]
    assert copies[1:] == [small] * 2 and small != small.replace(learned_waits={})
    assert len({SIM.sample(each, 1, seed=1)["cycle_time"][0] for each in copies}) == 1
    with pytest.raises(ValueError, match="damaged"):
        LearnedWait.from_text(twin.learned_waits["solve"].to_text()[:-400])


def test_a_new_delay_takes_the_place_of_the_process(twin):
    fixed = twin.replace({"activities.solve.delay": 2, "cases": 5})
    assert SIM.sample(fixed, 1, seed=0)["cycle_time"] == pytest.approx(2)
