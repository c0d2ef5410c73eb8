"""Two stages that share no object are told from two streams by their times."""

import math
import random

import pytest
import simpy

import desim
from tests.tracing.shops import serve, use


def shop(env, rng, after_till, count=200):
    till = simpy.Resource(env, 2)

    def customer():
        yield from use(env, till, rng.expovariate(1))
        after_till()

    def arrivals():
        for _ in range(count):
            yield env.timeout(rng.expovariate(1))
            env.process(customer())

    env.process(arrivals())


def two_stages(*, share=1.0, poll=0.0, walk=0.0, to_store=False, in_turn=False):
    env, rng, ready = simpy.Environment(), random.Random(1), []
    desk, parcels = simpy.Resource(env, 9), simpy.Store(env)
    signal = [env.event()]

    def leave():
        if rng.random() < share:
            ready.append(env.now + 0.5)
            signal.pop().succeed()
            signal.append(env.event())

    def dispatcher():
        while True:
            yield env.timeout(poll) if poll else signal[0]
            while ready:
                ready.pop()
                if to_store:
                    parcels.put(1)
                elif in_turn:
                    yield from use(env, desk, 0.7)
                else:
                    env.process(use(env, desk, 1, at=walk * rng.random()))

    shop(env, rng, leave)
    serve(env, parcels, 0.1) if to_store else None
    env.process(dispatcher())
    env.run(until=400)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"share": 0.2},
        {"poll": 1},
        {"walk": 5},
        {"share": 0.4, "poll": 0.1},
        {"share": 0.3, "walk": 5},
        {"to_store": True},
        {"in_turn": True},
    ],
    ids=str,
)
def test_a_stage_that_follows_another_is_not_counted_again(how):
    with pytest.warns(desim.tracing.HiddenQueueWarning), desim.trace(log=False) as t:
        two_stages(**how)
    assert math.isnan(t.entities)


@pytest.mark.parametrize("gap", [lambda rng: rng.expovariate(1), lambda rng: 1])
@pytest.mark.parametrize("seed", range(10))
def test_two_streams_of_one_rate_are_both_counted(gap, seed):
    env, rng = simpy.Environment(), random.Random(seed)

    def callers(desk):
        yield env.timeout(5)
        for _ in range(100):
            yield env.timeout(gap(rng))
            env.process(use(env, desk, 1))

    with desim.trace() as t:
        shop(env, rng, lambda: None, count=100)
        env.process(callers(simpy.Resource(env, 9)))
        env.run()
    assert t.entities == 200


def late_stage(link):
    """One in five goes on, after a delay that is longer than the gaps between them."""
    env, rng, ready, count = simpy.Environment(), random.Random(2), [], {"ready": 0}
    desk, signal = simpy.Resource(env, 9), [env.event()]

    def leave():
        if rng.random() < 0.2:
            ready.append(env.now)
            count["ready"] += 1
            signal.pop().succeed()
            signal.append(env.event())

    def dispatcher():
        seen = 0
        while True:
            yield signal[0] if link == "signal" else env.timeout(7)
            due = len(ready) - seen if link == "index" else 1
            if link == "counter":
                due = min(count["ready"], 1)
                count["ready"] -= due
            seen += due
            for _ in range(due):
                env.process(collect())

    def collect():
        yield from use(env, desk, 1, at=rng.uniform(10, 40))

    shop(env, rng, leave, count=100)
    env.process(dispatcher())
    env.run(until=200)


@pytest.mark.parametrize("link", ["signal", "counter", "index"])
def test_a_late_stage_is_known_by_what_feeds_the_process_that_starts_it(link):
    with pytest.warns(desim.tracing.HiddenQueueWarning), desim.trace() as t:
        late_stage(link)
    assert math.isnan(t.entities)


def test_a_late_thinned_stream_that_shares_counters_with_another_is_counted():
    env, rng, books = simpy.Environment(), random.Random(3), {"in": 0, "out": []}
    desk, made = simpy.Resource(env, 9), []

    def caller():
        yield from use(env, desk, rng.random())
        books["in"] -= 1
        books["out"].append(env.now)

    def callers():
        yield env.timeout(20)
        for _ in range(100):
            yield env.timeout(rng.expovariate(1))
            if rng.random() < 0.5:
                books["in"] += 1
                made.append(env.process(caller()))

    with desim.trace() as t:
        shop(env, rng, lambda: books["out"].append(env.now), count=100)
        env.process(callers())
        env.run()
    assert t.entities == 100 + len(made)


def test_a_short_loop_at_one_station_may_be_several_customers():
    env = simpy.Environment()

    def group(till):
        for _ in range(3):
            yield from use(env, till, 2)

    def arrivals(till):
        for _ in range(20):
            yield env.timeout(1)
            env.process(group(till))

    with desim.trace() as t:
        env.process(arrivals(simpy.Resource(env, 9)))
        env.run()
    assert math.isnan(t.entities)
    assert "Each turn of group may be a new customer" in str(t.report)
