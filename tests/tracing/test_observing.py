import concurrent.futures
import random

import numpy as np
import pytest
import simpy

import desim
from desim.tracing.observe import warm_up_of
from desim.tracing.records.waits import thinned
from tests.tracing.shops import every, serve, single_server, use
from tests.wrapping.folders import once

sim = desim.Simulator(workers=1)


def test_observing_keeps_the_models_own_outputs_and_numbers_in_any_thread():
    plain = desim.wrap(single_server, until=100)
    observed = desim.observe(plain, warm_up=10).replace(servers=2)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        threaded = desim.Simulator(executor=pool).sample(observed, 6, seed=1)
    alone = sim.sample(observed, 6, seed=1)
    assert alone["value"].tolist() == sim.sample(plain, 6, seed=1)["value"].tolist()
    assert alone["desk.queue"].tolist() == threaded["desk.queue"].tolist()
    assert observed.params["servers"] == 2


def overloaded(until=60):
    """Three arrive for each two that can be seen, and the latest is seen first."""
    env = simpy.Environment()
    desk = simpy.PriorityResource(env, 2)
    arrivals = np.cumsum(np.random.exponential(1, 200))
    for at in arrivals[arrivals < 60]:
        env.process(use(env, desk, random.expovariate(1 / 3), at=at, priority=-at))
    env.run(until)


def test_the_wait_of_an_understaffed_station_is_that_of_running_until_all_have_left():
    model = desim.observe(desim.wrap(overloaded))
    cut, drained = (sim.sample(model.replace(until=u), 40, seed=1) for u in (60, None))
    error = cut["desk.wait"] - drained["desk.wait"]
    assert abs(error.mean()) < 3 * error.std() / 40**0.5
    assert drained["desk.wait"] == pytest.approx(drained["desk.wait_of_started"])
    assert cut["desk.wait_of_started"].mean() < 0.4 * drained["desk.wait"].mean()


def test_the_wait_counts_those_who_give_up():
    def shop():
        env = simpy.Environment()
        desk = simpy.Resource(env)

        def impatient():
            with desk.request() as turn:
                yield turn | env.timeout(3)

        env.process(use(env, desk, 5))
        env.process(impatient())
        env.run()

    run = sim.sample(desim.observe(desim.wrap(shop)), 1)
    assert (run["desk.wait"], run["desk.wait_of_started"]) == (1.5, 0)


def test_the_share_of_customers_seen_in_time_is_that_of_an_mm1_queue():
    model = desim.observe(desim.wrap(single_server, until=150), warm_up=10)
    statistics = [desim.Probability("desk.waits", below=1), "stays", "desk.queues"]
    in_time, stay, queue = sim.estimate(model, statistics, n=20, seed=1, level=0.999)
    assert in_time.low < 1 - 0.5 * np.exp(-1) < in_time.high
    assert stay.low < 1 < stay.high
    assert queue.low < 0.5 < queue.high


def test_the_stay_of_the_unfinished_is_projected_too():
    model = desim.observe(desim.wrap(overloaded))
    cut, drained = (sim.sample(model.replace(until=u), 20, seed=1) for u in (60, None))
    error = cut["stay"] - drained["stay"]
    assert abs(error.mean()) < 3 * error.std() / 20**0.5
    assert drained["stay"] == pytest.approx(drained["desk.wait"] + drained["desk.hold"])


def test_an_automatic_warm_up_ends_once_a_ward_has_filled():
    def ward():
        env = simpy.Environment()
        beds = simpy.Resource(env, 99)
        every(env, 5, 60, lambda: use(env, beds, 60))
        env.run(300)

    model = desim.observe(desim.wrap(ward), warm_up="auto")
    assert 55 <= warm_up_of(model) <= 66
    assert once(model)["beds.utilization"] == pytest.approx(12 / 99)


def test_thinning_keeps_the_mean_of_a_periodic_path():
    # The values have a standard deviation of 4.2, so their mean's error is 0.042.
    assert thinned(np.tile([1.0, 10, 1], 10_000)).mean() == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("kind", [simpy.PriorityResource, simpy.PriorityStore])
def test_unfinished_waits_are_projected_in_order_of_priority(kind):
    def clinic(until):
        env = simpy.Environment()
        doctor = kind(env)

        def patient(priority):
            if kind is simpy.PriorityStore:
                yield doctor.put(simpy.PriorityItem(priority, None))
            else:
                yield from use(env, doctor, 2, priority=priority)

        for priority in (0, 9, 3, 2, 1):
            env.process(patient(priority))
        if kind is simpy.PriorityStore:
            serve(env, doctor, 2)
        env.run(until=until)

    cut, drained = (once(desim.observe(desim.wrap(clinic, until=t))) for t in (3, 20))
    assert sorted(drained["doctor.waits"]) == [0, 2, 4, 6, 8]
    assert cut["doctor.waits"] == [0, 12, 9, 6, 2]  # one left the queue in a time of 3
