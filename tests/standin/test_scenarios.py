"""A replay in a function that runs several scenarios, and at other capacities."""

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import assert_same_runs, swap


def customer(env, name, desk, waits):
    came = env.now
    with desk.request() as turn:
        yield turn
        waits.append(env.now - came)
        yield env.timeout(SERVICE)


def day(rng, clerks, count):
    env, waits = simpy.Environment(), []
    desk = simpy.Resource(env, clerks)

    def arrive():
        for number in range(count):
            yield env.timeout(rng.exponential(1))
            env.process(customer(env, f"customer {number}", desk, waits))

    env.process(arrive())
    env.run()
    return np.mean(waits)


def scenarios(seed=0):
    global SERVICE
    rng, found = np.random.default_rng(seed), {}
    for clerks, service in [(1, 0.75), (3, 2.5), (2, 1.5)]:
        SERVICE = service
        found[f"wait with {clerks}"] = day(rng, clerks, 40)
    return found


def one_day(seed=0):
    global SERVICE
    SERVICE, rng = 1.5, np.random.default_rng(seed)
    return {"wait": day(rng, 2, rng.integers(20, 50))}


def test_each_scenario_keeps_its_own_servers_and_times():
    model = desim.wrap(scenarios)
    assert_same_runs(model, swap(model, customer, 2))


def test_a_capacity_that_was_not_recorded_is_read_from_the_model():
    model = desim.observe(desim.wrap(one_day))
    fast, change = swap(model, customer, 2), {"desk.capacity": 3}
    with pytest.warns(surrogate.ExtrapolationWarning, match="other servers"):
        roomier = fast.replace(change)
    assert_same_runs(model.replace(change), roomier)


def test_a_name_is_no_class():
    passages = desim.record(desim.wrap(one_day), customer, n=40, seed=0)
    assert "follows" not in repr(surrogate.StandIn.fit(passages, seed=0))


def drawn_as_arrays(seed=0):
    env, rng, stays = simpy.Environment(), np.random.default_rng(seed), []
    desk = simpy.Resource(env)

    def serve():
        with desk.request() as turn:
            yield turn
            yield env.timeout(np.array([0.8]))

    def visit():
        came = env.now
        yield from serve()
        stays.append(env.now - came)

    def arrive():
        while True:
            yield env.timeout(rng.exponential(1, size=1))
            env.process(visit())

    env.process(arrive())
    env.run(until=60)
    return {"stays": np.hstack(stays)}


def test_delays_may_be_arrays_of_one_value():
    model = desim.wrap(drawn_as_arrays)
    assert_same_runs(model, swap(model, "drawn_as_arrays.serve", 2))
